"""Caps on the current that a bus injects: |V|²·|I|² ≤ secant(P²) + secant(Q²), as for a branch in `cuts.loss_caps`.

Where the injection is fixed the secants are exact without any tightening, so false currents must obey Kirchhoff's law
there. |I|² is linear in W only if the bus shares a clique with all its neighbours.

For a sum P = Σ gₖ·xₖ, secant(P²) − P² = (Σ aₖ)·(Σ bₖ), where aₖ and bₖ are the distances of gₖ·xₖ from the two ends of
its range. None is negative, so that is at least Σ aₖ·bₖ = Σ gₖ²·(secant(xₖ²) − xₖ²). Where xₖ² is a variable (see
`squares`), the cap subtracts that term.
"""

import numpy as np

from instances.arrays import Floats, Indices, Mask, for_products
from instances.formulated.box import Box
from relaxations.branch_flow.lifted import Lifted
from relaxations.branch_flow.scores import secant_gaps
from relaxations.branch_flow.squares import CostSquares
from relaxations.conic.assembly import Cone, Form, Patch, Rows, select, stacked

# Without some leeway, a bus that injects nothing would leave the cones no interior.
LEEWAY = 1e-5  # on |I|²
VOLTAGE_LEEWAY = 1e-11  # on |I / Y|², which is what the cones feel next to a short line; it also covers rounding


class CurrentCaps:
    """The left side of the caps at some buses: two planes under the product |V|²·|I|² (McCormick, 1976)."""

    rows: Rows  # every bus at the box's lower corner, and then every bus at its upper corner

    def __init__(self, lifted: Lifted, buses: Indices, squared_currents: Form) -> None:
        injection = lifted.problem.injection_matrix[buses]
        fixed = lifted.problem.fixed_injection[buses]
        self._w = lifted.space.w[buses]
        self._currents = for_products(squared_currents)
        self._forms = for_products(stacked([injection.real, injection.imag]))
        self._magnitudes, self._constants = abs(self._forms), np.concatenate([fixed.real, fixed.imag])
        self._leeway = VOLTAGE_LEEWAY * (abs(lifted.grid.admittance[buses]) @ lifted.grid.vmax) ** 2

    def _ranges(self, box: Box) -> tuple[Floats, Floats, Floats, Floats]:
        """The middles and half-widths of P and of Q, and limits on |I|²."""
        own = box.part(slice(self._forms.shape[1]))
        middle = (self._forms @ own.middle + self._constants).reshape(2, -1)
        half = (self._magnitudes @ (own.width / 2 + 1e-14 * np.abs(own.middle))).reshape(2, -1) + 1e-14 * np.abs(middle)
        least = (np.maximum(np.abs(middle) - half, 0.0) ** 2).sum(axis=0) / np.maximum(box.upper[self._w], 1e-30)
        most = ((np.abs(middle) + half) ** 2).sum(axis=0) / np.maximum(box.lower[self._w], 1e-30)
        return middle, half, least, most

    def _product_planes(self, box: Box, least: Floats, most: Floats) -> tuple[Floats, Floats, Floats]:
        """By row, the coefficients of |V|² and of |I|². Then the offsets, by corner and bus."""
        # Without a real lower limit on |V| there is none above |I|, so the second cut repeats the first.
        limited = box.lower[self._w] > 1e-2
        w_at = np.array([box.lower[self._w], np.where(limited, box.upper[self._w], box.lower[self._w])])
        current_at = np.array([least, np.where(limited, most, least)])
        return -current_at.ravel(), -w_at.ravel(), w_at * (current_at + self._leeway) + LEEWAY

    def _blame(self, box: Box, values: Floats, multipliers: Floats, of_powers: Floats) -> tuple[Floats, Floats]:
        """Shares the worth of each bus's false current between the cap's slack on its right side, `of_powers`, and
        that on its left. Returns the worth of one unit of slack, and all the worth that is due to |V|²."""
        size, w = self._forms.shape[1], self._w
        squares = ((self._forms @ values[:size] + self._constants) ** 2).reshape(2, -1).sum(axis=0)
        current, (least, most) = self._currents @ values[: self._currents.shape[1]], self._ranges(box)[2:]
        excess = np.maximum(current - squares / np.maximum(values[w], 1e-2), 0.0)
        above, below = values[w] - box.lower[w], box.upper[w] - values[w]
        product = np.maximum(np.minimum(above * (current - least), below * (most - current)), 0.0)
        share = excess * multipliers.reshape(2, -1).sum(axis=0) / (of_powers + product + LEEWAY)
        return share, product * share


class InjectionCaps(CurrentCaps):
    def __init__(self, lifted: Lifted, buses: Indices, squared_currents: Form, squares: CostSquares | None) -> None:
        super().__init__(lifted, buses, squared_currents)
        injection = lifted.widened(lifted.problem.injection_matrix)[buses]
        self._squared_gains = self._forms**2
        self._by_variable = self._squared_gains.T
        terms = [injection.real, injection.imag, lifted.form((self._w, 1)), squared_currents]
        self._squares = squares
        self._squared = np.zeros((0, len(buses)), dtype=np.intp)
        self._square_gains = np.zeros((0, len(buses)))
        if squares:
            table, present = by_bus(lifted.problem.bus[squares.variables], buses)
            self._squared = squares.variables[table]
            self._square_gains = present * np.abs(lifted.problem.gain[self._squared]) ** 2
            width = squares.columns[-1] + 1
            for variables, columns, gains in zip(
                self._squared, squares.columns[table], self._square_gains, strict=True
            ):
                terms += [select(variables, width, gains), select(columns, width, gains)]
        family = ("injection caps", {"buses": buses})
        self.rows = Rows(Cone.NONNEGATIVE, [stacked([term, term]) for term in terms], patch=self._patch, family=family)

    def worth(self, box: Box, values: Floats, multipliers: Floats) -> Floats:
        """By coordinate, the share of the false currents that is due to its width, at the caps' multipliers."""
        size = self._forms.shape[1]
        gaps = secant_gaps(box.part(slice(size)), values[:size])
        if self._squares:  # a narrower range gains nothing where the cost keeps a square under its secant
            own = self._squares.variables
            unused = gaps[own] + values[own] ** 2 - values[self._squares.columns]
            gaps[own] *= np.clip(1 - unused / (gaps[own] + 1e-30), 0.0, 1.0) ** 2
        of_powers = (self._squared_gains @ gaps).reshape(2, -1).sum(axis=0)
        share, of_voltages = self._blame(box, values, multipliers, of_powers)
        worth = np.zeros(len(box.lower))
        worth[:size], worth[self._w] = gaps * (self._by_variable @ twice(share)), of_voltages
        return worth

    def _patch(self, box: Box) -> Patch:
        middle, half, least, most = self._ranges(box)
        on_w, on_current, offset = self._product_planes(box, least, most)
        secants = (2 * middle * self._constants.reshape(2, -1) - middle**2 + half**2).sum(axis=0)
        offset += secants + 1e-14 * (middle**2 + half**2).sum(axis=0)
        coefficients = [*twice(2 * middle), on_w, on_current]
        for variables, gains in zip(self._squared, self._square_gains, strict=True):
            lower, upper = box.lower[variables], box.upper[variables]
            coefficients += [twice(-(lower + upper)), np.ones(2 * len(lower))]
            offset += gains * (lower * upper + 1e-14 * (lower**2 + upper**2))
        return coefficients, offset.ravel()


def twice(values: Floats) -> Floats:
    """`np.tile(values, 2)`, in a fifth of its time."""
    return np.concatenate([values, values], axis=-1)


def by_bus(bus_of_item: Indices, buses: Indices) -> tuple[Indices, Mask]:
    """A table with the items of each of the sorted buses in one column, and which of its cells are in use."""
    order = np.argsort(bus_of_item, kind="stable")
    order = order[np.isin(bus_of_item[order], buses)]
    rank = np.arange(len(order)) - np.searchsorted(bus_of_item[order], bus_of_item[order])
    table = np.full((rank.max(initial=-1) + 1, len(buses)), -1)
    table[rank, np.searchsorted(buses, bus_of_item[order])] = order
    return np.maximum(table, 0), table >= 0
