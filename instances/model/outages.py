"""Outages, and what is left of an instance when some branches and generators are out."""

from collections.abc import Collection, Iterator
from functools import cache
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, Field

from instances.arrays import per_period
from instances.deadline import end_if_abandoned
from instances.devices.catalog import KINDS
from instances.devices.constraint import Constraint, with_known
from instances.errors import InputError
from instances.schema.assumptions import Unserved
from instances.schema.fields import Key, show
from instances.schema.islands import islands
from instances.schema.record import Id, Stated
from instances.schema.requirements import inside
from instances.schema.setting import RATINGS, Branch, Setting, with_branch_ids
from instances.schema.wording import suggestion

Whole = TypeVar("Whole", bound=Any)  # an `Instance`, whose module imports this one


class Outage(Stated):
    """What is lost together. One that the dispatch must survive needs an id; that of a scenario does not."""

    id: Key | None = None
    branches: list[Key] = Field(default_factory=list)
    generators: list[Key] = Field(default_factory=list)

    @property
    def key(self) -> Id:
        """The id of one that the dispatch must survive. `check_outages` has seen to it that there is one."""
        assert self.id is not None
        return self.id


def check_outage(instance: Any, outage: Outage) -> None:
    if not outage.branches and not outage.generators:
        raise InputError("names nothing; list the ids of some branches or generators")
    for table, noun in (("branches", "branch"), ("generators", "generator")):
        require_known(getattr(outage, table), [row.id for row in getattr(instance, table)], noun)


def check_outages(instance: Any) -> None:
    """Those that the dispatch must survive."""
    seen: set[str] = set()
    ids = {table: {row.id for row in instance.table(table)} for table in ("branches", "generators")}
    unnamed = {number for number, branch in enumerate(instance.branches, 1) if branch.id is None}
    for number, outage in enumerate(instance.outages, 1):
        end_if_abandoned()
        if outage.id is None:
            raise InputError(f"outages: row {number} has no id; give each outage its own id")
        if str(outage.id) in seen:
            raise InputError(f"outages: duplicate id {show(outage.id)}; give each outage its own id")
        seen.add(str(outage.id))
        with inside(f"outage {show(outage.id)}"):
            named = [len(ids[table].intersection(getattr(outage, table))) for table in ids]
            if not any(named) or named != [len(outage.branches), len(outage.generators)]:
                check_outage(instance, outage)  # it finds the words, but would be slow for each of thousands
            if twice := unnamed.intersection(outage.branches):
                raise InputError(
                    f"the branch in row {min(twice)} has no id, so it goes by that number too; give every branch an id"
                )
            if lines := stranded_dc_lines(instance, outage):
                raise InputError(
                    f"cuts off an end of DC line {show(lines[0])}, whose power must stay as it is after an outage; "
                    "leave this outage out, or state it as that of a scenario"
                )


def stranded_dc_lines(instance: Any, outage: Outage) -> list[Id]:
    """Those with an end that the outage cuts off, in any scenario."""
    if not instance.dc_lines:
        return []
    lines: list[Id] = []
    for earlier in {tuple(own.outage.branches) if own.outage else () for own in instance.scenarios} or {()}:
        gone = cut_off_buses(instance, earlier)
        lost = cut_off_buses(instance, [*earlier, *outage.branches])
        ends = {line.id: (line.from_bus, line.to_bus) for line in instance.dc_lines}
        lines += [key for key in ends if gone.isdisjoint(ends[key]) and not lost.isdisjoint(ends[key])]
    return lines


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
    pairs = zip(with_branch_ids(instance), instance.branches, strict=True)
    branches = [named for named, own in pairs if own.id not in outage.branches]
    lost = cut_off_buses(instance, outage.branches)
    tables = {
        table: [row for row in instance.table(table) if lost.isdisjoint(kind.buses(row))]
        for table, kind in KINDS.items()
    }
    tables["generators"] = [unit for unit in tables["generators"] if unit.id not in outage.generators]
    changes: dict[str, Any] = {name: tables.pop(name) for name in KINDS if name in type(instance).model_fields}
    changes["undeclared_tables"] = {name: rows for name, rows in tables.items() if rows}
    changes["buses"] = [bus for bus in instance.buses if bus.id not in lost]
    changes["branches"] = [branch for branch in branches if branch.from_bus not in lost]
    changes["unserved"] = [*instance.unserved, *load_at(instance, lost, cause)]
    left: Any = BaseModel.model_copy(instance, update=changes)  # the parts are checked already
    return BaseModel.model_copy(left, update={"constraints": list(_constraints_on(left))})


def still_possible(left: Any) -> Iterator[Outage]:
    """Its outages without what a scenario has taken already. Those that then take nothing are left out."""
    present = {table: left.rows(table) for table in ("branches", "generators")}
    for outage in left.outages:
        lost = {table: [key for key in getattr(outage, table) if key in present[table]] for table in present}
        if any(lost.values()):
            yield outage.model_copy(update=lost)


def in_outage(instance: Whole, outage: Outage) -> Whole:
    """Of an instance without scenarios: what is left, with emergency ratings, and with no rule that links periods."""
    bare = BaseModel.model_copy(instance, update={"outages": [], "constraints": []})
    left: Any = without(bare, outage, f"outage {outage.id} cuts it off")
    return BaseModel.model_copy(left, update={"branches": list(map(_in_emergency, left.branches))})


def _in_emergency(branch: Branch) -> Branch:
    if branch.emergency_factor == 1:
        return branch
    ratings = {name: rate * branch.emergency_factor for name in RATINGS if (rate := getattr(branch, name))}
    return BaseModel.model_copy(branch, update=ratings)


def cut_off_buses(instance: Setting, out: Collection[Id]) -> set[Id]:
    """Those that lose their last way to a reference bus with these branches. Every switch counts as closed."""
    if not out:
        return set()
    left = [branch for branch in instance.branches if branch.id not in out]
    return _fed_buses(instance, instance.branches) - _fed_buses(instance, left)


def load_at(instance: Any, buses: set[Id], cause: str) -> list[Unserved]:
    """At its peak; an empty list if there is none."""
    if not (loads := [load for load in instance.loads if load.bus in buses]):
        return []
    peak = float(np.max(sum(per_period(load.p_mw, instance.periods) for load in loads)))
    return [Unserved(buses=list(dict.fromkeys(load.bus for load in loads)), p_mw=peak, cause=cause)]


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
