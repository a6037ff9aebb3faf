"""The objective in Pyomo, in the instance's currency."""

from itertools import pairwise
from typing import Any

import pyomo.environ as pyo

from instances.model.instance import Id, Instance, Storage
from sbb.pyomo_model.devices import at, running


def add_cost(model: pyo.ConcreteModel, instance: Instance) -> None:
    add_hourly_cost = _add_generation_cost if instance.objective.kind == "generation" else _add_curtailment_cost
    add_hourly_cost(model, instance)
    fees = sum(load.flexibility.fee * model.activated[load.id] for load in instance.loads if load.flexibility)
    fees += sum(load.block.fee * model.block_used[load.id] for load in instance.loads if load.block)
    for unit in instance.generators:
        if unit.commitment:
            fees += unit.commitment.startup_cost * sum(model.startup[unit.id, t] for t in model.periods)
            fees += unit.commitment.shutdown_cost * sum(model.shutdown[unit.id, t] for t in model.periods)
    _add_storage_cost(model, instance)
    hourly = sum(model.hourly_cost.values()) + sum(model.hourly_storage_cost.values())
    model.cost = pyo.Objective(expr=instance.period_hours * hourly + fees + model.control_cost)


def _add_storage_cost(model: pyo.ConcreteModel, instance: Instance) -> None:
    loss_price = instance.objective.price_of_storage_losses()

    def cost_of(store: Storage, t: int) -> Any:
        charge = model.charge[store.id, t]
        discharge = model.discharge[store.id, t]
        lost = (1 - store.charge_efficiency) * charge + (1 / store.discharge_efficiency - 1) * discharge
        return at(loss_price, t) * lost + store.cycle_cost * discharge

    @model.Expression(model.periods)
    def hourly_storage_cost(_: Any, t: int) -> Any:
        return instance.base_mva * sum(cost_of(store, t) for store in instance.storage)


def _add_generation_cost(model: pyo.ConcreteModel, instance: Instance) -> None:
    curves = {
        (unit.id, axis): curve
        for unit in instance.generators
        for axis, curve in (("p", unit.cost), ("q", unit.q_cost))
        if curve
    }
    segments = {key: list(pairwise(curve.points)) for key, curve in curves.items() if curve.points}
    model.piecewise_cost = pyo.Var(list(segments), model.periods)

    def output(g: Id, axis: str, t: int) -> Any:
        return instance.base_mva * (model.generator_p if axis == "p" else model.generator_q)[g, t]

    @model.Constraint([(*key, k) for key, pieces in segments.items() for k in range(len(pieces))], model.periods)
    def cost_segment(m: Any, g: Id, axis: str, k: int, t: int) -> Any:
        (x0, y0), (x1, y1) = segments[g, axis][k]
        on = running(m, g, t)
        return m.piecewise_cost[g, axis, t] >= y0 * on + (y1 - y0) / (x1 - x0) * (output(g, axis, t) - x0 * on)

    def cost_of(g: Id, axis: str, t: int) -> Any:
        if (g, axis) in segments:
            return model.piecewise_cost[g, axis, t]
        curve, power = curves[g, axis], output(g, axis, t)
        affine = at(curve.linear, t) * power + at(curve.constant, t) * running(model, g, t)
        return at(curve.quadratic, t) * power**2 + affine if at(curve.quadratic, t) else affine

    @model.Expression(model.periods)
    def hourly_cost(m: Any, t: int) -> Any:
        linear = sum(store.linear_cost * m.storage_p[store.id, t] for store in instance.storage)
        linear += sum(line.linear_cost * m.dc_p_from[line.id, t] for line in instance.dc_lines)
        return sum(cost_of(*key, t) for key in curves) + instance.base_mva * linear


def _add_curtailment_cost(model: pyo.ConcreteModel, instance: Instance) -> None:
    goal, base = instance.objective, instance.base_mva

    @model.Expression(model.periods)
    def hourly_cost(m: Any, t: int) -> Any:
        losses = sum(m.generator_p[g, t] for g in m.generators) + sum(m.storage_p[s, t] for s in m.stores)
        losses -= sum(m.load_p[d, t] for d in m.loads)
        curtailed = sum(
            at(unit.pmax_mw, t) / base - m.generator_p[unit.id, t] for unit in instance.generators if not unit.grid
        )
        return base * (at(goal.curtailment_price, t) * curtailed + at(goal.loss_price, t) * losses)
