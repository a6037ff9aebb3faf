"""Convex programs in the one form that every back end takes.

    minimise    Σ quadratic·x² + linear·x + constant
    subject to  offset + matrix·x ∈ cones,  lower ≤ x ≤ upper

The rows come in the order zero, non-negative, second-order, semidefinite. A second-order cone is (t, v) with
‖v‖ ≤ t. A semidefinite block is its upper triangle by columns, with off-diagonal entries times √2.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from instances.arrays import Floats, Indices, Mask
from instances.deadline import Deadline


@dataclass(frozen=True, eq=False)
class Shape:
    """What stays the same from node to node. Back ends keep their solver per shape."""

    row: Indices  # of each entry; entries are sorted by column, then row
    column: Indices
    zero: int
    nonnegative: int
    second_order: tuple[int, ...]  # rows of each cone
    semidefinite: tuple[int, ...]  # order of each block
    enforced: Mask  # by variable: the solver must be told its limits; the other limits are true but add little

    @property
    def variables(self) -> int:
        return len(self.enforced)

    @cached_property
    def cone_starts(self) -> Indices:
        """The first row of each second-order and semidefinite cone, then the number of rows."""
        sizes = [*self.second_order, *(order * (order + 1) // 2 for order in self.semidefinite)]
        return self.zero + self.nonnegative + np.cumsum([0, *sizes])

    @property
    def rows(self) -> int:
        return int(self.cone_starts[-1])

    @cached_property
    def semidefinite_groups(self) -> list[tuple[Indices, Indices, Floats]]:
        """For each order: the row of every (block, i, j), the rows of the diagonals, and the weight of each (i, j)."""
        orders, starts = np.array(self.semidefinite), self.cone_starts[len(self.second_order) : -1]
        groups = []
        for order in np.unique(orders):
            i, j = np.indices((order, order))
            high, low = np.maximum(i, j), np.minimum(i, j)
            rows = starts[orders == order, None, None] + high * (high + 1) // 2 + low
            groups.append((rows, rows[:, i == j], np.where(i == j, 1.0, np.sqrt(0.5))))
        return groups


@dataclass(frozen=True, eq=False)
class ConicProgram:
    shape: Shape
    entries: Floats
    offset: Floats
    lower: Floats  # finite
    upper: Floats
    linear: Floats
    quadratic: Floats
    constant: float = 0.0

    def objective(self, x: Floats) -> float:
        return float((self.quadratic * x + self.linear) @ x) + self.constant

    def times(self, x: Floats) -> Floats:
        return sum_by(self.shape.row, self.entries * x[self.shape.column], self.shape.rows)


@dataclass(frozen=True, eq=False)
class Answer:
    """What a solver claims. Nothing is believed until `relaxations.conic.certificate` has checked it."""

    x: Floats | None = None  # None unless the solver has a nearly feasible point
    dual: Floats | None = None  # by row: z in the dual cone, with Lagrangian objective − z·(offset + matrix·x)
    infeasible: bool = False  # `dual` is then a ray


class Backend(Protocol):
    deadline: Deadline
    solves: int
    seconds: float  # inside the solver

    def solve(self, program: ConicProgram, accuracy: float) -> Answer:
        """Never raises on a solver's failure. `accuracy` is the absolute error in the objective that is harmless."""


def sum_by(index: Indices, values: Floats, size: int) -> Floats:
    return np.bincount(index, values, size).astype(float, copy=False)
