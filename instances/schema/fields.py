"""The types of an instance's fields. They take numpy's numbers and arrays, but never text or a boolean as a number."""

import math
from collections.abc import Callable, Iterable, Mapping, Set
from numbers import Real
from typing import Annotated, Any

import numpy as np
from pydantic import AllowInfNan, BeforeValidator

from instances.errors import InputError
from instances.schema.limits import LARGEST_NUMBER


def show(value: object) -> str:
    """A user's value as a message quotes it."""
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, Mapping | list):
        return "a list" if isinstance(value, list) else "an object"
    if isinstance(value, int) and abs(value) > LARGEST_NUMBER:
        return "a huge integer"
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _is_number(value: object) -> bool:
    return type(value) is int or (isinstance(value, Real) and not isinstance(value, bool))


def _number(value: Any) -> float:
    if type(value) is not float:
        if isinstance(value, str):
            raise ValueError(f"must be a number, not the text {show(value)}; write it without quotes or a unit")
        if not _is_number(value):
            raise ValueError(f"must be a number, not {show(value)}")
    if abs(value) <= LARGEST_NUMBER:
        return float(value)
    if value != value:
        raise ValueError("is NaN; give a number")
    raise ValueError(f"must be a finite number of size at most {LARGEST_NUMBER:g}, not {show(value)}")


def _limit(unlimited: float, value: Any) -> float | None:
    if value is None or (isinstance(value, float | np.floating) and value == unlimited):
        return None
    try:
        return _number(value)
    except ValueError as error:
        raise ValueError(f"{error} (null means no limit)") from None


def _series(convert: Callable[[Any], float | None], value: Any) -> Any:
    if type(value) is float or isinstance(value, str | bytes | Mapping | Set) or not isinstance(value, Iterable):
        return convert(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return convert(value.item())
    if type(value) is list and set(map(type, value)) == {float} and sum(map(abs, value)) <= LARGEST_NUMBER:
        return value  # a year's series would take several times as long entry by entry
    converted = []
    for period, entry in enumerate(value, 1):
        try:
            converted.append(convert(entry))
        except ValueError as error:
            raise ValueError(f"in period {period} {error}") from None
    return converted


def series_of(value: Any, unlimited: float | None = None) -> Any:
    """A user's number or numbers, outside a record. With `unlimited`, that value and None both give None."""
    try:
        return _series(_number if unlimited is None else lambda entry: _limit(unlimited, entry), value)
    except ValueError as error:
        raise InputError(f"a value {error}") from None


def _is_whole(value: Any) -> bool:
    return _is_number(value) and abs(value) < 2**63 and int(value) == value


def _count(value: Any) -> int:
    if not _is_whole(value):
        raise ValueError(f"must be a whole number, not {show(value)}")
    return int(value)


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f"must be text in quotes, not {show(value)}")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise ValueError("holds a broken Unicode character; retype it") from None
    return str(value)


def _key(value: Any) -> int | str:
    if isinstance(value, str) and value.strip():
        return _text(value)
    if not _is_whole(value):
        raise ValueError(f"must be an integer or a name, not {show(value)}")
    return int(value)


def _flag(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"must be true or false, not {show(value)}")
    return bool(value)


def _lower(value: Any) -> float | None:
    return _limit(-math.inf, value)


def _upper(value: Any) -> float | None:
    return _limit(math.inf, value)


def _least_energy(value: Any) -> float:
    return _lower(value) or 0.0


def _own_upper(value: Any) -> float:
    return math.inf if (limit := _upper(value)) is None else limit


Count = Annotated[int, BeforeValidator(_count)]
Flag = Annotated[bool, BeforeValidator(_flag)]
Key = Annotated[int | str, BeforeValidator(_key)]
Text = Annotated[str, BeforeValidator(_text)]
Number = Annotated[float, BeforeValidator(_number)]
Numbers = Annotated[float | list[float], BeforeValidator(lambda value: _series(_number, value))]

# An infinite limit on its own side is stored as None.
Lower = Annotated[float | None, BeforeValidator(_lower)]
Upper = Annotated[float | None, BeforeValidator(_upper)]
Lowers = Annotated[float | list[float | None] | None, BeforeValidator(lambda value: _series(_lower, value))]
Uppers = Annotated[float | list[float | None] | None, BeforeValidator(lambda value: _series(_upper, value))]

# Optional limits whose default is another field. None leaves them out, so the lack of a limit needs a number.
LeastEnergy = Annotated[float, BeforeValidator(_least_energy)]
OwnUpper = Annotated[float, AllowInfNan(), BeforeValidator(_own_upper)]
