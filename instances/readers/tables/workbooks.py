"""Opens .xlsx, .xls and .ods workbooks.

Formulas are never evaluated: their stored values are read. Libraries that write workbooks store no value, or a
placeholder of 0, and such a cell becomes `Uncomputed`.
"""

import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from instances.errors import InputError
from instances.readers.tables.cells import MAX_CELLS, Percentage, Sheet, Uncomputed, rows_of, too_many_cells
from instances.schema.limits import MAX_FILE_BYTES

_ZIP_MARK = b"PK\x03\x04"  # .xlsx and .ods
_COMPOUND_FILE_MARK = b"\xd0\xcf\x11\xe0"  # .xls, and any Excel workbook that has a password
WORKBOOK_MARKS = (_ZIP_MARK, _COMPOUND_FILE_MARK)

_UNCOMPUTED = Uncomputed("(formula)")
_PLACEHOLDERS = (0, "", "0", None, dt.time())  # a 0 in a cell formatted as a date is opened as midnight
_SPREADSHEET_PROGRAMS = re.compile("office|calligra|gnumeric", re.IGNORECASE)
_MAX_COLUMNS = 16_384


def open_workbook(path: Path, content: bytes) -> list[Sheet]:
    """The content tells the format, since exports are often misnamed."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, never about values
            return _reader(path, content)(path, content)
    except InputError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in zipfile, an XML parser or the format's library
        raise InputError(
            f"{path}: not a readable workbook ({error}); save it again as .xlsx or CSV, without a password"
        ) from None


def _reader(path: Path, content: bytes) -> Callable[[Path, bytes], list[Sheet]]:
    if content.startswith(_COMPOUND_FILE_MARK):
        return _from_xls
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
            raise InputError(f"{path}: unpacks to over {MAX_FILE_BYTES // 10**6} MB; keep only the study's sheets")
        return _from_ods if "content.xml" in archive.namelist() else _from_xlsx


def _place(path: Path, title: str) -> str:
    return f"{path.name}, sheet {title!r}"


def _shows_percent(number_format: str | None) -> bool:
    return "%" in re.sub(r'"[^"]*"|\\.', "", number_format or "")


def _from_xlsx(path: Path, content: bytes) -> list[Sheet]:
    import openpyxl

    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed) for computed in (True, False)
    )
    stale = _awaits_calculation(content)
    return [_xlsx_sheet(path, page, formulas[page.title], stale) for page in values.worksheets]


def _awaits_calculation(content: bytes) -> bool:
    """Whether the workbook says that its stored values are not the results of its formulas.

    The XML is read directly, because openpyxl reports fullCalcOnLoad as true where the file does not mention it.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [name for name in archive.namelist() if re.search(r"(^|/)workbook\d*\.xml$", name)]
        settings = [found for name in parts for found in ElementTree.XML(archive.read(name)).iterfind("{*}calcPr")]
    return any(
        setting.get("fullCalcOnLoad") in ("1", "true")
        or setting.get("calcOnSave") in ("0", "false")
        or setting.get("calcCompleted") in ("0", "false")
        for setting in settings
    )


def _xlsx_sheet(path: Path, values: Any, formulas: Any, stale: bool) -> Sheet:
    doubtful: list[str] = []

    def value(cell: Any, written: Any) -> object:
        if written.data_type == "f":
            if (cell.value is None and cell.data_type == "n") or (stale and cell.value in _PLACEHOLDERS):
                return _UNCOMPUTED
            if stale:
                doubtful.append(written.coordinate)
        is_percentage = cell.data_type == "n" and cell.value is not None and _shows_percent(cell.number_format)
        return Percentage(cell.value) if is_percentage else cell.value

    for page in (values, formulas):
        page.reset_dimensions()  # some programs store a wrong size, which would cut the sheet short
    place = _place(path, values.title)
    rows = (list(map(value, *pair)) for pair in zip(values.rows, formulas.rows, strict=True))
    sheet = Sheet(place, rows_of(place, enumerate(rows, 1)), name=values.title)
    if doubtful:
        sheet.notes.append(
            f"the workbook asks to be recalculated, so the stored values of its formulas, such as that in "
            f"{doubtful[0]}, may be out of date"
        )
    return sheet


def _from_xls(path: Path, content: bytes) -> list[Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO())

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            if cell.value <= 1:  # a time of day
                return dt.timedelta(days=cell.value)
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            number_format = book.format_map.get(book.xf_list[cell.xf_index].format_key)
            return Percentage(cell.value) if number_format and _shows_percent(number_format.format_str) else cell.value
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        # xlrd shows no formulas. One that was never computed is a text without characters, unlike a blank cell.
        return _UNCOMPUTED if cell.ctype == xlrd.XL_CELL_TEXT and not cell.value else cell.value

    sheets = []
    for page in book.sheets():
        place = _place(path, page.name)
        rows = (list(map(value, row)) for row in page.get_rows())
        sheets.append(Sheet(place, rows_of(place, enumerate(rows, 1)), name=page.name))
    return sheets


def _from_ods(path: Path, content: bytes) -> list[Sheet]:
    import odfdo

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        meta = archive.read("meta.xml") if "meta.xml" in archive.namelist() else b"<none/>"
    stale = not _SPREADSHEET_PROGRAMS.search(ElementTree.XML(meta).findtext(".//{*}generator") or "")
    sheets = []
    for page in odfdo.Document(io.BytesIO(content)).body.get_elements("table:table"):
        name = str(page.get_attribute_string("table:name"))
        place = _place(path, name)
        sheets.append(Sheet(place, rows_of(place, _ods_rows(place, page, stale)), name=name))
    return sheets


def _ods_rows(place: str, page: Any, stale: bool) -> Iterator[tuple[int, list[object]]]:
    """Equal neighbours are stored once, with a count. The blank rest of a sheet may count a million rows."""
    number = 1
    for row in page.get_elements("descendant::table:table-row"):
        values: list[object] = []
        blanks = 0
        for cell in row.get_elements("table:table-cell|table:covered-table-cell"):
            count = int(cell.get_attribute_string("table:number-columns-repeated") or 1)
            if (value := _ods_value(cell, stale)) in (None, ""):
                blanks += count
                continue
            if len(values) + blanks + count > _MAX_COLUMNS:
                raise too_many_cells(place)
            values += [None] * blanks + [value] * count
            blanks = 0
        count = int(row.get_attribute_string("table:number-rows-repeated") or 1)
        if count * len(values) > MAX_CELLS:
            raise too_many_cells(place)
        if values:
            yield from ((number + offset, values) for offset in range(count))
        number += count


def _ods_value(cell: Any, stale: bool) -> object:
    kind = cell.get_attribute_string("office:value-type")
    text = " ".join(paragraph.inner_text for paragraph in cell.get_elements("text:p"))
    value = text if kind is None or (kind == "string" and text) else cell.get_value()
    if isinstance(value, Decimal | int) and not isinstance(value, bool):
        value = Percentage(value) if kind == "percentage" else float(value)
    if cell.get_attribute_string("table:formula") and stale and (kind is None or value in _PLACEHOLDERS):
        return _UNCOMPUTED
    return value
