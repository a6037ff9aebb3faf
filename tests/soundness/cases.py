"""Instances with a known cheap point, and what any search on them must respect."""

from dataclasses import dataclass
from functools import cache

import sbb
from instances.check.feasibility import check_solution
from instances.formulated.problem import Point
from instances.formulation import Formulation
from instances.translation import to_point, to_solution
from sbb.experiments.regression.random_instances import random_instance
from sbb.registry import SHIPPED
from sbb.runtime.driver import run_search

RELAXATIONS = list(SHIPPED.relaxations)


def search(formulation, *, start=None, traced=None, deadline=None, on_progress=None, heuristics=True, **options):
    extras = {"start": start, "traced": traced, "deadline": deadline, "on_progress": on_progress}
    return run_search(formulation, sbb.Options(workers=1, **options), heuristics=heuristics, **extras)


def planted(seed):
    """A random instance, and the point that it was built round."""
    case = random_instance(seed)
    formulation = Formulation(case.instance)
    return formulation, to_point(formulation, case.solution)


@dataclass(frozen=True)
class Solved:
    formulation: Formulation
    point: Point
    cost: float

    def require_sound(self, outcome, gap=1e-4):
        """A search may end anywhere, but all that it claims must be true."""
        noise = 1e-7 * (1 + abs(self.cost))
        assert outcome.status != "infeasible"
        for step in (*outcome.history, outcome.final):
            assert step.bound <= min(self.cost + noise, step.objective)
        assert (outcome.point is None) == (outcome.status == "unknown")
        if outcome.point is not None:
            verdict = check_solution(self.formulation.instance, to_solution(self.formulation, outcome.point))
            assert verdict.feasible
            assert abs(verdict.cost - outcome.final.objective) <= noise
        if outcome.status == "optimal":
            assert outcome.final.objective <= self.cost + gap * abs(outcome.final.objective) + 1e-6 + noise


@cache
def solved(source):
    """Of a shipped instance's name or a seed. Call it before planting any fault."""
    formulation = Formulation(sbb.read(source) if isinstance(source, str) else random_instance(source).instance)
    outcome = search(formulation)
    assert outcome.status == "optimal"
    return Solved(formulation, outcome.point, outcome.final.objective)
