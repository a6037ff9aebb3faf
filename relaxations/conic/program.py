"""Convex programs in the one form that every back end takes.

    minimise    Σ quadratic·x² + linear·x + constant
    subject to  offset + matrix·x ∈ cones,  lower ≤ x ≤ upper

The rows come in the order of `Cone`.

- A second-order cone is (t, v) with ‖v‖ ≤ t.
- A semidefinite block is real. Its rows are its upper triangle by columns, with off-diagonal entries times √2.
- A Hermitian block S of order k has k² rows. Row i·k + j is S[i, i] if i = j, √2·Re S[i, j] if i > j, and
  √2·Im S[j, i] if i < j.

With the factors √2, each of these cones is its own dual.
"""

import hashlib
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from instances.arrays import Floats, Indices, Mask


class Cone(IntEnum):
    ZERO = 0
    NONNEGATIVE = 1
    SECOND_ORDER = 2
    SEMIDEFINITE = 3
    HERMITIAN = 4


class MatrixBlocks(NamedTuple):
    """The blocks of one kind and order. Their lower triangles, and zeros above, are shares·rows[places].

    A last axis holds the real part and, in a Hermitian block, the imaginary part.
    """

    places: Indices  # by block, i, j and part
    shares: Floats  # by i, j and part
    diagonal: Indices  # the rows, by block and i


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
    hermitian: tuple[int, ...] = ()  # order of each block

    @property
    def variables(self) -> int:
        return len(self.enforced)

    @cached_property
    def cone_starts(self) -> Indices:
        """The first row of each second-order cone and of each block, then the number of rows."""
        real = (order * (order + 1) // 2 for order in self.semidefinite)
        sizes = [*self.second_order, *real, *(order * order for order in self.hermitian)]
        return self.zero + self.nonnegative + np.cumsum([0, *sizes])

    @cached_property
    def rows(self) -> int:
        return int(self.cone_starts[-1])

    @cached_property
    def key(self) -> bytes:
        """The same for equal shapes, such as those of the states of a horizon."""
        counts = (len(self.row), self.zero, self.nonnegative, self.second_order, self.semidefinite, self.hermitian)
        digest = hashlib.sha256(repr(counts).encode())
        for array in (self.row, self.column, self.enforced):
            digest.update(array.tobytes())
        return digest.digest()

    @cached_property
    def columns_in_use(self) -> tuple[Indices, Indices]:
        """The variables that have entries, and the first entry of each."""
        first = np.flatnonzero(np.diff(self.column, prepend=-1))
        return self.column[first], first

    @cached_property
    def column_lengths(self) -> Indices:
        return np.bincount(self.column, minlength=self.variables)

    @cached_property
    def matrix_blocks(self) -> list[MatrixBlocks]:
        starts = self.cone_starts[len(self.second_order) : -1]
        groups = []
        for orders, own in ((self.semidefinite, starts), (self.hermitian, starts[len(self.semidefinite) :])):
            for order in sorted(set(orders)):
                first = own[np.flatnonzero(np.equal(orders, order)), None, None]
                i, j = np.indices((order, order))
                high, low = np.maximum(i, j), np.minimum(i, j)
                shares = [np.where(i == j, 1.0, np.sqrt(0.5) * (i > j))]
                if own is starts:
                    places = [first + high * (high + 1) // 2 + low]
                else:
                    places = [first + high * order + low, first + low * order + high]
                    shares.append(np.sqrt(0.5) * (i > j))
                groups.append(MatrixBlocks(np.stack(places, axis=-1), np.stack(shares, axis=-1), places[0][:, i == j]))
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
    interior: Floats | None = None  # a guess at a point well inside the constraints, from which a solver may start
    dual_guess: Floats | None = None  # the dual vector of a similar program, which improves that start

    def with_linear(self, linear: Floats, dual_guess: Floats | None = None) -> "ConicProgram":
        """The same constraints under another objective. Programs that share their arrays also share their set-up."""
        arrays = (self.entries, self.offset, self.lower, self.upper, linear, self.quadratic)
        return ConicProgram(self.shape, *arrays, self.constant, self.interior, dual_guess)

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


def sum_by(index: Indices, values: Floats, size: int) -> Floats:
    return np.bincount(index, values, size).astype(float, copy=False)
