"""The edits that could relieve an instance, each with its slacks in the elastic problem."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heuristics.relief import Block, SlackGroup, Term
from instances.arrays import Indices, per_period
from instances.formulated.tags import Owner, StatedLimit
from instances.formulation import Formulation, OutagePart, ScenarioPart
from instances.model.instance import Id, Limit
from instances.model.scenarios import TABLES
from instances.physics.network import bus_positions
from instances.schema.setting import branch_ids
from sbb.analysis.fields import one_per_unit, tables, unit_of
from sbb.analysis.records import Element

VOLTAGE_REACH = 0.5  # per unit; a wider band is no advice
SET_POINT_REACH = 0.2
LIKELY_CULPRITS = ("final energy", "ramp", "corrective", "output")  # see `StatedLimit.relief`


@dataclass(frozen=True)
class Lever:
    element: Element
    id: Id
    field: str
    before: float  # in the field's unit
    direction: int  # +1 raises the field, −1 lowers it
    states: list[int]  # of each slack
    group: SlackGroup
    per_unit: float | None = None  # as in `StatedLimit`

    def scale(self, formulation: Formulation) -> float:
        """What one unit of slack is in the field's unit."""
        return self.per_unit or one_per_unit(formulation, self.field)


def levers_of(formulation: Formulation, offer: Callable[["Levers"], Iterable[Lever]]) -> list[Lever]:
    """In all scenarios, before and after each outage. What cannot differ between them has one lever for all."""
    alike: defaultdict[object, list[Lever]] = defaultdict(list)
    for part, outage in [(own, after) for own in formulation.scenarios for after in (None, *own.outages)]:
        seen: Counter[object] = Counter()
        for lever in offer(Levers(formulation, part, outage)):
            scope = part.id if tables().get(lever.element) in TABLES else None
            key = scope, lever.element, lever.id, lever.field, lever.direction
            seen[key] += 1  # a series has a lever for each period
            alike[key, seen[key]].append(lever)
    return [_joined(own, formulation) for own in alike.values()]


def _joined(levers: list[Lever], formulation: Formulation) -> Lever:
    """A constraint that loses terms to an outage has rows on another scale."""
    first = levers[0]
    ratios = [first.scale(formulation) / lever.scale(formulation) for lever in levers]
    slacks = [
        [(block, index, move * ratio) for block, index, move in slack]
        for lever, ratio in zip(levers, ratios, strict=True)
        for slack in lever.group.slacks
    ]
    states = [state for lever in levers for state in lever.states]
    return replace(first, states=states, group=replace(first.group, slacks=slacks))


def device_reliefs(formulation: Formulation) -> list[str]:
    """Those that the devices' limits name, the likelier culprits first."""
    devices = (device for part in formulation.parts for device in part.devices())
    named = [limit.relief for device in devices for limit in device.limits() if limit.relief]
    return list(dict.fromkeys([*LIKELY_CULPRITS, *named]))


class Levers:
    """Of one scenario, or of its states after one outage.

    A change is weighed by its share: of 1 p.u. for voltages, of the rating for branches, of the load for powers.
    """

    def __init__(self, formulation: Formulation, scenario: ScenarioPart, outage: OutagePart | None = None) -> None:
        part = outage or scenario
        self.formulation, self.instance, self._part = formulation, part.instance, part
        self._scenario, self._outage = scenario, outage
        states = formulation.problem.states
        self.network = states[part.states.start].network
        self.periods = list(range(self.instance.periods))
        self._buses, self._branches = (states.starts[kind][part.states] for kind in ("buses", "branches"))  # the firsts

    def _states(self, periods: Iterable[int]) -> list[int]:
        return [self._part.states[period] for period in periods]

    @cached_property
    def _power_weight(self) -> float:
        load = sum(np.abs(per_period(load.p_mw, len(self.periods))) for load in self.formulation.instance.loads)
        return 1 / float(np.clip(np.max(load) / self.formulation.base, 1e-3, 10.0))

    def _limit(
        self,
        owner: tuple[Element, Id],
        field: str,
        stated: Limit,
        direction: int,
        constraints: tuple[Block, Indices],
        weight: float,
        reach: Callable[[float], float] = lambda _: math.inf,
    ) -> Iterator[Lever]:
        """`constraints` has a row for each period."""
        block, index = constraints
        for periods, value in _parts(stated, self.periods):
            if (most := reach(value / one_per_unit(self.formulation, field))) > 0:
                slacks = [[(block, int(k), float(direction)) for k in np.ravel(index[t])] for t in periods]
                yield Lever(*owner, field, value, direction, self._states(periods), SlackGroup(slacks, most, weight))

    def _voltages(self, at_references: bool, reach: float) -> Iterator[Lever]:
        references = set(self.network.references.tolist())
        for k, bus in enumerate(self.instance.buses):
            if (k in references) == at_references:
                owner: tuple[Element, Id] = "bus", bus.id
                limits: tuple[Block, Indices] = "vm", self._buses + k
                yield from self._limit(owner, "vmin", bus.vmin, -1, limits, 1.0, lambda vmin: min(reach, vmin / 2))
                yield from self._limit(owner, "vmax", bus.vmax, 1, limits, 1.0, lambda _: reach)

    def source_voltages(self) -> Iterator[Lever]:
        return self._voltages(True, SET_POINT_REACH)

    def network_limits(self) -> Iterator[Lever]:
        yield from self._voltages(False, VOLTAGE_REACH)
        count, base = len(self.formulation.problem.grid.fr), self.formulation.base
        for k, (name, branch) in enumerate(zip(branch_ids(self.instance), self.instance.branches, strict=True)):
            owner: tuple[Element, Id] = "branch", name
            copies = self._branches + k
            ends = np.column_stack([copies, copies + count])
            ratings: list[tuple[str, Block, Indices]] = [
                ("rate_mva", "rating", ends),
                ("current_rate_mva", "current", ends if branch.current_rate_to_mva is None else ends[:, 0]),
                ("current_rate_to_mva", "current", ends[:, 1]),
            ]
            rated = [(*own, rate) for own in ratings if (rate := getattr(branch, own[0])) not in (None, np.inf)]
            if self._outage and rated:
                yield self._emergency_factor(name, branch.emergency_factor, [own[1:] for own in rated])
            for field, block, index, rate in [] if self._outage else rated:
                yield from self._limit(owner, field, rate, 1, (block, index), base / rate)
            yield from self._limit(
                owner, "angmin_deg", branch.angmin_deg, -1, ("angle", copies), 1.0, lambda a: np.pi + a
            )
            yield from self._limit(
                owner, "angmax_deg", branch.angmax_deg, 1, ("angle", copies), 1.0, lambda a: np.pi - a
            )

    def _emergency_factor(self, name: Id, factor: float, ratings: list[tuple[Block, Indices, float]]) -> Lever:
        """Each rating comes with its constraints by period, and with its value after an outage."""
        moves = [(block, index, rate / factor / self.formulation.base) for block, index, rate in ratings]
        slacks = [[(block, int(k), by) for block, index, by in moves for k in np.ravel(index[t])] for t in self.periods]
        group = SlackGroup(slacks, math.inf, 1.0)
        return Lever("branch", name, "emergency_factor", factor, 1, self._states(self.periods), group)

    def device_limits(self, relief: str) -> Iterator[Lever]:
        for device in self._part.devices():
            for limit in device.limits():
                if limit.relief == relief:
                    yield from self._device_limit(device.owner, limit)

    def constraints(self) -> Iterator[Lever]:
        for rows in [] if self._outage else self._scenario.constraints:
            for limit in rows.limits():
                yield from self._device_limit(rows.owner, limit)

    def _device_limit(self, owner: Owner, limit: StatedLimit) -> Iterator[Lever]:
        direction = -1 if limit.side == "lower" else 1
        moves = (1.0, -1.0) if limit.side == "both" else (float(direction),)
        weight = self._power_weight / (self.instance.period_hours if unit_of(limit.field) == "MWh" else 1.0)
        members: defaultdict[int, list[tuple[Block, int]]] = defaultdict(list)  # by period
        # A power that stays after an outage has the same limits there. A generator's have levers of their own.
        held = (pair for outage in self._scenario.outages for pair in outage.copies if owner.element != "generator")
        copies = [copy for copy, originals in held if any(originals is tag.index for tag in limit.tags)]
        for tag in (*limit.tags, *copies):
            for period, index in zip(tag.charged_periods(len(self.periods)).tolist(), tag.index.tolist(), strict=True):
                members[period].append((tag.block, index))
        for periods, value in _parts(limit.value, list(members)):
            if periods and (most := limit.reach(value / one_per_unit(self.formulation, limit.field))) > 0:
                slacks = [[(*member, move * limit.weight) for member in members[t]] for t in periods for move in moves]
                group = SlackGroup(slacks, most, weight)
                of_slacks = np.repeat(self._states(periods), len(moves)).tolist()
                yield Lever(owner.element, owner.id, limit.field, value, direction, of_slacks, group, limit.per_unit)

    def load_shedding(self) -> Iterator[Lever]:
        """A load shrinks at its power factor, even a negative one. A flexible load's band moves with it, down to 0."""
        if self._outage:  # it shrinks by the same amount there
            return
        starts, count = self.formulation.problem.states.starts["buses"], len(self.periods)
        parts: list[ScenarioPart | OutagePart] = [self._scenario, *self._scenario.outages]
        places = [(starts[part.states], bus_positions(part.instance)) for part in parts]
        for load in self.instance.loads:
            p, q = per_period(load.p_mw, count), per_period(load.q_mvar, count)
            most = np.abs(p)
            if load.flexibility:
                most = np.where(p > 0, np.fmin(p, per_period(load.flexibility.pmin_mw, count)), 0.0)
            for t in np.flatnonzero(most > 0).tolist():
                buses = [int(firsts[t]) + position[load.bus] for firsts, position in places if load.bus in position]
                sign = int(np.sign(p[t]))
                terms: list[Term] = [("p", bus, sign) for bus in buses]
                terms += [("q", bus, q[t] / abs(p[t])) for bus in buses]
                group = SlackGroup([terms], most[t] / self.formulation.base, self._power_weight)
                yield Lever("load", load.id, "p_mw", float(p[t]), -sign, self._states([t]), group)

    def _sources(self, field: str, block: Block) -> Iterator[Lever]:
        for k, bus in enumerate(self.instance.buses):
            for direction in (1, -1):
                yield from self._limit(
                    ("bus", bus.id), field, 0.0, direction, (block, self._buses + k), self._power_weight
                )

    def reactive_support(self) -> Iterator[Lever]:
        return self._sources("supply_mvar", "q")

    def active_supply(self) -> Iterator[Lever]:
        return self._sources("supply_mw", "p")


def _parts(stated: Limit, periods: list[int]) -> list[tuple[list[int], float]]:
    """A single number moves for all periods at once, and a series period by period."""
    parts = [([t], stated[t]) for t in periods] if isinstance(stated, list) else [(periods, stated)]
    return [(own, value) for own, value in parts if value is not None]
