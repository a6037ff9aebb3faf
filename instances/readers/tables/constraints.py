"""The constraints table: one row for each term. A row without a constraint's name continues the one above."""

from typing import Any

import numpy as np

from instances.devices.constraint import Constraint, Term, counts_once, fields_of, require_field
from instances.errors import InputError
from instances.readers.tables.draft import TECHNOLOGIES, Draft, Kind, Target
from instances.readers.tables.headings import fold
from instances.readers.tables.selection import Reach, matching, reach_of, type_word
from instances.readers.tables.table import Field, Record, Table, records
from instances.schema.record import Series
from instances.schema.wording import listed, unknown

FIELDS = {
    "constraint": Field("constraint constraintid rule"),
    "device": Field("device id unit element"),
    "type": Field("type table kind"),
    "field": Field("field quantity variable"),
    "weight": Field("weight coefficient", ("number",), implied=True),
    "min": Field("min minimum atleast lower", ("number",), implied=True),
    "max": Field("max maximum atmost upper", ("number",), implied=True),
    "each period": Field("eachperiod everyperiod perperiod"),
}
_TABLES: dict[Kind, str] = {
    "generator": "generators",
    "load": "loads",
    "storage": "storage",
    "dcline": "dc_lines",
    "shunt": "shunts",
    "branch": "branches",
}
_ENERGY = "p_mwh"  # stands for p_mw times the length of a period
_SHORT = {"": "p_mw", "p": "p_mw", "q": "q_mvar"}


def read_constraints(draft: Draft, tables: list[Table], known: list[Constraint]) -> list[Constraint]:
    """The `known` ones with those of the tables, which replace any of the same name."""
    groups: dict[str, list[Record]] = {}
    for table in tables:
        name = ""
        for record in records(table, FIELDS):
            if not (name := record.text("constraint") or name):
                raise record.error("the constraint has no name; enter one in a column 'constraint'")
            groups.setdefault(fold(name), []).append(record)
    constraints = {fold(own.id): own for own in known}
    for key, rows in groups.items():
        if key in constraints:
            rows[0].note(f"constraint {constraints[key].id} replaces the network's of that name")
        constraints[key] = _constraint(draft, rows)
    return list(constraints.values())


def _constraint(draft: Draft, rows: list[Record]) -> Constraint:
    first, name = rows[0], rows[0].text("constraint")
    terms = [term for row in rows for term in _terms(draft, row)]
    low, high = (_agreed(rows, side, [_series(draft, row, side) for row in rows]) for side in ("min", "max"))
    each_period = _agreed(rows, "each period", [row.flag("each period") for row in rows])
    if low is None and high is None:
        raise first.error(f"constraint {name} has no limit; enter one in a column 'min' or 'max'")
    if isinstance(low, list) or isinstance(high, list):
        if each_period is False:
            raise first.error(
                "a limit on the sum over all periods is one number; give one, or say yes to 'each period'"
            )
        each_period = True
    is_total = all(counts_once(own.table, own.field) for own in terms) or any(_is_energy(row) for row in rows)
    if each_period is None and draft.periods > 1 and not is_total:
        raise first.error(
            f"does constraint {name} hold in each period, or for the sum over all? "
            "Write yes or no in a column 'each period'"
        )
    if low is not None and high is not None and np.greater(low, high).any():
        raise first.error(f"the min of constraint {name} exceeds its max; correct one of them")
    if any("weight" in row for row in rows) and (bare := [row.text("device") for row in rows if "weight" not in row]):
        first.assume(f"in constraint {name}, the weight of {listed(bare)} is empty, and is taken as 1")
    where = "in each period" if each_period else "over the whole horizon"
    first.note(f"constraint {name} limits a sum of {len(terms):,} term{'s' * (len(terms) > 1)} {where}")
    return Constraint(id=name, terms=terms, min=low, max=high, each_period=bool(each_period))


def _agreed(rows: list[Record], field: str, values: list[Any]) -> Any:
    """What belongs to the whole constraint may stand in any of its rows."""
    given = [(row, value) for row, value in zip(rows, values, strict=True) if value is not None]
    for row, value in given[1:]:
        if value != given[0][1]:
            raise row.error(f"row {given[0][0].line.row.number} gives this constraint another value; keep one", field)
    return given[0][1] if given else None


def _series(draft: Draft, record: Record, field: str) -> Series | None:
    if field not in record:
        return None
    values = record.numbers(field, spaced=False)
    if len(values) not in (1, draft.periods):
        raise record.error(
            f"there are {len(values)} values; give one, or one for each of {draft.periods} periods", field
        )
    return values if len(values) > 1 else values[0]


def _is_energy(record: Record) -> bool:
    return fold(record.text("field")) == fold(_ENERGY)


def _terms(draft: Draft, record: Record) -> list[Term]:
    stated = _series(draft, record, "weight")
    weight = np.multiply(1.0 if stated is None else stated, draft.period_hours if _is_energy(record) else 1.0).tolist()
    targets, reach = _targets(draft, record)
    table = _TABLES[targets[0].kind]
    fields, word = fields_of(table), fold(record.text("field"))
    field = (_SHORT | {fold(_ENERGY): "p_mw"} | {fold(name): name for name in fields}).get(word, record.text("field"))
    if reach != Reach.NAMED and field in fields:
        targets = [target for target in targets if fields[field].applies(draft[target])] or targets
        record.note(f"selects {len(targets):,} ({listed(map(draft.describe, targets))})")
    try:
        require_field(table, draft[targets[0]].id, draft[targets[0]], field)
    except InputError as error:
        raise record.error(str(error), "field") from None
    if counts_once(table, field) and isinstance(weight, list):
        raise record.error(f"{field} is one decision for all periods, so its weight must be one number", "weight")
    return [Term(table=table, id=draft[target].id, field=field, weight=weight) for target in targets]


def _targets(draft: Draft, record: Record) -> tuple[list[Target], Reach]:
    """They are all of one kind."""
    if not (text := record.text("device")):
        raise record.error("the device is missing; enter its id or name in a column 'device'")
    kinds = list(_TABLES)
    if word := fold(record.text("type")):
        kinds = [kind for kind, table in _TABLES.items() if word in (kind, fold(table))]
        if not kinds:
            raise record.error(unknown("type", record.text("type"), _TABLES), "type")
    reach = reach_of(draft, record, "device", *kinds, types=TECHNOLOGIES if "generator" in kinds else ())
    if reach == Reach.NAMED:
        targets = list(filter(None, [draft.find_in(record, "device", *kinds)]))
    elif reach == Reach.TYPE:
        targets = draft.units_of(TECHNOLOGIES[type_word(text)])
    else:
        targets = [target for kind in kinds for target in draft.every(kind)]
        targets = matching(draft, text, targets) if reach == Reach.PATTERN else targets
    if not targets:
        raise record.error(f"the network has no {word or 'device'} {text!r}; {draft.choices(text, *kinds)}", "device")
    if len(found := {target.kind for target in targets}) > 1:
        raise record.error(
            f"{text!r} fits several types ({listed(sorted(found))}); name one in a column 'type'", "device"
        )
    return targets, reach
