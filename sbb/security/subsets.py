"""Questions about an instance that has only some of its outages."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from heuristics.ipopt import polish_tolerance
from heuristics.seeding import flat_start
from instances.deadline import Deadline
from instances.formulated.box import Box
from instances.formulated.problem import Point
from instances.formulation import Formulation
from instances.model.instance import Instance, Outage
from instances.model.scenarios import scenarios_of
from instances.model.solution import Solution, joined_solutions
from instances.translation import to_point, to_solution
from sbb.options import Options
from sbb.outcome import Outcome, Statistics
from sbb.runtime.driver import run_search
from sbb.search.toolkit import Job, Toolkit

TIME_SHARE = 0.3  # of the time that is left, for one question
WORK_TO_DECIDE = 1500  # solves times their buses, for each period and scenario; a root decides most outages
SOLVES_WITHOUT_OUTAGES = 1000  # for each period and scenario
STRAINED = 0.01  # of the largest multiplier
LARGEST_UNSPLIT = 3000  # of `Problem.local_size`, like the next
LARGEST_SEARCHED_AGAIN = 1000


class Dispatch(NamedTuple):
    """It has passed the feasibility check, with the outages that it has states for."""

    solution: Solution
    cost: float


class Attempt(NamedTuple):
    dispatch: Dispatch | None
    strained: list[Outage]  # without a dispatch, those that seem to be at fault, the likeliest first


class Subsets:
    def __init__(self, instance: Instance, options: Options, deadline: Deadline) -> None:
        self._instance, self._deadline = instance, deadline
        self._options = replace(options, proof=None, checkpoint=None, scheduler=None, workers=1, node_limit=None)
        self.statistics = Statistics()

    def formulation(self, outages: Sequence[Outage]) -> Formulation:
        return Formulation(self._instance.model_copy(update={"outages": list(outages)}))

    def point(self, formulation: Formulation, solution: Solution) -> Point:
        """Where the solution lacks an outage, the point has the state before it."""
        instance, rows = formulation.instance, [row.solution for row in solution.scenarios] or [solution]
        filled = [own.with_outages(case.outages) for case, own in zip(scenarios_of(instance), rows, strict=True)]
        return to_point(formulation, joined_solutions([own.id for own in instance.scenarios], filled))

    def local_optimum(self, outages: Sequence[Outage], seed: Solution | None) -> Attempt:
        formulation = self.formulation(outages)
        problem, toolkit = formulation.problem, Toolkit(Job(formulation, self._options), self._deadline)
        if not toolkit.ipopt.has_room_for(problem):
            return Attempt(None, [])
        toolkit.ipopt.expect_failures()
        starts, best = [*([self.point(formulation, seed)] if seed else []), flat_start(problem)], None
        with self._deadline.share(TIME_SHARE):
            for start in starts:
                last = toolkit.ipopt.attempt(problem, start)  # with the binaries relaxed
                if relaxed := last if last and problem.violation(last) <= polish_tolerance(problem) else None:
                    break
            if relaxed or problem.controls:  # these have a search of their own, which needs no point
                box = Box(problem.lower, problem.upper)
                points = toolkit.tree(None).heuristic.propose(relaxed or starts[0], box, problem.linear)
                best = min(points, key=lambda point: problem.cost(point.x), default=None)
        self.statistics.add(toolkit.settle_statistics())
        if best and (cost := toolkit.verify(best)) < math.inf:
            return Attempt(Dispatch(to_solution(formulation, best), cost), [])
        return Attempt(None, _strained(formulation, last) if last else [])

    @property
    def solves_left(self) -> float:
        return (self._options.solve_limit or math.inf) - self.statistics.convex_solves

    def decide(self, outages: Sequence[Outage]) -> Outcome | None:
        """A short search for any point at all. None if the user's limit on solves leaves no room for it."""
        formulation = self.formulation(outages)
        problem = formulation.problem
        solves = len(problem.states) + WORK_TO_DECIDE * self._states**2 // problem.grid.size
        if self.solves_left <= solves:
            return None
        options = replace(self.for_infeasibility(formulation, self._options), gap=1e6, abs_gap=1e30)
        # On a large problem without binaries, more local solves would only repeat those that have failed.
        heuristics = problem.local_size <= LARGEST_SEARCHED_AGAIN or bool(problem.binary.any())
        outcome = self._search(formulation, options, None, solves, heuristics)
        self.statistics.add(outcome.statistics)
        return outcome

    @staticmethod
    def for_infeasibility(formulation: Formulation, options: Options) -> Options:
        """Without a point there are no prices for the links, but one relaxation of all the states needs none."""
        return replace(options, split="none") if formulation.problem.local_size <= LARGEST_UNSPLIT else options

    def without_outages(self, start: Solution) -> Outcome:
        """Its cost and its bound are what security is measured against."""
        formulation, most = self.formulation([]), SOLVES_WITHOUT_OUTAGES * self._states
        solves = min(most, self._options.solve_limit or most)
        return self._search(formulation, self._options, self.point(formulation, start), solves)

    @property
    def _states(self) -> int:
        return self._instance.periods * max(len(self._instance.scenarios), 1)

    def _search(
        self, formulation: Formulation, options: Options, start: Point | None, solves: int, heuristics: bool = True
    ) -> Outcome:
        with self._deadline.share(TIME_SHARE):
            limited = replace(options, solve_limit=solves)
            return run_search(formulation, limited, start=start, heuristics=heuristics, deadline=self._deadline)


def _strained(formulation: Formulation, last: Point) -> list[Outage]:
    """Where no point is feasible, the multipliers grow without end in the states that are at fault."""
    assert last.multipliers
    states, outages = formulation.problem.states, formulation.instance.outages
    by_state = np.maximum.reduceat(np.abs(last.multipliers.balance), states.starts["buses"][:-1])
    sizes = np.zeros(len(outages))
    for state, size in zip(states, by_state, strict=True):
        if state.outage is not None:
            sizes[state.outage] = max(sizes[state.outage], size)
    return [outages[k] for k in np.argsort(-sizes, kind="stable") if sizes[k] > STRAINED * sizes.max()]
