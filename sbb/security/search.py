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
from instances.model.instance import Instance, Outage
from instances.model.solution import Solution
from instances.translation import to_solution
from sbb.analysis.records import Security
from sbb.decomposition.memory import Memory
from sbb.options import Options
from sbb.outcome import Outcome, Progress, Status, StoppedBy, allowed_gap
from sbb.runtime.checkpoint.continuity import saved_search
from sbb.runtime.checkpoint.keeper import require_same_instance
from sbb.runtime.driver import run_search
from sbb.runtime.history import add_to_history
from sbb.runtime.run import Subset
from sbb.runtime.watch import OverdueError, Watch
from sbb.security.answer import Secured
from sbb.security.screening import Screener
from sbb.security.selection import Selection
from sbb.security.subsets import Dispatch, Subsets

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
        screener = self._call(partial(Screener, instance, watch.deadline, options.local_solver))
        self._selection = Selection(instance, self._subsets, screener, watch.deadline, self._report)
        self._rejected: tuple[Dispatch, list[Outage]] | None = None  # the search's last, with the outages that it fails
        self._base: Progress | None = None  # of the problem without outages
        self._history: list[Progress] = []
        self._bound = -math.inf  # of the searches that have ended
        self._heard = self._now = NOTHING  # the running search's progress, and that of all the work

    def run(self, start: Solution | None, memory: Memory | None, prices_security: bool) -> Secured:
        """Raises `OverdueError` if the time runs out before the search has begun."""
        selection = self._selection
        self._call(partial(self._begin, start))
        if prices_security and self._best and selection.stated:
            self._report("without outages")
            with suppress(OverdueError):
                self._base = self._subsets.without_outages(self._best.solution).final
        self._report("setting up")
        formulation, outcome = self._search(start, memory)
        with suppress(OverdueError):
            while self._call(partial(self._needs_more_outages, formulation, outcome)):
                formulation, outcome = self._search(start, memory)
        return self._secured(formulation, outcome)

    @property
    def _best(self) -> Dispatch | None:
        """One that does without some outages counts only if the user has asked to skip those."""
        selection = self._selection
        return None if selection.sets_any_aside and not self._options.skip_unsurvivable else selection.best

    def _begin(self, start: Solution | None) -> None:
        """Finds the first outages to state. A saved search goes on with its own, unless its incumbent fails another."""
        selection, path = self._selection, self._options.checkpoint
        if path is not None and (saved := saved_search(self._options)):
            require_same_instance(path, saved, self._instance)
        selection.best = self._checked(start, self._instance.outages) if start else None
        if path is not None and saved and saved.incumbent:
            selection.stated = [self._instance.find("outages", key) for key in saved.outages]
            selection.pin()
            selection.secure(self._checked(saved.incumbent, selection.stated))
        else:
            self._report("first point")
            selection.secure(self._subsets.local_optimum([], start).dispatch)

    def _checked(self, solution: Solution, outages: list[Outage]) -> Dispatch | None:
        verdict = check_solution(self._instance.model_copy(update={"outages": outages}), solution)
        return Dispatch(solution, verdict.cost) if verdict.feasible else None

    def _search(self, start: Solution | None, memory: Memory | None) -> tuple[Formulation, Outcome]:
        is_hopeless = not self._options.skip_unsurvivable and self._selection.insist()
        self._selection.pin()
        formulation = self._call(partial(self._subsets.formulation, self._selection.stated))
        options, spent = self._options, self._subsets.statistics
        if options.node_limit:
            options = replace(options, node_limit=max(options.node_limit - spent.nodes, 1))
        if options.solve_limit:
            options = replace(options, solve_limit=max(int(self._subsets.solves_left), 1))
        seed = self._best.solution if self._best else start
        self._rejected = None
        outcome = run_search(
            formulation,
            self._subsets.for_infeasibility(formulation, options) if is_hopeless else options,
            start=self._subsets.point(formulation, seed) if seed else None,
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

    def _accepts(self, formulation: Formulation, point: Point, cost: float) -> bool:
        """Whether the search may go on with this incumbent."""
        worth = WORTH_SCREENING * allowed_gap(cost, self._options.gap, self._options.abs_gap)
        return not self._selection.undercuts(cost, worth) or self._passes(formulation, point, cost)

    def _passes(self, formulation: Formulation, point: Point, cost: float) -> bool:
        dispatch = Dispatch(to_solution(formulation, point), cost)
        if failing := self._selection.screen(dispatch):
            self._rejected = dispatch, failing
        return not failing

    def _needs_more_outages(self, formulation: Formulation, outcome: Outcome) -> bool:
        """Judges the last incumbent of a search. If another search is to follow, this prepares it."""
        cost = outcome.final.objective
        margin = NEGLIGIBLE * abs(cost) * self._is_closed()
        if outcome.point and not self._rejected and self._selection.undercuts(cost, margin):
            self._passes(formulation, outcome.point, cost)
        if not self._rejected or self._is_closed() or self._limit_reached():
            return False
        dispatch, failing = self._rejected
        self._selection.secure(self._selection.state(failing, dispatch))
        return not (self._is_closed() or self._limit_reached())

    def _is_closed(self) -> bool:
        best, options = self._best, self._options
        return best is not None and best.cost - self._bound <= allowed_gap(best.cost, options.gap, options.abs_gap)

    def _limit_reached(self) -> StoppedBy | None:
        if self._watch.deadline.expired():
            return "interrupt" if self._watch.interrupted else "time_limit"
        if self._subsets.solves_left <= 0:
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
        skipped = {own.id for own in self._selection.unsurvivable if self._options.skip_unsurvivable}
        outages = [own for own in self._instance.outages if own.id not in skipped]
        instance = self._instance.model_copy(update={"outages": outages})
        best = self._best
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
            formulation = self._subsets.formulation(self._selection.stated) if best else formulation
            point = best and self._subsets.point(formulation, best.solution)
        outcome = replace(outcome, status=status, stopped_by=stopped_by, point=point, final=final)
        outcome = replace(outcome, statistics=self._subsets.statistics, history=self._history)
        stated = [own.key for own in formulation.instance.outages]
        costs = _costs(final, self._base or (NOTHING if self._selection.stated else final)) if best else {}
        security = Security(stated=stated, unsurvivable=self._selection.unsurvivable, **costs)
        return Secured(self._instance, instance, formulation, outcome, best and best.solution, security)


def _costs(secure: Progress, base: Progress) -> dict[str, Any]:
    """Each optimum lies between its bound and its objective. The one without outages is never the higher."""
    without = min(base.objective, secure.objective)
    figures = {"objective_without": without, "bound_without": base.bound}
    figures |= {"cost_at_least": max(secure.bound - without, 0.0), "cost_at_most": secure.objective - base.bound}
    return {name: value for name, value in figures.items() if math.isfinite(value)}
