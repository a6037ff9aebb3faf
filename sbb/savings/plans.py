"""A *plan* is the decisions that scenarios share. With those given, each scenario is a problem of its own."""

import math
from typing import Any

from instances.arrays import per_period
from instances.devices.constraint import Name
from instances.model.instance import Constraint, Instance, Scenario, Term
from instances.model.scenarios import before_outage, in_scenario, scenarios_of
from sbb.output.record import ResultRecord

Plan = dict[Name, Any]  # by table, id and field of the solution, or "size" for a unit with a profile
SAME_SIZE = 1e-7  # relative, or in MW; two searches that end at one limit differ by less


def plan_of(result: ResultRecord) -> Plan:
    """Of a result with scenarios. It has the decisions of each device that any of them has."""
    instance = result.to_instance()
    offers = {load.id for load in instance.loads if load.block}
    plan: Plan = {}
    for case, own in zip(scenarios_of(instance), (row.solution for row in result.scenarios), strict=True):
        outputs = {row.id: row.p_mw for row in own.generators}
        for unit in (unit for unit in case.generators if unit.profile is not None):
            shares = per_period(unit.profile, case.periods)
            plan["generators", unit.id, "size"] = float(shares @ outputs[unit.id] / (shares @ shares))
        plan |= {("loads", row.id, "activated"): row.activated for row in own.loads if row.activated is not None}
        plan |= {("loads", row.id, "start"): row.start for row in own.loads if row.id in offers}
        plan |= {("generators", row.id, "on"): row.on for row in own.generators if row.on is not None}
        plan |= {("branches", row.id, "closed"): row.closed for row in own.branches if row.closed is not None}
    return plan


def is_same(one: Any, other: Any) -> bool:
    """Of two values of a decision."""
    if isinstance(one, float):
        return math.isclose(one, other, rel_tol=SAME_SIZE, abs_tol=SAME_SIZE)
    return bool(one == other)


def alone(instance: Instance, scenario: Scenario, weight: float) -> Instance:
    """With only that scenario, whose changes have become the instance's own."""
    only = Scenario(id=scenario.id, weight=weight, outage=scenario.outage)
    return before_outage(instance, scenario).model_copy(update={"scenarios": [only]})


def following(case: Instance, plan: Plan) -> Instance:
    """`case` is a scenario `alone`, which now has no choice but the plan."""
    left = in_scenario(case, case.scenarios[0])
    present = {table: left.rows(table) for table in ("loads", "generators", "branches")}
    held, loads = [], case.rows("loads")
    for (table, key, field), value in plan.items():
        if key not in present[table]:
            continue
        if field == "start":
            block = None if value is None else loads[key].block.model_copy(update={"starts": [value], "required": True})
            loads[key] = loads[key].model_copy(update={"block": block})
            continue
        name = f"{field} of {key!r}, as the plan has it"
        if field == "size":
            if (profile := present[table][key].profile) is not None:
                total = value * float(per_period(profile, case.periods).sum())
                output = Term(table=table, id=key, field="p_mw", weight=1)
                held.append(Constraint(id=name, terms=[output], min=total, max=total))
            continue
        limit: Any = [float(own) for own in value] if field == "on" else float(value)
        terms = [Term(table=table, id=key, field=field, weight=1)]
        held.append(Constraint(id=name, terms=terms, min=limit, max=limit, each_period=field == "on"))
    return case.model_copy(update={"loads": list(loads.values()), "constraints": [*case.constraints, *held]})


def without_fees(case: Instance) -> Instance:
    def free(record: Any, **fees: tuple[str, ...]) -> Any:
        terms = {name: own for name in fees if (own := getattr(record, name))}
        zeroed = {name: own.model_copy(update=dict.fromkeys(fees[name], 0.0)) for name, own in terms.items()}
        return record.model_copy(update=zeroed) if zeroed else record

    changes = {
        "loads": [free(load, flexibility=("fee",), block=("fee",)) for load in case.loads],
        "generators": [free(unit, commitment=("startup_cost", "shutdown_cost")) for unit in case.generators],
        "branches": [free(branch, switch=("cost",)) for branch in case.branches],
    }
    return case.model_copy(update=changes)
