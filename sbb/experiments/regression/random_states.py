"""Adds candidate lines, scenarios and outages to a random instance, with a known point that is feasible in them all.

Each new state gets its voltages from `planted_flow`. Loads make up for the power that a scenario then lacks, and
reserve units for what is lacking after an outage.
"""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from instances.arrays import Complexes
from instances.check.constraints import constraint_sums
from instances.check.feasibility import check_solution, match_scenarios
from instances.errors import InputError
from instances.formulation import Formulation
from instances.model.instance import Branch, Cost, Generator, Id, Instance, Load, Outage, Scenario, Switch
from instances.model.outages import in_outage
from instances.model.scenarios import TABLES, scenarios_of
from instances.model.solution import (
    BranchDecision,
    DeviceState,
    GeneratorState,
    LoadState,
    OutageState,
    Solution,
    joined_solutions,
)
from instances.schema.setting import with_branch_ids
from sbb.experiments.regression.planted_flow import settled
from sbb.experiments.regression.random_instances import Planted
from sbb.experiments.regression.random_networks import Dice, Fields, random_branch

STATES = (("scenarios",), ("outages",), ("scenarios",), ("outages",), ("scenarios", "outages"))  # equally likely
CANDIDATE_SHARE = 0.2  # of the instances
DRAWS = 20
POWERS = ("_mw", "_mvar", "_mwh", "_mw_per_hour", "profile")  # how the fields end that a scenario scales


def with_states(planted: Planted, dice: Dice, kinds: tuple[str, ...]) -> Planted:
    """`kinds` has "scenarios", "outages" or both."""
    instance = planted.instance
    branches = with_branch_ids(instance)
    buses = list(instance.buses)
    if not instance.radial and dice.chance(0.7):  # only what has a reference bus can be cut off from it
        buses[0] = buses[0].model_copy(update={"reference": True})
    planted = Planted(instance.changed(buses=buses, branches=branches), planted.solution)
    if planted.solution is None:
        return Planted(_spoilt_in_one_state(planted.instance, dice, kinds), None)
    if dice.chance(CANDIDATE_SHARE) and branches:
        planted = _drawn(_with_candidate, planted, dice)
    if "scenarios" in kinds:
        planted = _drawn(_with_scenarios, planted, dice)
    return _drawn(_with_outages, planted, dice) if "outages" in kinds else planted


def _drawn(add: Callable[[Instance, Solution, Dice], Planted], planted: Planted, dice: Dice) -> Planted:
    """Some draws leave no point, such as an outage in a scenario that the known switches cannot bridge."""
    assert planted.solution
    for _ in range(DRAWS):
        with suppress(InputError):
            drawn = add(planted.instance, planted.solution, dice)
            assert drawn.solution
            if any(bus.vmax is None for bus in drawn.instance.buses):
                Formulation(drawn.instance)  # refuses an outage that leaves nothing to limit such a voltage
            if check_solution(drawn.instance, drawn.solution).worst.size < 1e-11:
                return drawn
    return planted


def _with_candidate(instance: Instance, solution: Solution, dice: Dice) -> Planted:
    """A line beside an existing branch, which the known point may build or not."""
    beside = dice.pick(*instance.branches)
    fields = random_branch(dice, beside.from_bus, beside.to_bus, beside.shift_deg, dice.number(1, 2) * abs(beside.x))
    cost = dice.pick(0.0, 0.01, 0.1, 1.0) * instance.base_mva * instance.period_hours
    rate = dice.pick(None, 0.3 * instance.base_mva)
    line = Branch(id="candidate", **fields, rate_mva=rate, switch=Switch(closed=False, cost=cost))
    buses = [bus if bus.vmax else bus.model_copy(update={"vmax": 1.2}) for bus in instance.buses]
    instance = instance.changed(buses=buses, branches=[*instance.branches, line])
    decisions = [*solution.branches, BranchDecision(id="candidate", closed=dice.chance(0.5))]
    flow = settled(instance, solution := solution.model_copy(update={"branches": decisions}), dice)
    rows = {bus: _powers(f"beside {bus}", -power) for bus, power in flow.lacking_by_bus().items()}
    loads = [*instance.loads, *(Load(bus=bus, **row) for bus, row in rows.items())]
    states = {"buses": flow.buses(), "loads": [*solution.loads, *(LoadState(**row) for row in rows.values())]}
    instance = flow.admitted_by(instance, dice, emergency=False).changed(loads=loads)
    return Planted(instance, solution.model_copy(update=states))


def _with_scenarios(instance: Instance, solution: Solution, dice: Dice) -> Planted:
    rows = {bus.id: _powers(f"weather {bus.id}", np.zeros(instance.periods)) for bus in instance.buses}
    instance = instance.changed(loads=[*instance.loads, *(Load(bus=bus, **row) for bus, row in rows.items())])
    solution = solution.model_copy(update={"loads": [*solution.loads, *(LoadState(**row) for row in rows.values())]})
    sized = (row for row in solution.generators if min(row.p_mw) > 0.01 * instance.base_mva and dice.chance(0.15))
    profiles = {row.id: {"profile": _times(row.p_mw, 1 / instance.base_mva)} for row in sized}
    instance = instance.changed(generators=profiles)  # all scenarios share the size of these units
    scenarios, solutions, flows = [], [], []
    for number in range(dice.pick(1, 2, 2, 2, 2, 3)):
        scenario, own = _scenario(number, instance, solution, dice)
        [case] = scenarios_of(instance.model_copy(update={"scenarios": [scenario]}))
        flows.append(flow := settled(case, own := own.cut_to(case, instance), dice))
        added = {rows[bus]["id"]: _powers(rows[bus]["id"], -power) for bus, power in flow.lacking_by_bus().items()}
        scenarios.append(scenario.model_copy(update={"loads": [*scenario.loads, *added.values()]}))
        loads = [LoadState(**added[row.id]) if row.id in added else row for row in own.loads]
        solutions.append(own.model_copy(update={"buses": flow.buses(), "loads": loads}))
    for flow in flows:
        instance = flow.admitted_by(instance, dice, emergency=False)
    instance = instance.changed(scenarios=scenarios)
    for case, own in zip(scenarios_of(instance), solutions, strict=True):
        instance = _with_constraints_kept(instance, case, own)
    return Planted(instance, joined_solutions([own.id for own in scenarios], solutions))


def _scenario(number: int, instance: Instance, solution: Solution, dice: Dice) -> tuple[Scenario, Solution]:
    """Some devices are larger or smaller in it, in their limits and at the known point alike. Prices differ too."""
    changes: Fields = {table: [] for table in TABLES}
    states = {table: {row.id: row for row in solution.table(table)} for table in TABLES}
    for table in TABLES:
        for device in (own for own in instance.table(table) if not str(own.id).startswith("weather")):
            if dice.chance(0.5):
                factor, row = dice.number(0.6, 1.3), states[table][device.id]
                changes[table].append({"id": device.id} | _resized(device.model_dump(exclude_none=True), factor))
                states[table][device.id] = row.model_copy(update=_resized(row.model_dump(exclude_none=True), factor))
                if table == "generators" and device.cost and not device.cost.points:
                    changes[table][-1]["cost"] = {"linear": _times(device.cost.linear, dice.number(-0.3, 2))}
    prices = instance.objective.model_dump(exclude_none=True, exclude={"kind"})
    objective = {name: _times(price, dice.number(0.3, 2)) for name, price in prices.items() if dice.chance(0.5)}
    weight = dice.pick(dice.number(0.1, 1), dice.number(0.1, 1), dice.number(0.1, 1), 1.0, 0.01, 90.0)
    outage = _outage(None, instance, dice) if dice.chance(0.3) else None
    scenario = Scenario(id=f"s{number}", weight=weight, objective=objective, outage=outage, **changes)
    return scenario, solution.model_copy(update={table: list(rows.values()) for table, rows in states.items()})


def _resized(fields: Fields, factor: float) -> Fields:
    """Those fields of a device, or of its state, that change with its size."""
    changes = {name: _times(value, factor) for name, value in fields.items() if name.endswith(POWERS)}
    changes |= {name: _resized(fields[name], factor) for name in ("flexibility", "block") if name in fields}
    return changes | ({"pq": [(a, b, c * factor) for a, b, c in fields["pq"]]} if "pq" in fields else {})


def _times(series: Any, factor: float) -> Any:
    return np.multiply(series, factor).tolist()


def _with_constraints_kept(instance: Instance, case: Instance, solution: Solution) -> Instance:
    """The user's constraints, with limits that admit one scenario's solution too."""
    changes = {}
    for constraint, sums in constraint_sums(case, solution):
        stated, value = instance.find("constraints", constraint.id), sums if constraint.each_period else sums[0]
        sides = (("min", stated.min, np.minimum), ("max", stated.max, np.maximum))
        changes[stated.id] = {side: wider(limit, value).tolist() for side, limit, wider in sides if limit is not None}
    return instance.changed(constraints=changes) if changes else instance


def _outage(key: Id | None, instance: Instance, dice: Dice) -> Outage:
    lost: dict[str, set[Id]] = {"branches": set(), "generators": set()}
    for _ in range(dice.pick(1, 1, 1, 1, 2)):
        table = "branches" if instance.branches and dice.chance(0.75) else "generators"
        lost[table].add(dice.pick(*instance.table(table)).id)
    return Outage(id=key, branches=sorted(lost["branches"], key=str), generators=sorted(lost["generators"], key=str))


def _with_outages(instance: Instance, solution: Solution, dice: Dice) -> Planted:
    count = 1 if instance.scenarios else dice.pick(1, 1, 2)
    outages = [_outage(f"o{number}", instance, dice) for number in range(count)]
    instance = instance.changed(
        generators={unit.id: _with_range(dice, instance.base_mva) for unit in instance.generators},
        branches={own.id: {"emergency_factor": dice.pick(1.0, 1.0, 1.2, 0.9)} for own in instance.branches},
        outages=outages,
    )
    solutions, cases = match_scenarios(instance, solution), scenarios_of(instance)
    flows, needed = [], defaultdict(list)
    for case, own in zip(cases, solutions, strict=True):
        flows.append([settled(left := in_outage(case, out), own.cut_to(left, case), dice) for out in outages])
        for flow in flows[-1]:
            instance = flow.admitted_by(instance, dice, emergency=True)
            for bus, power in flow.lacking_by_bus().items():
                needed[bus].append(power)
    reserves = [_reserve(bus, np.append(powers, 0.0), instance, dice) for bus, powers in needed.items()]
    idle = np.zeros(instance.periods)

    def secured(case: Instance, own: Solution, after: list[Any]) -> Solution:
        states = []
        for outage, flow in zip(outages, after, strict=True):
            left, lacking = flow.instance, flow.lacking_by_bus()
            units = [row.model_dump(exclude={"on"}) for row in own.cut_to(left, case).generators]
            units += [_powers(new.id, lacking.get(new.bus, idle)) for new in reserves if new.bus in left.rows("buses")]
            states.append(OutageState(id=outage.key, buses=flow.buses(), generators=[DeviceState(**u) for u in units]))
        waiting = [GeneratorState(**_powers(new.id, idle)) for new in reserves if new.bus in case.rows("buses")]
        return own.model_copy(update={"generators": [*own.generators, *waiting], "outages": states})

    whole = joined_solutions([own.id for own in instance.scenarios], list(map(secured, cases, solutions, flows)))
    return Planted(instance.changed(generators=[*instance.generators, *reserves]), whole)


def _with_range(dice: Dice, base: float) -> Fields:
    return {"corrective_mw": dice.pick(0.0, 0.0, 0.0, 0.02 * base, 0.2 * base, None), "balancing": dice.chance(0.85)}


def _reserve(bus: Id, powers: Complexes, instance: Instance, dice: Dice) -> Generator:
    """It is idle at the known point, and gives each of `powers` after some outage. It may well give no P at all."""
    reach = 0.1 * instance.base_mva
    p_room = dice.room(reach) * powers.real.any()
    return Generator(
        id=f"reserve {bus}",
        bus=bus,
        pmin_mw=powers.real.min() - p_room,
        pmax_mw=powers.real.max() + p_room,
        qmin_mvar=powers.imag.min() - dice.room(reach) * powers.imag.any(),
        qmax_mvar=powers.imag.max() + dice.room(reach) * powers.imag.any(),
        cost=Cost(linear=dice.number(0, 60)) if instance.objective.kind == "generation" else None,
        corrective_mw=np.abs(powers.real).max() + dice.room(reach),
        balancing=dice.chance(0.7),
    )


def _powers(key: Id, power: Any) -> Fields:
    return {"id": key, "p_mw": np.real(power).tolist(), "q_mvar": np.imag(power).tolist()}


def _spoilt_in_one_state(instance: Instance, dice: Dice, kinds: tuple[str, ...]) -> Instance:
    """A second line serves the load that spoils the instance, until an outage takes that line away."""
    relief = Branch(id="relief", from_bus="source", to_bus="sink", r=0.005, x=0.02)
    changes: Fields = {"branches": [*instance.branches, relief]}
    if "outages" in kinds:
        changes["outages"] = [Outage(id="o0", branches=["relief"])]
    if "scenarios" in kinds:
        lost = None if "outages" in kinds else Outage(branches=["relief"])
        scenarios = [Scenario(id="s0", weight=0.9), Scenario(id="s1", weight=0.1, outage=lost)]
        changes["scenarios"] = scenarios[:: dice.pick(1, -1)]
    return instance.changed(**changes)
