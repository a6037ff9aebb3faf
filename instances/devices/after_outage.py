"""The devices and controls after an outage. Those states cost nothing, and rows tie them to the states before it.

A generator has a P and a Q of its own, within its usual limits, and    |P − P before| ≤ corrective_mw    unless it
balances the network. Every other injection, position and switch is a *copy*, which a row keeps equal to its original.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from instances.arrays import Floats, Indices, Mask
from instances.devices.contract import Device
from instances.devices.generator import CommittedGenerator, GeneratorModel, Range
from instances.devices.generator_record import Generator
from instances.devices.states import DeviceState
from instances.formulated.controls.steppers import ShuntBank, Stepper, TapGroup
from instances.formulated.controls.topology import Switching, Topology
from instances.formulated.linear_model import LinearModel, Rows, Variables
from instances.formulated.problem import Multipliers
from instances.formulated.tags import Owner, StatedLimit, Tag
from instances.schema.setting import branch_ids


class RedispatchedUnit(Device):
    """A unit's on/off state has a continuous copy here, so that only the original is ever rounded or branched on."""

    def __init__(self, before: GeneratorModel, model: LinearModel) -> None:
        super().__init__(before.unit, model)
        self.unit: Generator = before.unit
        self.before = before
        self.step = self.unit.corrective_range(model.setting) / self.base
        unit = self.unit
        self._ranges: dict[Tag, Range] = {}  # while it is on
        for rule, gain, (low, high), in_rows in (
            ("p", 1, model.per_unit_range(unit.pmin_mw, unit.pmax_mw), self.step < np.inf),
            ("q", 1j, model.per_unit_range(unit.qmin_mvar, unit.qmax_mvar), False),
        ):
            least, most = (np.minimum(low, 0), np.maximum(high, 0)) if unit.commitment else (low, high)
            in_rows = bool(in_rows or unit.pq or unit.commitment)
            self._ranges[model.add_injection(self.owner, rule, unit.bus, gain, least, most, in_rows)] = low, high
        self.p, self.q = self._ranges
        self._on: Tag | None = None

    def constrain(self, model: LinearModel) -> None:
        self._limited: dict[Tag, tuple[Tag, ...]] = {power: (power,) for power in self._ranges}
        if isinstance(self.before, CommittedGenerator):
            [self._on] = model.add_variables(self.owner, Variables("on", 0.0, 1.0))
            model.tie(self._on, self.before.schedule.on.index)
            for power, (low, high) in self._ranges.items():
                least, most = model.limits_of(power)
                self._ranges[power] = low, high = np.maximum(low, least), np.minimum(high, most)
                self._limited[power] += tuple(
                    model.add_rows(
                        self.owner,
                        Rows(f"least {power.rule}", [(power.index, 1.0), (self._on.index, -low)], lower=0.0),
                        Rows(f"most {power.rule}", [(power.index, 1.0), (self._on.index, -high)], upper=0.0),
                    )
                )
        self._capabilities: list[Tag] = []
        for a, b, c in self.unit.pq:
            norm = np.hypot(a, b)
            terms: list[tuple[Indices, float]] = [(self.p.index, a / norm), (self.q.index, b / norm)]
            side = c / norm / self.base
            if self._on:
                terms, side = [*terms, (self._on.index, -side)], 0.0
            self._capabilities += model.add_rows(self.owner, Rows("capability", terms, upper=side))
        self._ties = model.tie(self.p, self.before.p.index, self.step) if self.step < np.inf else []

    def is_off(self, x: Floats) -> Mask:
        return self.before.is_off(x)

    def state(self, x: Floats) -> DeviceState:
        p, q = (np.where(self.is_off(x), 0.0, x[power.index] * self.base).tolist() for power in self._ranges)
        return DeviceState(id=self.unit.id, p_mw=p, q_mvar=q)

    def place(self, state: DeviceState, x: Floats) -> None:
        x[self.p.index] = np.divide(state.p_mw, self.base)
        x[self.q.index] = np.divide(state.q_mvar, self.base)

    def decide(self, lower: Floats, upper: Floats) -> None:
        if self._on:
            off = self.is_off(upper)
            lower[self._on.index] = upper[self._on.index] = ~off
            for power, (low, high) in self._ranges.items():
                lower[power.index] = np.where(off, 0.0, low)
                upper[power.index] = np.where(off, 0.0, high)

    def limits(self) -> Iterator[StatedLimit]:
        powers = {"mw": self._limited[self.p], "mvar": self._limited[self.q]}
        capabilities = iter(self._capabilities)
        for limit in self.before.limits():
            if limit.field == "pq":
                yield replace(limit, tags=(next(capabilities),))
            elif limit.field != "ramp_mw_per_hour":
                yield replace(limit, tags=powers[limit.field.rpartition("_")[2]])
        if self._ties:
            yield StatedLimit("corrective_mw", self.unit.corrective_mw, "both", tuple(self._ties), relief="corrective")

    def saving(self, limit: StatedLimit, x: Floats, on: Multipliers) -> Floats:
        return super().saving(limit, x, on) * ~self.is_off(x)


def hold_controls(model: LinearModel, before: LinearModel) -> None:
    """Gives the model of an outage those taps, shunts and switches of its scenario that are left."""
    names, names_before = branch_ids(model.setting), branch_ids(before.setting)
    position = {name: k for k, name in enumerate(names)}
    branch = np.array([position.get(name, -1) for name in names_before], dtype=np.intp)  # by branch before, or −1
    buses = {bus.id for bus in model.setting.buses}
    for stepper in before.steppers:
        if isinstance(stepper, ShuntBank) and (bus := before.setting.buses[stepper.bus].id) in buses:
            _follow(model, before, before.owner_of(stepper.levels), replace(stepper, bus=model.bus_index(bus)))
        elif isinstance(stepper, TapGroup) and (left := branch[stepper.branches] >= 0).any():
            tables = {name: getattr(stepper, name)[left] for name in ("z", "charging", "ratio", "turn")}
            group = replace(stepper, branches=branch[stepper.branches[left]], **tables)
            _follow(model, before, Owner("tap changer", names[group.branches[0]]), group)
    if before.switching and (left := branch[before.switching.topology.branches] >= 0).any():
        _hold_switches(model, before.switching, branch[before.switching.topology.branches], left)


def _follow(model: LinearModel, before: LinearModel, owner: Owner, stepper: Stepper) -> None:
    """`stepper` stands in the new network already, but still has the variables of its leader."""
    leader = levels = stepper.levels
    if levels.size:
        periods = np.arange(model.periods)
        limits = before.limits_of(before.variables_of(before.owner_of(leader), "level"))
        [tag] = model.add_variables(owner, Variables("level", *limits, periods.repeat(leader.shape[1]), binary=True))
        levels = tag.index.reshape(leader.shape)
        order = [(levels[:, :-1].ravel(), 1.0), (levels[:, 1:].ravel(), -1.0)]
        model.add_rows(owner, Rows("order", order, lower=0.0, periods=periods.repeat(leader.shape[1] - 1)))
        model.tie(tag, leader.ravel())
    model.steppers.append(replace(stepper, levels=levels, moves=levels[:0], max_moves=None, leader=leader))


def _hold_switches(model: LinearModel, before: Switching, branches: Indices, left: Mask) -> None:
    """They need not keep the network connected or radial. What they then leave as an island must balance alone."""
    topology = Topology.unconstrained(
        model.network, branches[left], before.topology.may_open[left], before.topology.may_close[left]
    )
    names, copies = branch_ids(model.setting), []
    for k, original in enumerate(before.closed.T[left]):
        closed = Variables("closed", float(not topology.may_open[k]), float(topology.may_close[k]), binary=True)
        [tag] = model.add_variables(Owner("switch", names[topology.branches[k]]), closed)
        model.tie(tag, original)
        copies.append(tag.index)
    none = np.zeros((model.periods, 0), dtype=np.intp)
    closed_by_period, feeds = np.column_stack(copies), none.reshape(model.periods, 0, 0)
    model.switching = Switching(topology, before.present[left], closed_by_period, feeds, none, before.leaders[left])
