"""The one rule behind every bound and every tightened limit.

Rows lie in their cones at each feasible point, so for multipliers z in the dual cones, z·rows(x) ≥ 0. For a weight
λ ≥ 0, each feasible point that costs at most a target then has

    L(x) = λ·(cost(x) − target) − z·rows(x) ≤ 0.

L is a sum of terms in one variable each, so its least value over a box is known. With λ = 1 and a target of 0, that
value is a bound on the cost. If it is positive there is no such point. Otherwise no term can rise by more than the
room that is left, which limits each variable.
"""

import numpy as np
from scipy import sparse

from .balls import GROW, TINY, UNIT, Array, Ball, down, joined, up
from .families import FAMILIES
from .forms import Box, stacked
from .implied import gram
from .layout import Layout
from .records import Record
from .space import Space


class Rows:
    """The families of a layout as one matrix. Arrays of multipliers have one row for each certificate."""

    def __init__(self, space: Space, record: Record) -> None:
        self.space = space
        self.layout = Layout(space, record, FAMILIES)
        self.width = self.layout.width + 1
        blocks = self.layout.blocks
        starts = np.cumsum([0, *(block.terms[0].count for block in blocks)])
        self.count = int(starts[-1])
        self._places = [np.arange(starts[k], starts[k + 1]) for k in range(len(blocks))]
        sources = [own for own, block in zip(self._places, blocks, strict=True) for _ in block.terms]
        self._source = np.concatenate([np.zeros(0, dtype=np.intp), *sources])  # the row of each term
        terms = stacked([term for block in blocks for term in block.terms]).merged()
        column = terms.column % self.width
        size = np.abs(terms.weight.mid)
        rounding = (np.bincount(column, minlength=self.width)[column] + 1) * UNIT * size
        self._mid, self._error, self._size = (
            sparse.csr_array((values, (column, terms.row)), shape=(self.width, terms.count))
            for values in (terms.weight.mid, terms.weight.rad + rounding, size + terms.weight.rad)
        )

    def coefficients(self, box: Box) -> Ball:
        """Of every term, on this box."""
        parts: list[Array | Ball] = []
        for block, rows in zip(self.layout.blocks, self._places, strict=True):
            parts += block.coefficients(box) if block.coefficients else [np.ones(len(rows))]
        return joined(parts)

    def weighted_sums(self, multipliers: Array, coefficients: Ball) -> Ball:
        """z·rows, by certificate and variable, after moving z into the dual cones."""
        weights = self._into_cones(multipliers)[:, self._source] * coefficients
        error = self._error @ np.abs(weights.mid.T) + self._size @ weights.rad.T
        return Ball((self._mid @ weights.mid.T).T, error.T * GROW + TINY)

    def _into_cones(self, multipliers: Array) -> Ball:
        z = Ball.of(multipliers)
        for block, rows in zip(self.layout.blocks, self._places, strict=True):
            if block.cone == "nonnegative":
                z.mid[:, rows] = np.maximum(multipliers[:, rows], 0.0)
            elif block.cone == "second-order":
                cones = rows.reshape(-1, block.sizes)
                length = np.sqrt((multipliers[:, cones[:, 1:]] ** 2).sum(axis=2)) * (1 + 16 * UNIT) + TINY
                z.mid[:, cones[:, 0]] = np.maximum(multipliers[:, cones[:, 0]], length)
            elif block.cone == "semidefinite":
                firsts = np.cumsum(block.sizes**2) - block.sizes**2
                for order in np.unique(block.sizes).tolist():
                    places = rows[firsts[block.sizes == order, None, None] + np.arange(order**2).reshape(order, order)]
                    z[:, places] = _semidefinite(multipliers[:, places])
        return z


def _semidefinite(stated: Array) -> Ball:
    """The multipliers of a Hermitian S's rows that add up to trace(L·Lᴴ·S) ≥ 0, for an L·Lᴴ near the stated matrix.

    The stated numbers carry a factor √2 off the diagonal. L is only a guess, so nothing rests on how it is found.
    """
    order = stated.shape[-1]
    identity = np.eye(order)
    below = np.tri(order, k=-1)
    matrices = stated * identity + (stated + 1j * stated.swapaxes(-1, -2)) * (np.sqrt(0.5) * below)
    shift = 8 * UNIT * np.abs(stated * identity).sum(axis=(-1, -2), keepdims=True) + 1e-200
    try:
        factors = np.linalg.cholesky(matrices + shift * identity)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        factors = vectors * np.sqrt(values - np.minimum(values[..., :1], 0.0))[..., None, :]
    product = gram(factors)
    twice = 2 - identity
    return Ball(np.where(below.T, -product.mid.imag, product.mid.real) * twice, product.rad * twice)


class Minimum:
    """Of Σ slopes·x + curvature·x² over a box, for each row of the arrays. The curvature is not negative."""

    def __init__(self, slopes: Ball, curvature: Array, box: Box) -> None:
        guess = np.where(curvature > 0, -slopes.mid / (2 * curvature), np.where(slopes.mid > 0, -np.inf, np.inf))
        self._at = at = np.clip(guess, box.lower, box.upper)
        self._curvature = curvature
        bent = Ball.of(curvature) * at if curvature.any() else None
        chord = slopes if bent is None else slopes + bent
        tangent = chord if bent is None else chord + bent
        self._rise = tangent.lower  # at least this much for each unit above the guess
        self._fall = -tangent.upper  # and for each unit below it
        # A convex term lies above its tangent, so a poor guess loses no more than this.
        lost = np.maximum(np.maximum(-self._rise * (box.upper - at), -self._fall * (at - box.lower)), 0.0)
        least = ((chord * at).sum() - (GROW * lost.sum(axis=-1) + TINY)).lower
        self.value: Array = np.where(np.isfinite(least), least, -np.inf)

    def limits_at_most_zero(self) -> Box:
        """The limits that hold wherever every one of the sums is at most 0. No `value` may be positive."""
        room = np.where(self.value > -1e100, TINY - self.value, np.nan)[:, None]

        def usable(values: Array) -> Array:
            """Smaller ones are as valid, and these neither overflow nor underflow below."""
            return np.where(values > 1e-100, np.minimum(values, 1e100), 0.0)

        def reach(slope: Array) -> Array:
            """The greatest d with slope·d + curvature·d² ≤ room."""
            root = np.sqrt(slope * slope + 4 * usable(self._curvature) * room)
            return 2 * room / (slope + root) * (1 + 16 * UNIT)

        lower = np.fmax.reduce(self._at - reach(usable(self._fall)), axis=0)
        upper = np.fmin.reduce(self._at + reach(usable(self._rise)), axis=0)
        return Box(down(lower), up(upper))
