"""Unit commitment, block offers and DC lines in Pyomo. Powers are per unit."""

import math
from typing import Any

import pyomo.environ as pyo

from instances.model.instance import Id, Instance


def add_commitment(model: pyo.ConcreteModel, instance: Instance) -> None:
    rules = {unit.id: unit.commitment for unit in instance.generators if unit.commitment}
    model.committed_units = pyo.Set(initialize=list(rules))
    index = model.committed_units, model.periods
    model.on = pyo.Var(*index, domain=pyo.Binary)
    model.startup = pyo.Var(*index, domain=pyo.Binary)

    @model.Expression(*index)
    def shutdown(m: Any, g: Id, t: int) -> Any:
        return m.startup[g, t] - m.on[g, t] + (m.on[g, t - 1] if t else int(rules[g].initially_on))

    def recent(t: int, hours: float) -> range:
        return range(max(t + 1 - max(math.ceil(hours / instance.period_hours - 1e-9), 1), 0), t + 1)

    model.shutdown_sign = pyo.Constraint(*index, rule=lambda m, g, t: m.shutdown[g, t] >= 0)

    @model.Constraint(*index)
    def minimum_up_time(m: Any, g: Id, t: int) -> Any:
        return sum(m.startup[g, k] for k in recent(t, rules[g].min_up_hours)) <= m.on[g, t]

    @model.Constraint(*index)
    def minimum_down_time(m: Any, g: Id, t: int) -> Any:
        return sum(m.shutdown[g, k] for k in recent(t, rules[g].min_down_hours)) <= 1 - m.on[g, t]


def add_blocks(model: pyo.ConcreteModel, instance: Instance) -> None:
    blocks = {load.id: load.block for load in instance.loads if load.block}
    starts = {d: block.allowed_starts(instance.periods) for d, block in blocks.items()}
    model.block_loads = pyo.Set(initialize=list(blocks))
    model.block_start = pyo.Var([(d, s) for d in blocks for s in starts[d]], domain=pyo.Binary)
    model.block_used = pyo.Expression(model.block_loads, rule=lambda m, d: sum(m.block_start[d, s] for s in starts[d]))
    model.one_start = pyo.Constraint(model.block_loads, rule=lambda m, d: (int(blocks[d].required), m.block_used[d], 1))

    def added(d: Id, t: int, shape: list[float]) -> Any:
        steps = ((t - k, power) for k, power in enumerate(shape) if (d, t - k) in model.block_start)
        return sum(power / instance.base_mva * model.block_start[d, s] for s, power in steps)

    index = model.block_loads, model.periods
    model.block_p = pyo.Expression(*index, rule=lambda _, d, t: added(d, t, blocks[d].p_mw))
    model.block_q = pyo.Expression(*index, rule=lambda _, d, t: added(d, t, blocks[d].q_mvar or []))


def add_dc_lines(model: pyo.ConcreteModel, instance: Instance) -> None:
    lines = {line.id: line for line in instance.dc_lines}
    model.dc_lines = pyo.Set(initialize=list(lines))
    index = model.dc_lines, model.periods

    def between(low: str, high: str) -> Any:
        def limits(_: Any, k: Id, t: int) -> tuple[float | None, ...]:
            stated = getattr(lines[k], low), getattr(lines[k], high)
            return tuple(None if limit is None else limit / instance.base_mva for limit in stated)

        return limits

    model.dc_p_from = pyo.Var(*index, bounds=between("pmin_mw", "pmax_mw"))
    model.dc_q_from = pyo.Var(*index, bounds=between("qmin_from_mvar", "qmax_from_mvar"))
    model.dc_q_to = pyo.Var(*index, bounds=between("qmin_to_mvar", "qmax_to_mvar"))

    @model.Expression(*index)
    def dc_p_to(m: Any, k: Id, t: int) -> Any:
        return (1 - lines[k].loss_share) * m.dc_p_from[k, t] - lines[k].loss_mw / instance.base_mva
