"""The local search over the switches of a meshed network, with made-up costs in place of local solves."""

import numpy as np
import pytest

import sbb
from heuristics.flipping import FlipSearch
from heuristics.seeding import flat_start
from instances.formulated.problem import Point
from instances.formulation import Formulation


@pytest.mark.parametrize("pair", [(0, 8), (3, 10)])
def test_it_finds_two_lines_that_only_gain_together_and_asks_for_no_state_twice(pair):
    problem = Formulation(sbb.read("A-gen-4", periods="1", controls="switches")).problem
    switching = problem.controls.switching
    search = FlipSearch(problem, switching, problem.linear)
    start = flat_start(problem)
    asked = []
    closed = switching.present
    while (opened := tuple(np.flatnonzero(~closed))) != pair:
        assert opened not in asked
        assert switching.topology.connects(closed)
        asked.append(opened)
        if 5 not in opened:  # the network cannot spare that line
            x = start.x.copy()
            switching.place(closed, x)
            search.tell(Point(x, start.voltage), 100.0 + len(opened))
        closed, _ = search.ask()
    assert len(asked) < 70
