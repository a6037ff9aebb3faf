"""Runs a search from start to end: limits, Ctrl-C, progress and the final verdict."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from threadpoolctl import threadpool_limits

from instances.formulation import Formulation
from instances.problem import Point
from sbb.options import Options
from sbb.outcome import Outcome, Progress, Root, Status, StoppedBy
from sbb.search.dispatcher import Dispatcher
from sbb.search.horizon import HorizonSearch, SplitSearch, WholeSearch
from sbb.search.toolkit import Job, Toolkit
from sbb.search.executors import NoWorkers

LONGEST_HISTORY = 2000


def run_search(
    formulation: Formulation,
    options: Options,
    *,
    start: Point | None = None,
    started: float | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    traced: Point | None = None,
    heuristics: bool = True,
) -> Outcome:
    """`started` is the time.monotonic() at which the time limit began. `start` need not be feasible.

    With `traced`, a feasible point polished to 1e-8, the first step that wrongly excludes it raises `TraceError`.
    Without `heuristics` IPOPT never runs, so that a poor `start` stays the incumbent.
    """
    started = time.monotonic() if started is None else started
    job = Job(formulation, options, heuristics)
    toolkit = Toolkit(job)
    if options.time_limit is not None:
        toolkit.deadline.restart(started + options.time_limit - time.monotonic())
    with _interrupt_as_deadline(toolkit) as interrupted, threadpool_limits(1), closing(NoWorkers()) as executor:
        dispatcher = Dispatcher(toolkit, executor)
        split = options.split == "periods" and formulation.problem.periods > 1
        horizon = SplitSearch(dispatcher, traced) if split else WholeSearch(dispatcher, traced)
        run = _Run(horizon, toolkit, started, on_progress)
        dispatcher.heartbeat = run.heartbeat
        horizon.begin(start)
        while run.record() and not toolkit.deadline.expired() and horizon.can_advance():
            horizon.advance()
        return run.outcome(interrupted.is_set())


class _Run:
    def __init__(
        self, horizon: HorizonSearch, toolkit: Toolkit, started: float, on_progress: Callable[[Progress], None] | None
    ) -> None:
        self._horizon, self._toolkit, self._started, self._on_progress = horizon, toolkit, started, on_progress
        self._bound, self._history, self._root = -math.inf, list[Progress](), None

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

    def _closed(self, now: Progress) -> bool:
        if now.objective == math.inf:
            return now.bound == math.inf
        options = self._toolkit.options
        return now.objective - now.bound <= max(options.gap * abs(now.objective), options.abs_gap)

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
        return Outcome(status, stopped_by, search.incumbent, final, self._root, statistics, [*self._history, final])


@contextmanager
def _interrupt_as_deadline(toolkit: Toolkit) -> Iterator[threading.Event]:
    """Ctrl-C moves the deadline to now, so that the search stops in a state whose bound is valid."""
    interrupted = threading.Event()

    def stop(*_: object) -> None:
        interrupted.set()
        toolkit.deadline.restart(0.0)

    if threading.current_thread() is not threading.main_thread():
        yield interrupted
        return
    previous = signal.signal(signal.SIGINT, stop)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, signal.SIG_DFL if previous is None else previous)
