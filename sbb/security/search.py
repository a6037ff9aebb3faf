"""The search for a dispatch that survives every outage.

Most outages never bind. So the problem *states* only a few, and each good dispatch is *screened* against the others.
The worst that it fails are stated too, and the work goes on. Leaving outages out only widens the problem, so every
bound holds for all of them. A dispatch counts only once it has a state for each.

Local solves find the outages to state, since they are quick. The global search then mostly runs once. It stops and
starts again only if it finds a cheaper dispatch that fails a further outage.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from instances.check.feasibility import check_solution
from instances.formulated.problem import Point
from instances.formulation import Formulation
from instances.model.instance import Id, Instance, Outage
from instances.model.solution import Solution
from instances.translation import to_solution
from sbb.analysis.records import Security, Unsurvivable
from sbb.decomposition.memory import Memory
from sbb.options import Options
from sbb.outcome import Outcome, Progress, Status, StoppedBy, allowed_gap
from sbb.runtime.checkpoint.continuity import saved_search
from sbb.runtime.checkpoint.keeper import require_same_instance
from sbb.runtime.driver import Subset, add_to_history, run_search
from sbb.runtime.watch import OverdueError, Watch
from sbb.security.answer import Secured
from sbb.security.screening import Screener
from sbb.security.subsets import Dispatch, Subsets

STATED_AT_ONCE = 4  # outages; more would save rounds, but the worst often mend the others
WORTH_SCREENING = 0.1  # the share of the allowed gap by which a dispatch must undercut the best, during the search
NEGLIGIBLE = 1e-7  # the same at its end, as a share of the cost
NOTHING = Progress(0.0, 0, math.inf, -math.inf)


class SecureSearch:
    def __init__(
        self,
        instance: Instance,
        options: Options,
        watch: Watch,
        grace: float | None,
        started: float,
        on_progress: Callable[[Progress], None],
    ) -> None:
        self._instance, self._options, self._watch, self._started = instance, options, watch, started
        self._call = partial(watch.call, grace=grace)
        self._on_progress = on_progress
        self._subsets = Subsets(instance, options, watch.deadline)
        self._screener = self._call(partial(Screener, instance, watch.deadline, options.local_solver))
        self._stated: list[Outage] = []
        self._unsurvivable: list[Unsurvivable] = []
        self._undecided: list[Id] = []  # these stay stated, so that no short search fails on them twice
        self._best: Dispatch | None = None
        self._rejected: tuple[Dispatch, list[Outage]] | None = None  # the search's last, with the outages that it fails
        self._base: Progress | None = None  # of the problem without outages
        self._history: list[Progress] = []
        self._bound = -math.inf  # of the searches that have ended
        self._heard = self._now = NOTHING  # the running search's progress, and that of all the work

    def run(self, start: Solution | None, memory: Memory | None, prices_security: bool) -> Secured:
        """Raises `OverdueError` if the time runs out before the search has begun."""
        if saved := saved_search(self._options):
            require_same_instance(self._options.checkpoint, saved, self._instance)
        if saved and saved.incumbent:
            outages = self._instance.rows("outages")
            self._stated = [outages[key] for key in saved.outages]
            self._call(partial(self._secure, self._checked(saved.incumbent, self._stated)))
        if start and (given := self._checked(start, self._instance.outages)) and self._undercuts(given.cost, 0.0):
            self._best = given
        if not (saved and saved.incumbent):
            self._call(lambda: self._secure(self._local_optimum([], start)))
        if (
            prices_security
            and self._best
            and self._stated
            and (self._options.skip_unsurvivable or not self._unsurvivable)
        ):
            with suppress(OverdueError):
                self._base = self._subsets.without_outages(self._best.solution).final
        self._report("setting up")
        formulation, outcome = self._search(start, memory)
        with suppress(OverdueError):
            while self._call(partial(self._needs_more_outages, formulation, outcome)):
                formulation, outcome = self._search(start, memory)
        return self._secured(formulation, outcome)

    def _checked(self, solution: Solution, outages: list[Outage]) -> Dispatch | None:
        verdict = check_solution(self._instance.model_copy(update={"outages": outages}), solution)
        return Dispatch(solution, verdict.cost) if verdict.feasible else None

    def _local_optimum(self, outages: list[Outage], seed: Solution | None) -> Dispatch | None:
        self._report("stating outages")
        return self._subsets.local_optimum(outages, seed)

    def _secure(self, dispatch: Dispatch | None) -> None:
        """From one that survives the stated outages. It ends once one survives all, or the local solves fail."""
        while dispatch and (failing := self._screen(dispatch)):
            dispatch = self._state(failing, dispatch)

    def _screen(self, dispatch: Dispatch) -> list[Outage] | None:
        """The worst outages that it fails, or None if the time ran out. Without any it becomes the best."""
        self._report("screening outages")
        known = {own.id for own in self._stated} | {own.id for own in self._unsurvivable}
        others = [own for own in self._instance.outages if own.id not in known]
        if (screening := self._screener.screen(dispatch.solution, others, STATED_AT_ONCE)) is None:
            return None
        if not screening.failing and self._undercuts(dispatch.cost, 0.0):
            self._best = Dispatch(screening.solution(), dispatch.cost)
        return screening.failing

    def _state(self, failing: list[Outage], dispatch: Dispatch) -> Dispatch | None:
        """States those that can be survived. Returns a dispatch that survives the stated ones, if it finds one."""
        found = self._local_optimum([*self._stated, *failing], dispatch.solution)
        if found or self._best:  # which shows that they can
            self._stated += failing
            return found
        for outage in failing:
            if found := self._local_optimum([*self._stated, outage], dispatch.solution):
                self._stated.append(outage)
                dispatch = found
            elif self._watch.deadline.expired() or not self._rules_out(outage, dispatch.solution):
                self._stated.append(outage)
                return None
        return dispatch

    def _rules_out(self, outage: Outage, seed: Solution) -> bool:
        """No local solve survives it together with the stated ones. A short search looks for a point, or a proof."""
        rivals = self._rivals(outage, seed)
        self._report("testing an outage")
        outcome = self._subsets.decide([*rivals, outage], self._solves_left())
        if outcome.point or outcome.stopped_by in ("time_limit", "interrupt"):
            return False
        proved = outcome.status == "infeasible"
        self._unsurvivable.append(Unsurvivable(id=outage.id, together_with=[own.id for own in rivals], proved=proved))
        return True

    def _rivals(self, outage: Outage, seed: Solution) -> list[Outage]:
        """Few of the stated outages with which the local solves still fail. They are dropped by halves."""
        if not self._stated or not self._local_optimum([outage], seed):
            return []
        rivals, length = self._stated, len(self._stated)
        while length > 1:
            length = (length + 1) // 2
            for part in [rivals[first : first + length] for first in range(0, len(rivals), length)]:
                rest = [own for own in rivals if own not in part]
                rivals = rivals if not rest or self._local_optimum([*rest, outage], seed) else rest
        return rivals

    def _search(self, start: Solution | None, memory: Memory | None) -> tuple[Formulation, Outcome]:
        is_hopeless = not self._options.skip_unsurvivable and self._insist()
        formulation = self._call(partial(self._subsets.formulation, self._stated))
        options, spent = self._options, self._subsets.statistics
        if options.node_limit:
            options = replace(options, node_limit=max(options.node_limit - spent.nodes, 1))
        if options.solve_limit:
            options = replace(options, solve_limit=max(int(self._solves_left()), 1))
        seed = self._best.solution if self._best else start
        self._rejected = None
        outcome = run_search(
            formulation,
            self._subsets.for_infeasibility(formulation, options) if is_hopeless else options,
            start=seed and self._subsets.point(formulation, seed),
            started=self._started,
            on_progress=self._hear,
            deadline=self._watch.deadline,
            memory=memory,
            subset=Subset(self._instance, partial(self._accepts, formulation)),
        )
        # A proof shows only the bound of the last search.
        self._bound = max(self._bound, outcome.final.bound) if options.proof is None else outcome.final.bound
        self._heard = NOTHING
        spent.add(outcome.statistics)
        return formulation, outcome

    def _insist(self) -> bool:
        """States the outages that seem to rule out every dispatch. Returns whether there are any."""
        if not self._unsurvivable:
            return False
        self._unsurvivable.sort(key=lambda own: (not own.proved, len(own.together_with)))
        first, outages = self._unsurvivable[0], self._instance.rows("outages")
        keys = [*first.together_with, first.id]
        if not first.proved:  # the search must decide, and screens for the others again if it finds a point
            keys = self._undecided = list(dict.fromkeys(self._undecided + keys))
            self._unsurvivable = []
        self._stated, self._best = [outages[key] for key in keys], None
        return True

    def _accepts(self, formulation: Formulation, point: Point, cost: float) -> bool:
        """Whether the search may go on with this incumbent."""
        worth = WORTH_SCREENING * allowed_gap(cost, self._options.gap, self._options.abs_gap)
        return not self._undercuts(cost, worth) or self._passes(formulation, point, cost)

    def _passes(self, formulation: Formulation, point: Point, cost: float) -> bool:
        dispatch = Dispatch(to_solution(formulation, point), cost)
        if failing := self._screen(dispatch):
            self._rejected = dispatch, failing
        return not failing

    def _needs_more_outages(self, formulation: Formulation, outcome: Outcome) -> bool:
        """Judges the last incumbent of a search. If another search is to follow, this prepares it."""
        cost = outcome.final.objective
        margin = NEGLIGIBLE * abs(cost) * self._is_closed()
        if outcome.point and not self._rejected and self._undercuts(cost, margin):
            self._passes(formulation, outcome.point, cost)
        if not self._rejected or self._is_closed() or self._limit_reached():
            return False
        dispatch, failing = self._rejected
        self._secure(self._state(failing, dispatch))
        return not (self._is_closed() or self._limit_reached())

    def _undercuts(self, cost: float, margin: float) -> bool:
        return self._best is None or cost < self._best.cost - margin

    def _is_closed(self) -> bool:
        best, options = self._best, self._options
        return best is not None and best.cost - self._bound <= allowed_gap(best.cost, options.gap, options.abs_gap)

    def _solves_left(self) -> float:
        return (self._options.solve_limit or math.inf) - self._subsets.statistics.convex_solves

    def _limit_reached(self) -> StoppedBy | None:
        if self._watch.deadline.expired():
            return "interrupt" if self._watch.interrupted else "time_limit"
        if self._solves_left() <= 0:
            return "solve_limit"
        return "node_limit" if self._subsets.statistics.nodes >= (self._options.node_limit or math.inf) else None

    def _hear(self, progress: Progress) -> None:
        """Only a screened dispatch gives an objective, and the counts go on from those of the earlier work."""
        objective, spent = self._best.cost if self._best else math.inf, self._subsets.statistics
        now = replace(progress, objective=objective, bound=min(max(self._bound, progress.bound), objective))
        now = replace(now, nodes=spent.nodes + now.nodes, convex_solves=spent.convex_solves + now.convex_solves)
        self._heard, self._now = progress, now
        add_to_history(self._history, now)
        self._on_progress(now)

    def _report(self, phase: str) -> None:
        self._hear(replace(self._heard, seconds=time.monotonic() - self._started, phase=phase))

    def _secured(self, formulation: Formulation, outcome: Outcome) -> Secured:
        skipped = {own.id for own in self._unsurvivable if self._options.skip_unsurvivable}
        instance = self._instance.model_copy(
            update={"outages": [o for o in self._instance.outages if o.id not in skipped]}
        )
        best = self._best if len(skipped) == len(self._unsurvivable) else None
        self._report("")
        final = replace(self._now, objective=best.cost if best else math.inf)
        status: Status = "feasible" if best else "infeasible" if outcome.status == "infeasible" else "unknown"
        stopped_by = (
            outcome.stopped_by if outcome.status == "infeasible" else self._limit_reached() or outcome.stopped_by
        )
        if best and self._is_closed():
            status, stopped_by = "optimal", "gap"
        point = outcome.point
        if best is None or point is None or abs(outcome.final.objective - best.cost) > NEGLIGIBLE * abs(best.cost):
            formulation = self._subsets.formulation(self._stated) if best else formulation
            point = best and self._subsets.point(formulation, best.solution)
        outcome = replace(outcome, status=status, stopped_by=stopped_by, point=point, final=final)
        outcome = replace(outcome, statistics=self._subsets.statistics, history=self._history)
        stated = [own.id for own in formulation.instance.outages]
        costs = _costs(final, self._base or (NOTHING if self._stated else final)) if best else {}
        security = Security(stated=stated, unsurvivable=self._unsurvivable, **costs)
        return Secured(self._instance, instance, formulation, outcome, best and best.solution, security)


def _costs(secure: Progress, base: Progress) -> dict[str, Any]:
    """Each optimum lies between its bound and its objective. The one without outages is never the higher."""
    without = min(base.objective, secure.objective)
    figures = {"objective_without": without, "bound_without": base.bound}
    figures |= {"cost_at_least": max(secure.bound - without, 0.0), "cost_at_most": secure.objective - base.bound}
    return {name: value for name, value in figures.items() if math.isfinite(value)}
