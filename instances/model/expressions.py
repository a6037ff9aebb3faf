"""Constraints written in Python, as in `(0.9 * x.generators["coal"].p_mw).sum() <= 2400`.

An expression has a value in each period, or else one *total* for the horizon. A decision for all periods, such as
`activated`, goes with either.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from instances.arrays import Floats, per_period
from instances.devices.constraint import Constraint, Name, Term, counts_once, fields_of, require_field
from instances.errors import InputError
from instances.schema.fields import series_of
from instances.schema.record import Id, Limit, Series
from instances.schema.wording import known_id

Span = Literal["each period", "total", "either"]


@dataclass(frozen=True, eq=False)
class Expression:
    """constant + Σ weight·field. The weights are by period; those of a decision for all periods are all alike."""

    weights: dict[Name, Floats]
    constant: Floats  # by period, and all alike unless the span is "each period"
    span: Span

    # So that `array * expression` is an expression, and not an array of them.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def sum(self, periods: Iterable[int] | slice = slice(None)) -> Expression:
        """The total over all periods, or over these, counted from 0. It has no factor for their length."""
        if self.span != "each period":
            raise InputError("this expression has one value for the whole horizon already, so it has no sum")
        count = len(self.constant)
        try:
            times = np.bincount(np.arange(count)[periods if isinstance(periods, slice) else [*periods]], None, count)
        except (IndexError, TypeError):
            raise InputError(f"give the periods as whole numbers from 0 to {count - 1}") from None
        weights = {
            name: own * times.sum() if counts_once(name[0], name[2]) else own * times
            for name, own in self.weights.items()
        }
        return Expression(weights, np.full(count, self.constant @ times), "total")

    def __getitem__(self, period: int) -> Expression:
        """Its value in one period, counted from 0."""
        if isinstance(period, slice):
            raise InputError("an expression takes one period in brackets; for several, write .sum(range(first, stop))")
        return self.sum([period])

    def __iter__(self) -> Iterator[Expression]:
        return (self[period] for period in range(len(self.constant)))

    def between(self, low: Limit, high: Limit) -> Comparison:
        """None means no limit."""
        limits = [series_of(limit, unlimited) for limit, unlimited in ((low, -np.inf), (high, np.inf))]
        span = _joint(self.span, *map(self._span_of, limits))
        low_by_period, high_by_period = (
            per_period(limit, len(self.constant), missing) - self.constant
            for limit, missing in zip(limits, (-np.inf, np.inf), strict=True)
        )
        terms = [Term(table=t, id=key, field=f, weight=_short(own)) for (t, key, f), own in self.weights.items()]
        return Comparison(terms, _short(low_by_period), _short(high_by_period), span == "each period")

    def __le__(self, other: Any) -> Comparison:
        return (self - other).between(None, 0) if isinstance(other, Expression) else self.between(None, other)

    def __ge__(self, other: Any) -> Comparison:
        return (self - other).between(0, None) if isinstance(other, Expression) else self.between(other, None)

    def __eq__(self, other: Any) -> Comparison:  # type: ignore[override]
        return (self - other).between(0, 0)

    def __add__(self, other: Any) -> Expression:
        other = self._expression(other)
        if len(other.constant) != len(self.constant):
            raise InputError("these expressions belong to instances with different numbers of periods")
        added = {name: self.weights.get(name, 0.0) + own for name, own in other.weights.items()}
        return Expression(self.weights | added, self.constant + other.constant, _joint(self.span, other.span))

    def __mul__(self, other: Any) -> Expression:
        factor = self._expression(other)
        if factor.weights:
            raise InputError("a product of two expressions is not linear, so it cannot be in a constraint")
        if np.ptp(factor.constant) and (once := [name[2] for name in self.weights if counts_once(name[0], name[2])]):
            raise InputError(f"{once[0]} is one decision for all periods, so its weight must be one number")
        weights = {name: own * factor.constant for name, own in self.weights.items()}
        return Expression(weights, self.constant * factor.constant, _joint(self.span, factor.span))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Expression:
        return self * -1

    def __sub__(self, other: Any) -> Expression:
        return self + -self._expression(other)

    def __rsub__(self, other: Any) -> Expression:
        return -self + other

    def __truediv__(self, other: Any) -> Expression:
        divisor = self._expression(other)
        if divisor.weights or not divisor.constant.all():
            raise InputError("an expression can be divided only by numbers, of which none is 0")
        return self * replace(divisor, constant=1 / divisor.constant)

    def _expression(self, value: Any) -> Expression:
        if isinstance(value, Expression):
            return value
        series = series_of(value)
        span = self._span_of(series)
        return Expression({}, per_period(series, len(self.constant)), span)

    def _span_of(self, series: Limit) -> Span:
        if not isinstance(series, list):
            return "either"
        if len(series) != len(self.constant):
            raise InputError(f"a series has {len(series)} values, but there are {len(self.constant)} periods")
        return "each period"


@dataclass(frozen=True, eq=False)
class Comparison:
    """A constraint that has no id yet."""

    terms: list[Term]
    min: Series
    max: Series
    each_period: bool

    def named(self, key: Id) -> Constraint:
        return Constraint(id=key, **vars(self))

    def __bool__(self) -> bool:
        raise InputError("a constraint is neither true nor false; write low <= x <= high as x.between(low, high)")


def _joint(*spans: Span) -> Span:
    if {"total", "each period"} <= set(spans):
        raise InputError("a total over the periods cannot be combined with a value for each period; add .sum() to both")
    return next((span for span in spans if span != "either"), "either")


def _short(values: Floats) -> Series:
    return float(values[0]) if (values == values[0]).all() else list(values.tolist())


class Variables:
    """The fields of an instance's solution as expressions, by table, id and field: `x.loads["dairy"].p_mw`."""

    def __init__(self, rows_of: Callable[[str], Mapping[Id, Any]], periods: int) -> None:
        self._rows_of = rows_of
        self._periods = periods

    def __getattr__(self, table: str) -> dict[Id, _Row]:
        if table.startswith("_"):
            raise AttributeError(table)
        fields_of(table)
        rows = _Rows((key, _Row(table, key, record, self._periods)) for key, record in self._rows_of(table).items())
        rows.table = table
        vars(self)[table] = rows
        return rows


class _Rows(dict[Id, "_Row"]):
    table: str

    def __missing__(self, key: Id) -> _Row:
        return self[known_id(key, self, self.table)]


@dataclass(frozen=True)
class _Row:
    _table: str
    _id: Id
    _record: Any
    _periods: int

    def __getattr__(self, field: str) -> Expression:
        if field.startswith("_"):
            raise AttributeError(field)
        require_field(self._table, self._id, self._record, field)
        span: Span = "either" if counts_once(self._table, field) else "each period"
        return Expression({(self._table, self._id, field): np.ones(self._periods)}, np.zeros(self._periods), span)
