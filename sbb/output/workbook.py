"""A result as an .xlsx workbook: a summary, the reader's notes, and one sheet for each table."""

import io
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import xlsxwriter

from instances.model.scenarios import weights_of
from sbb.output import phrases
from sbb.output.decisions import decisions
from sbb.output.record import HostingRecord, ResultRecord
from sbb.output.scenarios import savings_sentences, showing_shared_decisions
from sbb.output.security import security_paragraphs
from sbb.output.states import operating_points
from sbb.output.table import Table
from sbb.output.tables import result_tables
from sbb.output.totals import Totals
from sbb.output.verdict import headline, never_served, remarks, unserved_mw, verdict

MOST_ROWS = 1_048_575  # that a sheet holds below its headings
ROWS_MEASURED = 200  # for the width of a column


def workbook(result: ResultRecord) -> bytes:
    tables = result_tables(result)
    sheets = {"summary": _summary(result), "totals": tables.pop("totals"), **tables}
    sheets["notes"] = Table(["note"], [(note,) for note in result.notes])
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        heading_style = book.add_format({"bold": True, "bottom": 1})
        for name, table in sheets.items():
            for part, first in enumerate(range(0, max(len(table.rows), 1), MOST_ROWS), 1):
                sheet = book.add_worksheet(name if part == 1 else f"{name} {part}")
                _fill(sheet, table.columns, table.rows[first : first + MOST_ROWS], heading_style)
    return buffer.getvalue()


def _summary(result: ResultRecord) -> Table:
    instance = result.to_instance()
    rows: list[Sequence[Any]] = [
        ("Instance", result.instance),
        ("Size", phrases.size_phrase(instance)),
        ("Status", result.status),
        ("Verdict", f"{headline(result)}. {verdict(result)}"),
        *[("Unserved load (MW)", unserved_mw(result))] * bool(never_served(result)),
        *(("Assumption", text) for text in result.assumptions),
        *(("Remark", text) for text in remarks(result)),
        *_answer(result),
        ("Gap (as a share)", result.gap),
        ("Stopped by", result.stopped_by),
        ("Seconds", result.seconds),
        ("Period length (h)", instance.period_hours),
    ]
    if result.infeasibility:
        rows.append(("Cause", result.infeasibility.summary))
    if result.solution:
        rows += [*_energies(result), *[("Cost of the shared decisions", result.shared_cost)] * bool(result.scenarios)]
        decided = decisions(*showing_shared_decisions(result), shared=bool(result.scenarios))
        rows += [("Decisions", sentence) for sentence in decided]
    rows += [("Scenarios", paragraph) for paragraph in savings_sentences(result)]
    rows += [("Outages", paragraph) for paragraph in security_paragraphs(result)]
    return Table(["item", "value"], rows)


def _energies(result: ResultRecord) -> list[tuple[str, float]]:
    instance, energies = result.to_instance(), defaultdict[str, float](float)
    for point, weight in zip(operating_points(result), weights_of(instance), strict=True):
        for label, energy in Totals.of(point.instance, point.solution).energies(instance.period_hours).items():
            energies[label] += weight * energy
    unit = "MWh, weighted over the scenarios" if result.scenarios else "MWh"
    return [(f"{label} ({unit})", energy) for label, energy in energies.items()]


def _answer(result: ResultRecord) -> list[tuple[str, float | None]]:
    if not isinstance(result, HostingRecord):
        return [("Cost", result.objective), ("Proven bound", result.bound)]
    sites = [(f"Hosted at bus {site.bus} (MW)", site.size_mw) for site in result.sites]
    return [("Hosted (MW)", result.hosting_mw), ("Proven limit (MW)", result.bound_mw), *sites]


def _fill(sheet: Any, columns: Sequence[str], rows: Sequence[Sequence[Any]], heading_style: Any) -> None:
    for column, heading in enumerate(columns):
        texts = [row[column] for row in rows[:ROWS_MEASURED] if isinstance(row[column], str)]
        sheet.set_column(column, column, min(max(10, len(heading) + 2, *map(len, texts)) + 2, 150))
        sheet.write_string(0, column, heading, heading_style)
    sheet.freeze_panes(1, 0)
    if "period" in columns and rows:
        sheet.autofilter(0, 0, len(rows), len(columns) - 1)
    # Each cell's type is stated, because the general `write` would turn a name that starts with = into a formula.
    for number, row in enumerate(rows, 1):
        for column, cell in enumerate(row):
            if isinstance(cell, bool):
                sheet.write_boolean(number, column, cell)
            elif isinstance(cell, int | float) and math.isfinite(cell):
                sheet.write_number(number, column, cell)
            elif cell is not None:
                _write_text(sheet, number, column, str(cell))


def _write_text(sheet: Any, row: int, column: int, text: str) -> None:
    # XlsxWriter takes text between <r> and </r> for its own markup, and would copy it into the file unescaped.
    is_like_markup = text.startswith("<r>") and text.endswith("</r>")
    sheet.write_string(row, column, text + " " * is_like_markup)
