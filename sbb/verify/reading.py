"""The fields of an instance file. A number in it stands for the nearest double."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .balls import Array

LARGEST = 1e30  # of any number in an instance
STORAGE_LIMITS = ("charge_mw", "discharge_mw", "capacity")
# The beginnings of the names of lower and of upper limits. Infinity on a limit's own side means the same as null.
UNLIMITED = (
    ("vmin", "pmin", "qmin", "angmin", "final_mwh", "min"),
    ("vmax", "pmax", "qmax", "angmax", "rate", "current_rate", "ramp", "corrective", "max", *STORAGE_LIMITS),
)
ENDS = {"from_bus": "from", "to_bus": "to"}  # as Python spells them

# A field that is not listed could widen the problem, so it is refused rather than ignored.
KNOWN_FIELDS = {
    "instance": "format version name notes base_mva periods period_hours period_labels objective "
    "buses branches generators loads storage dc_lines shunts radial plain_angles constraints scenarios "
    "outages assumptions unserved",
    "scenarios": "id weight generators loads storage objective outage",
    "outage": "id branches generators",
    "objective": "kind curtailment_price loss_price storage_loss_price",
    "buses": "id name merged coordinates vmin vmax reference va_deg gs_mw bs_mvar",
    "branches": "id name from to r x b g tap shift_deg rate_mva current_rate_mva current_rate_to_mva "
    "emergency_factor angmin_deg angmax_deg tap_changer switch",
    "tap_changer": "positions initial max_moves move_cost group first_number",
    "positions": "tap shift_deg r x g b",
    "switch": "closed cost candidate",
    "shunts": "id name bus bs_mvar gs_mw steps positions initial max_moves move_cost",
    "shunt positions": "bs_mvar gs_mw",
    "generators": "id name bus pmin_mw pmax_mw qmin_mvar qmax_mvar pq cost q_cost grid ramp_mw_per_hour commitment "
    "profile renewable baseline_mw corrective_mw balancing",
    "cost": "quadratic linear constant points",
    "q_cost": "quadratic linear constant points",
    "commitment": "startup_cost shutdown_cost min_up_hours min_down_hours initially_on",
    "loads": "id name bus p_mw q_mvar flexibility block",
    "flexibility": "fee pmin_mw pmax_mw window_hours price",
    "constraints": "id terms min max each_period",
    "terms": "table id field weight previous",
    "block": "p_mw q_mvar fee starts required",
    "storage": "id name bus charge_mw discharge_mw capacity_mwh initial_mwh final_mwh charge_efficiency "
    "discharge_efficiency qmin_mvar qmax_mvar cycle_cost linear_cost "
    "cyclic inflow_mw standing_loss elapsed_hours holding_cost spill_cost",
    "dc_lines": "id name from to pmin_mw pmax_mw loss_mw loss_share qmin_from_mvar qmax_from_mvar qmin_to_mvar "
    "qmax_to_mvar linear_cost",
}


class Refusal(Exception):
    """The proof does not hold, or cannot be checked against this instance."""


def require(condition: Any, otherwise: str) -> None:
    if condition is not True and not np.asarray(condition).all():
        raise Refusal(otherwise)


def current(document: Any) -> Any:
    """The instance in version 3. Before it, storage lost energy for free, and two nulls stood for the default."""
    instance = Fields("instance", document)
    version = document.get("version")
    is_known = document.get("format") == "sbb-instance" and version in (1, 2, 3)
    require(is_known, "the checker reads only instances of format sbb-instance, version 1 to 3")
    if version == 3:
        return document
    objective = instance.part("objective")
    changes: dict[str, Any] = {}
    if not objective.has("storage_loss_price"):
        changes["objective"] = objective.values | {"storage_loss_price": 0}
    for table, field in (("storage", "final_mwh"), ("branches", "current_rate_to_mva")):
        rows = document.get(table) or []
        changes[table] = [{key: own for key, own in row.items() if key != field or own is not None} for row in rows]
    return document | changes


class Fields:
    """One object of the instance file."""

    def __init__(self, kind: str, values: Any) -> None:
        require(isinstance(values, dict), f"the instance's {kind} must be an object")
        if kind in ("branches", "dc_lines") and values.keys() & ENDS:
            require(not any(end in values and name in values for name, end in ENDS.items()), "an end is given twice")
            values = {ENDS.get(name, name): value for name, value in values.items()}
        for name in sorted(values.keys() - KNOWN_FIELDS[kind].split()):
            is_unused = values[name] is None or values[name] is False or values[name] == []
            require(is_unused, f"the checker does not know the field {name!r} of the {kind}")
        self.kind = kind
        self.values: dict[str, Any] = {name: _with_nulls(name, value) for name, value in values.items()}

    def has(self, name: str) -> bool:
        return self.values.get(name) is not None

    def part(self, name: str) -> "Fields":
        return Fields(name, self.values.get(name) or {})

    def table(self, name: str, kind: str | None = None) -> list["Fields"]:
        return [Fields(kind or name, row) for row in self.values.get(name) or []]

    def flag(self, name: str, default: bool = False) -> bool:
        value = self.values.get(name, default)
        require(isinstance(value, bool), f"{name} of the {self.kind} must be true or false")
        return bool(value)

    def number(self, name: str, absent: float | None = None, null: float | None = None) -> float:
        """`absent` stands in if the field is left out, and `null` if it is null. The first is the second's default."""
        if name not in self.values:
            return self._checked(name, None, absent)
        return self._checked(name, self.values[name], absent if null is None else null)

    def series(self, name: str, length: int, absent: float | None = None, null: float | None = None) -> Array:
        """From a list, or from one number for all periods."""
        values = self.values.get(name)
        if not isinstance(values, list):
            return np.full(length, self.number(name, absent, null))
        require(len(values) == length, f"{name} of the {self.kind} must have {length} values")
        return np.array([self._checked(name, value, absent if null is None else null) for value in values])

    def matrix(self, name: str, width: int) -> Array:
        rows = [[self._checked(name, value, None) for value in row] for row in self.values.get(name) or []]
        return np.array(rows).reshape(len(rows), width)

    def _checked(self, name: str, value: Any, default: float | None) -> float:
        if value is None and default is not None:
            return default
        if type(value) not in (int, float) or not abs(value) <= LARGEST:
            raise Refusal(f"{name} of the {self.kind} must be a finite number")
        return float(value)


def _with_nulls(name: str, value: Any) -> Any:
    for unlimited, names in zip((-math.inf, math.inf), UNLIMITED, strict=True):
        if name.startswith(names):
            if isinstance(value, list):
                return [None if entry == unlimited else entry for entry in value]
            return None if value == unlimited else value
    return value


def column(rows: Sequence[Fields], name: str, absent: float | None = None) -> Array:
    return np.array([row.number(name, absent) for row in rows], dtype=float)
