"""Version 2 of the result file, for results with millions of numbers. It leaves out what reading can restore exactly.

The branches lack their flows, which follow from the voltages, and the binding limits stand in columns.
"""

from typing import Any

from instances.check.feasibility import match_rows, voltages
from instances.check.operation import Operation
from instances.errors import InputError
from instances.model.solution import BranchDecision, BranchState, Solution
from instances.readers.json_format import from_document
from instances.translation import branch_states
from sbb.analysis.records import BindingLimit

COMPACT_FROM = 100_000  # periods times buses
FLOWS = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "loading")
KIND = ("element", "id", "limit", "unit")  # what a binding limit has in common with itself in other periods
COLUMNS = ("period", "value", "saving")


def is_large(fields: dict[str, Any]) -> bool:
    instance = fields["instance_data"]
    return bool(fields["solution"]) and instance.get("periods", 1) * len(instance["buses"]) >= COMPACT_FROM


def compacted(fields: dict[str, Any]) -> dict[str, Any]:
    """From the fields of version 1. Flows that the voltages do not give to the last digit are kept."""
    fields, rows = fields | {"version": 2}, fields["solution"]["branches"]
    if not fields.get("scenarios") and [row.model_dump() for row in _branches(fields)] == rows:
        rows = [{name: row[name] for name in row if name not in FLOWS} for row in rows]
        fields["solution"] = fields["solution"] | {"branches": rows}
    if sensitivities := fields["sensitivities"]:
        fields["sensitivities"] = sensitivities | {"binding_limits": _in_columns(sensitivities["binding_limits"])}
    return fields


def restore(document: dict[str, Any]) -> None:
    """Turns the content of a file of version 2 into that of version 1."""
    try:
        if sensitivities := document.get("sensitivities"):
            sensitivities["binding_limits"] = _in_rows(sensitivities["binding_limits"])
        solution = document["solution"]
        if not any(FLOWS[0] in row for row in solution["branches"]):
            solution["branches"] = _branches(document)
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError("is damaged: its flows and binding limits cannot be restored; solve again") from None


def _branches(fields: dict[str, Any]) -> list[BranchState]:
    instance, rows = from_document(fields["instance_data"]), fields["solution"]
    solution = Solution(buses=rows["buses"], shunts=rows.get("shunts", []), generators=[], loads=[])
    decisions = [BranchDecision.model_validate(row, extra="ignore") for row in rows["branches"]]
    operation = Operation.read(instance, decisions, match_rows(instance, solution, "shunts"))
    return branch_states(operation, voltages(instance, solution))


def _in_columns(limits: list[BindingLimit]) -> dict[str, Any]:
    kinds: dict[tuple[Any, ...], int] = {}
    kind = [kinds.setdefault((own.element, own.id, own.limit, own.unit), len(kinds)) for own in limits]
    columns = {name: [getattr(own, name) for own in limits] for name in COLUMNS}
    return {"kinds": [dict(zip(KIND, own, strict=True)) for own in kinds], "kind": kind, **columns}


def _in_rows(columns: dict[str, Any]) -> list[dict[str, Any]]:
    kinds = dict(enumerate(columns["kinds"]))
    rows = zip(columns["kind"], *(columns[name] for name in COLUMNS), strict=True)
    return [kinds[kind] | {"period": period, "value": value, "saving": saving} for kind, period, value, saving in rows]
