"""The units of work. Each is a pure function of a toolkit and plain data, so it runs in any process, or twice."""

import math
import time
from dataclasses import dataclass

from instances.box import Box
from sbb.search.toolkit import Toolkit
from sbb.search.tree import Search


@dataclass(frozen=True)
class Stint:
    """How far to advance a search."""

    steps: float = math.inf
    seconds: float = math.inf  # no further step starts after this
    nodes: float = math.inf  # new nodes other than a root
    bound_only: bool = False  # neither tighten nor branch

    def admits(self, search: Search) -> bool:
        if search.finished:
            return False
        return self.nodes > 0 or search.open[0].depth == 0 or search.open[0].visits > 0


def advance(toolkit: Toolkit, search: Search, stint: Stint) -> Search:
    engine, started, steps = toolkit.tree(search.period).engine, time.perf_counter(), 0
    nodes = stint.nodes
    while Stint(nodes=nodes).admits(search) and not toolkit.deadline.expired():
        node = search.pop()
        nodes, steps = nodes - (node.visits == 0), steps + 1
        engine.step(search, node, stint.bound_only)
        if steps >= stint.steps or time.perf_counter() - started >= stint.seconds:
            break
    return search


def first_box(toolkit: Toolkit, period: int | None) -> Box | None:
    with toolkit.counting_tightening():
        return toolkit.tree(period).first_box()
