"""The user's own constraints: limits on a weighted sum of fields of the solution.

    min ≤ Σ weight·field ≤ max

The sum runs over the terms and the periods, or with `each_period` over the terms in each period. A field of the whole
horizon, such as `activated`, counts once. `instances.devices.constraint_rows` formulates them.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from instances.arrays import Floats, per_period
from instances.devices.catalog import KINDS
from instances.devices.contract import Decision
from instances.errors import InputError
from instances.schema.fields import Flag, Key, Lowers, Numbers, Text, Uppers, show
from instances.schema.record import Id, Stated
from instances.schema.requirements import inside, require_lengths, require_range, values_of
from instances.schema.setting import Setting
from instances.schema.wording import listed, unknown

Name = tuple[str, Id, str]  # the table, the id and the field of a term

_OF_BRANCHES = {
    "position": Decision("a tap changer", lambda branch: branch.tap_changer),
    "closed": Decision("a switch", lambda branch: branch.switch, once=True),
}
_NOT_LINEAR = "voltages and flows cannot be in a constraint, so limit them by the bus's or the branch's own fields"


class Term(Stated):
    table: Text
    id: Key
    field: Text
    weight: Numbers
    previous: Flag = False  # each period takes the field from the one before it, and the first period takes 0

    @property
    def name(self) -> Name:
        return self.table, self.id, self.field

    def weights(self, periods: int) -> Floats:
        """By period, with 0 where there is no field to weigh."""
        return np.where(np.arange(periods) < self.previous, 0.0, per_period(self.weight, periods))


class Constraint(Stated):
    id: Key
    terms: list[Term]
    min: Lowers = None
    max: Uppers = None
    each_period: Flag = False

    @property
    def links_periods(self) -> bool:
        return not self.each_period or any(term.previous for term in self.terms)

    @property
    def has_limit(self) -> bool:
        """It has none if it limits only periods that were left out."""
        return any(value is not None for limit in (self.min, self.max) for value in values_of(limit))


def fields_of(table: str) -> dict[str, Decision]:
    """Those that a term may name, each with what the device needs to have it."""
    if table == "branches":
        return _OF_BRANCHES
    if table not in KINDS:
        raise InputError(_NOT_LINEAR if table == "buses" else unknown("table", table, [*KINDS, "branches"]))
    kind = KINDS[table]
    return {name: Decision() for name in kind.series_names() if name not in kind.columns} | dict(kind.decisions)


def counts_once(table: str, field: str) -> bool:
    return fields_of(table)[field].once


def require_field(table: str, key: Id, record: Any, field: str) -> None:
    fields = fields_of(table)
    if field not in fields:
        raise InputError(unknown("field", field, fields) + f" ({_NOT_LINEAR})" * (table == "branches"))
    if not fields[field].applies(record):
        raise InputError(f"{record.noun()} {show(key)} has no {field!r}, which needs {fields[field].needs}")


def check_constraint(constraint: Constraint, setting: Setting, rows: Mapping[str, Mapping[Id, Any]]) -> None:
    """`rows` has the records by table and id."""
    if not constraint.terms:
        raise InputError("terms is empty; give at least one")
    if constraint.min is None and constraint.max is None:
        raise InputError("min and max are both missing; give at least one")
    if not constraint.each_period and (isinstance(constraint.min, list) or isinstance(constraint.max, list)):
        raise InputError("a limit on the sum over all periods is one number; give one, or set each_period to true")
    require_range(constraint, setting.periods, "min", "max")
    for number, term in enumerate(constraint.terms, 1):
        with inside(f"term {number}"):
            _check_term(term, setting, rows.get(term.table, {}))


def _check_term(term: Term, setting: Setting, rows: Mapping[Id, Any]) -> None:
    fields_of(term.table)
    if term.id not in rows:
        if twins := [key for key in rows if str(key) == str(term.id)]:
            raise InputError(f"unknown id {show(term.id)}; write {show(twins[0])}, as the {term.table} do")
        raise InputError(unknown("id", term.id, rows, among=term.table))
    require_field(term.table, term.id, rows[term.id], term.field)
    require_lengths(term, setting.periods, "weight")
    if counts_once(term.table, term.field) and isinstance(term.weight, list):
        raise InputError(f"{term.field} is one decision for all periods, so its weight must be one number")
    if counts_once(term.table, term.field) and term.previous:
        raise InputError(f"{term.field} is one decision for all periods, so it has no previous value")


def with_known(constraints: Sequence[Constraint], known: Mapping[Name, float], periods: int) -> list[Constraint]:
    """For an instance in which some fields are decisions no longer. Their values move into the limits."""
    kept = []
    for constraint in constraints:
        settled = [term for term in constraint.terms if term.name in known]
        if not settled:
            kept.append(constraint)
            continue
        parts = [
            known[term.name] * term.weights(1 if counts_once(term.table, term.field) else periods) for term in settled
        ]
        value = sum(parts, np.zeros(periods)) if constraint.each_period else sum(part.sum() for part in parts)
        low, high = (
            (per_period(limit, np.size(value), missing) - value).reshape(np.shape(value))
            for limit, missing in ((constraint.min, -np.inf), (constraint.max, np.inf))
        )
        if terms := [term for term in constraint.terms if term.name not in known]:
            kept.append(constraint.model_copy(update={"terms": terms, "min": low, "max": high}))
        elif (low > 1e-9).any() or (high < -1e-9).any():
            held = listed(f"{term.field} of {term.id} is {known[term.name]:g}" for term in settled)
            raise InputError(f"constraint {show(constraint.id)} cannot hold while {held}")
    return kept
