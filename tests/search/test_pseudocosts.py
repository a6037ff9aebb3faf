"""The rules that learn, on a made-up node whose splits have known gains."""

import math

import numpy as np
import pytest

import sbb
from instances.formulated.box import Space
from instances.formulation import Formulation
from relaxations.contracts import Goal, Relaxed
from sbb.search.back_off import PATIENCE, BackOff
from sbb.search.branching import BranchingSetting
from sbb.search.inferences import Origin
from sbb.search.pseudocosts import LOOKS, RELIABLE, Pseudocosts, Reliability


@pytest.fixture(scope="module")
def space():
    return Space(Formulation(sbb.read("D-curt-4", periods="1")).problem)


def split_coordinate(rule, space):
    """The errors fall from the first bus's e to the last one's."""
    box = space.whole()
    values, scores = box.middle, np.zeros(space.size)
    values[space.x] = box.lower[space.x]
    scores[space.e] = np.linspace(1.0, 0.5, len(space.e))
    children = rule.split(box, Relaxed(0.0, box, values=values, scores=scores), Goal(space.problem.linear, 10.0))
    return np.argmax(box.width - children[0].width)


def test_pseudocosts_prefer_what_has_gained(space):
    rule = Pseudocosts(BranchingSetting(space, space.e, 0, None))
    assert split_coordinate(rule, space) == space.e[0]
    for upward in (False, True):
        rule.hear(Origin(space.e[0], upward, 0.0, 0.0, score=1.0), 0.0)
        rule.hear(Origin(space.e[3], upward, 0.0, 0.0, score=1.0), math.inf)
    assert split_coordinate(rule, space) == space.e[3]


def test_reliability_looks_ahead_until_it_knows(space):
    batches = []

    def look_ahead(children, relaxed, goal):
        batches.append(len(children))
        return np.array([5.0 if child.width[space.e[2]] < 1.5 else 1.0 for child in children])

    rule = Reliability(BranchingSetting(space, space.e, 0, look_ahead))
    assert {split_coordinate(rule, space) for _ in range(4 * RELIABLE)} == {space.e[2]}
    assert set(batches) == {2 * LOOKS}
    assert RELIABLE <= len(batches) < 4 * RELIABLE


def test_local_solves_thin_out_until_one_gains():
    back_off = BackOff()
    due = [back_off.is_due(5.0) for _ in range(2000)]
    assert all(due[:PATIENCE])
    assert 0 < sum(due[1000:]) < 100
    assert all(back_off.is_due(4.0) for _ in range(PATIENCE))


def test_without_patience_each_fruitless_solve_lengthens_the_pause():
    back_off = BackOff()
    assert [chance for chance in range(16) if back_off.is_due(5.0, patience=1)] == [0, 2, 5, 9, 14]
