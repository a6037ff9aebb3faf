"""Runs the many independent searches of one question, side by side, under one time limit.

Each search first gets an even share of the time that is left, so that hard ones cannot starve the last. Those that run
out of it are run again, with what the easy ones have left over.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Generic, Literal, Protocol, TypeVar

from instances.deadline import Deadline
from sbb.options import Options
from sbb.output.search_log import SearchLog
from sbb.runtime.callback import Callback
from sbb.runtime.watch import Watch
from sbb.runtime.workers.side_by_side import SideBySide

ALONE_FOR = 1.0  # seconds; workers take about as long to start, so a shorter survey does without them
SHORTEST_SEARCH = 1.0  # seconds; it grows whenever a search ends with nothing
RECOVERY = 0.9  # and shrinks again by this factor with each that finds a point

Finding = TypeVar("Finding")
Task = Callable[[Options, Callback | None], Finding]
Ending = Literal["ended", "cut short", "empty"]  # the last two for lack of time: with a point, and without one


class Searches(Protocol[Finding]):
    """Numbered from 0, in the order in which they are to begin."""

    def __len__(self) -> int: ...

    def name(self, index: int) -> str: ...

    def task(self, index: int) -> Task[Finding] | None:
        """It may go to another process. None if the other searches have made it needless."""

    def take(self, index: int, finding: Finding) -> Ending: ...


class Survey(Generic[Finding]):
    def __init__(self, searches: Searches[Finding], options: Options, log: SearchLog, deadline: Deadline) -> None:
        self._searches = searches
        self._options = replace(options, quiet=True)
        self._log = log
        self._deadline = deadline
        self._began = time.monotonic()
        self._shortest = SHORTEST_SEARCH
        self._allowed: dict[int, float] = {}  # the seconds that each search had the last time
        self._unfinished: list[int] = []
        self._left = 0  # the searches of this pass that have not begun
        self._done: set[int] = set()

    def run(self) -> None:
        """Ends at the deadline, which the caller's `Watch` brings forward on a stop signal."""
        pending: Iterable[int] = range(len(self._searches))
        while pending and not self._deadline.expired():
            self._unfinished = []
            self._pass(deque(pending))
            pending = [index for index in sorted(self._unfinished) if self._allowed[index] < self._deadline.remaining]

    def _pass(self, waiting: deque[int]) -> None:
        options = self._options
        self._left = len(waiting)
        is_open = options.workers is None and options.scheduler is None
        while waiting and is_open and time.monotonic() - self._began < ALONE_FOR and not self._deadline.expired():
            index = waiting.popleft()
            self._take(index, self._work(index, workers=0)())
        if not waiting:
            return
        with SideBySide(len(waiting), options.workers, options.scheduler, self._deadline) as crew:
            order = list(waiting)
            work: list[Callable[[], Any]] = [_nothing] * len(order)

            def prepare(place: int) -> None:
                work[place] = self._work(order[place], crew.size())

            for place, finding in crew.run(work, prepare):
                work[place] = _nothing  # it holds an instance
                self._take(order[place], finding)

    def _work(self, index: int, workers: int) -> Callable[[], Finding | None]:
        """Without `workers` the search runs here, where it may use all cores itself, and tell the log of its gap."""
        left = max(self._left, 1)  # a search that has lost its worker begins twice
        self._left -= 1
        if (task := self._searches.task(index)) is None:
            return _nothing
        self._log.begin(f"{self._searches.name(index)}; {len(self._done):,} of {len(self._searches):,} searches done")
        options = replace(self._options, workers=1, scheduler=None) if workers else self._options
        remaining = self._deadline.remaining
        share = max(remaining * max(workers, 1) / left, self._shortest, 2 * self._allowed.get(index, 0.0))
        self._allowed[index] = min(share, remaining)
        if math.isfinite(remaining):
            options = replace(options, time_limit=self._allowed[index])
        return partial(_watched, task, options, None if workers else self._log.update)

    def _take(self, index: int, finding: Finding | None) -> None:
        ending = "ended" if finding is None else self._searches.take(index, finding)
        if ending == "ended":
            self._done.add(index)
        else:
            self._unfinished.append(index)
        if ending == "empty":
            self._shortest = max(self._shortest, 2 * self._allowed[index])
        else:  # a worker's first search also loads the solvers, which says little of the next
            self._shortest = max(SHORTEST_SEARCH, RECOVERY * self._shortest)


def deadline_of(options: Options, started: float) -> Deadline:
    return Deadline(None if options.time_limit is None else started + options.time_limit - time.monotonic())


def _watched(task: Task[Finding], options: Options, callback: Callback | None) -> Finding:
    """A task may be several runs, and a stop signal must end them all."""
    with Watch():
        return task(options, callback)


def _nothing() -> None:
    return None
