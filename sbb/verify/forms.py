"""Boxes, and lists of linear functions whose weights are balls."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .balls import Array, Ball, joined

ONE = -1  # the column of the constant term: a last variable, fixed at 1
Changes = tuple[Array, Array]  # positions among a box's lower and then upper limits, and the new values there


class Box(NamedTuple):
    lower: Array
    upper: Array

    @staticmethod
    def everything(size: int) -> "Box":
        return Box(np.full(size, -np.inf), np.full(size, np.inf))

    def changed(self, changes: Changes) -> "Box":
        limits = np.concatenate(self)
        limits[changes[0]] = changes[1]
        return Box(*limits.reshape(2, -1))

    def is_empty(self) -> bool:
        return bool((self.lower > self.upper).any())

    def part(self, coordinates: Any) -> "Box":
        return Box(self.lower[coordinates], self.upper[coordinates])

    def copy(self) -> "Box":
        return Box(self.lower.copy(), self.upper.copy())

    def intersection(self, other: "Box") -> "Box":
        """A limit of `other` that is NaN says nothing."""
        return Box(np.fmax(self.lower, other.lower), np.fmin(self.upper, other.upper))

    def hull(self, other: "Box") -> "Box":
        return Box(np.minimum(self.lower, other.lower), np.maximum(self.upper, other.upper))

    def holds(self, other: "Box") -> bool:
        return bool((self.lower <= other.lower).all() and (other.upper <= self.upper).all())

    def followed_by(self, *others: "Box") -> "Box":
        return Box(*(np.concatenate(sides) for sides in zip(self, *others, strict=True)))

    def ball(self) -> Ball:
        return Ball.between(self.lower, self.upper)


THE_ONE = Box(np.ones(1), np.ones(1))


@dataclass(frozen=True, eq=False)
class Form:
    """Row r is Σ weight·x[column] over the entries with that row. Entries in one place add up."""

    row: Array
    column: Array
    weight: Ball
    count: int  # of rows

    @staticmethod
    def of(columns: Array, weights: Any = 1.0) -> "Form":
        """Row k is weights[k]·x[columns[k]]."""
        return Form(np.arange(len(columns)), columns, Ball.of(weights).spread(len(columns)), len(columns))

    @staticmethod
    def constant(values: Any) -> "Form":
        return Form.of(np.full(len(Ball.of(values).mid), ONE), values)

    def _with(self, weight: Ball) -> "Form":
        return Form(self.row, self.column, weight, self.count)

    @property
    def real(self) -> "Form":
        return self._with(self.weight.real)

    @property
    def imag(self) -> "Form":
        return self._with(self.weight.imag)

    def conj(self) -> "Form":
        return self._with(self.weight.conj())

    def __neg__(self) -> "Form":
        return self._with(-self.weight)

    def __mul__(self, factors: Any) -> "Form":
        """By one factor for each row, or one for all."""
        return self._with(self.weight * Ball.of(factors).spread(self.count)[self.row])

    def __add__(self, other: "Form") -> "Form":
        if self.count != other.count:
            raise ValueError("rows of different lengths")
        return stacked([self, other]).summed(np.tile(np.arange(self.count), 2), self.count)

    def __sub__(self, other: "Form") -> "Form":
        return self + -other

    def __getitem__(self, rows: Array) -> "Form":
        """The rows at these positions, which may repeat."""
        order, lengths, firsts = self._by_row
        row = np.repeat(np.arange(len(rows)), lengths[rows])
        entries = order[firsts[rows][row] + places_within(lengths[rows])]
        return Form(row, self.column[entries], self.weight[entries], len(rows))

    @cached_property
    def _by_row(self) -> tuple[Array, Array, Array]:
        """The entries in the order of their rows; and by row, how many it has and where they begin."""
        lengths = np.bincount(self.row, minlength=self.count)
        return np.argsort(self.row, kind="stable"), lengths, np.cumsum(lengths) - lengths

    def summed(self, groups: Array, count: int) -> "Form":
        """Row g is the sum of the rows whose group is g."""
        return Form(groups[self.row], self.column, self.weight, count)

    def merged(self) -> "Form":
        """With one entry in each place."""
        width = int(self.column.max(initial=0)) + 2
        places, entry = np.unique(self.row * width + self.column + 1, return_inverse=True)
        return Form(places // width, places % width - 1, self.weight.sum_by(entry, len(places)), self.count)

    def range_on(self, box: Box) -> Ball:
        values = box.followed_by(THE_ONE).ball()
        return (self.weight * values[self.column]).sum_by(self.row, self.count)


def stacked(forms: Sequence[Form]) -> Form:
    none = np.zeros(0, dtype=np.intp)
    starts = np.cumsum([0, *(form.count for form in forms)])
    row = np.concatenate([none, *(start + form.row for start, form in zip(starts, forms, strict=False))])
    column = np.concatenate([none, *(form.column for form in forms)])
    return Form(row, column, joined([form.weight for form in forms]), int(starts[-1]))


def interleaved(forms: Sequence[Form]) -> Form:
    """Row 0 of each form, then row 1 of each, and so on."""
    whole = stacked(forms)
    return whole[np.arange(whole.count).reshape(len(forms), forms[0].count).T.ravel()]


def places_within(lengths: Array) -> Array:
    """0, 1, 2, … within each of several consecutive groups."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def pairs_within(lengths: Array) -> tuple[Array, Array, Array]:
    """For consecutive groups: each (group, i, j) with i and j in that group, row by row."""
    group = np.repeat(np.arange(len(lengths)), lengths**2)
    place = places_within(lengths**2)
    first = (np.cumsum(lengths) - lengths)[group]
    return group, first + place // lengths[group], first + place % lengths[group]
