"""Opens a CSV file, a workbook or a DataFrame as sheets of cells. Nothing here knows what the cells mean."""

import csv
import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from instances.errors import InputError
from instances.limits import MAX_FILE_BYTES
from instances.readers.files import blaming, decode, read_bytes

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | PathLike[str] | pd.DataFrame"

MAX_CELLS = 20_000_000
MAX_CELL_CHARACTERS = 2_000
MAX_TITLE_ROWS = 50


class Percentage(float):
    """A workbook cell shown as 30% holds 0.3, whatever its column's heading says."""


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


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def open_sheets(source: Source, role: str, is_heading: Callable[[str], bool]) -> list[Sheet]:
    """The sheets that hold anything. `is_heading` tells which delimiter makes sense of a CSV file."""
    if not isinstance(source, str | PathLike):
        return [_from_frame(source, f"the {role} table")]
    path = Path(source)
    if path.is_file() and path.stat().st_size < len("a\n1"):
        raise _empty(path)
    with blaming(path):
        content = read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: an old .xls or a password-protected workbook; save it as plain .xlsx or as CSV")
    sheets = _from_workbook(path, content) if content.startswith(b"PK\x03\x04") else [_csv(path, content, is_heading)]
    if not any(sheet.rows for sheet in sheets):
        raise _empty(path)
    return [sheet for sheet in sheets if sheet.rows]


def _empty(path: Path) -> InputError:
    return InputError(f"{path}: the file is empty; it needs a row of headings and rows of values")


def _rows(place: str, numbered: Any) -> list[Row]:
    rows, count = [], 0
    for number, values in numbered:
        count += len(values) + 1
        if count > MAX_CELLS:
            raise InputError(f"{place}: over the limit of {MAX_CELLS:,} cells; delete unused rows and columns")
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


def _cell(value: object) -> Cell:
    if value is None:
        return ""
    if isinstance(value, Percentage):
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
    return " ".join(re.sub("[\ufeff\u200b]", "", str(value)).split())


def _csv(path: Path, content: bytes, is_heading: Callable[[str], bool]) -> Sheet:
    with blaming(path):
        text = decode(content)
    if "\0" in text:
        raise InputError(f"{path}: neither text nor a workbook; save it as CSV or as .xlsx")
    declared = re.match(r'"?sep=([,;\t|])"?(?=[\r\n])', text, re.IGNORECASE)
    text = text[declared.end() :] if declared else text

    def split(delimiter: str) -> Any:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        return ((reader.line_num, values) for values in reader)

    def sense(delimiter: str) -> tuple[int, int]:
        top = [values for _, values in islice(split(delimiter), MAX_TITLE_ROWS)]
        headings = [sum(is_heading(value.strip()[:MAX_CELL_CHARACTERS]) for value in values) for values in top]
        return max(headings, default=0), sum(len(values) > 1 for values in top)

    try:
        delimiter = declared[1] if declared else max(";\t,|", key=sense)
        return Sheet(path.name, _rows(path.name, split(delimiter)), delimiter=delimiter)
    except csv.Error as error:
        raise InputError(f"{path}: not readable as CSV ({error}); look for an unclosed quotation mark") from None


def _from_workbook(path: Path, content: bytes) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(f"{path}: unpacks to over {MAX_FILE_BYTES // 10**6} MB; keep only the study's sheets")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, never about values
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            return [_worksheet(path, page, formulas[page.title]) for page in values.worksheets]
    except InputError:
        raise
    except Exception as error:  # a damaged archive can fail anywhere in zipfile, the XML parser or openpyxl
        raise InputError(f"{path}: not a readable .xlsx workbook ({error}); save it again as .xlsx or CSV") from None


def _worksheet(path: Path, values: Any, formulas: Any) -> Sheet:
    place = f"{path.name}, sheet {values.title!r}"

    def value(cell: Any, written: Any) -> object:
        if cell.value is None and cell.data_type == "n" and written.data_type == "f":
            raise InputError(
                f"{place}, cell {written.coordinate}: the formula has no stored value; "
                "open the workbook in a spreadsheet program and save it"
            )
        shown_as_percent = cell.data_type == "n" and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
        return Percentage(cell.value) if shown_as_percent and cell.value is not None else cell.value

    for page in (values, formulas):
        page.reset_dimensions()  # some programs store a wrong size, which would cut the sheet short
    rows = (list(map(value, *pair)) for pair in zip(values.rows, formulas.rows, strict=True))
    return Sheet(place, _rows(place, enumerate(rows, 1)), name=values.title)


def _from_frame(frame: Any, place: str) -> Sheet:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{place}: expected a path or a DataFrame, not {type(frame).__name__}")
    if frame.index.name or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(names=frame.index.name or "", allow_duplicates=True)
    body = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return Sheet(place, _rows(place, enumerate([list(frame.columns), *body], 1)))
