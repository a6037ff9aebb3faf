"""Caps on the current of a bus that several devices share, and the cross products that they need.

The bus injects S = Σ gₖ·xₖ, where x₀ may be the constant 1. So |S|² = Σ |gₖ|²·xₖ² + 2·Σ xₖ·Rₖ, where
Rₖ = Σ Re(gₖ·conj(gⱼ))·xⱼ adds up the terms j < k. Each product yₖ = xₖ·Rₖ is a variable.
"""

from typing import Any

import numpy as np

from .balls import Array, Ball, down, joined, up
from .caps import InjectedCurrents
from .forms import ONE, THE_ONE, Box, Form, pairs_within, places_within, stacked
from .layout import Block, Hints, Layout, modest_lengths, ones
from .reading import require


class CrossProducts:
    """The terms of some buses' injections, by bus and then by variable. Each has its product."""

    def __init__(self, layout: Layout, buses: Array) -> None:
        self.power = power = layout.space.injections[buses].merged()
        self.counts = np.bincount(power.row, minlength=len(buses))
        modest_lengths(self.counts**2)
        _, k, j = pairs_within(self.counts)
        k, j = k[j < k], j[j < k]
        weights = (power.weight[k] * power.weight[j].conj()).real
        is_constant = power.column[j] == ONE
        self.with_constant = Form(k[is_constant], power.column[k[is_constant]], weights[is_constant], len(power.row))
        """By term, its product with the constant term, which is linear and so is left out of Rₖ."""
        self.sums = Form(k[~is_constant], power.column[j[~is_constant]], weights[~is_constant], len(power.row))
        self.columns = layout.add_variables(len(power.row), self._limits)

    def factors(self, box: Box) -> tuple[Box, Box]:
        """By term, the limits of xₖ and of Rₖ."""
        sums = self.sums.range_on(box)
        return box.followed_by(THE_ONE).part(self.power.column), Box(sums.lower, sums.upper)

    def _limits(self, box: Box) -> Box:
        x, sums = self.factors(box)
        corners = np.array([own * other for own in x for other in sums])
        return Box(down(corners.min(axis=0)), up(corners.max(axis=0)))


def _products_at(layout: Layout, buses: Array) -> CrossProducts:
    key = ("cross products", buses.tobytes())
    if key not in layout.shared:
        layout.shared[key] = CrossProducts(layout, buses)
    products: CrossProducts = layout.shared[key]
    return products


def cross_products(layout: Layout, hints: Hints) -> Block:
    """(x − lower)·(R_max − R) ≥ 0 for each of the variables, and then (upper − x)·(R − R_min) ≥ 0."""
    products = _products_at(layout, hints.indices("buses"))
    term_of = np.full(len(layout.space.x) + 1, -1)  # the last is for the constant
    term_of[products.power.column] = np.arange(len(products.columns))
    variables = hints.indices("variables")
    terms = term_of[:-1][variables]
    require(terms >= 0, "it multiplies a variable that is at none of its buses")

    def coefficients(box: Box) -> list[Any]:
        x, sums = (own.part(terms) for own in products.factors(box))
        x_at, sum_at = np.concatenate([x.lower, x.upper]), np.concatenate([sums.upper, sums.lower])
        return [sum_at, x_at, -np.ones(len(x_at)), -(Ball.of(x_at) * sum_at)]

    forms = [Form.of(variables), products.sums[terms], Form.of(products.columns[terms]), ones(len(terms))]
    return Block("nonnegative", [stacked([form, form]) for form in forms], coefficients)


def shared_bus_caps(layout: Layout, hints: Hints) -> Block:
    """As `caps.injection_caps`, but |S|² is stated term by term, with each square replaced by its secant."""
    buses = hints.indices("buses")
    products, currents = _products_at(layout, buses), InjectedCurrents(layout, buses)
    power, count = products.power, len(buses)
    squares = power.weight.squared_modulus()
    exact = ((Form.of(products.columns) + products.with_constant) * 2.0).summed(power.row, count)
    # A row has one coefficient for each form, so the first terms of all buses make one form, the second another.
    place = places_within(products.counts)
    ranks = [np.flatnonzero(place == rank) for rank in range(products.counts.max(initial=0))]
    modest_lengths(np.array([len(ranks) * count]))

    def coefficients(box: Box) -> list[Any]:
        x = products.factors(box)[0]
        slopes = Ball.of(x.lower) + x.upper
        constant = -(squares * x.lower * x.upper).sum_by(power.row, count)
        by_bus = [slopes[terms].sum_by(power.row[terms], count) for terms in ranks]
        w_at, current_at = currents.corners(box)
        found = [joined([own, own]) for own in (*by_bus, Ball.of(np.ones(count)))]
        return [*found, -current_at, -w_at, joined([constant, constant]) + Ball.of(w_at) * current_at]

    forms = [*(Form(power.row[terms], power.column[terms], squares[terms], count) for terms in ranks), exact]
    forms = [stacked([form, form]) for form in forms]
    return Block("nonnegative", [*forms, Form.of(currents.w), currents.squared, ones(2 * count)], coefficients)
