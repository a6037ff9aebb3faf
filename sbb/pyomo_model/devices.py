"""Generators, loads and storage in Pyomo. Powers are per unit, and energies per-unit hours."""

import math
from typing import Any

import pyomo.environ as pyo

from instances.model.instance import Id, Instance, Limit, Series, Storage

Range = tuple[float, float]


def at(series: Series | Limit, period: int, missing: float = 0.0) -> float:
    value = series[period] if isinstance(series, list) else series
    return missing if value is None else value


def _per_unit(low: Limit, high: Limit, period: int, base: float) -> Range:
    return at(low, period, -math.inf) / base, at(high, period, math.inf) / base


def _only_if(switch: Any, amount: Any, limit: float) -> Any:
    """amount ≤ limit while the switch is 1, and amount ≤ 0 while it is 0. No limit is invented where there is none."""
    return amount <= limit * switch if math.isfinite(limit) else amount * (1 - switch) <= 0


def running(model: pyo.ConcreteModel, g: Id, t: int) -> Any:
    return model.on[g, t] if g in model.committed_units else 1


def add_generators(model: pyo.ConcreteModel, instance: Instance) -> None:
    units, base = {unit.id: unit for unit in instance.generators}, instance.base_mva
    model.generators = pyo.Set(initialize=list(units))
    index = model.generators, model.periods

    def while_on(g: Id, axis: str, t: int) -> Range:
        unit = units[g]
        return _per_unit(*((unit.pmin_mw, unit.pmax_mw) if axis == "p" else (unit.qmin_mvar, unit.qmax_mvar)), t, base)

    def on_or_off(g: Id, axis: str, t: int) -> Range:
        low, high = while_on(g, axis, t)
        return (min(low, 0.0), max(high, 0.0)) if units[g].commitment else (low, high)

    model.generator_p = pyo.Var(*index, bounds=lambda _, g, t: on_or_off(g, "p", t))
    model.generator_q = pyo.Var(*index, bounds=lambda _, g, t: on_or_off(g, "q", t))

    @model.Constraint(model.committed_units, ["p", "q"], ["lower", "upper"], model.periods)
    def output_switch(m: Any, g: Id, axis: str, side: str, t: int) -> Any:
        power = (m.generator_p if axis == "p" else m.generator_q)[g, t]
        low, high = while_on(g, axis, t)
        return _only_if(m.on[g, t], -power, -low) if side == "lower" else _only_if(m.on[g, t], power, high)

    @model.Constraint([(g, row) for g, unit in units.items() for row in range(len(unit.pq))], model.periods)
    def capability(m: Any, g: Id, row: int, t: int) -> Any:
        a, b, c = (value / math.hypot(*units[g].pq[row][:2]) for value in units[g].pq[row])
        return a * m.generator_p[g, t] + b * m.generator_q[g, t] <= c / base * running(m, g, t)

    @model.Constraint(*index)
    def ramp(m: Any, g: Id, t: int) -> Any:
        if t == 0 or (rate := units[g].ramp_mw_per_hour) is None or units[g].commitment:
            return pyo.Constraint.Skip
        step = rate * instance.period_hours / base
        return -step, m.generator_p[g, t] - m.generator_p[g, t - 1], step

    sized = [g for g, unit in units.items() if unit.profile is not None]
    model.generator_size = pyo.Var(sized)

    @model.Constraint(sized, model.periods)
    def follows_profile(m: Any, g: Id, t: int) -> Any:
        return m.generator_p[g, t] == at(units[g].profile, t) * m.generator_size[g]

    @model.Constraint(model.committed_units, [1, -1], model.periods)
    def ramp_while_on(m: Any, g: Id, sign: int, t: int) -> Any:
        if t == 0 or (rate := units[g].ramp_mw_per_hour) is None:
            return pyo.Constraint.Skip
        excess = sign * (m.generator_p[g, t] - m.generator_p[g, t - 1]) - rate * instance.period_hours / base
        changes = m.startup[g, t] + m.shutdown[g, t]
        most = max(abs(limit) for period in (t - 1, t) for limit in while_on(g, "p", period))
        return _only_if(changes, excess, most)


def add_loads(model: pyo.ConcreteModel, instance: Instance) -> None:
    loads, base = {load.id: load for load in instance.loads}, instance.base_mva
    model.loads = pyo.Set(initialize=list(loads))
    model.flexible_loads = pyo.Set(initialize=[d for d, load in loads.items() if load.flexibility])

    def usual(d: Id, t: int) -> float:
        return at(loads[d].p_mw, t) / base

    def shift_range(d: Id, t: int) -> Range:
        if (flexibility := loads[d].flexibility) is None:
            return 0.0, 0.0
        low, high = _per_unit(flexibility.pmin_mw, flexibility.pmax_mw, t, base)
        return low - usual(d, t), high - usual(d, t)

    def p_range(_: Any, d: Id, t: int) -> Range:
        down, up = shift_range(d, t)
        if block := loads[d].block:
            down, up = min(block.p_mw) / base, max(block.p_mw) / base
        return usual(d, t) + min(down, 0.0), usual(d, t) + max(up, 0.0)

    model.load_p = pyo.Var(model.loads, model.periods, bounds=p_range, initialize=lambda _, d, t: usual(d, t))
    model.activated = pyo.Var(model.flexible_loads, domain=pyo.Binary)

    @model.Expression(model.loads, model.periods)
    def load_q(m: Any, d: Id, t: int) -> Any:
        q = at(loads[d].q_mvar, t) / base
        if loads[d].block:
            return q + m.block_q[d, t]
        return q / usual(d, t) * m.load_p[d, t] if loads[d].flexibility and usual(d, t) else q

    @model.Constraint(model.flexible_loads, model.periods)
    def shift_down(m: Any, d: Id, t: int) -> Any:
        return _only_if(m.activated[d], usual(d, t) - m.load_p[d, t], -shift_range(d, t)[0])

    @model.Constraint(model.flexible_loads, model.periods)
    def shift_up(m: Any, d: Id, t: int) -> Any:
        return _only_if(m.activated[d], m.load_p[d, t] - usual(d, t), shift_range(d, t)[1])

    @model.Constraint(model.block_loads, model.periods)
    def block_power(m: Any, d: Id, t: int) -> Any:
        return m.load_p[d, t] == usual(d, t) + m.block_p[d, t]

    @model.Constraint(model.flexible_loads)
    def load_energy(m: Any, d: Id) -> Any:
        return sum(m.load_p[d, t] for t in m.periods) == sum(usual(d, t) for t in m.periods)


def add_storage(model: pyo.ConcreteModel, instance: Instance) -> None:
    stores, base, hours = {store.id: store for store in instance.storage}, instance.base_mva, instance.period_hours
    model.stores = pyo.Set(initialize=list(stores))
    index = model.stores, model.periods

    def capacity(store: Storage) -> float:
        return at(store.capacity_mwh, 0, math.inf) / base

    # No period can move more energy than the store holds.
    def most_charge(s: Id, t: int) -> float:
        store = stores[s]
        return min(at(store.charge_mw, t, math.inf) / base, capacity(store) / hours / store.charge_efficiency)

    def most_discharge(s: Id, t: int) -> float:
        store = stores[s]
        return min(at(store.discharge_mw, t, math.inf) / base, capacity(store) / hours * store.discharge_efficiency)

    model.charge = pyo.Var(*index, bounds=lambda _, s, t: (0.0, most_charge(s, t)))
    model.discharge = pyo.Var(*index, bounds=lambda _, s, t: (0.0, most_discharge(s, t)))
    model.charging = pyo.Var(*index, domain=pyo.Binary)
    model.energy = pyo.Var(*index, bounds=lambda _, s, t: (0.0, capacity(stores[s])))
    model.storage_p = pyo.Expression(*index, rule=lambda m, s, t: m.discharge[s, t] - m.charge[s, t])
    model.storage_q = pyo.Var(
        *index, bounds=lambda _, s, t: _per_unit(stores[s].qmin_mvar, stores[s].qmax_mvar, t, base)
    )

    @model.Constraint(*index)
    def charge_switch(m: Any, s: Id, t: int) -> Any:
        return _only_if(m.charging[s, t], m.charge[s, t], most_charge(s, t))

    @model.Constraint(*index)
    def discharge_switch(m: Any, s: Id, t: int) -> Any:
        return _only_if(1 - m.charging[s, t], m.discharge[s, t], most_discharge(s, t))

    @model.Constraint(*index)
    def energy_balance(m: Any, s: Id, t: int) -> Any:
        store = stores[s]
        before = m.energy[s, t - 1] if t else store.initial_mwh / base
        gain = store.charge_efficiency * m.charge[s, t] - m.discharge[s, t] / store.discharge_efficiency
        return m.energy[s, t] == before + hours * gain

    @model.Constraint(model.stores)
    def final_energy(m: Any, s: Id) -> Any:
        return m.energy[s, instance.periods - 1] >= at(stores[s].final_mwh, 0, stores[s].initial_mwh) / base
