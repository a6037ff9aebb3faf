"""The profiles' columns `scenario` and `weight`, which part their rows into weighted scenarios."""

import math
import re
from collections import Counter
from typing import NamedTuple

from instances.model.instance import Id
from instances.readers.tables.cells import Row
from instances.readers.tables.headings import Heading
from instances.readers.tables.table import Field, Table, field_of
from instances.schema.limits import SMALLEST_DIVISOR
from instances.schema.wording import listed, suggestion

FIELDS = {
    "scenario": Field("scenario scenarios scenarioid scenarioname szenario typicalday"),
    "weight": Field("weight weights scenarioweight probability weightdays days daysperyear", ("share",), implied=True),
}


class Part(NamedTuple):
    """The profiles of one scenario."""

    weight: float | None  # None where no column gives it
    tables: list[Table]


def is_about_scenarios(heading: Heading) -> bool:
    return field_of(heading, FIELDS) is not None


def by_scenario(tables: list[Table]) -> dict[Id, Part]:
    """In the order of their first rows; empty if there are none. A sheet without the column holds in all of them."""
    groups = {table: _rows_by_scenario(table) for table in tables}
    first = next((table for table in tables if groups[table]), None)
    if first is None:
        return {}
    names = {str(key).casefold(): key for key in groups[first]}
    for table in tables:
        groups[table] = {_known(table, key, rows, names): rows for key, rows in groups[table].items()}
        if groups[table] and (missing := [key for key in names.values() if key not in groups[table]]):
            raise table.error(f"there are no rows for scenario {listed(missing)} of {first.place}; add them")
    weights = _weights(groups)
    for table in tables:
        table.columns = [column for column in table.columns if not is_about_scenarios(table.headings[column])]
    return {
        key: Part(weights.get(key), [table.part(groups[table].get(key, table.rows)) for table in tables])
        for key in names.values()
    }


def _column(table: Table, name: str) -> int | None:
    columns = [column for column in table.columns if field_of(table.headings[column], FIELDS) == name]
    if len(columns) > 1:
        raise table.error(f"another column gives the {name} already; keep one", column=columns[1])
    return columns[0] if columns else None


def _rows_by_scenario(table: Table) -> dict[Id, list[Row]]:
    if (column := _column(table, "scenario")) is None:
        if (weight := _column(table, "weight")) is not None:
            raise table.error("a weight belongs to a scenario; add a column 'scenario' with its name", column=weight)
        return {}
    texts = [_name(text) for text in table.texts(column)]
    named = [text.casefold() for text in texts if text]
    stands_once = bool(texts[0]) and len(set(named)) == len(named)  # on its first row, as in merged cells
    spellings: dict[str, str] = {}
    groups: dict[Id, list[Row]] = {}
    for row, text in zip(table.rows, texts, strict=True):
        if text:
            name = spellings.setdefault(text.casefold(), text)
        elif not stands_once:
            raise table.error("the scenario is missing; name it in each of its rows, or only in its first", row, column)
        groups.setdefault(int(name) if re.fullmatch(r"0|[1-9][0-9]{0,8}", name) else name, []).append(row)
    _require_equal_lengths(table, column, groups)
    return groups


def _name(text: str) -> str:
    """A workbook holds a date with its midnight, and an export may write 2 as 2.0."""
    found = re.fullmatch(r"(\d{4}-\d\d-\d\d) 00:00(?::00)?|(\d+)\.0", text)
    return (found[1] or found[2]) if found else text


def _require_equal_lengths(table: Table, column: int, groups: dict[Id, list[Row]]) -> None:
    counts = Counter(map(len, groups.values()))
    usual = max(counts, key=lambda length: (counts[length] * length, length))
    example = next(key for key, rows in groups.items() if len(rows) == usual)
    if odd := [key for key, rows in groups.items() if len(rows) != usual]:
        key = min(odd, key=lambda own: len(groups[own]))  # a misspelt name makes the shortest
        raise table.error(
            f"scenario {key!r} has {len(groups[key])} row{'s' * (len(groups[key]) > 1)}, but {example!r} has {usual}; "
            "scenarios must be equally long, so correct its name, or give each the same periods",
            groups[key][0],
            column,
        )


def _known(table: Table, key: Id, rows: list[Row], names: dict[str, Id]) -> Id:
    if str(key).casefold() in names:
        return names[str(key).casefold()]
    nearest = suggestion(str(key), map(str, names.values()))
    remedy = f"did you mean {nearest!r}?" if nearest else f"the first sheet has {listed(names.values())}"
    raise table.error(f"unknown scenario {key!r}; {remedy}", rows[0], _column(table, "scenario"))


def _weights(groups: dict[Table, dict[Id, list[Row]]]) -> dict[Id, float]:
    """A weight may stand in each row of its scenario, or in only some."""
    weights: dict[Id, float] = {}
    for table, own in groups.items():
        if (column := _column(table, "weight")) is None:
            continue
        for key, rows in own.items():
            for row in (row for row in rows if table.text(row, column)):
                weight = table.quantity(row, column, ("share",), implied=True).value
                if weight < SMALLEST_DIVISOR:
                    fault = f"the weight of scenario {key!r} is {weight:g}, but must be above 0"
                    raise table.error(f"{fault}; to leave the scenario out, delete its rows", row, column)
                if not math.isclose(weights.setdefault(key, weight), weight, rel_tol=1e-9):
                    fault = f"the weight of scenario {key!r} changes from {weights[key]:.12g} to {weight:.12g}"
                    raise table.error(f"{fault}; give it one weight for all its periods", row, column)
            if key not in weights:
                raise table.error(f"scenario {key!r} has no weight; enter one above 0", rows[0], column)
    return weights
