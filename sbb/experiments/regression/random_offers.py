"""Adds unit commitment, blocks, DC lines and reservoirs to a random instance. Its known point stays feasible."""

from itertools import pairwise
from typing import Any

import numpy as np

from instances.arrays import Complexes, Mask
from instances.devices.dc_line import DcLineState
from instances.model.instance import Block, Commitment, Cost, DcLine, Generator, Id, Instance, Load, Storage
from instances.model.solution import GeneratorState, LoadState, StorageState
from sbb.experiments.regression.random_instances import Planted
from sbb.experiments.regression.random_networks import Dice

OFFERS = ("commitment", "block", "dc line")
FLEET = ("fleet",)  # of identical units
RESERVOIR = ("reservoir",)  # storage that is cyclic, leaks, or has an inflow


def with_offers(planted: Planted, dice: Dice, kinds: tuple[str, ...] = OFFERS) -> Planted:
    """An instance without a known point stays as it is, since a new device could make it feasible."""
    if planted.solution is None or not kinds:
        return planted
    offers = _Offers(planted.instance, dice)
    adders = offers.add_units, offers.add_block, offers.add_dc_line, offers.add_fleet, offers.add_reservoir
    for kind in kinds:
        adders[(OFFERS + FLEET + RESERVOIR).index(kind)]()
    instance = planted.instance
    records: dict[str, Any] = {
        table: instance.table(table) + [record for record, _ in own] for table, own in offers.added.items()
    }
    states = {table: planted.solution.table(table) + [row for _, row in own] for table, own in offers.added.items()}
    return Planted(Instance(**dict(instance) | records), planted.solution.model_copy(update=states))


class _Offers:
    """Each new device comes with a load that cancels its power at the known point. Powers are in MVA."""

    def __init__(self, instance: Instance, dice: Dice) -> None:
        self._instance = instance
        self._dice = dice
        self._base = instance.base_mva
        self._periods = instance.periods
        self._price = dice.pick(1.0, 40.0, 40.0)
        self._fee = self._price * self._base * instance.period_hours  # a typical one
        # A bus without a vmax needs limits on all of its devices.
        self._buses = [bus.id for bus in instance.buses if bus.vmax is not None]
        self.added: dict[str, list[tuple[Any, Any]]] = {"generators": [], "loads": [], "dc_lines": [], "storage": []}

    def _series(self, low: float, high: float) -> Any:
        return self._dice.numbers(low, high, self._periods) * self._base

    def _around(self, values: Any) -> tuple[Any, Any]:
        return values - self._dice.room(0.1 * self._base), values + self._dice.room(0.3 * self._base)

    def _load(self, bus: Id, baseline: Complexes, power: Complexes, block: Block | None = None, **state: Any) -> None:
        name = f"offer {len(self._instance.loads) + len(self.added['loads'])}"
        load = Load(id=name, bus=bus, p_mw=baseline.real.tolist(), q_mvar=baseline.imag.tolist(), block=block)
        row = LoadState(id=name, p_mw=power.real.tolist(), q_mvar=power.imag.tolist(), **state)
        self.added["loads"].append((load, row))

    def add_fleet(self) -> None:
        self.add_units(self._dice.pick(2, 2, 3))

    def add_units(self, count: int = 1) -> None:
        """Identical ones, each with a schedule of its own."""
        dice = self._dice
        schedules = np.array([self._series(0, 1) < 0.6 * self._base for _ in range(count)])
        on = schedules.sum(axis=0) > 0
        p = self._series(0.05, 0.4)
        q = self._series(-0.1, 0.2)
        pmin, pmax = self._around(p)
        qmin, qmax = self._around(q)
        ramp = np.abs(np.diff(p))[on[1:] & on[:-1]].max(initial=0.0) + dice.room(0.05 * self._base)
        cost = Cost(
            quadratic=dice.pick(0.0, self._price / self._base),
            linear=self._price * dice.number(-0.2, 1.5),
            constant=self._price * self._base * dice.number(-0.02, 0.2),
        )
        if dice.chance(0.3):
            knots = self._base * np.array([0.1, 0.2, 0.5])
            cost = Cost(points=list(zip(knots, self._price * knots * [1.0, 0.8, 1.5], strict=True)))
        if dice.chance(0.3):  # derated under its minimum while it is off
            pmax = np.where(on, pmax, pmin - 0.05 * self._base)
        unit = Generator(
            id="committed",
            bus=dice.pick(*self._buses),
            pmin_mw=pmin,
            pmax_mw=pmax,
            qmin_mvar=qmin,
            qmax_mvar=qmax,
            pq=[(-0.5, 1.0, (q - 0.5 * p).max() + dice.room(0.1 * self._base))] * dice.chance(0.2),
            cost=cost if self._instance.objective.kind == "generation" else None,
            ramp_mw_per_hour=ramp / self._instance.period_hours if dice.chance(0.4 / count**2) else None,
            commitment=self._commitment(schedules),
        )
        for own in schedules:
            name = f"committed {len(self._instance.generators) + len(self.added['generators'])}"
            row = GeneratorState(id=name, p_mw=(p * own).tolist(), q_mvar=(q * own).tolist(), on=own.tolist())
            self.added["generators"].append((unit.model_copy(update={"id": name}), row))
        total = (p + 1j * q) * schedules.sum(axis=0)
        self._load(unit.bus, total, total)

    def _commitment(self, schedules: Mask) -> Commitment:
        dice = self._dice
        initially_on = dice.chance(0.5)
        spells = [
            (on[start], end - start)
            for on in schedules
            for start, end in pairwise(np.flatnonzero(np.diff(on, prepend=initially_on)))
        ]

        def least_hours(state: bool) -> float:
            kept = min((length for own, length in spells if own == state), default=4)
            return float(dice.pick(0, kept, kept, kept - 0.5) * self._instance.period_hours)

        return Commitment(
            startup_cost=self._fee * dice.pick(0.0, 0.01, 0.1, -0.01),
            shutdown_cost=self._fee * dice.pick(0.0, 0.0, 0.03, -0.01),
            min_up_hours=least_hours(True),
            min_down_hours=least_hours(False),
            initially_on=initially_on,
        )

    def add_block(self) -> None:
        dice = self._dice
        length = dice.pick(1, *range(1, self._periods + 1))
        powers = [0.0, *(dice.numbers(-0.15, 0.15, 2) * self._base * complex(1, dice.pick(0.0, 0.3, -1.0)))]
        shape = np.array([dice.pick(*powers, powers[1]) for _ in range(length)], dtype=complex)
        fitting = range(self._periods - length + 1)
        required = dice.chance(0.4)
        start = dice.pick(*fitting) if required or dice.chance(0.5) else None
        block = Block(
            p_mw=shape.real.tolist(),
            q_mvar=shape.imag.tolist() if shape.imag.any() else None,
            fee=self._fee * dice.pick(0.0, 0.003, 0.03, -0.003),
            starts=[own for own in fitting if own == (start or 0) or dice.chance(0.5)] if dice.chance(0.4) else None,
            required=required,
        )
        added = np.zeros(self._periods, dtype=complex)
        if start is not None:
            added[start : start + length] = shape
        self._load(dice.pick(*self._buses), -added, 0 * added, block, start=start)

    def add_dc_line(self) -> None:
        dice = self._dice
        if len(self._buses) < 2:
            return
        source = dice.pick(*self._buses)
        sink = dice.pick(*(bus for bus in self._buses if bus != source))
        sent = self._series(-0.2, 0.3)
        q_from = self._series(-0.1, 0.1) * dice.chance(0.5)
        q_to = self._series(-0.1, 0.1)
        line = DcLine(
            id=f"link {len(self.added['dc_lines'])}",
            from_bus=source,
            to_bus=sink,
            pmin_mw=None if dice.chance(0.05) and not self._has_unlimited_units() else self._around(sent.min())[0],
            pmax_mw=self._around(sent.max())[1],
            loss_mw=dice.pick(0.0, 0.01) * self._base,
            loss_share=dice.pick(0.0, 0.02, 0.3),
            linear_cost=dice.pick(0.0, 0.1) * self._price,
            qmin_from_mvar=q_from.min(),
            qmax_from_mvar=q_from.max(),
            qmin_to_mvar=self._around(q_to.min())[0],
            qmax_to_mvar=self._around(q_to.max())[1],
        )
        row = DcLineState(id=line.id, p_from_mw=sent.tolist(), q_from_mvar=q_from.tolist(), q_to_mvar=q_to.tolist())
        self.added["dc_lines"].append((line, row))
        arriving = (1 - line.loss_share) * sent - line.loss_mw + 1j * q_to
        self._load(source, 1j * q_from - sent, 1j * q_from - sent)
        self._load(sink, arriving, arriving)

    def add_reservoir(self) -> None:
        """Its energy and its inflow are drawn first, and its power follows from them."""
        dice, periods = self._dice, self._periods
        cyclic, elapses = dice.chance(0.5), dice.chance(0.4)
        hours = self._instance.period_hours * (dice.numbers(0.5, 2.0, periods) if elapses else np.ones(periods))
        most = 0.1 * self._base * self._instance.period_hours
        levels = most * dice.numbers(-0.3, 1.3, periods + 1).clip(0.0, 1.0)  # it is often empty or full
        levels[0] = levels[-1] if cyclic else levels[0]
        leak = np.minimum(dice.pick(0.0, 0.0, 0.1, 2.0) * dice.numbers(0.0, 1.0, periods), 1.0)
        inflow = self._series(*dice.pick((0.0, 0.0), (0.0, 0.3), (-0.15, 0.3), (-0.15, 0.0)))
        spill = inflow.clip(min=0.0) * dice.numbers(-1.0, 1.5, periods).clip(0.0, 1.0)
        drawn = inflow - spill - (levels[1:] - (1 - leak) * levels[:-1]) / hours
        charging, discharging = dice.pick((1.0, 1.0), (0.9, 0.95), (0.7, 1.0))
        p = np.where(drawn > 0, drawn * discharging, drawn / charging)
        initial = 0.0 if cyclic else levels[0]
        is_priced = self._instance.objective.kind == "generation"
        prices = {
            name: self._price * dice.numbers(-0.5, 1.0, periods) * (is_priced and dice.chance(0.5))
            for name in ("holding_cost", "spill_cost", "linear_cost")
        }
        store = Storage(
            id="reservoir",
            bus=dice.pick(*self._buses),
            charge_mw=max(-p.min(), 0.0) + dice.room(0.3 * self._base),
            discharge_mw=max(p.max(), 0.0) + dice.room(0.3 * self._base),
            capacity_mwh=None if not cyclic and dice.chance(0.15) else levels.max() + dice.room(most),
            initial_mwh=initial,
            final_mwh=None if levels[-1] >= initial and dice.chance(0.5) else max(levels[-1] - dice.room(most), 0.0),
            charge_efficiency=charging,
            discharge_efficiency=discharging,
            cycle_cost=self._price * dice.pick(0.0, 0.0, 0.3) * dice.numbers(-0.5, 1.0, periods),
            cyclic=cyclic,
            inflow_mw=inflow,
            standing_loss=leak,
            elapsed_hours=hours.tolist() if elapses else None,
            **prices,
        )
        row = StorageState(id=store.id, p_mw=p.tolist(), q_mvar=[0.0] * periods, energy_mwh=levels[1:].tolist())
        self.added["storage"].append((store, row))
        self._load(store.bus, p + 0j, p + 0j)

    def _has_unlimited_units(self) -> bool:
        return any(unit.pmax_mw is None for unit in self._instance.generators)
