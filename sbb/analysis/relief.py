"""Edits an instance as a relief prescribes."""

import math
from typing import Any

from instances.errors import InputError
from instances.model.instance import Id, Instance
from instances.model.scenarios import TABLES, in_scenario
from instances.schema.setting import branch_ids
from sbb.analysis.fields import tables
from sbb.analysis.records import Change, Relief

Row = dict[str, Any]
_INNER_RECORDS = {"min_up_hours": "commitment", "min_down_hours": "commitment", "required": "block", "starts": "block"}
_SOURCE_LIMITS = {"supply_mw": ("pmin_mw", "pmax_mw"), "supply_mvar": ("qmin_mvar", "qmax_mvar")}


def apply_relief(instance: Instance, relief: Relief) -> Instance:
    """A copy of the instance with the relief's changes. A new source is a generator without a cost."""
    own_changes = list(filter(_is_of_one_scenario, relief.changes))
    if strangers := [own for own in own_changes if own.scenarios[0] not in (row.id for row in instance.scenarios)]:
        raise _mismatch(instance, strangers[0])
    plain = instance.model_copy(update={"scenarios": []})
    scenarios = []
    for scenario in instance.scenarios:
        if changes := [change for change in own_changes if change.scenarios == [scenario.id]]:
            case = in_scenario(instance, scenario.model_copy(update={"outage": None}))
            scenarios.append(scenario.differing(plain, Instance(**_edited(case, changes))))
        else:
            scenarios.append(scenario)
    data = _edited(plain, [change for change in relief.changes if not _is_of_one_scenario(change)])
    data["assumptions"].append(f"A relief was applied. {relief.summary}")
    data["scenarios"] = scenarios
    return Instance(**data)


def _is_of_one_scenario(change: Change) -> bool:
    return bool(change.scenarios) and tables()[change.element] in TABLES


def _edited(instance: Instance, changes: list[Change]) -> dict[str, Any]:
    data = instance.model_dump(warnings=False)
    ids = {element: [row["id"] for row in data.get(table, [])] for element, table in tables().items()}
    ids["branch"] = branch_ids(instance)
    rows = {element: dict(zip(ids[element], data.get(table, []), strict=True)) for element, table in tables().items()}
    sources: dict[Id, Row] = {}
    for change in changes:
        if (row := rows[change.element].get(change.id)) is None or max(change.periods) >= instance.periods:
            raise _mismatch(instance, change)
        if change.field in _SOURCE_LIMITS:
            source = sources.setdefault(change.id, _new_source(instance, change.id))
            source[_SOURCE_LIMITS[change.field][change.after > 0]] = change.after
            continue
        if change.field in _INNER_RECORDS:
            row = row.get(_INNER_RECORDS[change.field]) or {}
        if change.field == "max_moves" and change.element == "branch":
            row = row.get("tap_changer") or {}
        if (
            change.field == "starts"
            and change.before in (row.get("starts") or ())
            and change.after not in row["starts"]
        ):
            row["starts"].append(int(change.after))
            continue
        if change.field == "starts" or not _stands_as_before(row, change):
            raise _mismatch(instance, change)
        if change.field == "required":
            row["required"] = False
        elif change.element == "load":
            _shed(row, change, instance.periods)
        elif isinstance(row[change.field], list):
            row[change.field][change.periods[0]] = change.after
        else:
            row[change.field] = change.after
    data["generators"] += sources.values()
    return data


def _mismatch(instance: Instance, change: Change) -> InputError:
    return InputError(
        f"{instance.name} does not allow the change '{change.description}': "
        "is the relief for another instance, or applied already?"
    )


def _stands_as_before(row: Row, change: Change) -> bool:
    stated = row.get(change.field)
    if stated is None and change.field == "final_mwh":
        stated = row["initial_mwh"]
    value = stated[change.periods[0]] if isinstance(stated, list) else stated
    return value is not None and math.isclose(value, change.before)


def _new_source(instance: Instance, bus: Id) -> Row:
    name, taken = f"relief at {bus}", {unit.id for unit in instance.generators}
    while name in taken:
        name += "'"
    limits = {field: 0.0 for pair in _SOURCE_LIMITS.values() for field in pair}
    return {"id": name, "bus": bus, "grid": instance.objective.kind == "curtailment", "corrective_mw": None} | limits


def _shed(load: Row, change: Change, periods: int) -> None:
    t, band = change.periods[0], load["flexibility"] or {}
    for row, field in ((load, "p_mw"), (load, "q_mvar"), (band, "pmin_mw"), (band, "pmax_mw")):
        if not isinstance(row.get(field), list):
            row[field] = [row.get(field)] * periods
    load["p_mw"][t] = change.after
    load["q_mvar"][t] *= change.after / change.before
    for limits in (band["pmin_mw"], band["pmax_mw"]):
        if limits[t] is not None:
            limits[t] += change.after - change.before
