"""The instance while the tables change it, and how a planner's words find its buses and devices."""

import difflib
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from instances.model.instance import Assumption, Constraint, Generator, Id, Instance, Limit, Load
from instances.readers.origins import Origins, Technology
from instances.readers.tables.headings import fold, spaced
from instances.readers.tables.table import Record
from instances.schema.setting import with_branch_ids

Kind = Literal["bus", "load", "generator", "storage", "branch", "shunt", "dcline"]

DAYS_A_YEAR = 365
TECHNOLOGIES: dict[str, Technology] = {"wind": "wind", "solar": "solar", "pv": "solar"}
_PREFIXES = {
    "bus": ("bus", "node"),
    "load": ("load",),
    "generator": ("gen", "generator"),
    "storage": ("storage",),
    "branch": ("branch",),
    "shunt": ("shunt",),
    "dcline": ("dcline",),
}


class Target(NamedTuple):
    kind: Kind
    position: int


def is_consumer(load: Load) -> bool:
    """False for pandapower's fixed storage and network equivalents, which an instance lists among its loads."""
    return not re.fullmatch(r"(storage|x?ward) \d+", str(load.id))


class Draft:
    def __init__(self, instance: Instance, origins: Origins, days: float) -> None:
        """The study's costs stand for so many `days`."""
        self._days = days
        self.base_mva = instance.base_mva
        self.nominal_kv = dict(origins.kv)
        self.constraints: list[Constraint] = list(instance.constraints)
        self.periods = instance.periods
        self.period_hours = instance.period_hours
        self.period_labels = instance.period_labels
        self.notes: list[str] = []
        self.prices: dict[str, list[float]] = {}  # of curtailment and losses, by the objective's field
        self.buses, self.loads = list(instance.buses), list(instance.loads)
        self.generators, self.storage = list(instance.generators), list(instance.storage)
        self.branches = with_branch_ids(instance)
        self.shunts = list(instance.shunts)
        self.dc_lines = list(instance.dc_lines)
        self.technology: dict[int, Technology] = {}  # of the units that tables add or declare, by position
        self.stated: dict[Target, set[str]] = defaultdict(set)  # the fields that the units table has set
        self._origins = origins
        self._load_buses = dict(origins.load_buses)
        self.bands: dict[tuple[int, str], list[float]] = {}  # the "min" and "max" that profiles give a load
        self._ids: dict[str, set[Target]] = defaultdict(set)
        self._names: dict[str, set[Target]] = defaultdict(set)
        self._bus_of = {alias: bus.id for bus in self.buses for alias in (bus.id, *bus.merged)}
        self._loads_at: dict[Id, list[int]] = defaultdict(list)
        self._items: dict[Kind, list[Any]] = {
            "bus": self.buses,
            "load": self.loads,
            "generator": self.generators,
            "storage": self.storage,
            "branch": self.branches,
            "shunt": self.shunts,
            "dcline": self.dc_lines,
        }
        self._own = {kind: len(items) for kind, items in self._items.items()}  # how many the network has
        for kind in self._items:
            for target in self.every(kind):
                self._index(target)

    def _index(self, target: Target) -> None:
        item = self[target]
        for alias in (item.id, *getattr(item, "merged", ())):
            for prefix in ("", *_PREFIXES[target.kind]):
                self._ids[prefix + fold(alias)].add(target)
            if (bare := fold(alias).removeprefix(target.kind)) != fold(alias):
                self._names[bare].add(target)
        if item.name:
            self._names[fold(item.name)].add(target)
        if target.kind == "bus":
            self._bus_of.setdefault(item.id, item.id)
        if target.kind == "load" and is_consumer(item):
            self._loads_at[self._bus_of.get(item.bus, item.bus)].append(target.position)

    def __getitem__(self, target: Target) -> Any:
        return self._items[target.kind][target.position]

    def every(self, kind: Kind) -> list[Target]:
        return [Target(kind, position) for position in range(len(self._items[kind]))]

    def is_new(self, target: Target) -> bool:
        return target.position >= self._own[target.kind]

    def spellings(self, target: Target) -> Iterator[str]:
        """What a pattern is matched against: its name, and its ids, such as "18", "bus 18", "gen2" and "gen 2"."""
        item = self[target]
        for alias in (item.id, *getattr(item, "merged", ())):
            yield (text := spaced(str(alias)))
            yield f"{_PREFIXES[target.kind][0]} {text}" if text.isdigit() else re.sub(r"(?<=[a-z])(?=\d+$)", " ", text)
        if item.name:
            yield spaced(item.name)

    def change(self, target: Target, **fields: object) -> None:
        self._items[target.kind][target.position] = self[target].model_copy(update=fields)

    def add(self, kind: Kind, item: object) -> Target:
        self._items[kind].append(item)
        self._index(target := Target(kind, len(self._items[kind]) - 1))
        return target

    def describe(self, target: Target) -> str:
        name = str(self[target].id)
        return name if name.startswith(target.kind) else f"{target.kind} {name}"

    def find(self, name: str, *kinds: Kind) -> Target | None:
        """By id, else by name. Raises ValueError where several fit."""
        for index in (self._ids, self._names):
            found = sorted(target for target in index.get(fold(name), ()) if target.kind in kinds)
            exact = [target for target in found if str(self[target].id) == name]
            if len(found) == 1 or len(exact) == 1:
                self._note_namesake(name, target := (exact or found)[0])
                return target
            if found:
                raise ValueError(f"{name!r} could be {' or '.join(map(self.describe, found[:4]))}; write which")
        return None

    def _note_namesake(self, name: str, target: Target) -> None:
        keys = {fold(name), fold(name).removeprefix(target.kind)}
        for other in sorted(set().union(*(self._names.get(key, ()) for key in keys))):
            if other.kind == target.kind and other != target and fold(self[other].name) in keys:
                reading = f"{name!r} is read as an id, so it means {self.describe(target)}"
                rival = f"{self.describe(other)}, whose name is {self[other].name!r}"
                self.notes.append(Assumption(f"{reading}, and not {rival}."))

    def find_in(self, record: Record, field: str, *kinds: Kind) -> Target | None:
        try:
            text = record.text(field)
            if (found := self.find(text, *kinds)) or not re.fullmatch(r"\d+([.,]0+|(\.\d+)?[eE]\+\d\d)", text):
                return found
            return self.find(f"{float(text.replace(',', '.')):.15g}", *kinds)  # the id 18, saved as 18.0 or 1.8E+01
        except ValueError as error:
            raise record.error(str(error), field) from None

    def require(self, record: Record, field: str, kind: Kind) -> Target:
        if field not in record:
            raise record.error(f"the {kind} is missing; enter it in a column {field!r}")
        if target := self.find_in(record, field, kind):
            return target
        text = record.text(field)
        raise record.error(f"the network has no {kind} {text!r}; {self.choices(text, kind)}", field)

    def choices(self, name: str, *kinds: Kind) -> str:
        known = [self.describe(target) for kind in kinds for target in self.every(kind)]
        close = difflib.get_close_matches(name.casefold(), known[:20_000], 3, cutoff=0.3) or known[:3]
        return f"it has, for example, {', '.join(map(repr, close))}" if close else "it has none"

    def technology_of(self, unit: Target) -> Technology | None:
        return self.technology.get(unit.position, self._origins.technologies.get(self[unit].id))

    def units_of(self, technology: Technology) -> list[Target]:
        return [unit for unit in self.every("generator") if self.technology_of(unit) == technology]

    def rated_mw(self, unit: Target) -> Limit:
        """Its pmax_mw, or more where the network has scaled that down for one moment."""
        pmax: Limit = self[unit].pmax_mw
        scaled = self._origins.scaled.get(self[unit].id)
        return max(pmax, scaled.p_mw) if scaled and isinstance(pmax, float) else pmax

    def kv(self, branch: Target) -> list[float | None]:
        """The nominal voltages of its two ends, where the network states them."""
        return [self.nominal_kv.get(end) for end in (self[branch].from_bus, self[branch].to_bus)]

    def over_study(self, annual: float) -> float:
        """The part of an annual amount that falls on the days of the study."""
        if abs(self._days - DAYS_A_YEAR) <= 1 + 1e-6:  # 52 weeks, or a leap year
            return annual
        share = f"{self._days:.4g}/{DAYS_A_YEAR}"
        text = f"The study stands for {self._days:.4g} day{'s' * (self._days != 1)}, so it bears {share} of each annual"
        self.notes.append(Assumption(f"{text} cost, as if the rest of the year were like it."))
        return annual * self._days / DAYS_A_YEAR

    def consumers(self) -> list[Target]:
        return [Target("load", position) for position, load in enumerate(self.loads) if is_consumer(load)]

    def loads_at(self, bus: Target, name: str = "") -> list[int]:
        """Where closed switches merge several buses, `name` tells which of them is meant."""
        loads, meant = self._loads_at[self[bus].id], self._alias(bus, name)
        return [k for k in loads if meant is None or self._load_buses.get(self.loads[k].id, meant) == meant]

    def _alias(self, bus: Target, name: str) -> Id | None:
        number = re.sub(f"^({'|'.join(_PREFIXES['bus'])})", "", fold(name))
        return next((alias for alias in (self[bus].id, *self[bus].merged) if fold(alias) == number), None)

    def add_load(self, bus: Target, name: str) -> None:
        meant = self[bus].id if (alias := self._alias(bus, name)) is None else alias
        self.add("load", load := Load(id=f"load at bus {meant}", bus=self[bus].id, p_mw=0.0, q_mvar=0.0))
        self._load_buses[load.id] = meant

    def undo_scaling(self, target: Target) -> None:
        """A profile replaces the network's factor for one moment. Limits that the units table has set stay."""
        if (rated := self._origins.scaled.get(self[target].id)) is None:
            return
        powers = {"pmax_mw": rated.p_mw}
        if not rated.curtailable:
            powers |= {"pmin_mw": rated.p_mw, "qmin_mvar": rated.q_mvar, "qmax_mvar": rated.q_mvar}
        for field, power in powers.items():
            limit = getattr(self[target], field)
            is_scaled = isinstance(limit, float) and math.isclose(limit, power * rated.scaling)
            if is_scaled and field not in self.stated[target]:
                self.change(target, **{field: power})

    def bus_of(self, device: Target) -> Id | None:
        """For a DC line, the bus that it sends from."""
        return self._bus_of.get(self[device].from_bus if device.kind == "dcline" else self[device].bus)

    def is_at(self, target: Target, bus: Target) -> bool:
        return bool(self.bus_of(target) == self[bus].id)

    def grid_links(self) -> list[Target]:
        """The network's units that are marked as grid, or else stand at a reference bus, and can supply power."""
        own = self.generators[: self._own["generator"]]
        references = {bus.id for bus in self.buses if bus.reference}
        marked = any(unit.grid for unit in own)
        return [
            Target("generator", position)
            for position, unit in enumerate(own)
            if (unit.grid if marked else unit.bus in references)
            and any(value is None or value > 0 for value in self.series(unit.pmax_mw))
        ]

    def series(self, value: Limit) -> list[Any]:
        return list(value) if isinstance(value, list) else [value] * self.periods

    def add_plant(self, name: str, bus: Target, technology: Technology | None, pmax_mw: Limit) -> Target:
        """A unit that may be curtailed to zero, at unity power factor and no cost."""
        unit = Generator(id=name, bus=self[bus].id, pmin_mw=0.0, pmax_mw=pmax_mw, qmin_mvar=0.0, qmax_mvar=0.0)
        target = self.add("generator", unit)
        if technology:
            self.technology[target.position] = technology
            self.change(target, renewable=True)
        return target
