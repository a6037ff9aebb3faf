"""Caps on the current that a bus injects, where several devices share that bus.

`injection_caps` takes one secant over the range of the bus's power. That is exact only if all the devices stand at the
same end of their ranges, and it is at its worst if half of them stand at each end, as flexible loads usually do.
The caps here are exact at every corner of the box. The bus injects S = s + Σ gₖ·xₖ, so

    |V|²·|I|² = |S|² = |s|² + Σ 2·Re(gₖ·conj(s))·xₖ + Σ |gₖ|²·xₖ² + 2·Σ xₖ·Rₖ,

where Rₖ = Σ Re(gₖ·conj(gⱼ))·xⱼ adds up the variables j < k of the bus. Each square is at most its secant. Each cross
product yₖ = xₖ·Rₖ becomes a variable, which two products of pairs of limits hold down (McCormick, 1976):

    (xₖ − lower)·(R_max − Rₖ) ≥ 0        (upper − xₖ)·(Rₖ − R_min) ≥ 0

Both are exact wherever xₖ is at one of its limits, whatever the other devices do. Generators come first among the
variables, so their wide ranges appear only in the Rₖ, where they do no harm while the loads are at their limits.
"""

import numpy as np
from scipy import sparse

from instances.arrays import Floats, Indices, for_products
from instances.formulated.box import Box
from instances.formulated.problem import NO_BUS, Problem
from relaxations.branch_flow.injection_caps import CurrentCaps, by_bus, twice
from relaxations.branch_flow.lifted import Lifted
from relaxations.branch_flow.scores import secant_gaps
from relaxations.conic.assembly import Cone, Form, Patch, Rows, select, stacked
from relaxations.conic.program import sum_by

MOST_AT_A_BUS = 60  # variables; the entries of the cuts grow with the square of their number


def shared_among(problem: Problem, buses: Indices) -> Indices:
    """Those of the buses that have cross products. A bus with a quadratic cost gains more from `squares`."""
    injects = problem.bus != NO_BUS
    size = problem.grid.size
    counts = np.bincount(problem.bus[injects], minlength=size)
    curved = np.bincount(problem.bus[injects], problem.quadratic[injects], size) > 0
    eligible = buses[(counts[buses] <= MOST_AT_A_BUS) & ~curved[buses]]
    return np.unique(problem.bus[np.diff(_earlier_partners(problem, eligible).indptr) > 0])


def _earlier_partners(problem: Problem, buses: Indices) -> Form:
    """Row k is Rₖ, for the variables of these buses."""
    injection = problem.injection_matrix[buses]
    partners = sparse.csr_array(sparse.tril((injection.T @ injection.conj()).real, k=-1))
    partners.eliminate_zeros()
    return partners


class CrossProducts:
    """Adds the variable yₖ for each of `variables`, from `first` on."""

    def __init__(self, problem: Problem, buses: Indices, first: int) -> None:
        partners = _earlier_partners(problem, buses)
        self.variables = np.flatnonzero(np.diff(partners.indptr))
        self.columns = first + np.arange(len(self.variables))
        self._size = problem.size
        self._sums = for_products(partners[self.variables])
        self._magnitudes = abs(self._sums)
        width = first + len(self.variables)
        terms = [select(self.variables, width), partners[self.variables], select(self.columns, width)]
        family = ("cross products", {"buses": buses, "variables": self.variables})
        self.rows = Rows(Cone.NONNEGATIVE, [stacked([own, own]) for own in terms], patch=self._planes, family=family)

    def extended(self, box: Box) -> Box:
        own, sums = box.part(self.variables), self._range_of_sums(box)
        corners = np.array([x * r for x in (own.lower, own.upper) for r in (sums.lower, sums.upper)])
        margin = 1e-9 + 1e-14 * np.abs(corners).max(axis=0)  # it leaves an interior, and covers rounding
        lower, upper = corners.min(axis=0) - margin, corners.max(axis=0) + margin
        return Box(np.append(box.lower, lower), np.append(box.upper, upper))

    def excess(self, values: Floats) -> Floats:
        """How far each of these variables lies above the product that it stands for."""
        return np.maximum(values[self.columns] - values[self.variables] * (self._sums @ values[: self._size]), 0.0)

    def _range_of_sums(self, box: Box) -> Box:
        x = box.part(slice(self._size))
        middle = self._sums @ x.middle
        half = self._magnitudes @ (x.width / 2 + 1e-13 * np.maximum(-x.lower, x.upper))
        return Box(middle - half, middle + half)

    def _planes(self, box: Box) -> Patch:
        own, sums = box.part(self.variables), self._range_of_sums(box)
        x_at, sum_at = np.concatenate([own.lower, own.upper]), np.concatenate([sums.upper, sums.lower])
        return [sum_at, x_at, -np.ones(len(x_at))], -x_at * sum_at


class SharedBusCaps(CurrentCaps):
    def __init__(self, lifted: Lifted, buses: Indices, squared_currents: Form, products: CrossProducts) -> None:
        super().__init__(lifted, buses, squared_currents)
        problem = lifted.problem
        self._products = products
        self._variables = np.flatnonzero(np.isin(problem.bus, buses))
        self._cap_of = np.searchsorted(buses, problem.bus[self._variables])
        self._weights = np.abs(problem.gain[self._variables]) ** 2
        table, present = by_bus(problem.bus[self._variables], buses)
        self._table = self._variables[table]
        gains, fixed = present * problem.gain[self._table], problem.fixed_injection[buses]
        self._gains = np.abs(gains)
        self._fixed = np.abs(fixed)
        self._slopes = 2 * (gains * fixed.conj()).real
        width = products.columns[-1] + 1
        places = np.searchsorted(buses, problem.bus[products.variables]), products.columns
        crossed = sparse.csr_array((np.full(len(products.columns), 2.0), places), shape=(len(buses), width))
        terms = [select(variables, width, used) for variables, used in zip(self._table, present, strict=True)]
        terms += [crossed, lifted.form((self._w, 1)), squared_currents]
        family = ("shared bus caps", {"buses": buses})
        self.rows = Rows(Cone.NONNEGATIVE, [stacked([own, own]) for own in terms], patch=self._patch, family=family)

    def worth(self, box: Box, values: Floats, multipliers: Floats) -> Floats:
        """By coordinate, the share of the false currents that is due to its width, at the caps' multipliers."""
        own = self._variables
        worth = np.zeros(len(box.lower))
        worth[own] = self._weights * secant_gaps(box.part(own), values[own])
        worth[self._products.variables] += 2 * self._products.excess(values)
        share, of_voltages = self._blame(box, values, multipliers, sum_by(self._cap_of, worth[own], len(self._w)))
        worth[own] *= share[self._cap_of]
        worth[self._w] = of_voltages
        return worth

    def _patch(self, box: Box) -> Patch:
        on_w, on_current, offset = self._product_planes(box, *self._ranges(box)[2:])
        lower, upper = box.lower[self._table], box.upper[self._table]
        greatest = self._fixed + (self._gains * np.maximum(-lower, upper)).sum(axis=0)  # of |S|, for the rounding
        offset += self._fixed**2 - (self._gains**2 * lower * upper).sum(axis=0) + 1e-13 * greatest**2
        slopes = self._slopes + self._gains**2 * (lower + upper)
        return [*twice(slopes), np.ones(offset.size), on_w, on_current], offset.ravel()
