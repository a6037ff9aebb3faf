"""What an operating point asks someone to do, in the user's own names, times and tap numbers."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

from instances.arrays import Floats, Indices, per_period
from instances.check.feasibility import match_rows, operation_of
from instances.model.instance import Id, Instance
from instances.model.solution import Solution
from instances.schema.setting import branch_ids
from instances.schema.wording import named
from sbb.output.decisions import steppings
from sbb.output.phrases import amount, counted, device_name
from sbb.output.report.clock import Clock
from sbb.output.report.names import branch_name, figure, figure_range, joined

NEGLIGIBLE_SHARE = 1e-3  # of a device's size; less is a solver's rounding, which nobody is asked to act on
NEGLIGIBLE_MW = 1e-6
MOST_MOVES_NAMED = 8


@dataclass(frozen=True)
class Kind:
    heading: str
    verb: str  # in the page's headline, before a count of
    noun: str
    is_shared: bool = False  # it is decided once, for all scenarios


REINFORCEMENT = Kind("Reinforcement", "build", "branch", is_shared=True)
CONTRACTS = Kind("Contracts", "activate", "contract", is_shared=True)
BLOCKS = Kind("Blocks", "start", "block", is_shared=True)
UNITS = Kind("Units", "start or stop", "unit", is_shared=True)
SWITCHES = Kind("Switches", "operate", "switch", is_shared=True)
CURTAILMENT = Kind("Curtailment", "curtail", "unit")
TAPS = Kind("Tap changers", "move", "tap changer")
SHUNTS = Kind("Shunts", "step", "shunt")
STORAGE = Kind("Storage", "run", "storage unit")
DISPATCH = Kind("Dispatch", "dispatch", "generator")
TRANSFERS = Kind("DC lines", "set", "DC line")
KINDS = (REINFORCEMENT, CONTRACTS, BLOCKS, UNITS, SWITCHES, CURTAILMENT, TAPS, SHUNTS, STORAGE, DISPATCH, TRANSFERS)


@dataclass(frozen=True, eq=False)
class Action:
    kind: Kind
    subject: str
    place: str
    what: str
    when: str
    buses: tuple[Id, ...] = ()
    periods: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    mwh: float | None = None
    any_scenario: str = ""  # what to do, without the figures that differ between scenarios


class _Reader:
    def __init__(self, instance: Instance, solution: Solution, clock: Clock, ignored: Sequence[Id]) -> None:
        self._ignored = ignored
        self._instance = instance
        self._solution = solution
        self._clock = clock
        self._buses = {bus.id: named("bus", device_name(bus)) for bus in instance.buses}

    def _pairs(self, table: str) -> Iterator[tuple[Any, Any]]:
        return zip(self._instance.table(table), match_rows(self._instance, self._solution, table), strict=True)

    def _mwh(self, power: Floats) -> float:
        return float(power.sum()) * self._instance.period_hours

    def _at_bus(self, kind: Kind, device: Any, what: str, when: str, **rest: Any) -> Action:
        return Action(kind, device_name(device), self._buses[device.bus], what, when, (device.bus,), **rest)

    def loads(self) -> Iterator[Action]:
        for load, row in self._pairs("loads"):
            if load.flexibility and row.activated:
                usual = per_period(load.p_mw, self._instance.periods)
                shift, fee = row.p_mw - usual, f"Activate, for a fee of {amount(load.flexibility.fee)}."
                less, more = (_active(sign * shift, np.abs(usual).max()) for sign in (-1, 1))
                mwh = self._mwh(shift.clip(min=0))
                what = fee + f" Shift {figure(mwh)} MWh." * bool(len(less))
                when = self._clock.by_direction(less=less, more=more)
                yield self._at_bus(CONTRACTS, load, what, when, mwh=mwh, any_scenario=fee)
            elif load.block and row.start is not None:
                what = "Start its block" + f", for a fee of {amount(load.block.fee)}" * bool(load.block.fee)
                when = self._clock.spans(range(row.start, row.start + len(load.block.p_mw)))
                yield self._at_bus(BLOCKS, load, f"{what}.", when)

    def commitment(self) -> Iterator[Action]:
        for unit, row in self._pairs("generators"):
            if unit.commitment and any(on != unit.commitment.initially_on for on in row.on):
                changes = np.diff([unit.commitment.initially_on, *map(int, row.on)])
                verbs = ["start" if change > 0 else "stop" for change in changes[changes != 0]]
                what = ", then ".join(verbs) if len(verbs) < 4 else f"start {verbs.count('start')} times"
                when = self._clock.by_direction(on=np.flatnonzero(row.on), off=np.flatnonzero(np.logical_not(row.on)))
                yield self._at_bus(UNITS, unit, f"{what.capitalize()}.", when)

    def generators(self) -> Iterator[Action]:
        """A link to the grid only follows, and so does a unit that is the only one able to move."""
        count, movable = self._instance.periods, []
        for unit, row in self._pairs("generators"):
            most = per_period(unit.pmax_mw, count, np.inf)
            if (lost := unit.curtailed_mw(self._instance.objective, row.p_mw)) is not None:
                if len(periods := _active(np.array(lost), most.max())):
                    mwh = self._mwh(np.array(lost))
                    what = f"Curtail {figure(mwh)} MWh, by up to {figure(max(lost))} MW."
                    if count == 1:
                        what = f"Curtail by {figure(lost[0])} MW, to {figure(row.p_mw[0])} MW."
                    yield self._at_bus(CURTAILMENT, unit, what, self._clock.spans(periods), periods=periods, mwh=mwh)
            elif (per_period(unit.pmin_mw, count, -np.inf) < most).any() and unit.id not in self._ignored:
                movable.append((unit, np.array(row.p_mw)))
        largest = max((np.abs(power).max() for _, power in movable), default=0.0)
        for unit, power in movable if len(movable) > 1 else ():
            if not unit.grid and len(periods := _active(np.abs(power), NEGLIGIBLE_SHARE * largest)):
                what, when = f"Run at {_extent(power[periods])} MW.", self._clock.spans(periods)
                yield self._at_bus(DISPATCH, unit, what, when, periods=periods, mwh=self._mwh(power))

    def storage(self) -> Iterator[Action]:
        for store, row in self._pairs("storage"):
            power = np.array(row.p_mw)
            size = per_period(store.discharge_mw, len(power), np.abs(power).max()).max()
            periods = {"charge": _active(-power, size), "discharge": _active(power, size)}
            energies = {"charge": self._mwh(-power.clip(max=0)), "discharge": self._mwh(power.clip(min=0))}
            if parts := [f"{verb} {figure(energies[verb])} MWh" for verb in periods if len(periods[verb])]:
                what = ", and ".join(parts)
                details = {"periods": np.union1d(*periods.values()), "mwh": max(energies.values())}
                when = self._clock.by_direction(**periods)
                yield self._at_bus(STORAGE, store, f"{what[0].upper()}{what[1:]}.", when, **details)

    def transfers(self) -> Iterator[Action]:
        for line, row in self._pairs("dc_lines"):
            power, ends = np.array(row.p_from_mw), (line.from_bus, line.to_bus)
            if line.pmin_mw != line.pmax_mw and len(periods := _active(np.abs(power), np.abs(power).max())):
                what, when = f"Send {_extent(power)} MW.", self._clock.spans(periods)
                mwh = self._mwh(np.abs(power))
                yield Action(TRANSFERS, device_name(line), self._between(ends), what, when, ends, periods, mwh)

    def positions(self) -> Iterator[Action]:
        ends = dict(zip(branch_ids(self._instance), self._instance.branches, strict=True))
        shunts = self._instance.rows("shunts")
        for own in steppings(self._instance, self._solution):
            steps = np.diff(own.numbers, prepend=np.inf if own.present is None else own.present)
            if not len(periods := np.flatnonzero(steps)):
                continue
            if len(periods) > MOST_MOVES_NAMED:
                what = f"Move {len(periods):,} times, between {own.numbers.min()} and {own.numbers.max()}."
                when = self._clock.spans(periods)
            else:
                path = ", then ".join(map(str, own.numbers[periods]))
                what = f"Set to {path}." if own.present is None else f"Move from {own.present} to {path}."
                when = "\n".join(f"To {own.numbers[t]}: {span}" for t in periods if (span := self._clock.spans(t)))
            if own.noun == "shunt":
                yield self._at_bus(SHUNTS, shunts[own.id], what, when, periods=periods)
            else:
                buses = ends[own.id].from_bus, ends[own.id].to_bus
                what += " Its group moves with it." * self._has_group(own.rules)
                yield Action(TAPS, branch_name(own.id, own.name), self._between(buses), what, when, buses, periods)

    def _has_group(self, changer: Any) -> bool:
        groups = [branch.tap_changer.group for branch in self._instance.branches if branch.tap_changer]
        return changer.group is not None and groups.count(changer.group) > 1

    def switches(self) -> Iterator[Action]:
        ids, when = branch_ids(self._instance), self._clock.spans(range(self._instance.periods))
        for k in operation_of(self._instance, self._solution).switched():
            branch = self._instance.branches[k]
            assert branch.switch
            ends, cost = (branch.from_bus, branch.to_bus), branch.switch.cost
            verb = "Build" if branch.switch.candidate else "Open" if branch.switch.closed else "Close"
            what = verb + f", for {amount(cost)}" * bool(cost)
            kind, span = (REINFORCEMENT, "") if branch.switch.candidate else (SWITCHES, when)
            yield Action(kind, branch_name(ids[k], branch.name), self._between(ends), f"{what}.", span, ends)

    def _between(self, buses: Sequence[Id]) -> str:
        return " to ".join(self._buses[bus] for bus in buses)


def actions_of(instance: Instance, solution: Solution, clock: Clock, ignored: Sequence[Id] = ()) -> list[Action]:
    """By kind, and within a kind the largest first. The `ignored` generators are not dispatched."""
    own = _Reader(instance, solution, clock, ignored)
    parts = (own.loads, own.commitment, own.switches, own.generators, own.positions, own.storage, own.transfers)
    return ranked(action for part in parts for action in part())


def ranked(actions: Iterable[Action]) -> list[Action]:
    return sorted(actions, key=lambda action: (KINDS.index(action.kind), -abs(action.mwh or 0.0)))


def by_kind(actions: Iterable[Action]) -> dict[Kind, list[Action]]:
    return {kind: list(own) for kind, own in groupby(actions, lambda action: action.kind)}


def in_one_line(actions: Sequence[Action]) -> str:
    """Such as "Activate 2 contracts and curtail 3.1 MWh". The dispatch is named only if there is nothing else."""
    groups = by_kind(actions)
    kinds = [kind for kind in groups if kind not in (DISPATCH, TRANSFERS)] or list(groups)
    parts = []
    for kind in kinds:
        size = counted(len(groups[kind]), kind.noun)
        if kind is CURTAILMENT:
            size = f"{figure(sum(action.mwh or 0.0 for action in groups[kind]))} MWh"
        parts.append(f"{kind.verb} {size}")
    text = joined(parts)
    return text[:1].upper() + text[1:]


def _active(power: Floats, size: float) -> Indices:
    return np.flatnonzero(power > max(NEGLIGIBLE_SHARE * size, NEGLIGIBLE_MW))


def _extent(power: Floats) -> str:
    return figure_range(power.min(), power.max())
