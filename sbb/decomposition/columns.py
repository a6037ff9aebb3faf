"""The columns of the Dantzig-Wolfe master: feasible points of single states. They guide, but prove nothing."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from instances.arrays import Floats, Indices
from instances.formulated.binaries import Binaries
from instances.formulated.box import Box
from instances.formulated.problem import Point, Problem

MOST_KEPT = 60  # per state; the least recently useful go first
SAME = 1e-7  # coupling variables nearer than this count as equal


@dataclass(frozen=True, eq=False)
class Column:
    point: Point
    cost: float
    coupling: Floats  # the values of the state's coupling variables


class ColumnPool:
    """The columns of one state. Boxes and charges cover its coupling variables."""

    def __init__(self, problem: Problem, coupling: Indices) -> None:
        self._problem = problem
        self._coupling = coupling
        self._replace_all([])

    def add(self, point: Point) -> None:
        """A point with relaxed binaries is a column only if some rounding fits its other variables."""
        if self._problem.binary.any():
            limits = Box(self._problem.lower, self._problem.upper)
            if self._binaries.fractionality(point.x, limits).any():
                return
            point = replace(point, x=self._binaries.rounded(point.x, limits))
        new = Column(point, self._problem.cost(point.x), point.x[self._coupling])
        is_twin = np.abs(self._values - new.coupling).max(axis=1, initial=0.0) < SAME
        twins = [self.columns[k] for k in np.flatnonzero(is_twin)]
        others = [self.columns[k] for k in np.flatnonzero(~is_twin)]
        self._replace_all([*others[1 - MOST_KEPT :], min([*twins, new], key=lambda column: column.cost)])

    def within(self, box: Box) -> list[Column]:
        return [self.columns[k] for k in self._inside(box)]

    def cheapest(self, charges: Floats, box: Box) -> tuple[float, Column | None]:
        """The column in the box that costs least with the charges, and that cost."""
        inside = self._inside(box)
        if not len(inside):
            return np.inf, None
        costs = self._costs[inside] + self._values[inside] @ charges
        best = int(costs.argmin())
        return float(costs[best]), self.columns[inside[best]]

    def keep(self, useful: list[Column]) -> None:
        self._replace_all(sorted(self.columns, key=lambda column: column in useful))

    def _inside(self, box: Box) -> Indices:
        return np.flatnonzero(((self._values >= box.lower - SAME) & (self._values <= box.upper + SAME)).all(axis=1))

    def _replace_all(self, columns: list[Column]) -> None:
        self.columns = columns
        self._values = np.array([column.coupling for column in columns]).reshape(len(columns), len(self._coupling))
        self._costs = np.array([column.cost for column in columns])

    @cached_property
    def _binaries(self) -> Binaries:
        return Binaries(self._problem)
