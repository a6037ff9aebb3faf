"""A sheet with its headings found: cells by row and column, as numbers in our units, with errors that say where."""

import copy
import math
import re
from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

from instances.deadline import end_if_abandoned
from instances.errors import InputError
from instances.readers.files import GUESSED_ENCODING
from instances.readers.tables.cells import MAX_TITLE_ROWS, Cell, Percentage, Row, Sheet, Uncomputed, text_of
from instances.readers.tables.headings import Dimension, Heading, Unit, fold, parse_heading, parse_unit
from instances.readers.tables.numerals import PLAIN, Mark, evident_marks, parse_numeral
from instances.readers.tables.shares import PART, Usual, mix_up
from instances.schema.assumptions import Assumption, Topic
from instances.schema.wording import suggestion

_EXAMPLE_UNITS = {"MW": "MW", "Mvar": "Mvar", "MWh": "MWh", "MW/h": "MW/h", "share": "%", "price": "EUR/MWh"}
_EXAMPLE_UNITS |= {"MVA": "MVA", "kA": "A"}
_YES = ("yes", "y", "true", "1", "1.0", "x", "on", "closed", "ja", "wahr")
_NO = ("no", "n", "false", "0", "0.0", "off", "open", "nein", "falsch")
_SPELT_OUT = re.compile(r"km|deg|hz|(?:ohms?|ω|nf)(?:/km)?")  # units that are part of a heading's name
_LARGEST = 1e15  # far beyond any real power or price, and products of such numbers stay finite


class Quantity(NamedTuple):
    value: float  # in MW, Mvar, MWh, MW per hour, money (per MWh), or as a share of 1
    dimension: Dimension


def _holds_units(row: Row) -> bool:
    """Whether this is a second row of headings, as in: time, load / -, kW."""
    texts = [text for cell in row.cells if fold(text := text_of(cell)) not in ("", "hhmm", "yes/no")]
    return bool(texts) and all(parse_unit(text) or _SPELT_OUT.fullmatch(fold(text)) for text in texts)


class Table:
    def __init__(self, sheet: Sheet, is_heading: Callable[[str], bool], decimal: Mark | None) -> None:
        self.place = sheet.place
        self.notes = [f"{self.place}: {note}." for note in sheet.notes]
        self._delimiter = sheet.delimiter
        self._decimal = decimal
        self._encoding_is_guessed = GUESSED_ENCODING in sheet.notes
        scores = [sum(is_heading(text_of(cell)) for cell in row.cells) for row in sheet.rows[:MAX_TITLE_ROWS]]
        start = scores.index(max(scores))
        header, *body = sheet.rows[start:]
        titles = [text_of(cell) for cell in header.cells]
        if body and _holds_units(body[0]):
            self._add_units(titles, body.pop(0))
        for row in sheet.rows[:start]:
            self._skip(row, "is above the headings")
        self.rows = [row for row in body if self._holds_values(row, header)]
        if not self.rows:
            raise self.error("there are no values; put a row of headings first, and the values below it", header)
        titles += [""] * (max(len(row.cells) for row in self.rows) - len(titles))
        self.headings = [parse_heading(title) for title in titles]
        self.columns = [column for column in range(len(titles)) if self._is_data(column)]
        self._refuse_uncomputed([header, *self.rows])
        self._whole: Table = self
        self._peaks: dict[int, Row | None] = {}  # by column; all parts share it

    def part(self, rows: list[Row]) -> "Table":
        """A copy with only these rows. Its decimal mark and the peaks of its profiles are still the whole table's."""
        part = copy.copy(self)
        part.rows, part.columns, part.notes = list(rows), list(self.columns), list(self.notes)
        return part

    def _refuse_uncomputed(self, rows: list[Row]) -> None:
        for row, column in product(rows, self.columns):
            if isinstance(self.cell(row, column), Uncomputed):
                from openpyxl.utils import get_column_letter

                raise InputError(
                    f"{self.place}, cell {get_column_letter(column + 1)}{row.number}: the formula has no stored "
                    "value, or only a placeholder; open the workbook in a spreadsheet program, recalculate it "
                    "and save it, or write numbers in place of the formulas"
                )

    def _add_units(self, titles: list[str], row: Row) -> None:
        for column, cell in enumerate(row.cells[: len(titles)]):
            below, own = parse_unit(text_of(cell)), parse_heading(titles[column]).unit
            if _SPELT_OUT.fullmatch(spelling := fold(text_of(cell))):
                titles[column] += "" if fold(titles[column]).endswith(spelling) else f" [{cell}]"
            elif below == Unit("hours") and not own:
                titles[column] += "" if re.search(r"(hours?|hr|h)$", fold(titles[column])) else " [h]"
            elif below and not own:
                titles[column] += f" {cell}"
            elif below and own and below != own and (own.dimension, below.dimension) != ("price", "money"):
                place = f"{self.place}, row {row.number}, column {titles[column]!r}"
                raise InputError(f"{place}: the unit {text_of(cell)!r} contradicts the heading; keep one of the two")

    def _skip(self, row: Row, reason: str) -> None:
        text = " ".join(text_of(cell) for cell in row.cells if cell != "")
        self.note(f"row {row.number} {reason} and was not read ({text[:60]!r})")

    def _holds_values(self, row: Row, header: Row) -> bool:
        first = text_of(row.cells[0])
        if row.cells == header.cells:
            self._skip(row, "repeats the headings")
        elif first == "#" or first.startswith(("# ", "```")):  # but #REF! is a broken value
            self._skip(row, "is a comment")
        elif not first[:1].isdigit() and fold(first) in ("total", "totals", "sum", "summe"):
            self._skip(row, "is a total")
        else:
            return True
        return False

    def _is_data(self, column: int) -> bool:
        heading, texts = self.headings[column], self.texts(column)
        if heading.is_remark:
            self.note(f"column {heading.text!r} holds remarks and was not read")
            return False
        if heading.text:
            return True
        if column == 0 and texts in ([str(n + first) for n in range(len(texts))] for first in (0, 1)):
            self.note("the first column only numbers the rows and was not read")
            return False
        return any(texts)

    def note(self, text: str) -> None:
        self.notes.append(f"{self.place}: {text}.")

    def assume(self, text: str, topic: Topic | None = None) -> None:
        """Notes something that the user did not state, and that can change the answer."""
        self.notes.append(Assumption(f"{self.place}: {text}.", topic))

    def error(self, text: str, row: Row | None = None, column: int | None = None) -> InputError:
        where = [self.place] + ([f"row {row.number}"] if row else [])
        if column is not None:
            title = self.headings[column].text
            where.append(f"column {title!r}" if title else f"column {column + 1}")
        if self._encoding_is_guessed and not "".join([text, *where[1:]]).isascii():
            text += f". Note that {GUESSED_ENCODING}"
        return InputError(f"{', '.join(where)}: {text}")

    def unnamed(self, column: int) -> InputError:
        row = next(row for row in self.rows if self.text(row, column))
        hint = " If the numbers have decimal commas, separate the columns with semicolons." * (self._delimiter == ",")
        return self.error(f"{self.text(row, column)!r} is under no heading; add one or delete it.{hint}", row, column)

    @staticmethod
    def cell(row: Row, column: int) -> Cell:
        end_if_abandoned()
        return row.cells[column] if column < len(row.cells) else ""

    def text(self, row: Row, column: int) -> str:
        return text_of(self.cell(row, column))

    def texts(self, column: int) -> list[str]:
        return [self.text(row, column) for row in self.rows]

    def rewrite(self, column: int, texts: list[str]) -> None:
        """Replaces a column's cells by a plainer spelling of them."""
        for at, ((number, cells), text) in enumerate(zip(self.rows, texts, strict=True)):
            before = cells[:column] + [""] * (column - len(cells))
            self.rows[at] = Row(number, [*before, text, *cells[column + 1 :]])  # other parts may share the old row

    @cached_property
    def _mark(self) -> str | None:
        if self._decimal:
            return self._decimal
        marks = self._whole._evident_marks
        if marks == {","}:
            self.note("the decimal mark is a comma")
        return min(marks) if len(marks) == 1 else None

    @cached_property
    def _evident_marks(self) -> set[str]:
        return set(evident_marks(cell for row in self.rows for cell in row.cells if isinstance(cell, str)))

    def number(self, row: Row, column: int) -> tuple[float, Unit | None]:
        """A cell's number, and the unit that the cell itself states."""
        cell = self.cell(row, column)
        if cell == "":
            raise self.error("the cell is empty; enter a value, since gaps are never filled in", row, column)
        if isinstance(cell, str) and PLAIN.fullmatch(cell):
            return float(cell), None
        if isinstance(cell, str):
            # No program groups thousands with points in a file that it separates with commas.
            mark = self._mark or ("." if self._delimiter == "," and "," not in cell else None)
            try:
                value, unit = parse_numeral(cell, mark)
            except ValueError as error:
                raise self.error(str(error), row, column) from None
        else:
            value, unit = float(cell), Unit("share") if isinstance(cell, Percentage) else None
        if not math.isfinite(value) or abs(value) > _LARGEST:
            raise self.error(f"{value:g} is out of range; correct it", row, column)
        return value, unit

    def quantity(self, row: Row, column: int, dimensions: tuple[Dimension, ...], implied: bool = False) -> Quantity:
        """A cell in one of `dimensions`. With `implied`, the first is meant where no unit is written."""
        value, own = self.number(row, column)
        heading = self.headings[column]
        stated = [
            unit for unit in (own, heading.unit) if unit and (unit.dimension, dimensions) != ("money", ("price",))
        ]
        if not stated and not implied:
            examples = " or ".join(f"'{heading.text} [{_EXAMPLE_UNITS[dimension]}]'" for dimension in dimensions)
            factor = f", or '{heading.text} [pu]' for a factor" * ("share" in dimensions)
            raise self.error(f"the unit of {value:g} is not stated; write {examples}{factor}", row, column)
        unit = stated[0] if stated else Unit(dimensions[0])
        if unit.dimension not in dimensions or any(other.dimension != unit.dimension for other in stated):
            expected = stated[-1].dimension if stated[-1].dimension in dimensions else " or ".join(dimensions)
            raise self.error(f"{self.text(row, column)!r} has the wrong unit; expected {expected}", row, column)
        return Quantity(value / unit.divisor, unit.dimension)

    def check_share(self, row: Row, column: int, usual: Usual) -> None:
        if complaint := mix_up(*self.number(row, column), self.headings[column].unit, usual):
            raise self.error(complaint, row, column)

    def check_profile(self, column: int, usual: Usual) -> None:
        """A profile is judged by its peak, since any may pass near 0. Cells that state their own unit are believed."""
        if column not in self._peaks:
            numbers = ((self.number(row, column), row) for row in self._whole.rows if self.text(row, column))
            bare = ((abs(value), row) for (value, own), row in numbers if own is None)
            self._peaks[column] = max(bare, key=lambda pair: pair[0], default=(0.0, None))[1]
        if peak := self._peaks[column]:
            self.check_share(peak, column, usual)


class Field(NamedTuple):
    """A column of a table with one record a row."""

    spellings: str  # folded, separated by spaces
    dimensions: tuple[Dimension, ...] = ()  # none for text
    implied: bool = False  # whether the unit goes without saying
    usual: Usual = PART  # of a share


def field_of(heading: Heading, fields: Mapping[str, Field]) -> str | None:
    for name, field in fields.items():
        if heading.unit and heading.unit.dimension in field.dimensions and heading.subject in field.spellings.split():
            return name
    return next((name for name, field in fields.items() if heading.key in field.spellings.split()), None)


class Line(NamedTuple):
    """A row, with the table that it stands in and that table's fields."""

    table: Table
    row: Row
    fields: Mapping[str, Field]


class Filled(NamedTuple):
    """A cell that is not empty."""

    line: Line
    column: int

    @property
    def text(self) -> str:
        return self.line.table.text(self.line.row, self.column)

    def says_the_same_as(self, other: "Filled") -> bool:
        units = [cell.line.table.headings[cell.column].unit for cell in (self, other)]
        return self.text.casefold() == other.text.casefold() and units[0] == units[1]


class Record:
    """One row of such a table, which remembers the cells that nobody has asked for."""

    def __init__(self, line: Line, cells: dict[str, Filled]) -> None:
        self.line = line
        self.cells = cells  # by field
        self.unread = dict.fromkeys(cells)  # an ordered set

    def __contains__(self, name: str) -> bool:
        return name in self.cells

    def error(self, text: str, name: str | None = None) -> InputError:
        (table, row, _), column = self.cells.get(name or "", (self.line, None))
        return table.error(text, row, column)

    def note(self, text: str) -> None:
        self.line.table.notes.append(f"{self.line.table.place}, row {self.line.row.number}: {text}.")

    def assume(self, text: str, topic: Topic | None = None) -> None:
        self.line.table.assume(text, topic)

    def drop(self, name: str) -> None:
        self.unread.pop(name, None)
        del self.cells[name]

    def read_as(self, name: str, other: str) -> None:
        """Where one heading stands for two fields, and only the row tells which."""
        if name in self and other not in self:
            self.cells[other], self.unread[other] = self.cells[name], None
            self.drop(name)

    def text(self, name: str) -> str:
        self.unread.pop(name, None)
        return self.cells[name].text if name in self else ""

    def quantity(self, name: str, least: float = -math.inf) -> Quantity:
        (table, row, fields), column = self.cells[name]
        field, text = fields[name], self.text(name)
        quantity = table.quantity(row, column, field.dimensions, field.implied)
        if quantity.dimension == "share":
            table.check_share(row, column, field.usual)
        if quantity.value < least:
            raise self.error(f"{text} is too small; it must be at least {least:g}", name)
        return quantity

    def number(self, name: str, least: float = -math.inf) -> float | None:
        return self.quantity(name, least).value if name in self else None

    def whole(self, name: str, least: int = 0) -> int | None:
        value = self.number(name, least)
        if value is not None and value != int(value):
            raise self.error(f"{self.text(name)} is no whole number; correct it", name)
        return None if value is None else int(value)

    def numbers(self, name: str, spaced: bool = True) -> list[float]:
        """Several in one cell, with semicolons or bars between them. Unless `spaced`, a space groups thousands."""
        (table, row, fields), column = self.cells[name]
        parts = re.split(r"\s*[;|]\s*" + r"|(?<=\d),?\s+(?=[-+−]?[\d.])" * spaced, self.text(name))
        if len(parts) == 1:
            return [self.quantity(name).value]
        rows = (Row(row.number, [*[""] * column, part]) for part in parts)
        return [table.quantity(own, column, fields[name].dimensions, fields[name].implied).value for own in rows]

    def flag(self, name: str) -> bool | None:
        if name not in self:
            return None
        if (word := fold(self.text(name))) not in (*_YES, *_NO):
            raise self.error(f"{self.text(name)!r} is neither yes nor no; write one of the two", name)
        return word in _YES

    def finish(self, what: str) -> None:
        if self.unread:
            raise self.error(f"this does not apply to {what}; leave the cell empty", min(self.unread))


def given(**fields: object) -> dict[str, Any]:
    """Those whose cell is filled."""
    return {name: value for name, value in fields.items() if value is not None}


def records(table: Table, fields: Mapping[str, Field]) -> list[Record]:
    names = {}
    for column in table.columns:
        heading = table.headings[column]
        if not heading.text:
            raise table.unnamed(column)
        if (name := field_of(heading, fields)) is None:
            close = suggestion(heading.subject, fields)
            guess = f"did you mean {close!r}? The" if close else "the"
            raise table.error(
                f"unknown column or unit; {guess} columns are {', '.join(fields)}. Start a heading with # to skip it",
                column=column,
            )
        names[column] = name
    return [_record(Line(table, row, fields), names) for row in table.rows]


def _record(line: Line, names: Mapping[int, str]) -> Record:
    cells: dict[str, Filled] = {}
    for column, name in names.items():
        if (cell := Filled(line, column)).text and cells.setdefault(name, cell) is not cell:
            other = line.table.headings[cells[name].column].text
            raise line.table.error(f"column {other!r} already gives this; keep one of the two", line.row, column)
    return Record(line, cells)
