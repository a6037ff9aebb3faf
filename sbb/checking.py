"""Checks a result against its instance: the point, its cost, and that the claims agree with each other."""

import math
import os
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field

from instances.check.feasibility import Verdict, Violation, check_solution
from instances.model.instance import Id, Instance
from instances.readers.dispatch import read
from instances.readers.files import blaming
from sbb.analysis.remarks import remarks_on
from sbb.claim import Claim, Tolerances
from sbb.options import Options
from sbb.outcome import allowed_gap, relative_gap
from sbb.output.phrases import amount, printable, violation_phrase
from sbb.result import Result

MOST_FAULTS_SHOWN = 20
GAP_ROUNDING = 1 + 1e-6


@dataclass(frozen=True)
class Check:
    """True if no fault was found. A bound is a proof about all points, which one point cannot confirm."""

    cost: float | None
    worst_violation: Violation | None
    violations: list[Violation]
    faults: list[str]  # each violation and each false claim, in words
    notes: list[str] = field(default_factory=list)  # what else one should know about the point
    is_hosting: bool = False  # the cost is then minus the MW hosted

    @property
    def passed(self) -> bool:
        return not self.faults

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        lines = ["The check passed." if self.passed else "The check failed."]
        if self.cost is None or self.worst_violation is None:
            lines.append("  The result has no solution, so only its status was checked for consistency.")
        else:
            hosted, cost = f"  hosted           {amount(-self.cost)} MW", f"  cost             {amount(self.cost)}"
            lines += [hosted if self.is_hosting else cost, f"  worst violation  {self.worst_violation.size:.1e}"]
        lines += [f"  - {fault}" for fault in self.faults[:MOST_FAULTS_SHOWN]]
        if len(self.faults) > MOST_FAULTS_SHOWN:
            lines.append(f"  - and {len(self.faults) - MOST_FAULTS_SHOWN} more")
        lines += [f"  Note: {note}" for note in self.notes]
        return "\n".join(map(printable, lines))


def check(instance: Instance | str | os.PathLike[str], result: Result | str | os.PathLike[str]) -> Check:
    """Recomputes a result's cost and violations, and tests its status, bound and gap against them."""
    instance, claim = read(instance), Claim.of(result)
    if (solution := claim.whole_solution()) is None:
        return Check(None, None, [], list(_faults_without_solution(claim)))
    skipped = _skipped(instance, claim)
    instance = instance.model_copy(update={"outages": [own for own in instance.outages if own.id not in skipped]})
    with nullcontext() if isinstance(result, Result) else blaming(result):
        verdict = check_solution(instance, solution)
    violated = [violation_phrase(instance, v.what, v.period, v.size) for v in verdict.violations]
    faults = [*_false_claims(claim, verdict.cost), *_false_scenarios(instance, claim, verdict), *violated]
    faults += [f"the run skipped outage {key}, so the solution does not survive it" for key in skipped]
    notes = remarks_on(instance, solution) if verdict.feasible else []
    return Check(verdict.cost, verdict.worst, verdict.violations, faults, notes, claim.hosting_mw is not None)


def gap_is_closed(objective: float, bound: float, limits: Options | Tolerances) -> bool:
    return objective - bound <= allowed_gap(objective, limits.gap, limits.abs_gap) * GAP_ROUNDING


def _skipped(instance: Instance, claim: Claim) -> list[Id]:
    """The instance's outages that the run has left out."""
    ids = instance.rows("outages")
    return [own.id for own in claim.security.unsurvivable if own.id in ids] if claim.security else []


def _faults_without_solution(claim: Claim) -> Iterator[str]:
    if claim.status not in ("infeasible", "unknown"):
        yield f"the status is {claim.status or 'missing'}, but there is no solution"
    for name in ("objective", "gap"):
        if getattr(claim, name) is not None:
            yield f"the {name} is given, but there is no solution"


def _false_scenarios(instance: Instance, claim: Claim, verdict: Verdict) -> Iterator[str]:
    rows = {row.id: row for row in claim.scenarios}
    if instance.scenarios and claim.solution != rows[instance.scenarios[0].id].solution:
        yield "the solution is not that of the first scenario"
    for scenario, cost in zip(instance.scenarios, verdict.scenario_costs, strict=True):
        if (stated := rows[scenario.id].cost) is not None and not math.isclose(
            cost, stated, rel_tol=1e-7, abs_tol=1e-6
        ):
            yield f"scenario {scenario.id} costs {cost:.10g}, not {stated:.10g}"


def _false_claims(claim: Claim, cost: float) -> Iterator[str]:
    if claim.status not in ("optimal", "feasible"):
        yield f"the status is {claim.status or 'missing'}, but there is a solution"
    if claim.objective is None:
        yield "there is a solution, but no objective"
        return
    objective, bound = claim.objective, -math.inf if claim.bound is None else claim.bound
    if not math.isclose(cost, objective, rel_tol=1e-7, abs_tol=1e-6):
        yield f"the solution costs {cost:.10g}, not {objective:.10g}"
    if bound > objective:
        yield f"the bound {bound:.10g} is above the objective {objective:.10g}"
    if claim.status == "optimal" and not gap_is_closed(objective, bound, claim.options):
        yield f"the status is optimal, but the bound is not within the requested gap of {claim.options.gap:g}"
    gap, claimed = relative_gap(objective, bound), math.inf if claim.gap is None else claim.gap
    if "gap" in claim.model_fields_set and not math.isclose(gap, claimed, rel_tol=1e-6, abs_tol=1e-9):
        yield f"the objective and the bound give a gap of {gap:.6g}, not {claimed:.6g}"
