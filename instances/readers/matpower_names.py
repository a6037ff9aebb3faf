"""The cell arrays that describe the rows of a MATPOWER case: names, and the kind of each generator."""

from typing import Any

from instances.readers.matpower_case import Case
from instances.readers.matpower_table import Table
from instances.readers.origins import Technology

# Words of genfuel, and codes of gentype, as MATPOWER's genfuels and gentypes list them.
_TECHNOLOGIES: dict[str, Technology] = {"wind": "wind", "wt": "wind", "ws": "wind", "solar": "solar", "pv": "solar"}


def names_by_row(case: Case, table: Table, notes: list[str]) -> dict[int, str]:
    """From mpc.bus_name and its like. Further columns, such as RTS-GMLC's type and fuel, are not part of the name."""
    field = f"{table.name}_name"
    if (rows := _rows(case, field, len(table))) is None:
        if field in case.fields:
            notes.append(f"mpc.{field} is not used, since it does not hold one name for each row of mpc.{table.name}.")
        return {}
    return {number: name.strip() for number, (name, *_) in enumerate(rows, 1) if isinstance(name, str) and name.strip()}


def technologies(case: Case) -> dict[int, Technology]:
    """The wind and solar units, by row of mpc.gen."""
    found = {}
    for field, first in (("gen_name", 1), ("gentype", 0), ("genfuel", 0)):
        for number, row in enumerate(_rows(case, field, len(case.gen)) or [], 1):
            words = (cell.strip().lower() for cell in row[first:] if isinstance(cell, str))
            if kind := next(filter(None, map(_TECHNOLOGIES.get, words)), None):
                found[number] = kind
    return found


def _rows(case: Case, field: str, count: int) -> list[list[Any]] | None:
    cells = case.fields.get(field)
    if not isinstance(cells, list):
        return None
    rows = [cell if isinstance(cell, list) else [cell] for cell in cells]
    if count == 1 and cells and not isinstance(cells[0], list):
        return [cells]
    return rows if len(rows) == count and all(rows) else None
