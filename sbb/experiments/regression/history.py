"""The history of the suite: a CSV file with one row for each run and night.

People open such a file in a spreadsheet and save it again, so it is read like any table of theirs. Whatever they have
added stays in it.
"""

import csv
import datetime as dt
import io
import os
import unicodedata
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from filelock import FileLock

from instances.atomic import is_stream, write_atomically
from instances.errors import InputError
from instances.readers.files import blaming
from instances.readers.tables.cells import MAX_TITLE_ROWS, Row, text_of
from instances.readers.tables.headings import fold
from instances.readers.tables.numerals import evident_marks
from instances.readers.tables.sheets import open_sheets
from instances.readers.tables.table import Table
from instances.readers.tables.timestamps import NO_DATE, parse_timestamp, spelled_out
from sbb import __version__
from sbb.experiments.regression.baseline import Run
from sbb.options import Options
from sbb.output.table import inert

REQUIRED = ("date", "version", "input", "nodes", "convex_solves", "cpu_seconds")
COLUMNS = (*REQUIRED, "options", "verdict")
_NAMES = {fold(name): name for name in COLUMNS}


class Key(NamedTuple):
    """What makes the runs of two nights the same run."""

    input: str
    options: str  # such as "gap=0.001 tighten=none"; a spreadsheet would take "--gap" for a formula

    @classmethod
    def of(cls, run: Run) -> Self:
        chosen = {name: value for name, value in run.options.items() if value != getattr(Options, name, None)}
        return cls.plain(run.input, " ".join(f"{name}={chosen[name]}" for name in sorted(chosen)))

    @classmethod
    def plain(cls, *texts: str) -> Self:
        """In the spelling that survives being read from a table."""
        return cls(*(" ".join(unicodedata.normalize("NFKC", text).split()).removeprefix("'") for text in texts))

    def __str__(self) -> str:
        return " ".join(self).strip()


@dataclass(frozen=True)
class Effort:
    """What one run took. A run that crashed has no figures."""

    nodes: float | None = None
    convex_solves: float | None = None
    cpu_seconds: float | None = None
    failed: bool = False


@dataclass
class Night:
    """One pass of the suite. A day can have several."""

    day: dt.date
    efforts: dict[Key, Effort] = field(default_factory=dict)


class History:
    """Each row is saved as it comes, by replacing the whole file, so a crash leaves neither a loss nor half a row."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._unsaved: list[dict[str, str]] = []
        self._text = ""  # the file so far, with any missing columns added
        if is_stream(path):
            raise InputError(f"{path}: a history is read as well as written, so it must be a plain file.")
        self._seen = self._content()
        table = self._open()
        self.nights = _nights(table) if table else []
        """The earlier ones, from the oldest."""
        self.notes = table.notes if table else []

    def add(self, day: dt.date, key: Key, effort: Effort) -> None:
        figures = (effort.nodes, ".0f"), (effort.convex_solves, ".0f"), (effort.cpu_seconds, ".2f")
        numbers = ["" if value is None else format(value, form) for value, form in figures]
        cells = [str(day), __version__, inert(key.input), *numbers, key.options, "failed" if effort.failed else "ok"]
        self._unsaved.append(dict(zip(COLUMNS, cells, strict=True)))
        with suppress(InputError):  # a full disk must not stop the suite, which saves once more at its end
            self.save()

    def save(self) -> None:
        if not self._unsaved:
            return
        try:
            with FileLock(f"{os.path.realpath(self._path)}.lock"):
                if (content := self._content()) != self._seen:  # another suite has written to it, or the user has
                    self._open()
                    self._seen = content
                rows = [row | {"cpu_seconds": row["cpu_seconds"].replace(".", self._mark)} for row in self._unsaved]
                text = self._text + self._lines([[row.get(name, "") for name in self._layout] for row in rows])
                content = text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark
                write_atomically(self._path, content)
        except OSError as error:
            raise InputError(f"{self._path}: cannot be locked: {error.strerror}. Choose another path.") from None
        self._text, self._seen, self._unsaved = text, content, []

    def _content(self) -> bytes:
        with blaming(self._path):
            try:
                return self._path.read_bytes() if self._path.exists() else b""
            except OSError as error:
                raise InputError(f"cannot be read: {error.strerror}") from None

    def _open(self) -> Table | None:
        """Learns how the file spells a row. Returns its rows, if it has any."""
        rows, self._delimiter, self._mark, sheet = [Row(1, list(COLUMNS))], ",", ".", None
        if self._content().strip():
            sheet = open_sheets(self._path, "history", _is_heading, None)[0]
            if sheet.delimiter is None:
                raise InputError(f"{self._path}: is a workbook; save the history as CSV.")
            rows, self._delimiter = sheet.rows, sheet.delimiter
        header = max(rows[:MAX_TITLE_ROWS], key=lambda row: sum(_is_heading(text_of(cell)) for cell in row.cells))
        names = [_NAMES.get(fold(cell), "") for cell in header.cells]
        for name in COLUMNS:
            if names.count(name) > 1 or (name in REQUIRED and name not in names):
                fault = "two columns" if name in names else "no column"
                raise InputError(f"{self._path}: has {fault} named {name!r}; give a history, or a new file.")
        if absent := [name for name in COLUMNS if name not in names]:
            unnamed = [""] * (max(len(row.cells) for row in rows) - len(names))
            names += unnamed + absent
            header.cells.extend(unnamed + absent)
        self._layout = names
        lines = [[*map(text_of, row.cells), *[""] * (len(names) - len(row.cells))] for row in rows]
        self._text = self._lines(lines)
        if evident_marks(line[names.index("cpu_seconds")] for line in lines) == {","}:
            self._mark = ","
        return Table(sheet, _is_heading, None) if sheet and header is not rows[-1] else None

    def _lines(self, rows: list[list[str]]) -> str:
        buffer = io.StringIO()
        csv.writer(buffer, delimiter=self._delimiter).writerows(rows)
        return buffer.getvalue()


def _is_heading(text: str) -> bool:
    return fold(text) in _NAMES


def _nights(table: Table) -> list[Night]:
    """The second row of a run on one day belongs to that day's second night."""
    columns = {_NAMES.get(fold(table.headings[column].text)): column for column in table.columns}
    for column in set(table.columns) - {columns[name] for name in COLUMNS}:
        table.note(f"column {table.headings[column].text or column + 1!r} is kept, but was not read")

    def figure(row: Row, name: str) -> float | None:
        if not table.text(row, columns[name]):
            return None
        value, unit = table.number(row, columns[name])
        if unit or value < 0 or (name != "cpu_seconds" and not value.is_integer()):
            raise table.error(f"{table.text(row, columns[name])!r} is not possible; correct it", row, columns[name])
        return value

    nights: dict[tuple[dt.date, int], Night] = {}
    repeats: Counter[tuple[dt.date, Key]] = Counter()
    for row, day in zip(table.rows, _days(table, columns["date"]), strict=True):
        key = Key.plain(table.text(row, columns["input"]), table.text(row, columns["options"]))
        verdict = fold(table.text(row, columns["verdict"]))
        if not key.input:
            raise table.error("the cell is empty; name the input, or delete the row", row, columns["input"])
        if verdict not in ("", "ok", "failed"):
            raise table.error(f"{verdict!r} is neither ok nor failed; correct it", row, columns["verdict"])
        repeats[day, key] += 1
        figures = figure(row, "nodes"), figure(row, "convex_solves"), figure(row, "cpu_seconds")
        nights.setdefault((day, repeats[day, key]), Night(day)).efforts[key] = Effort(*figures, verdict == "failed")
    return [nights[when] for when in sorted(nights)]


def _days(table: Table, column: int) -> list[dt.date]:
    """A spreadsheet may have written 1/2/2027. Nights lie in the past, in order and close together, which decides."""
    texts = table.texts(column)
    distinct = list(dict.fromkeys(texts))
    readings = {tuple(_day(text, day_first) for text in distinct) for day_first in (False, True)}
    whole = [[day for day in reading if day] for reading in readings if None not in reading]
    if not whole:
        text = distinct[max(reading.index(None) for reading in readings)]
        fault = f"{text!r} is no date, or is spelled unlike the others; write YYYY-MM-DD"
        raise table.error(fault, table.rows[texts.index(text)], column)
    tomorrow = dt.datetime.now(dt.UTC).date() + dt.timedelta(days=1)

    def unlikeliness(own: list[dt.date]) -> tuple[bool, bool, dt.timedelta, dt.timedelta]:
        return max(own) > tomorrow, own != sorted(own), max(own) - min(own), tomorrow - max(own)

    days = dict(zip(distinct, min(whole, key=unlikeliness), strict=True))
    if doubtful := [text for text, *own in zip(distinct, *whole, strict=True) if len(set(own)) > 1]:
        table.note(f"the date {doubtful[0]!r} was read as {days[doubtful[0]]}; if that is wrong, write YYYY-MM-DD")
    return [days[text] for text in texts]


def _day(text: str, day_first: bool) -> dt.date | None:
    day_first = day_first or text.count(".") == 2  # nobody puts the month first in 1.2.2027
    stamp = parse_timestamp(spelled_out(text), day_first)
    if stamp is None or stamp.year == NO_DATE.year:
        return None
    # The parser swaps day and month where the order that was asked for makes no sense, as in 13/1/2027.
    first, slash, _ = text.replace("-", "/").partition("/")
    is_numeric = slash and first.isdigit() and len(first) <= 2 and not any(map(str.isalpha, text[:6]))
    return None if is_numeric and int(first) != (stamp.day if day_first else stamp.month) else stamp.date()
