"""The profile tables: loads, available generation and prices, with one row a period."""

import re
from dataclasses import dataclass
from typing import Literal

from instances.errors import InputError
from instances.model.instance import Cost
from instances.readers.tables.draft import TECHNOLOGIES, Draft, Target, is_consumer
from instances.readers.tables.headings import Dimension, Heading
from instances.readers.tables.numerals import is_numeral
from instances.readers.tables.shares import AVAILABLE, CEILING, LOAD, PART
from instances.readers.tables.table import Table
from instances.readers.tables.time_columns import is_time
from instances.schema.wording import listed

Role = Literal["power", "min", "max", "price"]

_ALL_LOADS = re.compile(r"(all|total)?(loads?|demand)|")
_OBJECTIVE_PRICE = re.compile(r"(curtailment|loss)(?:es)?(?:price|cost)?")
_GRID = re.compile(r"|grid|import|energy|market|spot|electricity|dayahead")
_NEW_PLANT = re.compile(rf"({'|'.join(TECHNOLOGIES)})(?:at)?(bus.+)")
_ROLES: dict[str, Role] = {"": "power", "p": "power", "q": "power", "available": "power", "price": "price"}
_ROLES |= {"cost": "price", "min": "min", "pmin": "min", "max": "max", "pmax": "max"}
_FIXES = "fixes the output of {}; to let it be curtailed, give it pmin 0 in the units table"
_STOPS = "falls below the pmin of {}, which is off in those periods"


@dataclass(frozen=True)
class Column:
    table: Table
    index: int
    role: Role
    targets: list[Target]
    rank: int  # a column about one device outranks one about its bus, which outranks one about all of its kind
    dimension: Dimension
    values: list[float]

    @property
    def title(self) -> str:
        return repr(self.table.headings[self.index].text)

    def error(self, text: str, period: int | None = None) -> InputError:
        return self.table.error(text, None if period is None else self.table.rows[period], self.index)

    def note(self, text: str) -> None:
        self.table.note(f"column {self.title} {text}")

    def assume(self, text: str) -> None:
        self.table.assume(f"column {self.title} {text}")


def is_profile(heading: Heading) -> bool:
    """Whether this looks like a heading of a profile table, before the network is consulted."""
    named = re.fullmatch(r"(load|bus|wind|solar|pv)\d*|[a-z]*price", heading.key)
    return is_time(heading) or bool(named) or bool(heading.unit and re.match(r"\D", heading.subject))


def apply_profiles(draft: Draft, tables: list[Table]) -> None:
    """The tables have `draft.periods` rows each, and their time columns are gone."""
    columns: list[Column] = []
    prices = draft.prices
    for table in tables:
        for index in table.columns:
            heading = table.headings[index]
            if not heading.text:
                raise table.unnamed(index)
            if not (found := _OBJECTIVE_PRICE.fullmatch(heading.subject)):
                if column := _read_column(draft, table, index):
                    columns.append(column)
            elif (name := f"{found[1]}_price") in prices:
                raise table.error("another column gives this price already; keep one", column=index)
            else:
                prices[name] = [table.quantity(row, index, ("price",), implied=True).value for row in table.rows]
    if not columns and not prices:
        raise tables[0].error("no column holds a profile; add one such as 'load [%]'")
    chosen = _most_specific(draft, columns)
    _set_loads(draft, chosen, tables[0])
    _set_generators(draft, chosen, tables[0])


def _read_column(draft: Draft, table: Table, index: int) -> Column | None:
    """None for a column that names nothing and holds no figures."""
    heading = table.headings[index]
    priced = heading.unit is not None and heading.unit.dimension in ("price", "money")
    for ending, role in _ROLES.items():
        if not heading.subject.endswith(ending):
            continue
        role = "price" if priced else role
        try:
            targets, rank = _targets(draft, table, heading, heading.subject.removesuffix(ending), role)
        except ValueError as error:
            raise table.error(str(error), column=index) from None
        if targets:
            break
    else:
        if _skip_label(table, index):
            return None
        raise table.error(
            f"this names nothing in the network; {draft.choices(heading.subject, 'load', 'generator', 'bus')}. "
            "Headings look like 'time', 'load [%]', 'bus 18 [kW]', 'wind at bus 18 [MW]' or 'price'; "
            "start one with # to skip its column",
            column=index,
        )
    is_load = targets[0].kind == "load"
    if role == "price" and is_load:
        raise table.error("a load has no price here; give its fee and its price in the flexibility table", column=index)
    dimensions: tuple[Dimension, ...] = ("price",) if role == "price" else ("MW", "share")
    if is_load and role == "power":
        dimensions = ("Mvar",) if ending == "q" else (*dimensions, "Mvar")
    first = table.quantity(table.rows[0], index, dimensions, implied=role == "price").dimension
    values = [table.quantity(row, index, (first,), implied=role == "price").value for row in table.rows]
    column = Column(table, index, "power" if role == "max" and not is_load else role, targets, rank, first, values)
    if first == "share":
        table.check_profile(index, {"power": LOAD if is_load else AVAILABLE, "min": PART, "max": CEILING}[column.role])
    return column


def _skip_label(table: Table, index: int) -> bool:
    """Exports, such as ENTSO-E's prices, have columns that are empty or repeat one label, such as the area."""
    texts = set(table.texts(index)) - {""}
    if len(texts) > 1 or any(map(is_numeral, texts)):
        return False
    content = f"only repeats {min(texts)!r}" if texts else "is empty"
    table.note(f"column {table.headings[index].text!r} {content} and was not read")
    return True


def _targets(draft: Draft, table: Table, heading: Heading, subject: str, role: Role) -> tuple[list[Target], int]:
    """What a heading is about, and how specific it is. A bus without a load, or a plant, is added on the way."""
    if subject in TECHNOLOGIES:
        alike = draft.units_of(TECHNOLOGIES[subject])
        named = draft.find(subject, "generator")
        if alike and (named is None or named in alike):
            _note_typed_units(draft, table, heading, alike)
            return alike, 0
        if named is None:
            raise ValueError(
                f"there is no {subject} unit; add one in the units table, write '{subject} at bus N [MW]', "
                "or give a pandapower sgen the type 'PV' or 'WP'"
            )
    if subject and (device := draft.find(subject, "load", "generator")):
        bus = draft.find(subject, "bus")
        if bus and subject.isdigit() and not (device.kind == "load" and draft.loads_at(bus) == [device.position]):
            raise ValueError(f"this could be {draft.describe(device)} or {draft.describe(bus)}; write which")
        return [device], 2
    if _GRID.fullmatch(subject) and (role == "price" or subject in ("grid", "import")):
        if len(links := draft.grid_links()) != 1:
            raise ValueError(
                f"the network has {len(links)} grid connections; name the unit, as in 'NAME price' "
                f"({draft.choices('', 'generator')})"
            )
        return links, 1
    if _ALL_LOADS.fullmatch(subject) and role == "power":
        return draft.consumers(), 0
    in_mw = role == "power" and heading.unit is not None and heading.unit.dimension in ("MW", "Mvar")
    if (plant := _NEW_PLANT.fullmatch(subject)) and (bus := draft.find(plant[2], "bus")):
        if not in_mw:
            raise ValueError("a unit that the profiles add needs its available power first, in MW or kW")
        name = f"{plant[1]} at bus {draft[bus].id}"
        if known := draft.find(name, "generator"):
            return [known], 2
        table.note(f"column {heading.text!r} adds a unit {name!r}, with no cost and no reactive power")
        return [draft.add_plant(name, bus, TECHNOLOGIES[plant[1]], None)], 2
    place = re.sub(r"^load(at)?(?=bus)|load$", "", subject)
    if bus := draft.find(place, "bus"):
        if in_mw and not draft.loads_at(bus, place):
            draft.add_load(bus, place)
            table.note(f"column {heading.text!r} adds a load at {draft.describe(bus)}")
        if not (loads := draft.loads_at(bus, place) or draft.loads_at(bus)):
            raise ValueError(f"{draft.describe(bus)} has no load; to add one, give it in MW or kW")
        return [Target("load", position) for position in loads], 1
    return [], 0


def _note_typed_units(draft: Draft, table: Table, heading: Heading, units: list[Target]) -> None:
    if own := [draft[unit].id for unit in units if unit.position not in draft.technology]:
        table.note(f"column {heading.text!r} applies, by their type in the network, to {listed(own)}")


Chosen = dict[tuple[Target, str], Column]  # by device, and by role or "reactive"


def _most_specific(draft: Draft, columns: list[Column]) -> Chosen:
    chosen: Chosen = {}
    for column in sorted(columns, key=lambda column: -column.rank):
        role = "reactive" if column.dimension == "Mvar" else column.role
        rivals = {target: chosen.setdefault((target, role), column) for target in column.targets}
        taken = [target for target, rival in rivals.items() if rival is not column]
        for target in taken:
            if rivals[target].rank == column.rank:
                raise column.error(f"column {rivals[target].title} already gives this for {draft.describe(target)}")
        if len(taken) == len(rivals):
            column.note("has no effect, since more specific columns cover all that it names")
        elif taken and column.dimension in ("MW", "Mvar"):
            raise column.error(
                f"it is ambiguous whether this total includes {draft.describe(taken[0])}, which has its own column "
                f"{rivals[taken[0]].title}; give this column in % or pu instead"
            )
    return chosen


def _shares(draft: Draft, column: Column, field: str) -> dict[Target, list[float]]:
    """Each target's part of the column: a share of its value in the network, or its part of a total."""
    if len(column.targets) == 1 and column.dimension != "share":
        return {column.targets[0]: column.values}
    bases = {target: draft.series(getattr(draft[target], field)) for target in column.targets}
    for target, base in bases.items():
        if None in base:
            raise column.error(f"{draft.describe(target)} has no rated power to take a share of; give it MW of its own")
    if column.dimension == "share" and any(column.values):
        _require_power(draft, column, bases)
    factors = column.values
    if column.dimension != "share":
        totals = [sum(period) for period in zip(*bases.values(), strict=True)]
        if min(map(abs, totals)) < 1e-12:
            raise column.error(
                "what it names sums to 0 in the network, so a total cannot be shared; give each a column"
            )
        factors = [value / total for value, total in zip(column.values, totals, strict=True)]
        column.note(f"is a total, shared among {len(bases)} devices in proportion to their size in the network")
    return {target: [a * b for a, b in zip(base, factors, strict=True)] for target, base in bases.items()}


def _require_power(draft: Draft, column: Column, bases: dict[Target, list[float]]) -> None:
    """Any share of nothing is nothing. Among several devices, some may well be placeholders without power."""
    idle = [draft.describe(target) for target, base in bases.items() if not any(base)]
    if len(idle) == len(bases) and (column.targets[0].kind == "generator" or not _has_reactive_power(draft, column)):
        raise column.error(
            f"the network gives {listed(idle)} no power to take a share of; "
            "give the profile in MW, or a unit's pmax in the units table"
        )
    if idle and column.targets[0].kind == "generator":
        column.assume(f"leaves {listed(idle)} at 0 MW, for want of a rated power")


def _has_reactive_power(draft: Draft, column: Column) -> bool:
    return any(any(draft.series(draft[target].q_mvar)) for target in column.targets)


def _parts(draft: Draft, chosen: Chosen, kind: str, role: str, field: str) -> dict[Target, list[float]]:
    shares: dict[int, dict[Target, list[float]]] = {}
    parts = {}
    for (target, chosen_role), column in chosen.items():
        if (target.kind, chosen_role) == (kind, role):
            if id(column) not in shares:
                shares[id(column)] = _shares(draft, column, field)
            parts[target] = shares[id(column)][target]
    return parts


def _same_power_factor(q: list[float], p: list[float], new_p: list[float]) -> list[float]:
    return [q0 * p1 / p0 if p0 else q0 for q0, p0, p1 in zip(q, p, new_p, strict=True)]


def _set_loads(draft: Draft, chosen: Chosen, table: Table) -> None:
    active, reactive = (
        _parts(draft, chosen, "load", "power", "p_mw"),
        _parts(draft, chosen, "load", "reactive", "q_mvar"),
    )
    for target, p_mw in active.items():
        column, load = chosen[target, "power"], draft[target]
        if column.dimension == "share":
            q_mvar = [q * factor for q, factor in zip(draft.series(load.q_mvar), column.values, strict=True)]
        else:
            q_mvar = _same_power_factor(draft.series(load.q_mvar), draft.series(load.p_mw), p_mw)
        draft.change(target, p_mw=p_mw, q_mvar=q_mvar)
        if load.flexibility:
            column.assume(f"moves {draft.describe(target)}, but not the band that the network file gives it")
    for target, q_mvar in reactive.items():
        draft.change(target, q_mvar=q_mvar)
    for side in ("min", "max"):
        for target, edge in _parts(draft, chosen, "load", side, "p_mw").items():
            draft.bands[target.position, side] = edge
    if following := len(active.keys() - reactive.keys()):
        table.note(f"the reactive power of {following} loads follows their profile, at the network's power factor")
    consumers = draft.consumers()
    if constant := len(set(consumers) - active.keys()):
        table.note(f"{constant} of {len(consumers)} loads have no profile and keep their power from the network")
    profiled = {draft[target].id for target in active}
    if others := [load.id for load in draft.loads if not is_consumer(load) and load.id not in profiled]:
        table.note(f"storage and wards follow only a column of their own, so these keep their power: {listed(others)}")


def _set_generators(draft: Draft, chosen: Chosen, table: Table) -> None:
    for target, role in chosen:
        if (target.kind, role) == ("generator", "power"):
            draft.undo_scaling(target)
    available = _parts(draft, chosen, "generator", "power", "pmax_mw")
    least = _parts(draft, chosen, "generator", "min", "pmax_mw")
    remarks: dict[tuple[int, str], tuple[Column, list[str]]] = {}  # a column may cover hundreds of units
    for target, pmax in available.items():
        column = chosen[target, "power"]
        for remark in _set_available(draft, target, column, pmax):
            remarks.setdefault((id(column), remark), (column, []))[1].append(draft.describe(target))
    for (_, remark), (column, names) in remarks.items():
        (column.note if remark in (_FIXES, _STOPS) else column.assume)(remark.format(listed(names)))
    for target, pmin in least.items():
        for period, (low, high) in enumerate(zip(pmin, draft.series(draft[target].pmax_mw), strict=True)):
            if high is not None and low > high and not draft[target].commitment:
                raise chosen[target, "min"].error(f"{low:g} MW exceeds the {high:g} MW available; lower it", period)
        draft.change(target, pmin_mw=pmin)
    for (target, role), column in chosen.items():
        if role == "price":
            column.note(f"is the cost of {draft.describe(target)}" + ", in place of its own" * bool(draft[target].cost))
            draft.change(target, cost=Cost(linear=column.values))
    typed = [Target("generator", position) for position in draft.technology]
    steady = [
        draft.describe(unit) for unit in typed if unit not in available and not isinstance(draft[unit].pmax_mw, list)
    ]
    if len(steady) == 1:
        table.assume(f"{steady[0]} has no profile, so its rated power is available throughout")
    elif steady:
        table.assume(f"{listed(steady)} have no profile, so their power in the network is available throughout")


def _set_available(draft: Draft, target: Target, column: Column, pmax: list[float]) -> list[str]:
    """Returns what is to be noted, with {} for the unit."""
    unit, name = draft[target], draft.describe(target)
    pmin, rated = draft.series(unit.pmin_mw), draft.series(unit.pmax_mw)
    # A unit that is either off or at one power has that power as its minimum, and not as a schedule.
    has_minimum = unit.commitment and isinstance(unit.pmin_mw, float) and unit.pmin_mw > 0
    fixed = pmin == rated and None not in rated and target.position not in draft.technology and not has_minimum
    for period, (value, limit) in enumerate(zip(pmax, rated, strict=True)):
        if value < 0 and not fixed and pmin[period] is not None and pmin[period] >= 0:
            raise column.error(f"the available power is negative ({value:g} MW); enter 0 or more", period)
        if target.position in draft.technology and limit is not None and value > limit * (1 + 1e-9):
            raise column.error(
                f"{value:g} MW exceeds the rated {limit:g} MW of {name}; check the unit in the heading, "
                "or raise pmax in the units table",
                period,
            )
    if fixed:
        draft.change(target, pmin_mw=pmax, pmax_mw=pmax)
        if unit.qmin_mvar == unit.qmax_mvar and None not in draft.series(unit.qmax_mvar):
            q_mvar = _same_power_factor(draft.series(unit.qmax_mvar), rated, pmax)
            draft.change(target, qmin_mvar=q_mvar, qmax_mvar=q_mvar)
        return [_FIXES]
    remarks = []
    if any(limit is not None and value > limit * (1 + 1e-9) for value, limit in zip(pmax, rated, strict=True)):
        remarks.append("exceeds the pmax that the network gives {}, and replaces it")
    lowered = [low if low is None else min(low, high) for low, high in zip(pmin, pmax, strict=True)]
    if lowered != pmin and unit.commitment:
        # Only rounding, as of a percentage, is forgiven.
        pairs = list(zip(pmin, lowered, strict=True))
        lowered = [new if old is None or old - new <= 1e-9 * abs(old) else old for old, new in pairs]
        if lowered != [new for _, new in pairs]:
            remarks.append(_STOPS)
    elif lowered != pmin:
        remarks.append("falls below the pmin of {}, which is lowered to match in those periods")
    draft.change(target, pmax_mw=pmax, pmin_mw=unit.pmin_mw if lowered == pmin else lowered)
    return remarks
