"""Vectors of affine expressions in a node's variables, and the constraints that a plugin writes with them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from instances.arrays import Floats, Indices
from relaxations.conic.program import Cone


@dataclass(eq=False)
class Variables:
    """What is known of each variable at one node. A plugin's own variables are appended."""

    lower: Floats
    upper: Floats
    values: Floats | None = None  # the relaxed solution


class Affine:
    """Entry k is constant[k] + Σ weights[j, k]·variable[columns[j, k]], summed over the terms j."""

    __array_ufunc__ = None  # so that `array * expression` is an expression, not an array of them

    def __init__(self, variables: Variables, columns: Indices, weights: Floats, constant: Floats) -> None:
        self.variables = variables
        self.columns = columns
        self.weights = weights
        self.constant = constant

    @classmethod
    def of(cls, variables: Variables, columns: Indices) -> Affine:
        return cls(variables, columns[None], np.ones((1, len(columns))), np.zeros(len(columns)))

    @property
    def lower(self) -> Floats:
        """The least value of each entry's terms over the node's box."""
        return self.constant + self._at_limits().min(axis=0).sum(axis=0)

    @property
    def upper(self) -> Floats:
        return self.constant + self._at_limits().max(axis=0).sum(axis=0)

    @property
    def value(self) -> Floats:
        """At the node's relaxed solution."""
        if self.variables.values is None:
            raise ValueError("there is no relaxed solution yet; a relaxation can use only .lower and .upper")
        return self.constant + (self.weights * self.variables.values[self.columns]).sum(axis=0)

    def _at_limits(self) -> Floats:
        return self.weights * np.array([self.variables.lower[self.columns], self.variables.upper[self.columns]])

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, entries: Any) -> Affine:
        kept = np.atleast_1d(np.arange(len(self))[entries])
        return Affine(self.variables, self.columns[:, kept], self.weights[:, kept], self.constant[kept])

    def sum(self) -> Affine:
        """One entry, the sum of all."""
        total = self.constant.sum(keepdims=True)
        return Affine(self.variables, self.columns.reshape(-1, 1), self.weights.reshape(-1, 1), total)

    def __add__(self, other: Any) -> Affine:
        one, two = aligned([self, other])
        columns = np.concatenate([one.columns, two.columns])
        return Affine(self.variables, columns, np.concatenate([one.weights, two.weights]), one.constant + two.constant)

    def __mul__(self, factors: Any) -> Affine:
        if isinstance(factors, Affine):
            raise TypeError("a product of two expressions is not affine")
        own, numbers = aligned([self, factors])
        return Affine(self.variables, own.columns, own.weights * numbers.constant, own.constant * numbers.constant)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Affine:
        return self * -1.0

    def __sub__(self, other: Any) -> Affine:
        return -(-self + other)

    def __rsub__(self, other: Any) -> Affine:
        return -self + other

    def __truediv__(self, divisors: Any) -> Affine:
        return self * (1 / _real(divisors))

    def __ge__(self, other: Any) -> Constraint:
        return other <= self if isinstance(other, Norm) else Constraint(Cone.NONNEGATIVE, [self - other])

    def __le__(self, other: Any) -> Constraint:
        return Constraint(Cone.NONNEGATIVE, [-self + other])

    def __eq__(self, other: object) -> Constraint:  # type: ignore[override]
        return Constraint(Cone.ZERO, [self - other])


@dataclass(frozen=True, eq=False)
class Constraint:
    """For each k, the entries k of the members lie in the cone."""

    cone: Cone
    members: list[Affine]
    size: int = 1  # of a second-order cone, or the order of a matrix

    def __bool__(self) -> bool:
        raise TypeError("a constraint is neither true nor false; write a <= x <= b as two, and compare by .value")


@dataclass(frozen=True, eq=False)
class Norm:
    parts: Sequence[Any]

    __array_ufunc__ = None

    def __le__(self, limit: Any) -> Constraint:
        return Constraint(Cone.SECOND_ORDER, aligned([limit, *self.parts]), len(self.parts) + 1)


def norm(*parts: Any) -> Norm:
    """The Euclidean length, entry by entry. `norm(a, b) <= c` is a second-order cone."""
    return Norm(parts)


def semidefinite(rows: Sequence[Sequence[Any]]) -> Constraint:
    """A real symmetric matrix is positive semidefinite, entry by entry. Only its lower triangle is read."""
    places = [(i, j) for i in range(len(rows)) for j in range(i + 1)]
    entries = aligned([rows[i][j] for i, j in places])
    members = [entry * (1.0 if i == j else np.sqrt(2)) for entry, (i, j) in zip(entries, places, strict=True)]
    return Constraint(Cone.SEMIDEFINITE, members, len(rows))


def aligned(items: Sequence[Any]) -> list[Affine]:
    """Expressions and numbers, as expressions of one length. A single entry is repeated."""
    variables = next((item.variables for item in items if isinstance(item, Affine)), None)
    if variables is None:
        raise TypeError("a constraint needs at least one variable")
    expressions = [item if isinstance(item, Affine) else _constant(variables, item) for item in items]
    [length] = np.broadcast_shapes(*((len(own),) for own in expressions))
    return [own if len(own) == length else own[np.zeros(length, dtype=np.intp)] for own in expressions]


def _constant(variables: Variables, numbers: Any) -> Affine:
    constant = _real(numbers)
    return Affine(variables, np.zeros((0, len(constant)), dtype=np.intp), np.zeros((0, len(constant))), constant)


def _real(numbers: Any) -> Floats:
    array = np.atleast_1d(numbers)
    if array.ndim != 1 or array.dtype.kind not in "biuf":
        raise TypeError("an expression combines only with a real number, or a vector of them")
    return array.astype(float)
