"""The caps of a bus with several devices cut off no feasible point, and are exact at each corner of the box."""

import numpy as np
import pytest

import sbb
from instances.formulated.box import Box
from instances.formulation import Formulation
from relaxations.branch_flow.shared_buses import CrossProducts, SharedBusCaps, shared_among
from relaxations.conic.assembly import select
from relaxations.contracts import Goal
from sbb.search.settings import DEFAULT_SETTINGS
from sbb.search.toolkit import Job, Toolkit
from tests.decomposition.many_loads import with_many_loads

W = 1.1  # |V|², held fixed so that the cap's left side is exact


def first_period(settings=DEFAULT_SETTINGS):
    return Toolkit(Job(Formulation(with_many_loads()).disaggregated(), sbb.Options(), settings=settings)).tree(0)


def excesses(at_corner):
    """By trial and bus, the most |V|²·|I|² that the rows allow, less the true |S|²."""
    parts, dice = first_period(), np.random.default_rng(0)
    problem, space = parts.problem, parts.space
    buses = shared_among(problem, np.arange(problem.grid.size))
    products = CrossProducts(problem, buses, space.size)
    caps = SharedBusCaps(parts.lifted, buses, select(space.current[: len(buses)], space.size), products)
    for _ in range(50):
        lower, upper = np.sort(dice.uniform(problem.lower, problem.upper, (2, problem.size)), axis=0)
        box = space.whole().narrowed(space.x, lower, upper).narrowed(space.w, W, W)
        box = Box(np.where(box.lower > box.upper, W, box.lower), np.where(box.lower > box.upper, W, box.upper))
        shares = dice.integers(0, 2, problem.size) if at_corner else dice.random(problem.size)
        values = np.zeros(products.columns[-1] + 1)
        values[space.x], values[space.w] = lower + shares * (upper - lower), W
        values[products.columns] = evaluated(products.rows, box, values).reshape(2, -1).min(axis=0)
        yield (
            evaluated(caps.rows, box, values).reshape(2, -1).min(axis=0)
            - abs(problem.injections(values[space.x])[buses]) ** 2
        )


def evaluated(rows, box, values):
    coefficients, offset = rows.patch(box)
    return offset + sum(
        own * (term @ values[: term.shape[1]]) for own, term in zip(coefficients, rows.terms, strict=True)
    )


def test_the_caps_allow_the_true_current_anywhere_in_the_box():
    found = np.array(list(excesses(at_corner=False)))
    assert found.min() > 0 and found.max() > 1e-3


def test_the_caps_are_exact_at_every_corner_but_for_their_leeway():
    assert np.array(list(excesses(at_corner=True))) == pytest.approx(1e-5, abs=1e-7)


def test_they_raise_the_bound_where_loads_stand_at_both_ends_of_their_ranges():
    def bound(settings):
        parts = first_period(settings)
        problem = parts.problem
        charges = np.where(np.abs(problem.gain.imag * problem.gain.real) > 0, 1e5, 0.0)
        linear = problem.linear + charges * np.random.default_rng(1).choice([-1, 1], problem.size)
        return parts.sdp.bound(
            parts.first_box(), Goal(linear, np.inf), frozenset(range(problem.states[0].network.size))
        ).bound

    assert bound(DEFAULT_SETTINGS) > bound(DEFAULT_SETTINGS.without("shared_bus_caps")) + 1
