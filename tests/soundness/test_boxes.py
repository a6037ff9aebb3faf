"""No feasible point of a box costs less than its bound, or violates a cut that was made for it."""

from dataclasses import replace

import numpy as np
import pytest

import sbb
from relaxations.conic.certificate import certify
from relaxations.contracts import Goal
from sbb.experiments.regression.dive import random_box
from sbb.experiments.regression.random_networks import Dice
from sbb.experiments.regression.ration import Ration
from sbb.search.toolkit import Job, Toolkit
from tests.soundness.cases import RELAXATIONS, planted

SEEDS = range(100, 112)


def boxes(seed, count, **options):
    """Yields the parts of a tree, a box round the known point, the point's coordinates and cost, and random prices."""
    (formulation, point), dice = planted(seed), Dice(seed, 3)
    parts = Toolkit(Job(formulation, sbb.Options(tighten="none", **options)), Ration(10 * count)).tree(None)
    problem, inside, first = parts.problem, parts.space.coordinates(point), parts.first_box()
    for _ in range(count):
        prices = dice.numbers(-1, 1, problem.size) * (1 + np.abs(problem.linear).max())
        cost = problem.cost(point.x) + prices @ point.x
        yield parts, random_box(dice, first, inside), inside, cost, problem.linear + prices


def excess_of_pinned_bounds(seed, **options):
    """With the cuts of a wide box but the variables held at the point, a cut that excludes it leaves nothing."""
    excess = []
    for parts, box, inside, cost, linear in boxes(seed, 4, backend="clarabel", **options):
        relaxation = parts.engine.relaxation
        program = relaxation.program(box, Goal(linear, np.inf))
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[: len(inside)], upper[: len(inside)] = inside - 1e-8, inside + 1e-8
        pinned = replace(program, lower=lower, upper=upper)
        excess.append((certify(pinned, relaxation.backend.solve(pinned, 0.0)).bound - cost) / (1 + abs(cost)))
    return max(excess)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("voltages", ["auto", "voltage"])
def test_propagation_keeps_the_point(seed, voltages):
    for parts, box, inside, _, _ in boxes(seed, 10, branch_on=voltages):
        assert parts.propagate(box).contains(inside, 1e-9)


@pytest.mark.parametrize("relaxation", RELAXATIONS)
def test_a_bound_is_under_every_feasible_point_of_its_box(relaxation):
    tight = 0
    for seed in SEEDS:
        for parts, box, inside, cost, linear in boxes(seed, 3, relaxation=relaxation):
            scale = 1 + np.abs(linear).max()
            relaxed = parts.engine.relaxation.bound(box, Goal(linear, cost + 1e-6 * scale), None)
            assert relaxed.bound <= cost + 1e-9 * scale
            assert relaxed.box.contains(inside, 1e-9)
            tight += relaxed.bound > cost - 1e-3 * scale
    assert tight >= 3  # or the test could not fail


@pytest.mark.parametrize(
    ("relaxation", "branch_on"), [("sdp", "auto"), ("sdp", "voltage"), ("soc", "auto"), ("nfr", "auto")]
)
def test_no_cut_excludes_a_feasible_point_of_its_box(relaxation, branch_on):
    assert max(excess_of_pinned_bounds(seed, relaxation=relaxation, branch_on=branch_on) for seed in SEEDS) <= 1e-9


def test_a_cut_that_is_slightly_too_deep_would_show(deep_loss_caps):
    assert max(excess_of_pinned_bounds(seed) for seed in SEEDS) == np.inf
