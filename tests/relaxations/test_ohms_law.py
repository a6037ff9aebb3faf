"""Interval Ohm's law keeps every point of a box, and ties the flows' widths to the voltages'."""

import numpy as np
import pytest

import sbb
from instances.formulated.box import Box, Space
from instances.formulated.problem import Point
from instances.formulation import Formulation
from relaxations.branch_flow.lifted import Lifted
from relaxations.tightening.ohms_law import OhmsLaw

BRANCHES = [
    sbb.Branch(from_bus=1, to_bus=2, r=0.02, x=0.1, b=0.05),
    sbb.Branch(from_bus=3, to_bus=2, r=-0.01, x=0.2, tap=0.93, shift_deg=150),
    sbb.Branch(from_bus=1, to_bus=3, r=1e-5, x=-3e-5, tap=1.05),
]


@pytest.fixture(scope="module")
def space():
    instance = sbb.read("D-curt-4", periods="1")
    buses = [sbb.Bus(id=k, vmin=0.5, vmax=1.5, reference=k == 1) for k in (1, 2, 3)]
    unit = sbb.Generator(id="unit", bus=1, pmin_mw=0, pmax_mw=1, qmin_mvar=0, qmax_mvar=1)
    changes = {"buses": buses, "branches": BRANCHES, "generators": [unit], "loads": []}
    return Space(Formulation(instance.model_copy(update=changes)).problem)


def random_coordinates(space, dice):
    voltage = dice.uniform(0.5, 1.5, 3) * np.exp(1j * dice.uniform(-np.pi, np.pi, 3))
    return space.coordinates(Point(np.zeros(space.problem.size), voltage))


def narrowed(space, box, passes=1):
    law, box = OhmsLaw(Lifted(space)), Box(box.lower.copy(), box.upper.copy())
    for _ in range(passes):
        law.narrow(box.lower, box.upper)
    return box


def test_no_point_is_removed_even_from_a_corner(space):
    dice = np.random.default_rng(0)
    for _ in range(200):
        values = random_coordinates(space, dice)
        sides = 10 ** dice.uniform(-6, 0.5, (2, space.size)) * (dice.random((2, space.size)) < 0.7)
        sides *= 1 + np.abs(values)
        box = Box(values - sides[0], values + sides[1]).narrowed(space.w, 0.0, np.inf)
        assert narrowed(space, box, passes=3).contains(values)


def test_known_voltages_fix_the_flows_and_back(space):
    values = random_coordinates(space, np.random.default_rng(1))
    flows = np.concatenate([space.p_fr, space.q_fr, space.p_to, space.q_to, space.current])
    voltages = np.concatenate([space.e, space.f])
    for known, found in ((voltages, flows), (np.concatenate([flows, space.w, space.e[:1], space.f[:1]]), voltages)):
        box = narrowed(space, Box(values - 1, values + 1).narrowed(known, values[known], values[known]))
        assert (box.width[found] < 1e-9 * (1 + np.abs(values[found]))).all()
