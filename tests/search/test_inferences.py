"""The stream of inferences, as its observers see it."""

import math
from dataclasses import replace

import sbb
from instances.formulation import Formulation
from sbb.search.inferences import Narrowing, Split
from sbb.search.toolkit import Job, Toolkit
from sbb.search.tree import Node, Search


class Listening:
    def __init__(self, rule):
        self.split = rule.split
        self.heard = []

    def hear(self, origin, gain):
        self.heard.append((origin, gain))


def test_observers_see_each_inference_first_and_a_rule_hears_each_gain_once():
    toolkit = Toolkit(Job(Formulation(sbb.read("D-harsh-4")), sbb.Options(tighten="none", split="none")))
    seen = []
    toolkit.observers.append(lambda search, node, inference: seen.append((node.box, inference)))
    parts = toolkit.tree(None)
    rule = Listening(parts.engine.rule)
    engine = replace(parts.engine, rule=rule)
    root = parts.first_box()
    search = Search(None, parts.problem.linear, root.part(parts.space.x), open=[Node(root)])
    for _ in range(12):
        engine.step(search, search.pop())

    assert seen[0][0] is root
    assert isinstance(seen[0][1], Narrowing)
    splits = [inference for _, inference in seen if isinstance(inference, Split)]
    visited_children = sum(len(split.boxes) for split in splits) - sum(node.visits == 0 for node in search.open)
    assert len(rule.heard) == visited_children == toolkit.statistics.nodes - 1 > 5
    assert {origin.upward for origin, _ in rule.heard} == {False, True}
    assert all(gain >= 0 for _, gain in rule.heard)
    assert any(0 < gain < math.inf for _, gain in rule.heard)
