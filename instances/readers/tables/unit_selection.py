"""Which generators and storage a row of the units table means. A row with a new id adds one."""

import re
from typing import Any

from instances.model.instance import Storage
from instances.readers.origins import Technology
from instances.readers.tables.draft import TECHNOLOGIES, Draft, Kind, Target
from instances.readers.tables.headings import fold
from instances.readers.tables.selection import Reach, Selection, narrowed, nothing_selected, reach_of, type_word
from instances.readers.tables.table import Record

STORAGE = ("storage", "battery")
TYPES = (*TECHNOLOGIES, "generator", *STORAGE, "grid")
_KINDS: tuple[Kind, ...] = ("generator", "storage")


def select_units(draft: Draft, records: list[Record]) -> list[Selection]:
    """Named units are added and typed first, and then patterns give theirs a type, so the rows' order is free."""
    reaches = {record: _reach(draft, record) for record in records}
    rows = {}
    named: set[Target] = set()
    for record in (record for record in records if reaches[record] == Reach.NAMED):
        kind = fold(record.text("type"))
        target = _existing(draft, record, kind) or _add(draft, record, kind)
        if target in named:
            raise record.error(f"{draft.describe(target)} has a row already; merge the rows, or change the id", "id")
        named.add(target)
        rows[record] = Selection(record, [target])
        if kind in TECHNOLOGIES:
            draft.technology[target.position] = TECHNOLOGIES[kind]
    patterns = {record: _many(draft, record, Reach.PATTERN) for record in records if reaches[record] == Reach.PATTERN}
    _give_types(draft, list(patterns.values()))
    rows |= patterns
    return [rows.get(record) or _many(draft, record, reaches[record]) for record in records]


def _reach(draft: Draft, record: Record) -> Reach:
    kind = fold(record.text("type"))
    has_one_bus = "bus" in record and reach_of(draft, record, "bus", "bus") == Reach.NAMED
    if "id" in record:
        # A new unit may well be called "Solar" or "Battery", and the id "grid" has always meant the one connection.
        types = () if kind and has_one_bus else [name for name in TYPES if name != "grid"]
        return reach_of(draft, record, "id", *_KINDS, types=types)
    if not kind or kind == "grid" or has_one_bus:
        return Reach.NAMED
    return Reach.TYPE


def _many(draft: Draft, record: Record, reach: Reach) -> Selection:
    kind = fold(record.text("type"))
    if reach == Reach.TYPE and kind and ("pmax" in record or "capacity" in record):
        raise record.error(
            f"this could add a {kind} unit, or resize every one; to add one, give its bus, and else write all as the id"
        )
    units = _of_type(draft, kind, reach)
    if reach == Reach.TYPE and "id" in record:
        kind = type_word(record.text("id"))
        units = sorted(set(units) & set(_of_type(draft, kind, reach)))
    row = narrowed(draft, record, "id", min(reach, Reach.TYPE) if kind else reach, units)
    if row.targets:
        return row
    if kind in TECHNOLOGIES and not units and reach != Reach.PATTERN:
        raise record.error(
            f"no unit of the network is known as {kind}; to add one, give its bus. To say which units are, "
            f"give this type to a pattern of their ids ({draft.choices('', 'generator')})"
        )
    noun = f"{kind} unit" if kind else "unit, other than a grid connection,"
    raise nothing_selected(draft, record, "id" if "id" in record else "type", noun, *_KINDS)


def _of_type(draft: Draft, kind: str, reach: Reach) -> list[Target]:
    """A limit that is meant for many units would cripple the grid connection, so only its own type selects it."""
    stores = draft.every("storage")
    if kind in STORAGE:
        return stores
    links = [link for link in draft.grid_links() if _is_plant(draft[link])]
    if kind == "grid":
        return links
    units = [unit for unit in draft.every("generator") if unit not in links]
    if kind or reach != Reach.PATTERN:
        units = [unit for unit in units if _is_plant(draft[unit])]
    if kind in TECHNOLOGIES:
        # A pattern may give a unit its type, but it does not turn wind into solar.
        allowed = (TECHNOLOGIES[kind], None) if reach == Reach.PATTERN else (TECHNOLOGIES[kind],)
        return [unit for unit in units if draft.technology_of(unit) in allowed]
    return units if kind else units + stores


def _is_plant(unit: Any) -> bool:
    """False for the controllable loads, storage and network equivalents that are listed among the generators."""
    only_consumes = unit.pmax_mw == 0 and unit.pmin_mw != 0
    return not (only_consumes or unit.baseline_mw is not None or re.fullmatch(r"xward \d+", str(unit.id)))


def _give_types(draft: Draft, patterns: list[Selection]) -> None:
    givers: dict[Target, tuple[Selection, Technology]] = {}
    for row in sorted(patterns, key=lambda row: len(row.targets)):
        if (technology := TECHNOLOGIES.get(fold(row.record.text("type")))) is None:
            continue
        for unit in row.targets:
            first, given = givers.setdefault(unit, (row, technology))
            if given != technology and not first.outranks(row):
                raise row.record.error(f"another row makes {draft.describe(unit)} {given}; change a pattern", "type")
            draft.technology[unit.position] = given


def _existing(draft: Draft, record: Record, kind: str) -> Target | None:
    target = draft.find_in(record, "id", "generator", "storage") if "id" in record else None
    if target is None and "grid" in (kind, fold(record.text("id"))):
        links = draft.grid_links()
        if "bus" in record:
            links = [link for link in links if draft.is_at(link, draft.require(record, "bus", "bus"))]
        if len(links) != 1:
            choices = draft.choices("", "generator")
            raise record.error(f"{len(links)} grid connections fit; give the unit's id ({choices})", "id")
        target = links[0]
    if target is None:
        return None
    moved = "bus" in record and not draft.is_at(target, draft.require(record, "bus", "bus"))
    if moved or (kind and (kind in STORAGE) != (target.kind == "storage")):
        raise record.error(
            f"{draft.describe(target)} exists already, at bus {draft[target].bus}; give a new unit another id", "id"
        )
    return target


def _add(draft: Draft, record: Record, kind: str) -> Target:
    """A unit without a size, which its terms then give it."""
    if not kind:
        name = record.text("id")
        choices = draft.choices(name, *_KINDS)
        raise record.error(f"the network has no unit {name!r} ({choices}); to add one, give its type and bus", "id")
    bus = draft.require(record, "bus", "bus")
    name = record.text("id") or f"{kind} at bus {draft[bus].id}"
    if "id" not in record and draft.find(name, *_KINDS):
        raise record.error(f"there is a {name} already; give each unit an id")
    if kind not in STORAGE:
        return draft.add_plant(name, bus, TECHNOLOGIES.get(kind), None)
    return draft.add(
        "storage", Storage(id=name, bus=draft[bus].id, charge_mw=0, discharge_mw=0, capacity_mwh=0, initial_mwh=0)
    )
