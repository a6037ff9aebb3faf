"""Bounds hosting capacity by the few periods that limit it.

One size for all periods ties them together too closely for a split by period. But most periods limit nothing, and
leaving some out can only let more fit. So a search over the critical periods alone proves a bound for the horizon. This
is constraint generation: where its sizes do not fit the whole horizon, the periods that then bind become critical.

With scenarios, a period of one scenario is critical, and the search has the critical periods of the critical scenarios.
"""

import time
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

from instances.arrays import Floats
from instances.model.instance import Instance
from instances.model.scenarios import scenarios_of
from instances.schema.wording import listed
from sbb.checking import gap_is_closed
from sbb.options import Options
from sbb.outcome import relative_gap
from sbb.output.decisions import period_ranges
from sbb.output.log import say_before_run
from sbb.output.phrases import amount
from sbb.output.record import Milestone, finite
from sbb.output.search_log import SearchLog
from sbb.planning.fitting import fit_sizes, has_only_positions
from sbb.planning.questions import has_only
from sbb.result import Result
from sbb.solving import run
from sbb.start import load_start
from sbb.survey import deadline_of

MOST_CRITICAL = 8  # with more, the search over the whole horizon takes over
ADDED_AT_ONCE = 2
FOR_A_POINT: dict[str, Any] = {"node_limit": 1, "tighten": "none", "split": "none"}  # spends little on a bound

Moment = tuple[int, int]  # a scenario's position, or 0 if there are none, and a period


class Posed(Protocol):
    """A question of hosting, as instances whose cost is minus the MW hosted."""

    instance: Instance
    shares: Floats  # of its size that a site produces, by scenario and period
    caps: list[float | None]  # on each site's size

    def sizes(self, result: Result) -> list[float | None]: ...

    def at(self, scenarios: list[int], periods: list[int]) -> Instance:
        """With fewer scenarios and periods, but at least these."""

    def capped_at(self, partial: Result) -> Instance:
        """The whole horizon, with no site larger than in this result."""

    def pressures(self, result: Result) -> Counter[Moment]:
        """How much the limits of the network and its own devices hold the sites back."""


def may_drop_periods(instance: Instance) -> bool:
    """Whether every feasible point stays feasible without some of its periods. A tap then only moves less."""
    if not has_only(instance, "shunts", "dc_lines", "storage", "constraints", "outages", "scenarios"):
        return False
    if instance.scenarios:
        return all(map(may_drop_periods, scenarios_of(instance)))
    if any(store.charge_mw != 0 or store.discharge_mw != 0 or not store.is_plain for store in instance.storage):
        return False
    if any(load.flexibility or load.block for load in instance.loads):
        return False
    if any(constraint.links_periods for constraint in instance.constraints):
        return False
    return not any(unit.commitment or unit.profile or unit.ramp_mw_per_hour is not None for unit in instance.generators)


class CriticalPeriods:
    def __init__(self, question: Posed, options: Options, started: float, outputs: int, explain: bool) -> None:
        self._question = question
        self._options = options
        self._started = started
        self._run_search = partial(run, started=started, outputs=outputs, explain=explain)
        self._deadline = deadline_of(options, started)
        self._results: list[Result] = []
        self._bound = -float("inf")  # on the cost of the whole horizon
        self._log = SearchLog(started, options.quiet)

    def solve(self) -> Result:
        say_before_run([self._question.instance], self._options)
        with self._log:
            return self._merged(self._search())

    def _search(self) -> Result:
        question = self._question
        self._log.say(f"finding sizes that fit all {question.instance.periods} periods")
        best = latest = self._fitted(None) or self._run("finding sizes that fit", question.instance, **FOR_A_POINT)
        self._say_if_better(best, None)
        critical: list[Moment] = []
        while self._goes_on(best):
            pressing = (moment for moment, _ in question.pressures(latest).most_common())
            added = [moment for moment in pressing if moment not in critical][:ADDED_AT_ONCE]
            if not added or len(critical) >= MOST_CRITICAL:
                return self._better(best, self._run("searching the whole horizon", question.instance, best))
            critical += added
            scenarios, kept = (sorted(set(own)) for own in zip(*critical, strict=True))
            periods = f"periods {period_ranges(kept)}"
            if named := question.instance.scenarios:
                periods += f" of scenario {listed(named[k].id for k in scenarios)}"
            settings: dict[str, Any] = {"split": "none", "gap": self._options.gap / 2, "analyse": False}
            relaxed = self._run(f"bounding {periods}", question.at(scenarios, kept), **settings)
            if relaxed.bound is not None:
                self._bound = max(self._bound, relaxed.bound)
                self._log.say(f"{periods} allow {amount(-self._bound)} MW at most")
            if not (relaxed.solution and self._goes_on(best)):
                continue
            if fitted := self._fitted(relaxed):
                latest = improved = fitted
            else:
                latest = self._run("trying those sizes in all periods", question.capped_at(relaxed), **FOR_A_POINT)
                if self._better(best, latest) is not latest:
                    continue
                improved = self._run("improving those sizes", question.instance, latest, **FOR_A_POINT)
            self._say_if_better(improved, best)
            best = self._better(best, improved)
        return best

    def _fitted(self, relaxed: Result | None) -> Result | None:
        """A point near that result's sizes, where there are positions to set. None leaves it to the search."""
        question = self._question
        if not has_only_positions(question.instance):
            return None
        sizes = question.sizes(relaxed) if relaxed else question.caps
        solver = self._options.registry.local_solver(self._options.local_solver)
        heuristic = partial(fit_sizes, question.shares[0], sizes, solver, self._started, self._log.begin)
        options = replace(self._options, quiet=True)
        result = self._run_search(question.instance, options, None, heuristic=heuristic)
        self._results.append(result)
        return result if result.solution or result.stopped_by in ("interrupt", "time_limit") else None

    def _say_if_better(self, result: Result, best: Result | None) -> None:
        if result.objective is not None and (best is None or self._better(best, result) is result):
            self._log.say(f"{amount(-result.objective)} MW fits")

    def _run(
        self, activity: str, instance: Instance, start: Result | None = None, analyse: bool = True, **changes: Any
    ) -> Result:
        self._log.begin(activity)
        options = replace(self._options, quiet=True, **changes)
        seed = load_start(instance, start) if start and start.solution else None
        result = self._run_search(instance, options, seed, analyse=analyse, callback=self._log.update)
        self._results.append(result)
        if instance is self._question.instance and result.bound is not None:
            self._bound = max(self._bound, result.bound)
        return result

    @staticmethod
    def _better(best: Result, other: Result) -> Result:
        if best.objective is None:
            return other
        return other if other.objective is not None and other.objective < best.objective else best

    def _seconds(self) -> float:
        return time.monotonic() - self._started

    def _is_closed(self, best: Result) -> bool:
        return best.objective is not None and gap_is_closed(best.objective, self._bound, self._options)

    def _goes_on(self, best: Result) -> bool:
        stopped = self._results[-1].stopped_by in ("interrupt", "time_limit") or self._deadline.expired()
        return not (stopped or best.status == "infeasible" or self._is_closed(best))

    def _merged(self, best: Result) -> Result:
        """The best point, with the best bound and the work of all the searches."""
        statistics: Counter[str] = Counter()
        for result in self._results:
            statistics.update(result.statistics)
        nodes = sum(result.nodes for result in self._results)
        changes: dict[str, Any] = {
            "nodes": nodes,
            "seconds": self._seconds(),
            "statistics": dict(statistics),
            "start": None,
        }
        changes["options"] = self._options.as_record()
        if best.security:  # the bound may come from any of the searches
            stated = dict.fromkeys(key for own in self._results if own.security for key in own.security.stated)
            changes["security"] = best.security.model_copy(update={"stated": list(stated)})
        if best.status != "infeasible" and not self._is_closed(best):
            timed_out = self._deadline.expired() and self._results[-1].stopped_by != "interrupt"
            changes["stopped_by"] = "time_limit" if timed_out else self._results[-1].stopped_by
        if best.objective is not None:
            bound = min(self._bound, best.objective)
            last = Milestone(seconds=self._seconds(), nodes=nodes, objective=best.objective, bound=finite(bound))
            changes |= {"bound": finite(bound), "gap": finite(relative_gap(best.objective, bound))}
            changes["history"] = [*self._results[0].history, last]
        if self._is_closed(best):
            changes |= {"status": "optimal", "stopped_by": "gap"}
        return best.model_copy(update=changes)
