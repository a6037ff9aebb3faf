"""The devices' rules, as the feasibility check applies them, in MW and Mvar.

They are stated here a second time on purpose, and share no equation with `instances.devices`: a slip in the search's
rows then gives a point that is refused, rather than a wrong result.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import numpy as np

from instances.arrays import Complexes, Floats, Mask, per_period
from instances.errors import InputError
from instances.model.instance import Block, Commitment, Cost, DcLine, Generator, Id, Instance, Limit, Load, Storage

Excess = tuple[str, Floats]  # a constraint's name, and by how much it is exceeded in each period


class Rule(ABC):
    """Judges one device's row of a solution."""

    def __init__(self, instance: Instance, device: Any, row: Any) -> None:
        self.instance = instance
        self.device = device
        self.row = row

    @abstractmethod
    def injections(self) -> Iterator[tuple[Id, Complexes]]:
        """Each bus that it feeds, with P + jQ by period."""

    @abstractmethod
    def excesses(self) -> Iterator[Excess]:
        """In MW, Mvar or MWh; not positive where the constraint holds."""

    @abstractmethod
    def cost(self) -> float:
        """Its part of the objective."""

    def fee(self) -> float:
        """The part of its cost that follows from decisions which scenarios share."""
        return 0.0

    def priced(self, price: Any, power: Floats) -> float:
        """The cost of a power by period, at a series of prices per MWh. No price means no cost."""
        prices = per_period(price, self.instance.periods, 0.0)
        return float(np.where(prices == 0, 0.0, prices * power).sum()) * self.instance.period_hours

    def generation_cost(self, price: Any, power: Floats) -> float:
        return self.priced(price, power) if self.instance.objective.kind == "generation" else 0.0

    def broken(self, where: Mask) -> Floats:
        """A discrete rule holds or it does not. Where it does not, it counts as off by at least one per unit."""
        return np.where(where, self.instance.base_mva, 0.0)

    def at_end(self, excess: float) -> Floats:
        """A constraint on the whole horizon is charged to the last period."""
        return np.append(np.zeros(self.instance.periods - 1), excess)


def outside(values: Floats, low: Limit, high: Limit) -> Floats:
    return np.maximum(per_period(low, len(values), -np.inf) - values, values - per_period(high, len(values), np.inf))


class _AtOneBus(Rule):
    sign = 1  # of its power, as an injection

    def __init__(self, instance: Instance, device: Any, row: Any) -> None:
        super().__init__(instance, device, row)
        self.p = np.array(row.p_mw)
        self.q = np.array(row.q_mvar)

    def injections(self) -> Iterator[tuple[Id, Complexes]]:
        yield self.device.bus, self.sign * (self.p + 1j * self.q)

    def cost(self) -> float:
        """Losses are all production less all consumption."""
        return self.priced(self.instance.objective.loss_price, self.sign * self.p)


class GeneratorRule(_AtOneBus):
    device: Generator

    def __init__(self, instance: Instance, device: Generator, row: Any) -> None:
        super().__init__(instance, device, row)
        stated = getattr(row, "on", None)
        if device.commitment and stated is None:
            raise InputError(f"The solution does not say when generator {device.id!r} is on: give it the list `on`.")
        self.on = np.array(stated or [True] * instance.periods)
        if not device.commitment and not self.on.all():
            raise InputError(f"The solution switches generator {device.id!r} off, which has no commitment.")
        self.was_on = np.append(device.commitment.initially_on if device.commitment else True, self.on[:-1])

    def excesses(self) -> Iterator[Excess]:
        unit = self.device
        yield from self.limit_excesses()
        if unit.ramp_mw_per_hour is not None:
            beyond = np.abs(np.diff(self.p, prepend=self.p[0])) - unit.ramp_mw_per_hour * self.instance.period_hours
            yield f"ramp of generator {unit.id}", np.where(self.on & self.was_on, beyond, 0.0)
        if unit.profile is not None:
            shares = per_period(unit.profile, len(self.p))
            size = self.p @ shares / (shares @ shares)
            yield f"profile of generator {unit.id}", np.abs(self.p - size * shares)
        if unit.commitment:
            yield from self._minimum_times(unit.commitment)

    def limit_excesses(self) -> Iterator[Excess]:
        """Those that hold for each period alone, and so also after an outage."""
        unit = self.device
        for name, excess in self._while_on():
            yield f"{name} of generator {unit.id}", np.where(self.on, excess, 0.0)
        if unit.commitment:
            yield f"output of generator {unit.id}, which is off,", np.where(self.on, 0.0, np.hypot(self.p, self.q))

    def _while_on(self) -> Iterator[Excess]:
        unit = self.device
        yield "active power", outside(self.p, unit.pmin_mw, unit.pmax_mw)
        yield "reactive power", outside(self.q, unit.qmin_mvar, unit.qmax_mvar)
        for a, b, c in unit.pq:
            yield "capability", (a * self.p + b * self.q - c) / np.hypot(a, b)

    def _minimum_times(self, rules: Commitment) -> Iterator[Excess]:
        changes = np.flatnonzero(self.on != self.was_on)
        for name, state, hours in (("up", True, rules.min_up_hours), ("down", False, rules.min_down_hours)):
            least = math.ceil(hours / self.instance.period_hours - 1e-9)
            too_soon = changes[1:][(np.diff(changes) < least) & (self.on[changes[:-1]] == state)]
            where = np.isin(np.arange(len(self.on)), too_soon)
            yield f"minimum {name} time of generator {self.device.id}", self.broken(where)

    def fee(self) -> float:
        rules = self.device.commitment or Commitment()
        starts, stops = int((self.on & ~self.was_on).sum()), int((self.was_on & ~self.on).sum())
        return rules.startup_cost * starts + rules.shutdown_cost * stops

    def cost(self) -> float:
        unit, goal, fees = self.device, self.instance.objective, self.fee()
        if goal.kind == "generation":
            hourly = _hourly_cost(unit.cost, self.p) + _hourly_cost(unit.q_cost, self.q)
            return float(hourly[self.on].sum()) * self.instance.period_hours + fees
        curtailed = per_period(unit.pmax_mw, len(self.p)) - self.p
        return super().cost() + fees + (0.0 if unit.grid else self.priced(goal.curtailment_price, curtailed))


def _hourly_cost(curve: Cost | None, power: Floats) -> Floats:
    if curve is None:
        return np.zeros_like(power)
    if curve.points:
        knots, costs = np.array(curve.points).T
        return np.max(costs[:-1] + np.diff(costs) / np.diff(knots) * (power[:, None] - knots[:-1]), axis=1)
    a, b, c = (per_period(series, len(power)) for series in (curve.quadratic, curve.linear, curve.constant))
    return (a * power + b) * power + c


class LoadRule(_AtOneBus):
    device: Load
    sign = -1

    def excesses(self) -> Iterator[Excess]:
        load = self.device
        if self.row.activated and not load.flexibility:
            raise InputError(f"The solution activates load {load.id!r}, which is not flexible.")
        if load.block:
            yield from self._block_excesses(load.block)
            return
        if getattr(self.row, "start", None) is not None:
            raise InputError(f"The solution gives load {load.id!r} a start, but it has no block.")
        band: tuple[Any, Any] = (load.p_mw, load.p_mw)
        if self.row.activated and load.flexibility:
            band = (load.flexibility.pmin_mw, load.flexibility.pmax_mw)
        usual_p = per_period(load.p_mw, len(self.p))
        usual_q = per_period(load.q_mvar, len(self.p))
        share = np.where(usual_p == 0, 1.0, self.p / usual_p)
        yield f"active power of load {load.id}", outside(self.p, *band)
        yield f"reactive power of load {load.id}", np.abs(self.q - usual_q * share)
        yield f"energy of load {load.id}", self._by_window(self.p - usual_p)

    def _by_window(self, shift: Floats) -> Floats:
        """What each window gains or loses is charged to its last period."""
        hours = self.device.flexibility and self.device.flexibility.window_hours
        if not hours:
            return self.at_end(abs(np.sum(shift)))
        firsts = np.arange(0, len(shift), min(round(hours / self.instance.period_hours), len(shift)))
        excess = np.zeros(len(shift))
        excess[np.append(firsts[1:], len(shift)) - 1] = np.abs(np.add.reduceat(shift, firsts))
        return excess

    def _block_excesses(self, block: Block) -> Iterator[Excess]:
        load = self.device
        start = self.row.start
        periods = np.arange(len(self.p))
        fitting = range(len(periods) - len(block.p_mw) + 1)
        allowed = not block.required if start is None else start in (fitting if block.starts is None else block.starts)
        when = start if start in fitting else 0
        yield f"start of the block of load {load.id}", self.broken((periods == when) & (not allowed))
        for name, power, usual, shape in (
            ("active", self.p, load.p_mw, block.p_mw),
            ("reactive", self.q, load.q_mvar, block.q_mvar or []),
        ):
            expected = per_period(usual, len(periods))
            if start in fitting:
                expected[start : start + len(shape)] += shape
            yield f"{name} power of load {load.id}", np.abs(power - expected)

    def fee(self) -> float:
        if self.device.block and self.row.start is not None:
            return self.device.block.fee
        return self.device.flexibility.fee if self.device.flexibility and self.row.activated else 0.0

    def cost(self) -> float:
        if not (flexibility := self.device.flexibility):
            return super().cost() + self.fee()
        below = np.maximum(per_period(self.device.p_mw, len(self.p)) - self.p, 0.0)
        return super().cost() + self.priced(flexibility.price, below) + self.fee()


class StorageRule(_AtOneBus):
    device: Storage

    def __init__(self, instance: Instance, device: Storage, row: Any) -> None:
        super().__init__(instance, device, row)
        self._hours = per_period(device.elapsed_hours, len(self.p), instance.period_hours)
        self._inflow = per_period(device.inflow_mw, len(self.p))
        kept = 1 - per_period(device.standing_loss, len(self.p))
        gains = self._hours * (self._inflow - self.p - conversion_losses(device, self.p))
        self._spilled_mwh = np.zeros(len(self.p))
        if device.follows_power:  # then a claimed energy is not believed
            steps = zip(kept.tolist(), gains.tolist(), strict=True)
            levels = accumulate(steps, lambda level, step: level * step[0] + step[1], initial=device.initial_mwh)
            self.energy = np.array(list(levels)[1:])
        elif getattr(row, "energy_mwh", None):
            self.energy = np.array(row.energy_mwh)
            before = np.append(self.energy[-1] if device.cyclic else device.initial_mwh, self.energy[:-1])
            self._spilled_mwh = kept * before + gains - self.energy
        else:
            raise InputError(
                f"The solution needs `energy_mwh` for storage {device.id!r}, which is cyclic or has inflow."
            )

    def excesses(self) -> Iterator[Excess]:
        store, energy = self.device, self.energy
        final = store.initial_mwh if store.final_mwh is None else store.final_mwh
        yield f"charging of storage {store.id}", outside(-self.p, None, store.charge_mw)
        yield f"discharging of storage {store.id}", outside(self.p, None, store.discharge_mw)
        yield f"reactive power of storage {store.id}", outside(self.q, store.qmin_mvar, store.qmax_mvar)
        yield f"energy in storage {store.id}", outside(energy, 0.0, store.capacity_mwh)
        yield f"final energy in storage {store.id}", self.at_end(final - energy[-1])
        if not store.follows_power:
            beyond = self._spilled_mwh - self._hours * np.maximum(self._inflow, 0.0)
            yield f"energy balance of storage {store.id}", np.maximum(-self._spilled_mwh, beyond)

    def cost(self) -> float:
        wear = self.priced(self.device.cycle_cost, np.maximum(self.p, 0.0))
        lost = conversion_losses(self.device, self.p)
        losses = self.priced(self.instance.objective.price_of_storage_losses(), lost)
        held = self.generation_cost(self.device.holding_cost, self.energy)
        spilled = self.generation_cost(self.device.spill_cost, self._spilled_mwh / self._hours * (self._inflow > 0))
        return super().cost() + wear + losses + held + spilled + self.generation_cost(self.device.linear_cost, self.p)


def conversion_losses(store: Storage, p_mw: Floats) -> Floats:
    """By period, the MW lost in charging or discharging."""
    return np.where(p_mw > 0, p_mw / store.discharge_efficiency, p_mw * store.charge_efficiency) - p_mw


class ShuntRule(Rule):
    """A switched shunt is a part of the network, so `instances.check.operation` judges it."""

    def injections(self) -> Iterator[tuple[Id, Complexes]]:
        return iter(())

    def excesses(self) -> Iterator[Excess]:
        return iter(())

    def cost(self) -> float:
        return 0.0


class DcLineRule(Rule):
    device: DcLine

    def injections(self) -> Iterator[tuple[Id, Complexes]]:
        line = self.device
        sent = np.array(self.row.p_from_mw)
        yield line.from_bus, -sent + 1j * np.array(self.row.q_from_mvar)
        yield line.to_bus, sent - line.loss_mw - line.loss_share * sent + 1j * np.array(self.row.q_to_mvar)

    def excesses(self) -> Iterator[Excess]:
        line = self.device
        yield f"active power of DC line {line.id}", outside(np.array(self.row.p_from_mw), line.pmin_mw, line.pmax_mw)
        for end in ("from", "to"):
            limits = getattr(line, f"qmin_{end}_mvar"), getattr(line, f"qmax_{end}_mvar")
            q = np.array(getattr(self.row, f"q_{end}_mvar"))
            yield f"reactive power at the {end} end of DC line {line.id}", outside(q, *limits)

    def cost(self) -> float:
        """Its losses are part of production less consumption already."""
        return self.generation_cost(self.device.linear_cost, np.array(self.row.p_from_mw))


RULES: dict[str, type[Rule]] = {
    "generators": GeneratorRule,
    "loads": LoadRule,
    "storage": StorageRule,
    "shunts": ShuntRule,
    "dc_lines": DcLineRule,
}
"""By table. Every kind in the catalog needs one."""
