"""The user's starting point: where it comes from, and how good it is."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from instances.check.feasibility import Verdict, check_solution, match_scenarios
from instances.deadline import Deadline
from instances.errors import InputError
from instances.model.instance import Instance
from instances.model.scenarios import scenarios_of
from instances.model.solution import BranchDecision, ShuntState, Solution, joined_solutions
from instances.readers.files import blaming, without_gz
from instances.schema.setting import branch_ids
from sbb.claim import Claim
from sbb.options import Options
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


def load_start(instance: Instance, source: StartSource, local_solver: str = Options.local_solver) -> Start:
    with blaming(source if isinstance(source, str | os.PathLike) else "start"):
        solution = _solution(instance, source)
        if solution is None:
            raise InputError("has no solution to start from; give a result whose status is optimal or feasible")
        solution = _after_every_outage(instance, _in_every_scenario(instance, solution), local_solver)
        return Start(solution, check_solution(instance, solution))


def _in_every_scenario(instance: Instance, solution: Solution) -> Solution:
    """A scenario that the start does not have starts from its main solution, less what is out."""
    given, main = {row.id: row.solution for row in solution.scenarios}, solution.with_scenarios([])
    if not instance.scenarios:
        return _with_present_controls(instance, main)
    ids = [scenario.id for scenario in instance.scenarios]
    solutions = [
        _with_present_controls(case, given.get(key) or main.cut_to(case, instance))
        for key, case in zip(ids, scenarios_of(instance), strict=True)
    ]
    return joined_solutions(ids, solutions)


def _after_every_outage(instance: Instance, solution: Solution, local_solver: str) -> Solution:
    """The states that the start lacks are found by screening."""
    known = [{state.id for state in own.outages} for own in match_scenarios(instance, solution)]
    if not (missing := [own for own in instance.outages if any(own.id not in ids for ids in known)]):
        return solution
    from sbb.security.screening import Screener

    screening = Screener(instance, Deadline(), local_solver).screen(solution, missing, most=1)
    assert screening  # it has no deadline
    return screening.solution()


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
