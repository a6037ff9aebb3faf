"""Caps on the current that a bus injects: |V|²·|I|² ≤ secant(P²) + secant(Q²), as for a branch in `cuts.loss_caps`.

Where the injection is fixed the secants are exact without any tightening, so false currents must obey Kirchhoff's law
there. |I|² is linear in W only if the bus shares a clique with all its neighbours.

For a sum P = Σ gₖ·xₖ, secant(P²) − P² = (Σ aₖ)·(Σ bₖ), where aₖ and bₖ are the distances of gₖ·xₖ from the two ends of
its range. None is negative, so that is at least Σ aₖ·bₖ = Σ gₖ²·(secant(xₖ²) − xₖ²). Where xₖ² is a variable (see
`squares`), the cap subtracts that term.
"""

import numpy as np

from instances.arrays import Floats, Indices, Mask, for_products
from instances.box import Box
from relaxations.branch_flow.lifted import Lifted
from relaxations.branch_flow.scores import secant_gaps
from relaxations.branch_flow.squares import CostSquares
from relaxations.conic.assembly import Cone, Form, Patch, Rows, select, stacked

# Without some leeway, a bus that injects nothing would leave the cones no interior.
LEEWAY = 1e-5  # on |I|²
VOLTAGE_LEEWAY = 1e-11  # on |I / Y|², which is what the cones feel next to a short line; it also covers rounding


class InjectionCaps:
    def __init__(self, lifted: Lifted, buses: Indices, squared_currents: Form, squares: CostSquares | None) -> None:
        injection, size = lifted.widened(lifted.problem.injection_matrix)[buses], lifted.problem.size
        self._w, fixed = lifted.space.w[buses], lifted.problem.fixed_injection[buses]
        self._currents = for_products(squared_currents)
        self._forms = for_products(stacked([injection.real, injection.imag])[:, :size])
        self._magnitudes, self._constants = abs(self._forms), np.concatenate([fixed.real, fixed.imag])
        self._squared_gains = self._forms**2
        self._by_variable = self._squared_gains.T
        self._leeway = VOLTAGE_LEEWAY * (abs(lifted.grid.admittance[buses]) @ lifted.grid.vmax) ** 2
        terms = [injection.real, injection.imag, lifted.form((self._w, 1)), squared_currents]
        self._squares = squares
        self._squared = np.zeros((0, len(buses)), dtype=np.intp)
        self._square_gains = np.zeros((0, len(buses)))
        if squares:
            table, present = _by_bus(lifted.problem.bus[squares.variables], buses)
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
        size, w = self._forms.shape[1], self._w
        squares = ((self._forms @ values[:size] + self._constants) ** 2).reshape(2, -1).sum(axis=0)
        current, (least, most) = self._currents @ values[: self._currents.shape[1]], self._ranges(box)[2:]
        excess = np.maximum(current - squares / np.maximum(values[w], 1e-2), 0.0)
        above, below = values[w] - box.lower[w], box.upper[w] - values[w]
        product = np.maximum(np.minimum(above * (current - least), below * (most - current)), 0.0)
        gaps = secant_gaps(box.part(slice(size)), values[:size])
        if self._squares:  # a narrower range gains nothing where the cost keeps a square under its secant
            own = self._squares.variables
            unused = gaps[own] + values[own] ** 2 - values[self._squares.columns]
            gaps[own] *= np.clip(1 - unused / (gaps[own] + 1e-30), 0.0, 1.0) ** 2
        share = excess * multipliers.reshape(2, -1).sum(axis=0)
        share /= (self._squared_gains @ gaps).reshape(2, -1).sum(axis=0) + product + LEEWAY
        worth = np.zeros(len(box.lower))
        worth[:size], worth[w] = gaps * (self._by_variable @ _twice(share)), product * share
        return worth

    def _ranges(self, box: Box) -> tuple[Floats, Floats, Floats, Floats]:
        """The middles and half-widths of P and of Q, and limits on |I|²."""
        own = box.part(slice(self._forms.shape[1]))
        middle = (self._forms @ own.middle + self._constants).reshape(2, -1)
        half = (self._magnitudes @ (own.width / 2 + 1e-14 * np.abs(own.middle))).reshape(2, -1) + 1e-14 * np.abs(middle)
        least = (np.maximum(np.abs(middle) - half, 0.0) ** 2).sum(axis=0) / np.maximum(box.upper[self._w], 1e-30)
        most = ((np.abs(middle) + half) ** 2).sum(axis=0) / np.maximum(box.lower[self._w], 1e-30)
        return middle, half, least, most

    def _patch(self, box: Box) -> Patch:
        middle, half, least, most = self._ranges(box)
        # Without a real lower limit on |V| there is none above |I|, so the second cut repeats the first.
        limited = box.lower[self._w] > 1e-2
        w_at = np.array([box.lower[self._w], np.where(limited, box.upper[self._w], box.lower[self._w])])
        current_at = np.array([least, np.where(limited, most, least)])
        secants = (2 * middle * self._constants.reshape(2, -1) - middle**2 + half**2).sum(axis=0)
        offset = secants + w_at * (current_at + self._leeway) + LEEWAY + 1e-14 * (middle**2 + half**2).sum(axis=0)
        coefficients = [*_twice(2 * middle), -current_at.ravel(), -w_at.ravel()]
        for variables, gains in zip(self._squared, self._square_gains, strict=True):
            lower, upper = box.lower[variables], box.upper[variables]
            coefficients += [_twice(-(lower + upper)), np.ones(2 * len(lower))]
            offset += gains * (lower * upper + 1e-14 * (lower**2 + upper**2))
        return coefficients, offset.ravel()


def _twice(values: Floats) -> Floats:
    """`np.tile(values, 2)`, in a fifth of its time."""
    return np.concatenate([values, values], axis=-1)


def _by_bus(bus_of_item: Indices, buses: Indices) -> tuple[Indices, Mask]:
    """A table with the items of each of the sorted buses in one column, and which of its cells are in use."""
    order = np.argsort(bus_of_item, kind="stable")
    rank = np.arange(len(order)) - np.searchsorted(bus_of_item[order], bus_of_item[order])
    table = np.full((rank.max() + 1, len(buses)), -1)
    table[rank, np.searchsorted(buses, bus_of_item[order])] = order
    return np.maximum(table, 0), table >= 0
