"""The limits of an interior-point method: on its variables, and then on the slacks of its constraints."""

from typing import NamedTuple, Self

import numpy as np

from heuristics.solvers.contract import Arrays
from instances.arrays import Floats

WIDENING = 1e-11  # of each limit, so that a feasible set without an interior gets one


class Iterate(NamedTuple):
    values: Floats  # the variables, and then the slacks
    y: Floats  # the constraints' multipliers
    z: Floats  # those of the limits


class Limits:
    """Each finite limit of a value that is not fixed says that sign·(values[place] − level) ≥ 0."""

    def __init__(self, lower: Floats, upper: Floats) -> None:
        self.lower = lower
        self.upper = upper
        self.is_free = lower < upper
        below, above = (np.flatnonzero(self.is_free & np.isfinite(side)) for side in (lower, upper))
        self._places = np.concatenate([below, above])
        self._signs = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._levels = np.concatenate([lower[below], upper[above]]) - WIDENING * self._signs

    @classmethod
    def of(cls, arguments: Arrays) -> Self | None:
        """From arrays under the names of CasADi's solvers. None if no values keep them."""
        lower, upper = (np.concatenate([arguments[f"{side}x"], arguments[f"{side}g"]]) for side in ("lb", "ub"))
        return cls(lower, upper) if ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all() else None

    def pushed(self, amount: float) -> tuple[Floats, Floats]:
        """The lower and the upper ones, moved inward by that amount, but by no more than that share of their width."""
        push = amount * np.minimum(self.upper - self.lower, 1.0)
        return self.lower + push, self.upper - push

    def distances(self, values: Floats) -> Floats:
        return self._signs * (values[self._places] - self._levels)

    def approach(self, step: Floats) -> Floats:
        """By limit, what a step in the values adds to its distance."""
        return self._signs * step[self._places]

    def pressure(self, z: Floats) -> Floats:
        """By value, the multiplier of its lower limit less that of its upper one."""
        return self.summed(self._signs * z)

    def summed(self, by_limit: Floats) -> Floats:
        return np.bincount(self._places, by_limit, len(self.lower)).astype(float, copy=False)


def largest(errors: Floats) -> float:
    return float(np.abs(errors).max(initial=0.0))
