"""What is left of an instance when some branches and generators are out."""

from collections.abc import Iterator
from functools import cache
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, Field

from instances.arrays import per_period
from instances.devices.catalog import KINDS
from instances.devices.constraint import Constraint, with_known
from instances.errors import InputError
from instances.schema.assumptions import Unserved
from instances.schema.fields import Key, show
from instances.schema.islands import islands
from instances.schema.record import Id, Stated
from instances.schema.setting import Branch, Setting, branch_ids
from instances.schema.wording import suggestion

Whole = TypeVar("Whole", bound=Any)  # an `Instance`, whose module imports this one


class Outage(Stated):
    branches: list[Key] = Field(default_factory=list)
    generators: list[Key] = Field(default_factory=list)


def check_outage(instance: Any, outage: Outage) -> None:
    if not outage.branches and not outage.generators:
        raise InputError("names nothing; list the ids of some branches or generators")
    for table, noun in (("branches", "branch"), ("generators", "generator")):
        require_known(getattr(outage, table), [row.id for row in getattr(instance, table)], noun)


def require_known(named: list[Id], ids: list[Id | None], noun: str) -> None:
    """Each of `named` is among the ids, and is named once."""
    known, seen = set(ids), set()
    for key in named:
        if key in seen:
            raise InputError(f"{noun} {show(key)} is listed twice; list it once")
        seen.add(key)
        if key not in known:
            by_text = {str(own): own for own in ids if own is not None}
            remedy = f"give the {noun} that id" if None in known else "correct the id"
            if nearest := suggestion(str(key), by_text):
                remedy = f"did you mean {show(by_text[nearest])}?"
            raise InputError(f"unknown {noun} {show(key)}; {remedy}")


def without(instance: Whole, outage: Outage, cause: str) -> Whole:
    """Also without all that the outage cuts off from every reference bus. That load is added to `unserved`."""
    pairs = zip(branch_ids(instance), instance.branches, strict=True)
    # A branch without an id goes by its position, which must not shift.
    branches = [
        own.model_copy(update={"id": key}) if own.id is None else own
        for key, own in pairs
        if own.id not in outage.branches
    ]
    lost = _fed_buses(instance, instance.branches) - _fed_buses(instance, branches)
    tables = {
        table: [row for row in instance.table(table) if lost.isdisjoint(kind.buses(row))]
        for table, kind in KINDS.items()
    }
    tables["generators"] = [unit for unit in tables["generators"] if unit.id not in outage.generators]
    changes: dict[str, Any] = {name: tables.pop(name) for name in KINDS if name in type(instance).model_fields}
    changes["undeclared_tables"] = {name: rows for name, rows in tables.items() if rows}
    changes["buses"] = [bus for bus in instance.buses if bus.id not in lost]
    changes["branches"] = [branch for branch in branches if branch.from_bus not in lost]
    if loads := [load for load in instance.loads if load.bus in lost]:
        peak = float(np.max(sum(per_period(load.p_mw, instance.periods) for load in loads)))
        unserved = Unserved(buses=list(dict.fromkeys(load.bus for load in loads)), p_mw=peak, cause=cause)
        changes["unserved"] = [*instance.unserved, unserved]
    left: Any = BaseModel.model_copy(instance, update=changes)  # the parts are checked already
    return BaseModel.model_copy(left, update={"constraints": list(_constraints_on(left))})


def _constraints_on(left: Any) -> Iterator[Constraint]:
    """A term of something that is gone counts as 0."""
    present = cache(left.rows)
    for constraint in left.constraints:
        if terms := [term for term in constraint.terms if term.id in present(term.table)]:
            yield constraint if terms == constraint.terms else constraint.model_copy(update={"terms": terms})
        else:  # nothing remains of it, unless 0 breaks it, which is an error
            yield from with_known([constraint], {term.name: 0.0 for term in constraint.terms}, left.periods)


def _fed_buses(instance: Setting, branches: list[Branch]) -> set[Id]:
    fed = (island for island in islands(instance.buses, branches) if any(bus.reference for bus in island))
    return {bus.id for island in fed for bus in island}
