"""States an instance as a `Problem`: the equations of generators, flexible loads and storage."""

from copy import copy
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from instances.arrays import Floats, Indices, per_period
from instances.feasibility import TOLERANCE
from instances.linear_model import LinearModel, Variable
from instances.model import Cost, Generator, Instance, Limit, Load, Series, Storage
from instances.network import Network, bus_positions
from instances.problem import NO_PERIOD, Problem
from instances.scaling import working_base


@dataclass
class Powers:
    """A device's variables, by period."""

    p: Indices
    q: Indices


@dataclass
class FlexibleLoad:
    p: Indices
    activated: int


@dataclass
class Store(Powers):
    charge: list[int] = field(default_factory=list)
    discharge: list[int] = field(default_factory=list)
    energy: list[int] = field(default_factory=list)
    charging: list[int] = field(default_factory=list)  # binaries; a lossless store needs none


@dataclass
class Epigraph:
    """A variable that stands for a piecewise-linear cost: the greatest of slopes·x[argument] + offsets."""

    variable: int
    argument: int
    slopes: Floats
    offsets: Floats


class Formulation:
    """The problem, and where each device of the instance is found in it."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.base = working_base(instance)
        self._model = LinearModel(Network.of(instance, self.base), instance.periods)
        self._position = bus_positions(instance)
        self.epigraphs: list[Epigraph] = []
        self.generators = [self._add_generator(unit) for unit in instance.generators]
        self.loads = [self._add_load(load) for load in instance.loads]
        self.stores = [self._add_store(store) for store in instance.storage]
        # The rows come after this, because those with a binary or an epigraph need finite limits.
        self._model.make_finite([f"bus {bus.id}" for bus in instance.buses])
        for unit, powers in zip(instance.generators, self.generators, strict=True):
            self._constrain_generator(unit, powers)
        for load, flexible in zip(instance.loads, self.loads, strict=True):
            if flexible:
                self._constrain_load(load, flexible)
        for store, variables in zip(instance.storage, self.stores, strict=True):
            self._constrain_store(store, variables)
        self.problem: Problem = self._model.problem(TOLERANCE * min(1.0, instance.base_mva / self.base))
        del self._model

    def widened(self, amount: float) -> "Formulation":
        """See `Problem.widened`. Points are still checked against the instance as it stands."""
        widened = copy(self)
        widened.problem = self.problem.widened(amount)
        return widened

    def _per_unit(self, series: Series | Limit, missing: float = np.nan) -> Floats:
        return per_period(series, self.instance.periods, missing) / self.base

    def _price(self, series: Series | Limit) -> Floats:
        """From a price per MWh to the cost of one per unit held for one period."""
        return per_period(series, self.instance.periods, 0.0) * self.base * self.instance.period_hours

    def _add_powers(
        self, owner: str, device: Generator | Storage, p: tuple[Floats, Floats], in_rows: tuple[bool, bool]
    ) -> Powers:
        bus, q = (
            self._position[device.bus],
            (self._per_unit(device.qmin_mvar, -np.inf), self._per_unit(device.qmax_mvar, np.inf)),
        )
        powers = Powers(
            self._model.add_injection(owner, bus, 1, *p, in_rows[0]),
            self._model.add_injection(owner, bus, 1j, *q, in_rows[1]),
        )
        self._model.add_cost(powers.p, self._loss_price)
        return powers

    @property
    def _loss_price(self) -> Floats:
        goal = self.instance.objective
        return self._price(goal.loss_price if goal.kind == "curtailment" else None)

    def _costs(self, unit: Generator) -> tuple[Cost, Cost]:
        priced = self.instance.objective.kind == "generation"
        return (priced and unit.cost) or Cost(), (priced and unit.q_cost) or Cost()

    def _add_generator(self, unit: Generator) -> Powers:
        model, goal, base = self._model, self.instance.objective, self.base
        pmax, (cost, q_cost) = self._per_unit(unit.pmax_mw, np.inf), self._costs(unit)
        in_rows = bool(unit.pq or cost.points or unit.ramp_mw_per_hour is not None), bool(unit.pq or q_cost.points)
        powers = self._add_powers(f"generator {unit.id}", unit, (self._per_unit(unit.pmin_mw, -np.inf), pmax), in_rows)
        for series, curve in ((powers.p, cost), (powers.q, q_cost)):
            model.add_cost(series, self._price(curve.linear), self._price(curve.quadratic) * base)
            model.constants += self._price(curve.constant) / base
        if goal.kind == "curtailment" and not unit.grid:
            price = self._price(goal.curtailment_price)
            model.add_cost(powers.p, -price)
            model.constants += price * np.where(price != 0, pmax, 0.0)
        return powers

    def _constrain_generator(self, unit: Generator, powers: Powers) -> None:
        base = self.base
        for a, b, c in unit.pq:
            norm = np.hypot(a, b)
            for p, q in zip(powers.p, powers.q, strict=True):
                self._model.add_row({p: a / norm, q: b / norm}, upper=c / norm / base)
        if unit.ramp_mw_per_hour is not None:
            step = unit.ramp_mw_per_hour * self.instance.period_hours / base
            for before, after in pairwise(powers.p):
                self._model.add_row({after: 1.0, before: -1.0}, -step, step)
        for series, curve in zip((powers.p, powers.q), self._costs(unit), strict=True):
            if curve.points:
                self._add_epigraphs(series, np.array(curve.points))

    def _add_epigraphs(self, series: Indices, points: Floats) -> None:
        power, cost = points[:, 0] / self.base, points[:, 1] * self.instance.period_hours
        slopes = np.diff(cost) / np.diff(power)
        unit = np.abs(slopes).max() or 1.0  # keeps the rows' coefficients near 1
        slopes, offsets = slopes / unit, (cost[:-1] - slopes * power[:-1]) / unit
        for argument in series:
            of = self._model.variables[argument]
            ends = np.outer((of.lower, of.upper), slopes) + offsets
            least, most = ends.min(axis=0).max() - 1e-6, ends.max() + 1e-6
            variable = self._model.add(Variable(of.owner, least, most, of.period, linear=unit))
            for slope, offset in zip(slopes, offsets, strict=True):
                self._model.add_row({variable: 1.0, argument: -slope}, lower=offset)
            self.epigraphs.append(Epigraph(variable, argument, slopes, offsets))

    def _band(self, load: Load) -> tuple[Floats, Floats]:
        assert load.flexibility
        return self._per_unit(load.flexibility.pmin_mw, -np.inf), self._per_unit(load.flexibility.pmax_mw, np.inf)

    def _add_load(self, load: Load) -> FlexibleLoad | None:
        model, bus, owner = self._model, self._position[load.bus], f"load {load.id}"
        p, q = self._per_unit(load.p_mw), self._per_unit(load.q_mvar)
        if load.flexibility is None:
            model.fixed_injection[:, bus] -= p + 1j * q
            model.constants -= self._loss_price * p
            return None
        model.fixed_injection[:, bus] -= 1j * np.where(p == 0, q, 0.0)
        gain, (low, high) = -1 - 1j * np.divide(q, p, out=np.zeros_like(q), where=p != 0), self._band(load)
        series = model.add_injection(owner, bus, gain, np.minimum(low, p), np.maximum(high, p), in_rows=True)
        model.add_cost(series, -self._loss_price)
        return FlexibleLoad(series, model.add(Variable(owner, 0.0, 1.0, binary=True, linear=load.flexibility.fee)))

    def _constrain_load(self, load: Load, flexible: FlexibleLoad) -> None:
        model, baseline = self._model, self._per_unit(load.p_mw)
        model.add_row(dict.fromkeys(flexible.p, 1.0), baseline.sum(), baseline.sum())
        for p, usual, low, high in zip(flexible.p, baseline, *self._band(load), strict=True):
            low, high = max(low, model.variables[p].lower), min(high, model.variables[p].upper)
            model.add_row({p: 1.0, flexible.activated: usual - low}, lower=usual)
            model.add_row({p: 1.0, flexible.activated: usual - high}, upper=usual)

    def _add_store(self, store: Storage) -> Store:
        fill = self._per_unit(store.capacity_mwh, np.inf) / self.instance.period_hours
        charge = np.minimum(self._per_unit(store.charge_mw, np.inf), fill / store.charge_efficiency)
        discharge = np.minimum(self._per_unit(store.discharge_mw, np.inf), fill * store.discharge_efficiency)
        powers = self._add_powers(f"storage {store.id}", store, (-charge, discharge), (True, False))
        return Store(powers.p, powers.q)

    def _constrain_store(self, store: Storage, variables: Store) -> None:
        model, base, owner = self._model, self.base, f"storage {store.id}"
        stored = self.instance.period_hours * store.charge_efficiency
        drawn = self.instance.period_hours / store.discharge_efficiency
        initial = store.initial_mwh / base
        capacity = np.inf if store.capacity_mwh is None else store.capacity_mwh / base
        level, most = model.add(Variable(owner, initial, initial)), initial
        lossy = store.charge_efficiency * store.discharge_efficiency != 1
        for t, p in enumerate(variables.p):
            # In its period's subproblem, a lossy store cannot charge and discharge at once, which raises the bound.
            period = t if lossy else NO_PERIOD
            charge_limit, discharge_limit = -model.variables[p].lower, model.variables[p].upper
            most += stored * charge_limit + 1e-6
            charge = model.add(Variable(owner, 0.0, charge_limit, period))
            discharge = model.add(Variable(owner, 0.0, discharge_limit, period))
            before, level = level, model.add(Variable(owner, 0.0, min(capacity, most)))
            model.add_row({p: 1.0, charge: 1.0, discharge: -1.0}, 0.0, 0.0)
            model.add_row({level: 1.0, before: -1.0, charge: -stored, discharge: drawn}, 0.0, 0.0)
            if lossy:
                charging = model.add(Variable(owner, 0.0, 1.0, period, binary=True))
                model.add_row({charge: 1.0, charging: -charge_limit}, upper=0.0)
                model.add_row({discharge: 1.0, charging: discharge_limit}, upper=discharge_limit)
                # Implied once the binary is integral; until then they keep a full or empty store from doing both.
                model.add_row({before: 1.0, charge: stored}, upper=min(capacity, most))
                model.add_row({before: 1.0, discharge: -drawn}, lower=0.0)
                variables.charging.append(charging)
            variables.charge.append(charge)
            variables.discharge.append(discharge)
            variables.energy.append(level)
        model.add_row({level: 1.0}, lower=initial if store.final_mwh is None else store.final_mwh / base)
