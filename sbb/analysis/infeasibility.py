"""Explains a proved infeasibility by the alternative reliefs that a planner would weigh."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array

from instances.deadline import Deadline
from instances.formulated.problem import Problem
from instances.formulation import Formulation
from instances.model.instance import Id, Instance
from instances.model.scenarios import in_each_scenario
from instances.schema.islands import islands
from instances.schema.wording import listed
from sbb.analysis.constraint_reliefs import waive_constraints
from sbb.analysis.control_reliefs import allow_more_moves, without_generation_costs
from sbb.analysis.levers import Lever, Levers, device_reliefs, levers_of
from sbb.analysis.records import Explanation, Relief, ReliefKind
from sbb.analysis.relief_search import ReliefSearch
from sbb.analysis.sentences import name_faults, name_periods, when
from sbb.analysis.waivers import waive_rules
from sbb.options import Options
from sbb.registry import SHIPPED
from sbb.runtime.watch import Watch

MOST_SECONDS = 60.0  # the verdict waits for its explanation, so even a run without a time limit needs one here
LAST_RESORT = 100.0  # the weight of a new source against that of a wider limit, where they are combined
ANY_POINT = Options(gap=1e6, abs_gap=1e30, node_limit=30, tighten="none", split="none", workers=1)

Plan = tuple[ReliefKind, list[Lever]]
Finding = tuple[Relief, list[Lever]]


def explain_infeasibility(
    formulation: Formulation, seconds: float | None = None, local_solver: str = Options.local_solver
) -> Explanation:
    instance, cut_off = formulation.instance, unsupplied_buses(formulation.instance)
    deadline = Deadline(MOST_SECONDS if seconds is None else min(seconds, MOST_SECONDS))
    with Watch(deadline) as watch:
        findings: list[Finding] = []
        rigid = None
        if not deadline.expired():
            search = ReliefSearch(without_costs(formulation), deadline, SHIPPED.local_solver(local_solver))
            findings = list(_alternatives(search, bool(cut_off)))
            if findings and findings[0][0].activated:
                rigid = search.find(findings[0][0].kind, findings[0][1], flexible=False)
            # A point that needs only a waiver keeps every physical limit, so it names the fault best.
            any_point = replace(ANY_POINT, local_solver=local_solver)
            waiver = waive_rules(search.formulation, any_point, deadline)
            if waiver := waiver or allow_more_moves(instance, any_point, deadline):
                findings.insert(0, (waiver, []))
            is_measured = any(relief.kind == "constraints" for relief, _ in findings)
            if not is_measured and (waiver := waive_constraints(instance, any_point, deadline)):
                findings.insert(0, (waiver, []))
    reliefs = [relief for relief, _ in findings]
    changes = reliefs[0].changes if reliefs else []
    sentences = [f"No source is connected to the load at bus{'es' * (len(cut_off) > 1)} {listed(cut_off)}."] * bool(
        cut_off
    )
    if reliefs and reliefs[0].kind != "new_supply":
        sentences.append(name_faults(instance, changes))
    elif reliefs and not cut_off:
        sentences.append(f"No wider limits were found that let the network carry its load{when(instance, changes)}.")
    if formulation.problem.controls:
        sentences.append("No allowed setting of the taps, shunts and switches suffices: the proof covers them all.")
    if deadline.expired():
        sentences.append(f"{'There may be other reliefs' if reliefs else 'No relief was found'}: {watch.cause}.")
    elif not reliefs:
        sentences.append("No relief was found: the local solver did not converge.")
    buses_of = {("bus", bus.id): [bus.id] for bus in instance.buses}
    for kind, devices in instance.devices().items():
        buses_of |= {(kind.record.noun(), device.id): list(kind.buses(device)) for device in devices}
    at_buses = [bus for change in changes for bus in buses_of.get((change.element, change.id), [])]
    return Explanation(
        summary=" ".join(sentences),
        periods=sorted(_periods(reliefs[0])) if reliefs else [],
        scenarios=list(dict.fromkeys(key for change in changes for key in change.scenarios)),
        buses=list(dict.fromkeys(cut_off + at_buses)),
        branches=list(dict.fromkeys(change.id for change in changes if change.element == "branch")),
        reliefs=reliefs,
        flexibility=_flexibility(instance, reliefs[0] if reliefs else None, rigid),
        interrupted=watch.interrupted,
    )


def first_relief(formulation: Formulation, deadline: Deadline, local_solver: str) -> Relief | None:
    """The one that an explanation would mostly begin with, in a fraction of its time."""
    search = ReliefSearch(without_costs(formulation), deadline, SHIPPED.local_solver(local_solver))
    return next((relief for relief, _ in _alternatives(search, cut_off=False)), None)


def without_costs(formulation: Formulation) -> Formulation:
    """A piecewise cost is a variable with limits of its own, which would hold a generator inside its stated range."""
    units = (unit for part in formulation.scenarios for unit in part.instance.generators)
    if not any(cost and cost.points for unit in units for cost in (unit.cost, unit.q_cost)):
        return formulation
    return Formulation(in_each_scenario(formulation.instance, without_generation_costs))


def unsupplied_buses(instance: Instance) -> list[Id]:
    """Those with a load, in islands with no other kind of device."""
    others = {kind: devices for kind, devices in instance.devices().items() if kind.table != "loads"}
    sources = {bus for kind, devices in others.items() for device in devices for bus in kind.buses(device)}
    loaded = {load.bus for load in instance.loads if np.any(load.p_mw) or np.any(load.q_mvar)}
    dead = (island for island in islands(instance.buses, instance.branches) if not any(b.id in sources for b in island))
    return [bus.id for island in dead for bus in island if bus.id in loaded]


def _devices_can_balance(problem: Problem, deadline: Deadline) -> bool:
    """Whether the devices could meet the load if the network had neither losses nor limits."""
    island = problem.grid.island
    totals = csr_array((np.ones(len(island)), (island, np.arange(len(island)))))
    demand = -totals @ problem.fixed_injection.real
    constraints = [LinearConstraint(totals @ problem.injection_matrix.real, demand, demand)]
    constraints += [LinearConstraint(problem.rows, problem.row_lower, problem.row_upper)] * bool(problem.rows.nnz)
    limits, options = Bounds(problem.lower, problem.upper), {"time_limit": deadline.remaining}
    return (
        not problem.size
        or milp(np.zeros(problem.size), constraints=constraints, bounds=limits, options=options).success
    )


def _alternatives(search: ReliefSearch, cut_off: bool) -> Iterator[Finding]:
    """Limits come first, and among them the likelier culprits, since the first relief names the fault."""

    def attempts(*plans: Plan) -> list[Finding]:
        return [(relief, offered) for kind, offered in plans if (relief := search.find(kind, offered))]

    levers = partial(levers_of, search.formulation)
    network: list[Plan] = [
        ("network_limits", levers(Levers.network_limits)),
        ("source_voltage", levers(Levers.source_voltages)),
    ]
    devices: list[Plan] = [
        ("device_limits", levers(partial(Levers.device_limits, relief=name)))
        for name in device_reliefs(search.formulation)
    ]
    balanced = _devices_can_balance(search.formulation.problem, search.deadline)
    limits: list[Plan] = [("constraints", levers(Levers.constraints))]
    limits += network + devices if balanced else devices + network
    every_limit = [lever for _, offered in limits for lever in offered]
    found: list[Finding] = []
    for plan in [] if cut_off else limits:
        found += (own := attempts(plan))
        yield from own
    if not found:
        sources = levers(Levers.active_supply) + levers(Levers.reactive_support)
        dear = [
            replace(lever, group=replace(lever.group, weight=LAST_RESORT * lever.group.weight)) for lever in sources
        ]
        found = [] if cut_off else attempts(("combined", every_limit))
        found = found or attempts(("new_supply", sources)) or attempts(("combined", every_limit + dear))
        yield from found
    yield from attempts(("load_shedding", levers(Levers.load_shedding)))
    # Where active power is at fault, reactive support could help only by causing losses.
    if balanced or (found and found[0][0].kind in ("network_limits", "source_voltage")):
        yield from attempts(("reactive_support", levers(Levers.reactive_support)))


def _periods(relief: Relief) -> set[int]:
    return {period for change in relief.changes for period in change.periods}


def _flexibility(instance: Instance, relief: Relief | None, rigid: Relief | None) -> str | None:
    """`rigid` is the same kind of relief with no flexible load activated."""
    if not any(load.flexibility for load in instance.loads):
        return None
    if relief is None:
        return "Activating flexible loads does not suffice: the proof covers every choice of them."
    verdict = f"Activating flexible loads does not suffice{when(instance, relief.changes)}."
    if not relief.activated:
        return f"{verdict} None of them makes the first relief smaller."
    verdict += f" The first relief already counts on {listed(relief.activated)}."
    if rigid and (cleared := _periods(rigid) - _periods(relief)):
        verdict += f" That clears {name_periods(instance, cleared)}."
    return verdict + (
        f" With none activated it would be: {rigid.summary[0].lower()}{rigid.summary[1:]}" if rigid else ""
    )
