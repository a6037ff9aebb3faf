"""The user's starting point: where it comes from, and how good it is."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from instances.check.feasibility import Verdict, check_solution
from instances.errors import InputError
from instances.model.instance import Instance
from instances.model.scenarios import scenarios_of
from instances.model.solution import BranchDecision, DeviceState, OutageState, ShuntState, Solution, joined_solutions
from instances.readers.files import blaming, without_gz
from instances.schema.setting import branch_ids
from sbb.claim import Claim
from sbb.output.record import StartVerdict, WorstViolation, finite
from sbb.result import Result

StartSource = Result | Solution | str | os.PathLike[str]


@dataclass(frozen=True)
class Start:
    solution: Solution
    verdict: Verdict

    def judged(self, objective: float, bound: float) -> StartVerdict:
        """Against the end of the search, between whose bound and objective the optimum lies."""
        cost = self.verdict.cost
        return StartVerdict(
            feasible=self.verdict.feasible,
            cost=finite(cost),
            worst_violation=worst_violation(self.verdict),
            excess_at_least=finite(cost - objective),
            excess_at_most=finite(cost - bound),
        )


def worst_violation(verdict: Verdict) -> WorstViolation:
    return WorstViolation(what=verdict.worst.what, period=verdict.worst.period, size=finite(verdict.worst.size))


def load_start(instance: Instance, source: StartSource) -> Start:
    with blaming(source if isinstance(source, str | os.PathLike) else "start"):
        solution = _solution(instance, source)
        if solution is None:
            raise InputError("has no solution to start from; give a result whose status is optimal or feasible")
        solution = _in_every_scenario(instance, solution)
        return Start(solution, check_solution(instance, solution))


def _in_every_scenario(instance: Instance, solution: Solution) -> Solution:
    """A scenario that the start does not have starts from its main solution, less what is out."""
    given, main = {row.id: row.solution for row in solution.scenarios}, solution.with_scenarios([])
    if not instance.scenarios:
        return _after_every_outage(instance, _with_present_controls(instance, main))
    ids = [scenario.id for scenario in instance.scenarios]
    solutions = [
        _after_every_outage(case, _with_present_controls(case, given.get(key) or main.cut_to(case, instance)))
        for key, case in zip(ids, scenarios_of(instance), strict=True)
    ]
    return joined_solutions(ids, solutions)


def _after_every_outage(instance: Instance, solution: Solution) -> Solution:
    """An outage that the start does not have starts from the state before it."""
    given = {state.id: state for state in solution.outages}
    units = [DeviceState(id=row.id, p_mw=row.p_mw, q_mvar=row.q_mvar) for row in solution.generators]
    states = [
        given.get(own.id) or OutageState(id=own.id, buses=solution.buses, generators=units) for own in instance.outages
    ]
    return solution.model_copy(update={"outages": states})


def _with_present_controls(instance: Instance, solution: Solution) -> Solution:
    """A result of a run without `--controls` says nothing of them, and had them as they stand."""
    changes: dict[str, Any] = {}
    if all(row.position is None and row.closed is None for row in solution.branches):
        changes["branches"] = [
            BranchDecision(
                id=name,
                position=[branch.tap_changer.initial or 0] * instance.periods if branch.tap_changer else None,
                closed=branch.switch.closed if branch.switch else None,
            )
            for name, branch in zip(branch_ids(instance), instance.branches, strict=True)
        ]
    if not solution.shunts:
        positions = {shunt.id: [shunt.initial or 0] * instance.periods for shunt in instance.shunts}
        changes["shunts"] = [ShuntState(id=name, position=position) for name, position in positions.items()]
    return solution.model_copy(update=changes)


def _solution(instance: Instance, source: StartSource) -> Solution | None:
    if isinstance(source, Solution):
        return source
    if isinstance(source, Result):
        return source.whole_solution()
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"is a {type(source).__name__}; give a Result, or the path of a result or of a solved case")
    if without_gz(Path(source)).suffix.lower() in (".m", ".mat"):
        from instances.readers.matpower_start import read_start

        return read_start(source, instance)
    return Claim.of(source).whole_solution()
