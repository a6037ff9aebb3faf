"""The conditions on fields that many records share. Each raises `InputError`, with the field and the remedy."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from instances.errors import InputError
from instances.schema.limits import SMALLEST_DIVISOR


@contextmanager
def inside(field: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{field}: {error}") from None


def values_of(series: Any) -> list[Any]:
    return series if isinstance(series, list) else [series]


def side_by_side(first: Any, second: Any) -> Iterator[tuple[Any, Any]]:
    """The pairs of two series: one pair if both are constant."""
    length = max(len(values_of(first)), len(values_of(second)))
    expanded = [series if isinstance(series, list) else [series] * length for series in (first, second)]
    return zip(*expanded, strict=True)


def require_lengths(record: object, periods: int, *fields: str) -> None:
    for field in fields:
        series = getattr(record, field)
        if isinstance(series, list) and len(series) != periods:
            raise InputError(f"{field} has {len(series)} values, but periods is {periods}; give one for each period")


def require_range(record: object, periods: int, low_field: str, high_field: str) -> None:
    lows, highs = getattr(record, low_field), getattr(record, high_field)
    varies = isinstance(lows, list) or isinstance(highs, list)
    if varies:
        require_lengths(record, periods, low_field, high_field)
    for period, (low, high) in enumerate(side_by_side(lows, highs) if varies else [(lows, highs)], 1):
        if low is not None and high is not None and low > high:
            when = f" in period {period}" if varies else ""
            raise InputError(f"{low_field} ({low:.12g}) exceeds {high_field} ({high:.12g}){when}; correct one of them")


def require_not_negative(record: object, *fields: str) -> None:
    for field in fields:
        series = getattr(record, field)
        for period, value in enumerate(values_of(series), 1):
            if value is not None and value < 0:
                when = f" in period {period}" if isinstance(series, list) else ""
                raise InputError(f"{field} is {value:g}{when}; it must be 0 or more")


def require_positive_limits(record: object, *fields: str) -> None:
    for field in fields:
        if (value := getattr(record, field)) is not None and value <= 0:
            raise InputError(f"{field} is {value:g}; give a positive limit, or null for none")


def require_divisors(record: object, *fields: str) -> None:
    for field in fields:
        if (value := getattr(record, field)) < SMALLEST_DIVISOR:
            raise InputError(f"{field} is {value:g}; it must be positive, at least {SMALLEST_DIVISOR:g}")
