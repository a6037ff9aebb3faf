"""Numbers as people type them: either decimal mark, grouped thousands, and a unit or currency beside them."""

import math
import re
from collections.abc import Iterable
from typing import Literal

from instances.readers.tables.headings import CURRENCY, Unit, parse_unit

Mark = Literal[".", ","]

_NUMERAL = re.compile(
    rf"(?P<sign>[-+]?)(?P<currency>{CURRENCY})? ?(?P<inner_sign>-?)"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,']| (?=[0-9]))*)(?P<exponent>e[-+]?[0-9]+)? ?(?P<unit>[^0-9]*)",
    re.IGNORECASE,
)
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019\u00a0\u202f\u2009", "--'   ")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # as East Asian keyboards type them
# Most cells are integers, or have a point that cannot group thousands. They need none of the care below.
PLAIN = re.compile(r"-?[0-9]{1,15}(?:\.(?:[0-9]{1,2}|[0-9]{4,}))?|-?0\.[0-9]+")
_DIGITS = {
    mark: re.compile(rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{group}' ][0-9]{{3}})+)(?:[{mark}][0-9]*)?")
    for mark, group in (".,", ",.")
}


def _split(text: str) -> re.Match[str] | None:
    plain = text.translate(_TYPOGRAPHY).translate(_FULL_WIDTH)
    if plain.endswith("-") and plain[-2:-1].isdigit() and plain[0].isdigit():  # as some accounting systems export it
        plain = f"-{plain[:-1]}"
    if plain.startswith("(") and plain.endswith(")"):  # an accountant's minus
        plain = f"-{plain[1:-1]}"
    found = _NUMERAL.fullmatch(plain)
    return found if found and (not found["unit"] or parse_unit(found["unit"])) else None


def is_numeral(text: str) -> bool:
    return _split(text) is not None


def _readings(found: re.Match[str]) -> dict[str, float]:
    """The value under each decimal mark that makes sense of the digits."""
    sign = "-" if "-" in found["sign"] + found["inner_sign"] else ""
    return {
        mark: float(sign + re.sub(rf"[^0-9{mark}]", "", found["digits"]).replace(",", ".") + (found["exponent"] or ""))
        for mark, pattern in _DIGITS.items()
        if pattern.fullmatch(found["digits"])
    }


def evident_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some number leaves no doubt about: 0,5 does, and 1,234 does not."""
    distinct = set(texts)
    plain = set(filter(PLAIN.fullmatch, distinct))
    readings = (_readings(found) for text in distinct - plain if (found := _split(text)))
    marks = {"."} if any("." in text for text in plain) else set()
    return marks | {mark for reading in readings if len(reading) == 1 for mark in reading}


def parse_numeral(text: str, mark: str | None) -> tuple[float, Unit | None]:
    """The number and the unit written beside it. `mark` settles what the digits alone do not.

    Raises ValueError with the reason and the remedy.
    """
    found = _split(text)
    readings = _readings(found) if found else {}
    if not found or not readings or not all(map(math.isfinite, readings.values())):
        raise ValueError(f"{text!r} is not a finite number; enter one")
    values = set(readings.values())
    if len(values) > 1:
        if mark is None:
            raise ValueError(
                f"{text!r} is ambiguous: it is {readings['.']:g} if the decimal mark is a point and "
                f"{readings[',']:g} if it is a comma; give --decimal . or --decimal ,"
            )
        values = {readings[mark]}
    return values.pop(), parse_unit(found["unit"] or found["currency"] or "")
