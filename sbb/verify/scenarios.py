"""Each scenario of an instance file, as an instance of its own.

The scenarios share some decisions. A feasible point gives each scenario a feasible point of its own, with the same
values for those, and costs their fees plus the weighted sum of all that is left.
"""

from typing import Any, NamedTuple

import numpy as np

from .network import components
from .reading import Fields, require

CHANGED_TABLES = ("generators", "loads", "storage")
AT_BUSES = {"generators": ["bus"], "loads": ["bus"], "storage": ["bus"], "shunts": ["bus"], "dc_lines": ["from", "to"]}


class Scenario(NamedTuple):
    instance: Fields
    weight: float
    origins: dict[str, list[int]]  # by table, where each of its rows stands in the file


def scenarios_of(instance: Fields) -> list[Scenario]:
    scenarios = [_scenario(instance, own) for own in instance.table("scenarios")]
    rows = {table: list(range(len(instance.values.get(table) or []))) for table in ("branches", *AT_BUSES)}
    return scenarios or [Scenario(instance, 1.0, rows)]


def _scenario(instance: Fields, scenario: Fields) -> Scenario:
    weight = scenario.number("weight")
    require(weight > 1e-30, "a scenario's weight is not positive")
    tables = {"objective": _merged(instance.part("objective").values, scenario.values.get("objective") or {})}
    for table in CHANGED_TABLES:
        rows = [row.values for row in instance.table(table)]
        changes = {row["id"]: row for row in scenario.values.get(table) or []}
        is_known = changes.keys() <= {row["id"] for row in rows} and len(changes) == len(scenario.table(table))
        require(is_known, f"a scenario changes unknown {table}, or one of them twice")
        tables[table] = [_merged(row, changes.get(row["id"], {})) for row in rows]
        for old, new in zip(rows, tables[table], strict=True):
            require(_shared_terms(table, old) == _shared_terms(table, new), "a scenario changes a shared decision")
    changed = Fields("instance", instance.values | tables)
    kept = kept_rows(changed, scenario.part("outage"))
    # What has no id goes by its position in the file, which must not shift.
    named = {table: [_named(row, k) for k, row in enumerate(changed.values.get(table) or [])] for table in kept}
    left = {table: [named[table][k] for k in kept[table]] for table in kept}
    gone = {(table, row["id"]) for table in kept for row in named[table]}
    gone -= {(table, row["id"]) for table in kept for row in left[table]}
    # A term of something that is gone counts as 0. A constraint may always be left out.
    constraints = (
        own.values | {"terms": [term for term in own.values["terms"] if (term["table"], term["id"]) not in gone]}
        for own in instance.table("constraints")
    )
    left["constraints"] = [own for own in constraints if own["terms"]]
    return Scenario(Fields("instance", changed.values | left), weight, kept)


def _named(row: dict[str, Any], position: int) -> dict[str, Any]:
    return row | {"id": position + 1} if row.get("id") is None else row


def _merged(old: Any, new: Any) -> Any:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {name: _merged(old.get(name), value) for name, value in new.items()}


def _shared_terms(table: str, row: dict[str, Any]) -> list[Any]:
    """All that gives a shared decision its meaning and its fee."""
    device = Fields(table, row)
    rules, offer, block = map(device.part, ("commitment", "flexibility", "block"))
    terms: list[Any] = [device.has(name) for name in ("commitment", "flexibility", "block")]
    terms += [rules.number(name, 0.0) for name in ("startup_cost", "shutdown_cost")]
    terms += [rules.flag("initially_on", True), offer.number("fee", 0.0), block.number("fee", 0.0)]
    return [*terms, block.values.get("starts"), len(block.values.get("p_mw", []))]


def kept_rows(instance: Fields, outage: Fields) -> dict[str, list[int]]:
    """An outage takes out what it names, and all that it cuts off from every reference bus."""
    tables = {name: [row.values for row in instance.table(name)] for name in ("buses", "branches", *AT_BUSES)}
    out = {name: outage.values.get(name) or [] for name in ("branches", "generators")}
    for name, ids in out.items():
        require(set(ids) <= {row.get("id") for row in tables[name]} - {None}, f"an outage names unknown {name}")
    lost: set[Any] = set()
    if out["branches"]:
        left = [row for row in tables["branches"] if row.get("id") not in out["branches"]]
        lost = _fed(instance, tables["branches"]) - _fed(instance, left)
    ends = AT_BUSES | {"buses": ["id"], "branches": ["from"]}
    return {
        name: [
            k
            for k, row in enumerate(rows)
            if row.get("id") not in out.get(name, []) and lost.isdisjoint(row[end] for end in ends[name])
        ]
        for name, rows in tables.items()
    }


def _fed(instance: Fields, branches: list[dict[str, Any]]) -> set[Any]:
    buses = instance.table("buses")
    position = {bus.values["id"]: k for k, bus in enumerate(buses)}
    fr, to = (np.array([position[row[end]] for row in branches], dtype=np.intp) for end in ("from", "to"))
    island = components(len(buses), fr, to)
    is_fed = np.isin(island, island[[bus.flag("reference") for bus in buses]])
    return {bus for bus, k in position.items() if is_fed[k]}
