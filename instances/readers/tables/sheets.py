"""Opens a CSV file, a workbook or a DataFrame as sheets of cells. Nothing here knows what the cells mean."""

import csv
import io
import re
from collections.abc import Callable
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from instances.errors import InputError
from instances.readers.files import blaming, decode, read_bytes
from instances.readers.tables.cells import MAX_CELL_CHARACTERS, MAX_TITLE_ROWS, Sheet, rows_of
from instances.readers.tables.workbooks import WORKBOOK_MARKS, open_workbook

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | PathLike[str] | pd.DataFrame"


def open_sheets(source: Source, role: str, is_heading: Callable[[str], bool], encoding: str | None) -> list[Sheet]:
    """The sheets that hold anything. `is_heading` tells which delimiter makes sense of a CSV file."""
    if not isinstance(source, str | PathLike):
        return [_from_frame(source, f"the {role} table")]
    path = Path(source)
    if path.is_file() and path.stat().st_size < len("a\n1"):
        raise _empty(path)
    with blaming(path):
        content = read_bytes(path)
    if content.startswith(WORKBOOK_MARKS):
        sheets = open_workbook(path, content)
    else:
        sheets = [_csv(path, content, is_heading, encoding)]
    if not any(sheet.rows for sheet in sheets):
        raise _empty(path)
    return [sheet for sheet in sheets if sheet.rows]


def _empty(path: Path) -> InputError:
    return InputError(f"{path}: the file is empty; it needs a row of headings and rows of values")


def _csv(path: Path, content: bytes, is_heading: Callable[[str], bool], encoding: str | None) -> Sheet:
    notes: list[str] = []
    with blaming(path):
        text = decode(content, encoding, notes)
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
        return Sheet(path.name, rows_of(path.name, split(delimiter)), delimiter=delimiter, notes=notes)
    except csv.Error as error:
        raise InputError(f"{path}: not readable as CSV ({error}); look for an unclosed quotation mark") from None


def _from_frame(frame: Any, place: str) -> Sheet:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{place}: expected a path or a DataFrame, not {type(frame).__name__}")
    if frame.index.name or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(names=[name or "" for name in frame.index.names], allow_duplicates=True)
    body = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return Sheet(place, rows_of(place, enumerate([list(frame.columns), *body], 1)))
