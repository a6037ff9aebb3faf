"""Runs a search from start to end: limits, Ctrl-C, progress and the final verdict."""

import math
import time
from collections.abc import Callable
from contextlib import closing

from threadpoolctl import threadpool_limits

from instances.deadline import Deadline
from instances.formulation import Formulation
from instances.problem import Point
from sbb.decomposition.outer_tree import SplitSearch
from sbb.options import Options
from sbb.outcome import Outcome, Progress, Root, Status, StoppedBy
from sbb.runtime.interrupts import catching_interrupts
from sbb.runtime.workers.local import LocalWorkers
from sbb.search.dispatcher import Dispatcher
from sbb.search.executor import Executor, NoWorkers
from sbb.search.horizon import HorizonSearch, WholeSearch
from sbb.search.near_miss import NearMiss, contradicted, further_widenings, probe_binaries
from sbb.search.toolkit import Job, Toolkit

LONGEST_HISTORY = 2000
WORKERS_AFTER = 0.7  # seconds; starting them takes about as long, so a shorter run gains nothing


def run_search(
    formulation: Formulation,
    options: Options,
    *,
    start: Point | None = None,
    started: float | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    traced: Point | None = None,
    heuristics: bool = True,
    deadline: Deadline | None = None,
) -> Outcome:
    """`started` is the time.monotonic() at which the time limit began. `start` need not be feasible.

    With `traced`, a feasible point polished to 1e-8, the first step that wrongly excludes it raises `TraceError`.
    Without `heuristics` IPOPT never runs, so that a poor `start` stays the incumbent.
    """
    started = time.monotonic() if started is None else started
    searched = formulation
    while True:
        try:
            return _search(Job(searched, options, heuristics), start, started, on_progress, traced, deadline)
        except NearMiss as miss:
            searched = formulation.widened(miss.widening)


def _search(
    job: Job,
    start: Point | None,
    started: float,
    on_progress: Callable[[Progress], None] | None,
    traced: Point | None,
    deadline: Deadline | None,
) -> Outcome:
    formulation = job.formulation
    options = job.options
    probe_binaries(formulation.problem)
    toolkit = Toolkit(job, deadline)
    deadline = toolkit.deadline
    if options.time_limit is not None:
        deadline.restart(started + options.time_limit - time.monotonic())
    # Ctrl-C moves the deadline to now, so that the search stops in a state whose bound is valid.
    with (
        catching_interrupts(lambda: deadline.restart(0.0)) as interrupted,
        threadpool_limits(1),
        closing(_open_executor(job, deadline)) as executor,
    ):
        dispatcher = Dispatcher(toolkit, executor)
        split = options.split == "periods" and formulation.problem.periods > 1
        horizon = SplitSearch(dispatcher, traced) if split else WholeSearch(dispatcher, traced)
        run = _Run(horizon, toolkit, started, on_progress)
        dispatcher.heartbeat = run.heartbeat
        horizon.begin(start)
        while run.record() and not deadline.expired() and horizon.can_advance():
            run.save()
            horizon.advance()
        run.doubt_bound()
        run.save(force=True)
        return run.outcome(interrupted.is_set())


def _open_executor(job: Job, deadline: Deadline) -> Executor:
    options = job.options
    if options.scheduler is not None:
        from sbb.runtime.workers.cluster import ClusterWorkers

        return ClusterWorkers(job, options.scheduler, deadline.remaining)
    if options.workers == 1:
        return NoWorkers()
    return LocalWorkers(job, options.workers, delay=0.0 if options.workers else WORKERS_AFTER)


class _Run:
    def __init__(
        self, horizon: HorizonSearch, toolkit: Toolkit, started: float, on_progress: Callable[[Progress], None] | None
    ) -> None:
        self._horizon, self._toolkit, self._started, self._on_progress = horizon, toolkit, started, on_progress
        self._bound, self._history = -math.inf, list[Progress]()
        self._root: Root | None = None
        self._keeper = None
        if toolkit.options.checkpoint is not None:
            from sbb.runtime.checkpoint.keeper import Keeper

            self._keeper = Keeper(toolkit.options.checkpoint, horizon, toolkit)
            self._root = self._keeper.resume()
            self._bound = horizon.known_bound

    def save(self, force: bool = False) -> None:
        if self._keeper:
            self._keeper.save(min(self._bound, self._horizon.search.objective), self._root, force)

    def heartbeat(self) -> Progress:
        """Safe while nodes are away from their search, because it repeats the last recorded bound."""
        objective = self._horizon.search.objective
        seconds, nodes = time.monotonic() - self._started, self._toolkit.statistics.nodes
        progress = Progress(seconds, nodes, objective, min(self._bound, objective))
        if self._on_progress:
            self._on_progress(progress)
        return progress

    def record(self) -> bool:
        """Notes the bounds between two rounds, and tells whether the gap is still open."""
        self._bound = max(self._bound, self._horizon.search.bound)
        now, history = self.heartbeat(), self._history
        if not history or (now.objective, now.bound) != (history[-1].objective, history[-1].bound):
            history.append(now)
            history[:] = history if len(history) < LONGEST_HISTORY else history[::2]
        if self._root is None and (self._horizon.past_root() or self._closed(now)):
            self._root = Root(now.bound, now.seconds, self._horizon.root_infeasibility())
        return not self._closed(now)

    def doubt_bound(self) -> None:
        """A bound that rests on there being no exact point near the incumbent says nothing about points like it."""
        search = self._horizon.search
        parts = self._toolkit.tree(None)
        trivial = parts.problem.cost_range()[0]
        if self._bound <= trivial or not contradicted(search, parts.space, parts.propagate):
            return
        widenings = further_widenings(parts.problem)
        if widenings and not self._toolkit.deadline.expired():
            raise NearMiss(widenings[0])
        self._bound = trivial
        self._root = None
        self._history = []
        search.open.clear()
        search.discard(trivial)

    def _closed(self, now: Progress) -> bool:
        return self._horizon.search.closes(now.bound)

    def outcome(self, interrupted: bool) -> Outcome:
        search, final = self._horizon.search, self.heartbeat()
        status: Status = "feasible" if search.incumbent else "unknown"
        stopped_by: StoppedBy
        if self._closed(final):
            status, stopped_by = ("optimal", "gap") if search.incumbent else ("infeasible", "exhausted")
        elif self._toolkit.deadline.expired():
            stopped_by = "interrupt" if interrupted else "time_limit"
        elif not search.finished:
            stopped_by = "node_limit"
        else:
            stopped_by = "exhausted" if self._toolkit.options.branch_on == "binaries" else "numerics"
        statistics = self._toolkit.settle_statistics()
        history = [*self._history, final]
        widening = self._toolkit.problem.widening
        return Outcome(status, stopped_by, search.incumbent, final, self._root, statistics, history, widening)
