"""Sheets of cells, as every kind of table file is opened. Nothing here knows what the cells mean."""

import datetime as dt
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from instances.deadline import end_if_abandoned
from instances.errors import InputError

MAX_CELLS = 20_000_000
MAX_CELL_CHARACTERS = 2_000
MAX_TITLE_ROWS = 50


class Percentage(float):
    """A workbook cell shown as 30% holds 0.3, whatever its column's heading says."""


class Uncomputed(str):
    """Stands for a formula whose value the workbook does not hold. It is a fault only where the value is needed."""


Cell = str | float  # blank is ""


class Row(NamedTuple):
    number: int  # as a spreadsheet shows it
    cells: list[Cell]


@dataclass
class Sheet:
    place: str  # the file, and the sheet if it has a name
    rows: list[Row]  # none is blank
    name: str = ""
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)  # what was assumed in opening it


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def rows_of(place: str, numbered: Iterable[tuple[int, Sequence[object]]]) -> list[Row]:
    """The rows that hold anything, from each row's number and raw values."""
    rows = []
    count = 0
    for number, values in numbered:
        end_if_abandoned()
        count += len(values) + 1
        if count > MAX_CELLS:
            raise too_many_cells(place)
        cells = [_cell(value) for value in values]
        while cells and cells[-1] == "":
            cells.pop()
        if any(isinstance(cell, str) and len(cell) > MAX_CELL_CHARACTERS for cell in cells):
            raise InputError(
                f"{place}, row {number}: a cell is over {MAX_CELL_CHARACTERS} characters long; "
                "shorten it, or close the quotation mark that starts it"
            )
        if cells:
            rows.append(Row(number, cells))
    return rows


def too_many_cells(place: str) -> InputError:
    return InputError(f"{place}: over the limit of {MAX_CELLS:,} cells; delete unused rows and columns")


def _cell(value: object) -> Cell:
    if type(value) is str and value.isascii():
        return " ".join(value.split())
    if value is None:
        return ""
    if isinstance(value, Percentage | Uncomputed):
        return value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value) if abs(value) < 1e300 else str(value)
    if isinstance(value, dt.timedelta):  # how a workbook holds 24:00
        minutes = round(value.total_seconds() / 60)
        return f"{minutes // 60 % 24:02}:{minutes % 60:02}"
    if isinstance(value, dt.time):
        return text_of(_cell(dt.datetime.combine(dt.date.min, value))).partition(" ")[2]
    if isinstance(value, dt.datetime):  # dragged-down times drift by milliseconds
        rounded = value + dt.timedelta(seconds=0.5) if value.microsecond and value.year < 9999 else value
        return rounded.isoformat(" ", "seconds" if rounded.second else "minutes")
    return " ".join(unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", str(value))).split())
