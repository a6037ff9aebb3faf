"""Small random instances, each built round a known feasible point or with a fault that leaves it none."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from instances.arrays import Complexes, Floats
from instances.model.instance import Branch, Bus, Cost, Flexibility, Generator, Instance, Load, Objective, Storage
from instances.model.solution import BusState, GeneratorState, LoadState, Solution, StorageState
from sbb.experiments.regression.random_networks import Dice, Fields, random_network

INFEASIBLE_EVERY = 20  # seeds


@dataclass(frozen=True)
class Planted:
    instance: Instance
    solution: Solution | None  # feasible up to rounding, but seldom optimal; None if no point is feasible


class Shapes(NamedTuple):
    """What an instance draws its size from."""

    buses: tuple[int, ...]
    periods: tuple[int, ...]


USUAL_SHAPES = Shapes((1, 2, 2, 2, 3, 3, 3, 3, 3, 4, 4, 4, 5, 6), (1, 1, 2, 2, 2, 3))
SMALL_SHAPES = Shapes((2, 2, 3, 3, 3, 3, 4), (1, 1, 1, 2, 2))  # for when scenarios or outages multiply the states


def random_instance(seed: int, shapes: Shapes = USUAL_SHAPES) -> Planted:
    """The same seed gives the same instance."""
    dice = Dice(seed)
    size, periods = dice.pick(*shapes.buses), dice.pick(*shapes.periods)
    devices = _Devices(dice, Dice(seed, 3), periods)
    network = random_network(dice, size, periods, devices.base)
    buses, unlimited_voltage = network.buses, dice.chance(0.05)
    for bus in range(size):
        generates = bus in network.roots or dice.chance(0.5)
        devices.supply(bus, network.withdrawals[:, bus], generates)
        if unlimited_voltage and not generates:
            buses[bus], unlimited_voltage = buses[bus].model_copy(update={"vmax": None}), False
    instance = Instance(
        name=f"random-{seed}",
        base_mva=devices.base,
        periods=periods,
        period_hours=devices.hours,
        objective=devices.objective,
        buses=buses,
        branches=network.branches,
        generators=[unit for unit, _ in devices.generators],
        loads=[load for load, _ in devices.loads],
        storage=[store for store, _ in devices.storage],
    )
    if seed % INFEASIBLE_EVERY == INFEASIBLE_EVERY - 1:
        return Planted(_spoilt(dice, instance), None)
    solution = Solution(
        buses=[
            BusState(id=bus, vm=np.abs(v).tolist(), va_deg=np.angle(v, deg=True).tolist())
            for bus, v in enumerate(network.voltage.T)
        ],
        generators=[GeneratorState.model_validate(state) for _, state in devices.generators],
        loads=[state for _, state in devices.loads],
        storage=[state for _, state in devices.storage],
    )
    return Planted(instance, solution)


class _Devices:
    """Each device comes with its state at the known point. Powers are in MVA."""

    def __init__(self, dice: Dice, storage_dice: Dice, periods: int) -> None:
        self._storage_dice = storage_dice  # a stream of its own, so that the rest of each seed's instance stays
        self._dice, self._periods = dice, periods
        self.base, self.hours = dice.pick(1.0, 10.0, 100.0, 100.0), dice.pick(0.25, 1.0, 1.0, 6.0)
        self._price = dice.pick(0.0, 1e-6, *[1.0, 40.0, 40.0, 40.0] * 5, 5000.0)  # a typical one, per MWh
        self.objective = Objective()
        if dice.chance(0.4):
            prices = {"curtailment_price": self._prices(), "loss_price": self._prices(dice.pick(0.0, 0.3, 1.0))}
            self.objective = Objective(kind="curtailment", **prices)
        if storage_dice.chance(0.4):
            low = storage_dice.pick(0.0, 0.0, -0.5)
            price = (self._price * storage_dice.numbers(low, 1.5, periods)).tolist()
            self.objective = self.objective.model_copy(update={"storage_loss_price": price})
        self.generators: list[tuple[Generator, GeneratorState]] = []
        self.loads: list[tuple[Load, LoadState]] = []
        self.storage: list[tuple[Storage, StorageState]] = []

    def supply(self, bus: int, needed: Complexes, generates: bool) -> None:
        """Adds devices that together inject what the network takes from the bus."""
        dice = self._dice
        if dice.chance(0.3 if self._periods > 1 else 0.05):
            needed = needed + self._flexible_load(bus)
        if dice.chance(0.1):
            needed = needed - self._store(bus)
        if dice.chance(0.15):
            needed = needed - self._generator(bus, self._power(0.0, 0.5), may_be_unlimited=False)
        if not generates:
            self._load(bus, -needed)
            return
        if dice.chance(0.6):
            needed = needed + self._load(bus, self._power(0.1, 1.0))
        self._generator(bus, needed, may_be_unlimited=True)

    def _series(self, low: float, high: float) -> Floats:
        return self._dice.numbers(low, high, self._periods)

    def _power(self, low: float, high: float) -> Complexes:
        return (self._series(low, high) + 1j * self._series(-0.1, 0.3)) * self.base

    def _prices(self, scale: float = 1.0) -> list[float]:
        return (scale * self._price * self._series(-1.0 if self._dice.chance(0.25) else 0.2, 1.5)).tolist()

    def _around(self, values: Floats, most: float) -> tuple[list[Any], list[Any]]:
        below, above = self._dice.room(most * self.base), self._dice.room(most * self.base)
        return (values - below).tolist(), (values + above).tolist()

    def _load(self, bus: int, power: Complexes) -> Complexes:
        fields = {"id": f"L{len(self.loads)}", "p_mw": power.real.tolist(), "q_mvar": power.imag.tolist()}
        self.loads.append((Load(bus=bus, **fields), LoadState(**fields)))
        return power

    def _flexible_load(self, bus: int) -> Complexes:
        dice, usual, name = self._dice, self._power(0.1, 0.5), f"L{len(self.loads)}"
        if dice.chance(0.15):
            usual[0] = 1j * usual[0].imag
        activated, shift = dice.chance(0.5), self._series(-0.1, 0.1) * self.base
        shifted = usual.real + shift - shift.mean()
        p = shifted if activated else usual.real
        q = usual.imag * np.divide(p, usual.real, out=np.ones_like(p), where=usual.real != 0)
        low, high = self._around(shifted, 0.3)  # the band need not hold the baseline
        fee = dice.pick(0.0, -0.005, 0.003, 0.01, 0.03, 0.1) * self._price * self.base * self.hours
        band = Flexibility(fee=fee, pmin_mw=low, pmax_mw=high)
        load = Load(id=name, bus=bus, p_mw=usual.real.tolist(), q_mvar=usual.imag.tolist(), flexibility=band)
        self.loads.append((load, LoadState(id=name, p_mw=p.tolist(), q_mvar=q.tolist(), activated=activated)))
        return p + 1j * q

    def _store(self, bus: int) -> Complexes:
        dice, name, reactive = self._dice, f"S{len(self.storage)}", self._dice.chance(0.3)
        p, q = self._series(-0.2, 0.2) * self.base, self._series(-0.1, 0.1) * self.base * reactive
        charging, discharging = dice.pick((1.0, 1.0), (0.9, 0.95), (0.7, 1.0))
        gained = np.append(0.0, -self.hours * np.cumsum(np.where(p > 0, p / discharging, p * charging)))
        room = 0.2 * self.base * self.hours
        energy = gained - gained.min() + dice.room(room)
        store = Storage(
            id=name,
            bus=bus,
            charge_mw=max(-p.min(), 0.0) + dice.room(0.2 * self.base),
            discharge_mw=max(p.max(), 0.0) + dice.room(0.2 * self.base),
            capacity_mwh=None if dice.chance(0.1) else energy.max() + dice.room(room),
            initial_mwh=energy[0],
            final_mwh=None if energy[-1] >= energy[0] else max(energy[-1] - dice.room(room), 0.0),
            charge_efficiency=charging,
            discharge_efficiency=discharging,
            qmin_mvar=-0.1 * self.base * reactive,
            qmax_mvar=0.1 * self.base * reactive,
        )
        store = self._with_wear_and_absences(store, p)
        self.storage.append((store, StorageState(id=name, p_mw=p.tolist(), q_mvar=q.tolist())))
        return p + 1j * q

    def _with_wear_and_absences(self, store: Storage, p: Floats) -> Storage:
        dice = self._storage_dice
        changes: Fields = {"cycle_cost": self._price * dice.pick(0.0, 0.0, 0.05, 0.5, -0.1)}
        if dice.chance(0.4):
            for field, used in (("charge_mw", -p), ("discharge_mw", p)):
                changes[field] = [max(float(power), 0.0) + dice.room(0.2 * self.base) for power in used]
        return store.model_copy(update=changes)

    def _generator(self, bus: int, power: Complexes, may_be_unlimited: bool) -> Complexes:
        dice, name, p, q = self._dice, f"G{len(self.generators)}", power.real, power.imag
        grid, generation = may_be_unlimited and dice.chance(0.3), self.objective.kind == "generation"
        p_limits = (None, None) if grid and dice.chance(0.3) else self._around(p, 1.0)
        q_limits = (None, None) if may_be_unlimited and dice.chance(0.1) else self._around(q, 1.0)
        slopes = [(dice.number(0.1, 1.0), sign) for sign in (1.0, -1.0) if dice.chance(0.12)]
        ramp = (np.abs(np.diff(p)).max(initial=0.0) + dice.room(0.2 * self.base)) / self.hours
        unit = Generator(
            id=name,
            bus=bus,
            pmin_mw=p_limits[0],
            pmax_mw=p_limits[1],
            qmin_mvar=q_limits[0],
            qmax_mvar=q_limits[1],
            pq=[(a, b, (a * p + b * q).max() + dice.room(0.3 * self.base)) for a, b in slopes],
            cost=self._cost(p, 1.0) if generation else None,
            q_cost=self._cost(q, 0.1) if generation and dice.chance(0.1) else None,
            grid=grid,
            ramp_mw_per_hour=ramp if dice.chance(0.15) else None,
        )
        self.generators.append((unit, GeneratorState(id=name, p_mw=p.tolist(), q_mvar=q.tolist())))
        return power

    def _cost(self, power: Floats, scale: float) -> Cost:
        dice, price = self._dice, scale * self._price
        if dice.chance(0.2):
            knots = power.mean() + self.base * np.cumsum([-0.6, *dice.numbers(0.1, 0.6, 3)])
            slopes = price * np.sort(dice.numbers(-0.5, 1.5, 3))
            return Cost(points=list(zip(knots, np.cumsum([0.0, *(slopes * np.diff(knots))]), strict=True)))
        quadratic, linear = dice.chance(0.4) * dice.number(0.0, price) / self.base, self._prices(scale)
        # Cancelling the known point's cost puts the optimum near zero, where a relative gap is hardest to reach.
        constant = -(quadratic * power + linear) * power * dice.chance(0.15)
        return Cost(quadratic=quadratic, linear=linear, constant=constant.tolist())


def _spoilt(dice: Dice, instance: Instance) -> Instance:
    """Adds a load that cannot be served, behind a line of its own."""
    base, periods, r, x = instance.base_mva, instance.periods, dice.number(0.02, 0.2), dice.number(0.1, 0.4)
    p, excess = dice.number(0.2, 0.6), dice.pick(1.01, 1.1, 2.0)
    line: Fields = {"from_bus": "source", "to_bus": "sink", "r": r, "x": x}
    source: Fields = {"pmin_mw": 0.0, "pmax_mw": 100 * base}
    vmin, vmax, flexibility = 0.5, 1.1, None
    match dice.pick("collapse", "surplus", "energy"):
        case "collapse":  # more than any voltage can carry across the line
            p = excess * vmax**2 / (2 * (r + np.hypot(r, x)))
        case "surplus":  # more than real losses can burn, though a convex relaxation's can
            source["pmin_mw"] = (p + excess * r * p**2 / vmin**2) * base
        case "energy":  # each period alone is feasible, but the horizon is not
            line["rate_mva"] = p / excess * base
            flexibility = Flexibility(fee=1.0, pmin_mw=0.0, pmax_mw=periods * p * base)
    added: Fields = {
        "buses": [Bus(id=name, vmin=vmin, vmax=vmax) for name in ("source", "sink")],
        "branches": [Branch(**line)],
        "generators": [Generator(id="source", bus="source", qmin_mvar=None, qmax_mvar=None, grid=True, **source)],
        "loads": [Load(id="sink", bus="sink", p_mw=p * base, q_mvar=0.0, flexibility=flexibility)],
    }
    tables: Fields = {table: [*getattr(instance, table), *rows] for table, rows in added.items()}
    return Instance(**dict(instance) | tables)
