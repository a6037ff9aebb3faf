"""Finds the least relief that a set of levers allows, and verifies it."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from heuristics.nlp import PolarModel
from heuristics.relief import ElasticModel, Stretched
from heuristics.schedule_rounding import ScheduleRounding
from heuristics.solvers.contract import SolverFactory
from instances.arrays import Floats, Mask, per_period
from instances.check.feasibility import check_solution, match_scenarios
from instances.deadline import Deadline
from instances.devices.load import FlexibleLoad
from instances.formulated.box import Box
from instances.formulated.tags import Owner
from instances.formulation import Formulation, ScenarioPart
from instances.model.instance import Generator, Instance
from instances.model.scenarios import scenarios_of
from instances.model.solution import DeviceState, GeneratorState, Solution, joined_solutions
from instances.translation import to_solution
from sbb.analysis.control_reliefs import most_helpful_setting
from sbb.analysis.fields import unit_of
from sbb.analysis.levers import Lever
from sbb.analysis.records import Change, Relief, ReliefKind
from sbb.analysis.relief import apply_relief
from sbb.analysis.sentences import describe_change, summarise_relief

NEGLIGIBLE = 1e-7  # per unit: a tenth of the feasibility check's tolerance
CRUMB = 1e-2  # of the largest new source
MARGIN = 1e-3  # of each change. The least relief leaves a single feasible point, which a search can miss.
LEAST_MARGIN = 2e-6  # per unit
EMPHASIS = 100.0  # lifts the weights clear of IPOPT's tolerance, so that idle slacks end well under NEGLIGIBLE
ACTIVATION_COST = 1e-2  # per unit of a flexible load's range: activates only those that help


class ReliefSearch:
    def __init__(self, formulation: Formulation, deadline: Deadline, solver: SolverFactory) -> None:
        self.formulation, self.deadline = formulation, deadline
        self._solver = solver
        self._polar = PolarModel(formulation.problem)
        self._x_cost = np.zeros(formulation.problem.size)
        self._setting: Floats | None = None  # of the controls, from the last relief
        self._flexible = [device for device in formulation.devices() if isinstance(device, FlexibleLoad)]
        for own in self._flexible:
            span = formulation.problem.upper[own.p.index] - formulation.problem.lower[own.p.index]
            self._x_cost[own.activated.index] = ACTIVATION_COST * min(span.max(), 1.0)

    def find(self, kind: ReliefKind, levers: list[Lever], flexible: bool = True) -> Relief | None:
        if not levers or self.deadline.expired():
            return None
        groups = [replace(lever.group, weight=EMPHASIS * lever.group.weight) for lever in levers]
        model = ElasticModel(self.formulation.problem, self._polar, groups, self.deadline, self._solver)
        box, found = self._minimise(model, levers, flexible)
        if found is None:
            return None
        found = self._without_crumbs(model, box, levers, found)
        amounts = [_rounded_up(self.formulation, *pair) for pair in zip(levers, found.slacks, strict=True)]
        changes = self._changes(levers, found.slacks, amounts)
        if any(change.element == "load" for change in changes):
            # A wider limit keeps the point feasible, but rounded shedding moves it.
            held = [
                np.full(1, amount) if lever.element == "load" else slacks * (amount > 0)
                for lever, slacks, amount in zip(levers, found.slacks, amounts, strict=True)
            ]
            found = model.solve(box, self._x_cost, found.point, Box(np.concatenate(held), np.concatenate(held)))
        if found is None or not changes:
            return None
        solution = to_solution(self.formulation, found.point)
        solutions = match_scenarios(self.formulation.instance, solution)
        activated = list(dict.fromkeys(load.id for own in solutions for load in own.loads if load.activated))
        summary = summarise_relief(self.formulation.instance, kind, changes)
        relief = Relief(kind=kind, summary=summary, changes=changes, activated=activated)
        relieved = apply_relief(self.formulation.instance, relief)
        cases = zip(self.formulation.scenarios, scenarios_of(relieved), solutions, strict=True)
        witnesses = [self._witness(*case, levers, found) for case in cases]
        witness = joined_solutions([own.id for own in relieved.scenarios], witnesses)
        return relief if check_solution(relieved, witness).feasible else None

    def _minimise(self, model: ElasticModel, levers: list[Lever], flexible: bool) -> tuple[Box, Stretched | None]:
        """Solves with the binaries relaxed, and again with them rounded."""
        formulation, problem = self.formulation, self.formulation.problem
        box = Box(problem.lower, problem.upper)
        if not flexible:
            idle = formulation.decided_box(np.zeros(problem.size))
            of_loads = np.concatenate([np.append(own.p.index, own.activated.index) for own in self._flexible])
            box = box.narrowed(of_loads, idle.lower[of_loads], idle.upper[of_loads])
        if controls := problem.controls:  # IPOPT cannot relax them
            self._setting = most_helpful_setting(problem, partial(self._measure, model, levers, box), self._setting)
            box = box.fixed(controls.variables, self._setting)
        found = model.solve(box, self._x_cost)
        if found is None or not box.width[problem.binary].any():
            return box, found
        x = found.point.x.copy()
        for device in formulation.devices():
            device.round_for_relief(x)
        schedules = [schedule for _, schedule in formulation.schedules()]
        roundings = ScheduleRounding(problem, schedules, self.deadline).candidates(x, box) if schedules else [x]
        best: tuple[float, Box, Stretched | None] = math.inf, box, None
        for rounded in roundings:
            decided = formulation.decided_box(rounded)
            if trial := model.solve(decided, self._x_cost, found.point, self._usable(levers, rounded)):
                best = min(best, (_size(levers, trial), decided, trial), key=lambda entry: entry[0])
        return best[1:]

    def _measure(self, model: ElasticModel, levers: list[Lever], box: Box, x: Floats) -> tuple[float, Mask]:
        """The size of the relief with the controls as in x, and the states that need it."""
        problem = self.formulation.problem
        assert problem.controls
        at_fault = np.zeros(len(problem.states), dtype=bool)
        if (found := model.solve(box.fixed(problem.controls.variables, x), self._x_cost)) is None:
            return math.inf, at_fault
        for lever, slacks in zip(levers, found.slacks, strict=True):
            at_fault[np.array(lever.states)[slacks > NEGLIGIBLE]] = True
        return _size(levers, found), at_fault

    def _usable(self, levers: list[Lever], x: Floats) -> Box:
        """Limits on the slacks: no wider limit lets a unit produce while it is off."""
        count = len(self.formulation.problem.states)
        off: dict[Owner, Mask] = {}  # by state
        for part in self.formulation.parts:
            for device in (own for own in part.devices() if own.is_off(x).any()):
                off.setdefault(device.owner, np.zeros(count, dtype=bool))[part.states] = device.is_off(x)
        never = np.zeros(count, dtype=bool)
        idle = np.concatenate([off.get(Owner(lever.element, lever.id), never)[lever.states] for lever in levers])
        return Box(np.zeros(len(idle)), np.where(idle, 0.0, np.inf))

    def _without_crumbs(self, model: ElasticModel, box: Box, levers: list[Lever], found: Stretched) -> Stretched:
        """Losses reward spreading a source over many buses, in amounts that nobody would build."""
        is_source = np.array([lever.field.startswith("supply") for lever in levers])
        sizes = np.array([slacks.max() for slacks in found.slacks]) * is_source
        crumbs = is_source & (sizes < CRUMB * sizes.max())
        if not (sizes[crumbs] > NEGLIGIBLE).any():
            return found
        upper = np.repeat(np.where(crumbs, 0.0, np.inf), [len(slacks) for slacks in found.slacks])
        limits = self._usable(levers, found.point.x).narrowed(slice(None), 0.0, upper)
        return model.solve(box, self._x_cost, found.point, limits) or found

    def _changes(self, levers: list[Lever], slacks: list[Floats], amounts: list[float]) -> list[Change]:
        instance, changes = self.formulation.instance, []
        for k in sorted(np.flatnonzero(amounts), key=lambda k: -slacks[k].max() * levers[k].group.weight):
            lever = levers[k]
            after = lever.before + lever.direction * amounts[k] * lever.scale(self.formulation)
            states = [self.formulation.problem.states[s] for s in np.array(lever.states)[slacks[k] > NEGLIGIBLE]]
            needing = sorted({state.scenario for state in states}) if instance.scenarios else []
            outages = {state.outage for state in states}
            change = Change(
                element=lever.element,
                id=lever.id,
                field=lever.field,
                periods=sorted({state.period for state in states}),
                scenarios=[instance.scenarios[number].id for number in needing],
                outages=[own.key for k, own in enumerate(instance.outages) if k in outages and None not in outages],
                before=lever.before,
                after=round(after, 12) + 0.0,
                unit=unit_of(lever.field),
                description="",
            )
            changes.append(change.model_copy(update={"description": describe_change(instance, change)}))
        return changes

    def _witness(
        self, part: ScenarioPart, relieved: Instance, solution: Solution, levers: list[Lever], found: Stretched
    ) -> Solution:
        """The elastic point as a solution of one scenario of the relieved instance."""
        instance, periods = part.instance, relieved.periods
        new = relieved.generators[len(instance.generators) :]
        sources = [GeneratorState(**dict(row)) for row in self._supplied(new, part.states, levers, found)]
        outages = [
            state.model_copy(update={"generators": state.generators + self._supplied(new, own.states, levers, found)})
            for own, state in zip(part.outages, solution.outages, strict=True)
        ]
        loads = []
        for state, old, shed in zip(solution.loads, instance.loads, relieved.loads, strict=True):
            p = state.p_mw + per_period(shed.p_mw, periods) - per_period(old.p_mw, periods)
            q = state.q_mvar + per_period(shed.q_mvar, periods) - per_period(old.q_mvar, periods)
            loads.append(state.model_copy(update={"p_mw": p.tolist(), "q_mvar": q.tolist()}))
        changes = {"generators": solution.generators + sources, "loads": loads, "outages": outages}
        return solution.model_copy(update=changes)

    def _supplied(
        self, units: list[Generator], states: range, levers: list[Lever], found: Stretched
    ) -> list[DeviceState]:
        """What the new sources give in these states; nothing where an outage cuts them off."""
        supplied = {unit.bus: np.zeros(len(states), complex) for unit in units}
        for lever, slacks in zip(levers, found.slacks, strict=True):
            own = slacks[np.isin(lever.states, states)]
            if lever.field.startswith("supply") and lever.id in supplied and len(own):
                axis = 1 if lever.field == "supply_mw" else 1j
                supplied[lever.id] += axis * lever.direction * own * self.formulation.base
        return [
            DeviceState(id=unit.id, p_mw=supplied[unit.bus].real.tolist(), q_mvar=supplied[unit.bus].imag.tolist())
            for unit in units
        ]


def _size(levers: list[Lever], found: Stretched) -> float:
    return sum(lever.group.weight * own.max() for lever, own in zip(levers, found.slacks, strict=True))


def _rounded_up(formulation: Formulation, lever: Lever, slacks: Floats) -> float:
    """The lever's travel in per unit, with a margin, and a round number in the user's unit."""
    if (needed := slacks.max()) <= NEGLIGIBLE:
        return 0.0
    scale = lever.scale(formulation)
    travel = (needed + max(MARGIN * needed, LEAST_MARGIN)) * scale
    step = 1e-4 if unit_of(lever.field) == "p.u." else 10.0 ** (math.floor(math.log10(travel)) - 2)
    return min(math.ceil(travel / step) * step / scale, lever.group.reach)
