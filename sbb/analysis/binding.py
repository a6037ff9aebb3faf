"""Traces multipliers back to the limits that the user stated."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from instances.arrays import Floats, per_period
from instances.formulation import Formulation, Store
from instances.model import Id, Limit, Storage
from instances.problem import Multipliers, Point
from instances.translation import branch_ids
from sbb.analysis.devices import RowFinder
from sbb.analysis.fields import one_per_unit, unit_of
from sbb.analysis.records import BindingLimit, Element
from sbb.analysis.stationarity import marginal_cost_scale

NEGLIGIBLE = (
    1e-5  # of the largest marginal cost; an interior-point method leaves a trace on limits that are not reached
)

Pressure = tuple[Id, str, Limit, Floats]  # id, field, its value, and the saving per unit of the problem by period


def binding_limits(formulation: Formulation, point: Point) -> list[BindingLimit]:
    on, rows = point.multipliers, RowFinder(formulation.problem)
    assert on
    pressures: dict[Element, Iterator[Pressure]] = {
        "bus": _buses(formulation, on),
        "branch": _branches(formulation, on),
        "generator": _generators(formulation, on, rows),
        "load": _loads(formulation, on, rows, point.x),
        "storage": _storage(formulation, on, rows, point.x),
    }
    least = NEGLIGIBLE * marginal_cost_scale(formulation.problem, point)
    found = [
        BindingLimit(
            element=element,
            id=name,
            limit=field,
            period=int(period),
            value=value,
            unit=unit_of(field),
            saving=savings[period] / one_per_unit(formulation, field),
        )
        for element, limits in pressures.items()
        for name, field, stated, savings in limits
        for period in np.flatnonzero(savings > least)
        if (value := stated[period] if isinstance(stated, list) else stated) is not None
    ]
    return sorted(found, key=lambda limit: limit.period)


def _both_sides(name: Id, record: object, low: str, high: str, signed: Floats) -> Iterator[Pressure]:
    yield name, low, getattr(record, low), -signed
    yield name, high, getattr(record, high), signed


def _buses(formulation: Formulation, on: Multipliers) -> Iterator[Pressure]:
    instance = formulation.instance
    for bus, signed in zip(instance.buses, on.vm.reshape(instance.periods, -1).T, strict=True):
        yield from _both_sides(bus.id, bus, "vmin", "vmax", signed)


def _branches(formulation: Formulation, on: Multipliers) -> Iterator[Pressure]:
    instance, network, grid = formulation.instance, formulation.problem.network, formulation.problem.grid
    shape, edges = (instance.periods, len(instance.branches)), network.edges
    rating, current = on.rating.reshape(2, *shape), on.current.reshape(2, *shape)
    angle = (on.angle[grid.edges.of_branch] * np.where(grid.edges.flipped, -1, 1)).reshape(shape)
    # Of parallel branches, only those with the tightest angle limit hold the point back.
    low, high = edges.angmin[edges.of_branch], edges.angmax[edges.of_branch]
    low, high = np.where(edges.flipped, (-high, -low), (low, high))
    for k, (name, branch) in enumerate(zip(branch_ids(instance), instance.branches, strict=True)):
        yield name, "rate_mva", branch.rate_mva, rating[:, :, k].sum(axis=0)
        if branch.current_rate_to_mva is None:
            yield name, "current_rate_mva", branch.current_rate_mva, current[:, :, k].sum(axis=0)
        else:
            yield name, "current_rate_mva", branch.current_rate_mva, current[0, :, k]
            yield name, "current_rate_to_mva", branch.current_rate_to_mva, current[1, :, k]
        yield name, "angmin_deg", branch.angmin_deg, -angle[:, k] * (network.angmin[k] == low[k])
        yield name, "angmax_deg", branch.angmax_deg, angle[:, k] * (network.angmax[k] == high[k])


def _generators(formulation: Formulation, on: Multipliers, rows: RowFinder) -> Iterator[Pressure]:
    instance = formulation.instance
    price = per_period(instance.objective.curtailment_price, instance.periods, 0.0)
    for unit, own in zip(instance.generators, formulation.generators, strict=True):
        # Curtailment is counted from pmax, so a higher pmax earns no credit for the power that it adds.
        credit = 0.0 if unit.grid else price * formulation.base * instance.period_hours
        yield unit.id, "pmin_mw", unit.pmin_mw, -on.x[own.p]
        yield unit.id, "pmax_mw", unit.pmax_mw, np.where(on.x[own.p] > 0, on.x[own.p] - credit, 0.0)
        yield from _both_sides(unit.id, unit, "qmin_mvar", "qmax_mvar", on.x[own.q])
        for k, (a, b, c) in enumerate(unit.pq):
            yield unit.id, "pq", c, on.rows[[rows(p, q)[k] for p, q in zip(own.p, own.q, strict=True)]] / np.hypot(a, b)
        steps = [0.0, *(abs(on.rows[rows(*step)].sum()) for step in pairwise(own.p))]
        yield unit.id, "ramp_mw_per_hour", unit.ramp_mw_per_hour, np.array(steps)


def _loads(formulation: Formulation, on: Multipliers, rows: RowFinder, x: Floats) -> Iterator[Pressure]:
    for load, own in zip(formulation.instance.loads, formulation.loads, strict=True):
        if own and x[own.activated] > 0.5:
            signed = on.x[own.p] + [on.rows[rows(p, own.activated)].sum() for p in own.p]
            yield from _both_sides(load.id, load.flexibility, "pmin_mw", "pmax_mw", signed)


def _storage(formulation: Formulation, on: Multipliers, rows: RowFinder, x: Floats) -> Iterator[Pressure]:
    instance = formulation.instance
    for store, own in zip(instance.storage, formulation.stores, strict=True):
        yield from _both_sides(store.id, store, "qmin_mvar", "qmax_mvar", on.x[own.q])
        yield from _store_sizes(formulation, store, own, on, rows, x)
        at_end = np.append(np.zeros(instance.periods - 1), -on.rows[rows(own.energy[-1])].sum())
        yield store.id, "final_mwh", store.initial_mwh if store.final_mwh is None else store.final_mwh, at_end


def _store_sizes(
    formulation: Formulation, store: Storage, own: Store, on: Multipliers, rows: RowFinder, x: Floats
) -> Iterator[Pressure]:
    """The formulation states each of these limits in several ways, and the multiplier spreads over them."""
    hours, capacity = formulation.instance.period_hours, np.maximum(on.x[own.energy], 0.0)
    charging = x[own.charging] > 0.5 if own.charging else x[own.p] < 0
    for t, charge in enumerate(own.charge):
        for level in set(rows.partners[charge]).difference(own.charging):  # the level before, plus the charge
            capacity[t if charging[t] else max(t - 1, 0)] += on.rows[rows(level, charge)].sum()
    for field, variables, sign, in_use, energy_per_power in (
        ("charge_mw", own.charge, -1, charging, hours * store.charge_efficiency),
        ("discharge_mw", own.discharge, 1, ~charging, hours / store.discharge_efficiency),
    ):
        saving = np.maximum(sign * on.x[own.p], 0.0) + np.maximum(on.x[variables], 0.0)
        if own.charging:
            saving += [on.rows[rows(*pair)].sum() for pair in zip(variables, own.charging, strict=True)]
            saving *= in_use
        limit = getattr(store, field)
        if limit is not None and (store.capacity_mwh is None or limit * energy_per_power <= store.capacity_mwh):
            yield store.id, field, limit, saving
        else:  # one period fills or empties the whole store
            capacity += saving / energy_per_power
    yield store.id, "capacity_mwh", store.capacity_mwh, capacity
