"""The feasibility check. It reads only the instance and the solution, never the search's formulation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from instances.arrays import Complexes, Floats, per_period
from instances.errors import InputError
from instances.model import Cost, Instance, Limit, Storage
from instances.network import Network, bus_positions
from instances.scaling import working_base
from instances.solution import Solution

TOLERANCE = 1e-6  # per unit, radians, or per-unit hours

Excess = tuple[str, Floats]  # a constraint's name, and by how much it is exceeded in each period


@dataclass(frozen=True)
class Violation:
    what: str
    period: int  # counted from 0; a constraint on the whole horizon is charged to the last
    size: float  # per unit, radians, or per-unit hours


@dataclass(frozen=True)
class Verdict:
    cost: float
    worst: Violation
    violations: list[Violation]  # those above the tolerance, each in its worst period, largest first

    @property
    def feasible(self) -> bool:
        return not self.violations


def checking_base(instance: Instance) -> float:
    """The MVA base of the tolerance: the stated one, unless that is so large that it would excuse real errors."""
    return min(instance.base_mva, working_base(instance))


def check_solution(instance: Instance, solution: Solution, base: float | None = None) -> Verdict:
    """`base` saves working out `checking_base` again."""
    base = base or checking_base(instance)
    with np.errstate(all="ignore"):  # absurd values must end as violations, not as warnings
        named = [*_network_excesses(instance, solution, base), *_device_excesses(instance, solution, base)]
        cost = _cost(instance, solution)
    sizes = np.maximum(np.nan_to_num(np.array([excess for _, excess in named]), nan=np.inf), 0.0)
    largest, period = sizes.max(axis=1), sizes.argmax(axis=1)
    order = np.argsort(-largest, kind="stable")[: max(1, int((largest > TOLERANCE).sum()))]
    ranked = [Violation(named[k][0], int(period[k]), float(largest[k])) for k in order]
    return Verdict(cost, ranked[0], [violation for violation in ranked if violation.size > TOLERANCE])


def match_rows(instance: Instance, solution: Solution, table: str) -> list[Any]:
    """The solution's rows in the instance's order."""
    rows = {row.id: row for row in getattr(solution, table)}
    if len(rows) < len(getattr(solution, table)):
        raise InputError(f"The solution lists an id twice under `{table}`.")
    items = getattr(instance, table)
    for item in items:
        if item.id not in rows:
            raise InputError(f"The solution has no {item.id!r} under `{table}`: is it for another instance?")
        for name in ("vm", "va_deg") if table == "buses" else ("p_mw", "q_mvar"):
            if (count := len(getattr(rows[item.id], name))) != instance.periods:
                raise InputError(
                    f"The solution has {count} values of {name} for {item.id!r} under `{table}`, "
                    f"but the instance has {instance.periods} periods."
                )
    known = {name for item in items for name in (item.id, *getattr(item, "merged", ()))}
    if strangers := [name for name in rows if name not in known]:
        raise InputError(f"The instance has no {strangers[0]!r} under `{table}`: is the solution for another one?")
    return [rows[item.id] for item in items]


def voltages(instance: Instance, solution: Solution) -> Complexes:
    """By period and bus."""
    rows = match_rows(instance, solution, "buses")
    return (np.array([row.vm for row in rows]) * np.exp(1j * np.radians([row.va_deg for row in rows]))).T


def stored_energy(store: Storage, p_mw: Floats, hours: float) -> Floats:
    drawn = np.where(p_mw > 0, p_mw / store.discharge_efficiency, p_mw * store.charge_efficiency)
    return store.initial_mwh - hours * np.cumsum(drawn)


def _powers(instance: Instance, solution: Solution, table: str) -> Iterator[tuple[Any, Any, Floats, Floats]]:
    for device, row in zip(getattr(instance, table), match_rows(instance, solution, table), strict=True):
        yield device, row, np.array(row.p_mw), np.array(row.q_mvar)


def _outside(values: Floats, low: Limit, high: Limit) -> Floats:
    return np.maximum(per_period(low, len(values), -np.inf) - values, values - per_period(high, len(values), np.inf))


def _network_excesses(instance: Instance, solution: Solution, base: float) -> Iterator[Excess]:
    network, voltage, position = Network.of(instance, base), voltages(instance, solution), bus_positions(instance)
    surplus = -network.withdrawals(voltage)
    for table, sign in (("generators", 1), ("storage", 1), ("loads", -1)):
        for device, _, p, q in _powers(instance, solution, table):
            surplus[:, position[device.bus]] += sign * (p + 1j * q) / base
    excess = network.excesses(voltage)
    for k, (bus, row) in enumerate(zip(instance.buses, match_rows(instance, solution, "buses"), strict=True)):
        yield f"voltage at bus {bus.id}", np.maximum(excess["voltage"][:, k], np.negative(row.vm))
        yield f"active power balance at bus {bus.id}", np.abs(surplus[:, k].real)
        yield f"reactive power balance at bus {bus.id}", np.abs(surplus[:, k].imag)
    for k, branch in enumerate(instance.branches):
        for kind in ("rating", "current", "angle"):
            yield f"{kind} of branch {branch.from_bus}-{branch.to_bus}", excess[kind][:, k]


def _device_excesses(instance: Instance, solution: Solution, base: float) -> Iterator[Excess]:
    for kind in (_generator_excesses, _load_excesses, _storage_excesses):
        for what, megawatts in kind(instance, solution):
            yield what, megawatts / base


def _at_end(instance: Instance, excess: float) -> Floats:
    return np.append(np.zeros(instance.periods - 1), excess)


def _generator_excesses(instance: Instance, solution: Solution) -> Iterator[Excess]:
    for unit, _, p, q in _powers(instance, solution, "generators"):
        yield f"active power of generator {unit.id}", _outside(p, unit.pmin_mw, unit.pmax_mw)
        yield f"reactive power of generator {unit.id}", _outside(q, unit.qmin_mvar, unit.qmax_mvar)
        for a, b, c in unit.pq:
            yield f"capability of generator {unit.id}", (a * p + b * q - c) / np.hypot(a, b)
        if unit.ramp_mw_per_hour is not None:
            step = unit.ramp_mw_per_hour * instance.period_hours
            yield f"ramp of generator {unit.id}", np.abs(np.diff(p, prepend=p[0])) - step


def _load_excesses(instance: Instance, solution: Solution) -> Iterator[Excess]:
    for load, row, p, q in _powers(instance, solution, "loads"):
        if row.activated and not load.flexibility:
            raise InputError(f"The solution activates load {load.id!r}, which is not flexible.")
        usual_p, usual_q = per_period(load.p_mw, len(p)), per_period(load.q_mvar, len(p))
        band = (load.flexibility.pmin_mw, load.flexibility.pmax_mw) if row.activated else (load.p_mw, load.p_mw)
        yield f"active power of load {load.id}", _outside(p, *band)
        yield f"reactive power of load {load.id}", np.abs(q - usual_q * np.where(usual_p == 0, 1.0, p / usual_p))
        yield f"energy of load {load.id}", _at_end(instance, abs(np.sum(p - usual_p)))


def _storage_excesses(instance: Instance, solution: Solution) -> Iterator[Excess]:
    for store, _, p, q in _powers(instance, solution, "storage"):
        energy = stored_energy(store, p, instance.period_hours)
        final = store.initial_mwh if store.final_mwh is None else store.final_mwh
        yield f"charging of storage {store.id}", _outside(-p, None, store.charge_mw)
        yield f"discharging of storage {store.id}", _outside(p, None, store.discharge_mw)
        yield f"reactive power of storage {store.id}", _outside(q, store.qmin_mvar, store.qmax_mvar)
        yield f"energy in storage {store.id}", _outside(energy, 0.0, store.capacity_mwh)
        yield f"final energy in storage {store.id}", _at_end(instance, final - energy[-1])


def _hourly_cost(curve: Cost | None, power: Floats) -> Floats:
    if curve is None:
        return np.zeros_like(power)
    if curve.points:
        knots, costs = np.array(curve.points).T
        return np.max(costs[:-1] + np.diff(costs) / np.diff(knots) * (power[:, None] - knots[:-1]), axis=1)
    a, b, c = (per_period(series, len(power)) for series in (curve.quadratic, curve.linear, curve.constant))
    return (a * power + b) * power + c


def _cost(instance: Instance, solution: Solution) -> float:
    goal, periods, hourly = instance.objective, instance.periods, np.zeros(instance.periods)
    if goal.kind == "generation":
        for unit, _, p, q in _powers(instance, solution, "generators"):
            hourly += _hourly_cost(unit.cost, p) + _hourly_cost(unit.q_cost, q)
    else:
        price, loss_price = (per_period(series, periods, 0.0) for series in (goal.curtailment_price, goal.loss_price))
        for table, sign in (("generators", 1), ("storage", 1), ("loads", -1)):
            for device, _, p, _ in _powers(instance, solution, table):
                hourly += sign * loss_price * p
                if table == "generators" and not device.grid:
                    hourly += np.where(price == 0, 0.0, price * (per_period(device.pmax_mw, periods) - p))
    fees = sum(load.flexibility.fee for load, row, _, _ in _powers(instance, solution, "loads") if row.activated)
    return float(hourly.sum() * instance.period_hours + fees)
