"""Block offers: a fixed shape of power, added to a load's baseline at most once. The binary y(s) starts it in period s.

A level is a distinct power P + jQ of the shape, other than 0. The binary z(t, level) says that period t is at it:

    Σ y ≤ 1, or = 1 if required        z(t, level) = Σ y(t − k) over the steps k at that level
    Σ z(t, ·) ≤ 1                      added power(t) = Σ level·z(t, level)

The binaries z belong to their period. So its own tree sees only the few powers that can occur, and not the range
between them, which makes the bound of the decomposition the convex hull of real choices.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from instances.arrays import Complexes, Floats, per_period
from instances.devices.contract import Device, Schedule
from instances.devices.states import LoadState
from instances.errors import InputError
from instances.formulated.linear_model import WHOLE_HORIZON, Affine, LinearModel, Rows, Variables
from instances.formulated.tags import StatedLimit, Tag
from instances.schema.fields import Count, Flag, Number
from instances.schema.record import Stated


class Block(Stated):
    p_mw: list[Number]
    q_mvar: list[Number] | None = None
    fee: Number = 0.0
    starts: list[Count] | None = None  # counted from 0; by default, wherever it fits
    required: Flag = False

    def allowed_starts(self, periods: int) -> list[int]:
        return list(range(periods - len(self.p_mw) + 1)) if self.starts is None else sorted(self.starts)

    def running(self, start: int | None, periods: int) -> list[bool]:
        return [start is not None and start <= t < start + len(self.p_mw) for t in range(periods)]

    def shape(self) -> Complexes:
        return np.array(self.p_mw) + 1j * np.array(self.q_mvar or 0.0)


def check_block(block: Block, periods: int) -> None:
    length = len(block.p_mw)
    if length == 0:
        raise InputError("p_mw is empty; give the block's power in each of its periods")
    if length > periods:
        raise InputError(f"p_mw has {length} values, so the block is longer than the {periods} periods; shorten it")
    if block.q_mvar is not None and len(block.q_mvar) != length:
        raise InputError(f"q_mvar has {len(block.q_mvar)} values, but p_mw has {length}; give as many")
    if block.starts == []:
        raise InputError("starts is empty; list the periods in which it may start, or leave starts out to allow all")
    for start, count in Counter(block.starts or []).items():
        if not 0 <= start <= periods - length:
            raise InputError(
                f"starts has {start}, from which the block does not fit into the {periods} periods; "
                f"counted from 0, it can start from 0 to {periods - length}"
            )
        if count > 1:
            raise InputError(f"starts has {start} twice; list it once")


class Start(Schedule):
    """One block's binaries: y for each allowed start, and then z, level by level."""

    def __init__(self, starts: list[int], required: bool, steps: list[list[int]], y: Tag, z: list[Tag]) -> None:
        """`steps` gives, for each level, the steps of the shape that are at it."""
        self.starts = starts
        self._required = required
        self.index = np.concatenate([y.index, *(level.index for level in z)])
        self._periods = len(z[0].index) if z else 0
        # By start, the places in `index` of the binaries that it sets.
        offsets = [len(starts) + level * self._periods + k for level, own in enumerate(steps) for k in own]
        self._sets = np.column_stack([np.arange(len(starts)), np.add.outer(starts, offsets)]).astype(np.intp)

    def values(self, start: int | None) -> Floats:
        values = np.zeros(len(self.index))
        if start in self.starts:
            values[self._sets[self.starts.index(start)]] = 1.0
        return values

    def deciding_costs(self, cost: Floats) -> Floats:
        return cost[self._sets].sum(axis=1)

    def following(self, values: Floats) -> Floats:
        chosen = values[: len(self.starts)]
        return self.values(self.starts[chosen.argmax()] if chosen.any() else None)

    def cheapest(self, cost: Floats) -> Floats:
        totals = self.deciding_costs(cost)
        return self.values(self.starts[totals.argmin()] if self._required or totals.min() < 0 else None)


class BlockLoad(Device):
    schedule: Start

    def __init__(self, load: Any, block: Block, model: LinearModel) -> None:
        super().__init__(load, model)
        self.load = load
        self._block = block
        baseline = model.per_unit(load.p_mw)
        model.add_fixed_injection(load.bus, -(baseline + 1j * model.per_unit(load.q_mvar)))
        model.constants -= model.loss_price * baseline

        shape = block.shape() / self.base
        starts = block.allowed_starts(self.periods)
        self._levels = np.array([level for level in dict.fromkeys(shape.tolist()) if level != 0], dtype=complex)
        self._steps = [np.flatnonzero(shape == level).tolist() for level in self._levels]
        reachable = np.zeros((len(self._levels), self.periods))
        for level, steps in enumerate(self._steps):
            reachable[level, np.add.outer(starts, steps)] = 1.0

        self._added: list[tuple[Tag, Floats]] = []  # the added P and Q, each with its value at every level
        for rule, gain, values in (("p", -1, self._levels.real), ("q", -1j, self._levels.imag)):
            if values.any():
                possible = values[:, None] * reachable
                limits = possible.min(axis=0, initial=0.0), possible.max(axis=0, initial=0.0)
                power = model.add_injection(self.owner, rule, load.bus, gain, *limits)
                model.add_cost(power, np.real(gain) * model.loss_price)
                self._added.append((power, values))
        fee = block.fee * model.share_of_fees(self.owner)
        start = Variables("start", 0.0, 1.0, np.array(starts), shared=True, binary=True, linear=fee, decided_once=True)
        [self._y] = model.add_variables(self.owner, start)
        self._z = [model.add_variables(self.owner, Variables("level", 0.0, own, binary=True))[0] for own in reachable]
        self.schedule = Start(starts, block.required, self._steps, self._y, self._z)

    def constrain(self, model: LinearModel) -> None:
        least = 1.0 if self._block.required else -np.inf
        one = Rows("one start", [(self._y.index[None, :], 1.0)], least, 1.0, WHOLE_HORIZON, decided_once=True)
        model.add_rows(self.owner, one)
        place = {start: k for k, start in enumerate(self.schedule.starts)}
        for z, steps in zip(self._z, self._steps, strict=True):
            causes = np.array([[place.get(t - k, -1) for k in steps] for t in range(self.periods)])
            starts = (self._y.index[causes], np.where(causes >= 0, -1.0, 0.0))
            model.add_rows(self.owner, Rows("level", [(z.index, 1.0), starts], 0.0, 0.0))
        if len(self._z) > 1:
            model.add_rows(self.owner, Rows("one level", [(z.index, 1.0) for z in self._z], upper=1.0))
        for power, values in self._added:
            terms = [(z.index, -value) for z, value in zip(self._z, values, strict=True) if value]
            model.add_rows(self.owner, Rows(f"added {power.rule}", [(power.index, 1.0), *terms], 0.0, 0.0))

    def derived(self) -> dict[str, Affine]:
        added = {power.rule: [(power.index, 1.0)] for power, _ in self._added}
        usual = {"p": self.load.p_mw, "q": self.load.q_mvar}
        return {rule: Affine(added.get(rule, []), per_period(usual[rule], self.periods) / self.base) for rule in usual}

    def quantity(self, rule: str, model: LinearModel) -> Affine:
        if rule == "start":
            return Affine([(self._y.index[None, :], np.array(self.schedule.starts, dtype=float))])
        return super().quantity(rule, model)

    def state(self, x: Floats) -> LoadState:
        chosen = x[self._y.index]
        start = self.schedule.starts[chosen.argmax()] if chosen.max() > 0.5 else None
        power = per_period(self.load.p_mw, self.periods) + 1j * per_period(self.load.q_mvar, self.periods)
        if start is not None:
            power[start : start + len(self._block.p_mw)] += self._block.shape()
        return LoadState(id=self.load.id, p_mw=power.real.tolist(), q_mvar=power.imag.tolist(), start=start)

    def place(self, state: LoadState, x: Floats) -> None:
        x[self.schedule.index] = self.schedule.values(state.start)
        self.decide(x, x)

    def decide(self, lower: Floats, upper: Floats) -> None:
        for power, values in self._added:
            lower[power.index] = upper[power.index] = values @ np.array([upper[z.index] for z in self._z])

    def limits(self) -> Iterator[StatedLimit]:
        return iter(())

    def schedule_costs(self, linear: Floats, quadratic: Floats) -> Floats:
        costs = linear[self.schedule.index]
        for power, values in self._added:
            costs[len(self._y.index) :] += np.outer(values, linear[power.index]).ravel()
        return costs
