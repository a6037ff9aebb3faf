"""The feasibility check. It reads only the instance and the solution, never the search's formulation."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from instances.arrays import Complexes, Floats, per_period
from instances.check.constraints import constraint_excesses
from instances.check.operation import Operation
from instances.check.rules import RULES, Excess, GeneratorRule, Rule
from instances.devices.catalog import KINDS
from instances.errors import InputError
from instances.model.instance import Id, Instance
from instances.model.outages import Outage, in_outage
from instances.model.scaling import working_base
from instances.model.scenarios import scenarios_of
from instances.model.solution import OutageState, Solution
from instances.physics.network import bus_positions
from instances.schema.fields import show
from instances.schema.requirements import inside

TOLERANCE = 1e-6  # per unit, radians, or per-unit hours
SHARED_DECISIONS = {"loads": ("activated", "start"), "generators": ("on",), "branches": ("closed",)}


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
    fees: dict[tuple[str, Id], float] = field(default_factory=dict)  # by element and id; scenarios pay them only once
    scenario_costs: list[float] = field(default_factory=list)  # without those fees and without the weights

    @property
    def feasible(self) -> bool:
        return not self.violations


def checking_base(instance: Instance) -> float:
    """The MVA base of the tolerance: the stated one, unless that is so large that it would excuse real errors."""
    return min(instance.base_mva, working_base(instance))


def check_solution(instance: Instance, solution: Solution, base: float | None = None) -> Verdict:
    """`base` saves working out `checking_base` again."""
    base = base or checking_base(instance)
    solutions = match_scenarios(instance, solution)
    if not instance.scenarios:
        return _check_alone(instance, solution, base)
    worst, violations, costs = [], [], []
    fees: dict[tuple[str, Id], float] = {}
    cases = scenarios_of(instance)
    for scenario, case, own in zip(instance.scenarios, cases, solutions, strict=True):
        with inside(f"scenario {show(scenario.id)}"):
            verdict = _check_alone(case, own, base)
        named = [replace(v, what=f"{v.what} in scenario {scenario.id}") for v in verdict.violations or [verdict.worst]]
        worst.append(named[0])
        violations += named[: len(verdict.violations)]
        fees = verdict.fees | fees
        costs.append(verdict.cost - sum(verdict.fees.values()))
    violations += _unequal_sizes(cases, solutions, base)
    violations = sorted([*_disagreements(instance, solutions), *violations], key=lambda own: -own.size)
    cost = sum(fees.values()) + sum(own.weight * cost for own, cost in zip(instance.scenarios, costs, strict=True))
    return Verdict(cost, max([*violations, *worst], key=lambda own: own.size), violations, fees, costs)


def match_scenarios(instance: Instance, solution: Solution) -> list[Solution]:
    """One solution for each of `scenarios_of(instance)`."""
    rows = {row.id: row.solution for row in solution.scenarios}
    if len(rows) < len(solution.scenarios):
        raise InputError("The solution lists an id twice under `scenarios`.")
    ids = [scenario.id for scenario in instance.scenarios]
    if missing := [key for key in ids if key not in rows]:
        raise InputError(f"The solution has no {missing[0]!r} under `scenarios`: is it for another instance?")
    if strangers := rows.keys() - set(ids):
        raise InputError(f"The instance has no scenario {strangers.pop()!r}: is the solution for another one?")
    return [rows[key] for key in ids] or [solution]


def _disagreements(instance: Instance, solutions: list[Solution]) -> Iterator[Violation]:
    """Each counts as off by one per unit."""
    firsts: dict[tuple[str, Id, str], Any] = {}
    for scenario, solution in zip(instance.scenarios, solutions, strict=True):
        for table, names in SHARED_DECISIONS.items():
            for row, name in product(solution.table(table), names):
                value = getattr(row, name, None)
                if name == "activated":
                    value = bool(value)
                elif name == "closed":
                    value = value is not False
                elif name == "on":
                    value = value or [True] * instance.periods
                if firsts.setdefault((table, row.id, name), value) != value:
                    yield Violation(f"shared decision `{name}` of {row.id} in scenario {scenario.id}", 0, 1.0)


def _unequal_sizes(cases: list[Instance], solutions: list[Solution], base: float) -> Iterator[Violation]:
    """A unit with a profile has one size in all scenarios. The one that fits its outputs best is taken."""
    series: dict[Id, list[tuple[Floats, list[float]]]] = {}
    for case, solution in zip(cases, solutions, strict=True):
        outputs = {row.id: row.p_mw for row in solution.generators}
        for unit in (own for own in case.generators if own.profile is not None):
            series.setdefault(unit.id, []).append((per_period(unit.profile, case.periods), outputs[unit.id]))
    for key, pairs in series.items():
        shares, p = np.array(pairs).transpose(1, 0, 2)
        with np.errstate(all="ignore"):
            excess = np.nan_to_num(np.abs(p - shares * (p * shares).sum() / (shares**2).sum()), nan=np.inf) / base
        if excess.max() > TOLERANCE:
            yield Violation(f"shared size of generator {key}", int(excess.max(axis=0).argmax()), float(excess.max()))


def _check_alone(instance: Instance, solution: Solution, base: float) -> Verdict:
    match_rows(instance, solution, "buses")  # a solution for another network is best told by its buses
    rules = rules_of(instance, solution)
    operation = operation_of(instance, solution)
    with np.errstate(all="ignore"):  # absurd values must end as violations, not as warnings
        named = list(_network_excesses(instance, solution, base, rules, operation))
        named += operation.excesses()
        named += [(what, megawatts / base) for rule in rules for what, megawatts in rule.excesses()]
        named += [(what, excess / base) for what, excess in constraint_excesses(instance, solution)]
        for outage, state in zip(instance.outages, match_outages(instance, solution), strict=True):
            with inside(f"outage {show(outage.id)}"):
                named += _worst_after(instance, solution, outage, state, base)
        cost = float(sum(rule.cost() for rule in rules)) + operation.cost()
    sizes = np.maximum(np.nan_to_num(np.array([excess for _, excess in named]), nan=np.inf), 0.0)
    largest, period = sizes.max(axis=1), sizes.argmax(axis=1)
    order = np.argsort(-largest, kind="stable")[: max(1, int((largest > TOLERANCE).sum()))]
    ranked = [Violation(named[k][0], int(period[k]), float(largest[k])) for k in order]
    fees = {(rule.device.noun(), rule.device.id): fee for rule in rules if (fee := rule.fee())}
    fees |= {("branch", name): fee for name, fee in operation.fees().items()}
    return Verdict(cost, ranked[0], [violation for violation in ranked if violation.size > TOLERANCE], fees)


def rules_of(instance: Instance, solution: Solution) -> list[Rule]:
    return [
        RULES[table](instance, device, row)
        for table in KINDS
        for device, row in zip(instance.table(table), match_rows(instance, solution, table), strict=True)
    ]


def _worst_after(
    instance: Instance, solution: Solution, outage: Outage, state: OutageState, base: float
) -> list[Excess]:
    """Those above the tolerance, or else the largest. Only the voltages and the generators differ from the solution."""
    left = in_outage(instance, outage)
    moved = solution.after(state, left, instance)
    rules, before = rules_of(left, moved), {row.id: row.p_mw for row in solution.generators}
    named = list(_network_excesses(left, moved, base, rules, operation_of(left, moved)))
    for rule in (own for own in rules if isinstance(own, GeneratorRule)):
        change = np.abs(rule.p - before[rule.device.id]) - rule.device.corrective_range(instance)
        limits = [*rule.limit_excesses(), (f"corrective range of generator {rule.device.id}", change)]
        named += [(what, megawatts / base) for what, megawatts in limits]
    largest = np.nan_to_num(np.array([excess for _, excess in named]), nan=np.inf).max(axis=1)
    worst = np.flatnonzero(largest > TOLERANCE).tolist() or [largest.argmax()]
    return [(f"{named[k][0]} after outage {outage.id}", named[k][1]) for k in worst]


def match_outages(instance: Instance, solution: Solution) -> list[OutageState]:
    """One for each of the instance's outages. Further ones do no harm, since the dispatch may survive more."""
    rows: dict[Id | None, OutageState] = {row.id: row for row in solution.outages}
    if len(rows) < len(solution.outages):
        raise InputError("The solution lists an id twice under `outages`.")
    if missing := [outage.id for outage in instance.outages if outage.id not in rows]:
        raise InputError(f"The solution has no {missing[0]!r} under `outages`: was it solved without that outage?")
    return [rows[outage.id] for outage in instance.outages]


def match_rows(instance: Instance, solution: Solution, table: str) -> list[Any]:
    """The solution's rows in the instance's order."""
    rows = {row.id: row for row in solution.table(table)}
    if len(rows) < len(solution.table(table)):
        raise InputError(f"The solution lists an id twice under `{table}`.")
    items = instance.table(table)
    for item in items:
        if item.id not in rows:
            raise InputError(f"The solution has no {item.id!r} under `{table}`: is it for another instance?")
        for name, values in rows[item.id]:
            optional = values == [] and not type(rows[item.id]).model_fields[name].is_required()
            if isinstance(values, list) and not optional and (count := len(values)) != instance.periods:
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


def operation_of(instance: Instance, solution: Solution) -> Operation:
    return Operation.read(instance, solution.branches, match_rows(instance, solution, "shunts"))


def _network_excesses(
    instance: Instance, solution: Solution, base: float, rules: list[Rule], operation: Operation
) -> Iterator[Excess]:
    grid = operation.grid(base)
    voltage = voltages(instance, solution).ravel()
    position = bus_positions(instance)
    surplus = -grid.withdrawals(voltage).reshape(instance.periods, -1)
    for rule in rules:
        for name, power in rule.injections():
            surplus[:, position[name]] += power / base
    excess = {kind: own.reshape(instance.periods, -1) for kind, own in grid.excesses(voltage).items()}
    for k, (bus, row) in enumerate(zip(instance.buses, match_rows(instance, solution, "buses"), strict=True)):
        yield f"voltage at bus {bus.id}", np.maximum(excess["voltage"][:, k], np.negative(row.vm))
        yield f"active power balance at bus {bus.id}", np.abs(surplus[:, k].real)
        yield f"reactive power balance at bus {bus.id}", np.abs(surplus[:, k].imag)
        if "held angle" in excess:
            yield f"angle at bus {bus.id}", excess["held angle"][:, k]
    for k, branch in enumerate(instance.branches):
        for kind in ("rating", "current", "angle"):
            yield f"{kind} of branch {branch.from_bus}-{branch.to_bus}", excess[kind][:, k]
        if "winding" in excess and excess["winding"][:, k].any():
            yield (
                f"sum of the angles round a loop with branch {branch.from_bus}-{branch.to_bus}",
                excess["winding"][:, k],
            )
