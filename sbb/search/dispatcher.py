"""Hands state trees and open nodes to the workers, under the run's one budget."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, NamedTuple

from sbb.search import tasks
from sbb.search.batching import BATCH, needs_batch
from sbb.search.executor import Executor, Report
from sbb.search.roster import HERE, Label, Roster, home, places_of
from sbb.search.tasks import Stint
from sbb.search.toolkit import Toolkit
from sbb.search.tree import Node, Search

TASK_SECONDS = 0.1  # long enough to hide the messages, short enough to balance the load
ROUND_SECONDS = 1.5  # with workers, at least
ROUND_TASKS = 6  # a round lasts as long as this many of its slowest task; see `_RoundClock`
LONGEST_ROUND = 20.0  # seconds
DEAR_SOLVE = 2e-3  # seconds; then a batch of solves outweighs the Python round it, which threads cannot share
MOST_BUSY_THREADS = 4  # a batch of tightening solves has no work for more
NODES_PER_WORKER = 4  # from here on, the workers are seldom left without a node

AtRest = Callable[[Search], None]  # told when a search has advanced, and none of its nodes is with a worker


class _Away(NamedTuple):
    """A node that is with a worker."""

    search: Search
    node: Node
    nodes: float  # the most new ones that its task may count
    sent: float
    ahead: int  # the tasks that its worker had then


class _RoundClock:
    """A round with workers ends by waiting for all of them, so with slow tasks it lasts as long as several."""

    def __init__(self) -> None:
        self._started = time.perf_counter()
        self._length = ROUND_SECONDS
        self._is_stopped = False

    def hear_of_task(self, seconds: float) -> None:
        self._length = min(max(self._length, ROUND_TASKS * seconds), LONGEST_ROUND)

    def stop(self) -> None:
        self._is_stopped = True

    def has_time(self) -> bool:
        return not self._is_stopped and time.perf_counter() < self._started + self._length


class Dispatcher:
    def __init__(self, toolkit: Toolkit, executor: Executor) -> None:
        self.toolkit, self._executor = toolkit, executor
        self.heartbeat: Callable[[], object] = lambda: None
        self.phase = "setting up"
        self._are_workers_taken = False
        toolkit.map = self.map

    def enter(self, phase: str) -> None:
        """Tells the log what the search is about to do."""
        if phase != self.phase:
            self.phase = phase
            self.heartbeat()

    @property
    def nodes_left(self) -> float:
        limit = self.toolkit.options.node_limit
        return math.inf if limit is None else limit - self.toolkit.statistics.nodes

    def ready(self, searches: Sequence[Search], roots_only: bool = False) -> list[Search]:
        stint = Stint(nodes=0 if roots_only else self.nodes_left)
        return [search for search in searches if stint.admits(search)]

    def advance(self, searches: Sequence[Search], roots_only: bool = False, at_rest: AtRest = lambda _: None) -> None:
        """One round of work, widest gap first. On return every node that is not closed is back in its search.

        The searches' bounds are to be added up, so one that is proved empty ends the round.
        """
        alone = self._stays_here(self.ready(searches, roots_only))
        if not alone and self._executor.size():
            return self._advance_in_parallel(searches, roots_only, at_rest)
        for _ in searches:  # counting steps rather than seconds keeps a run repeatable
            if not (ready := self.ready(searches, roots_only)) or (
                not self._stays_here(ready) and self._executor.size()
            ):
                break
            search = max(ready, key=_distance)
            parts = self.toolkit.tree(search.scope)
            if len(ready) > 1 and needs_batch(parts.engine, parts.selection.first(search)):
                tasks.bound_first_nodes(self.toolkit, sorted(ready, key=_distance, reverse=True))
            tasks.advance(self.toolkit, search, Stint(steps=1, nodes=0 if roots_only else self.nodes_left))
            at_rest(search)
            self.heartbeat()
            if search.bound == math.inf:
                break

    def probe(self, searches: Sequence[Search]) -> None:
        """Bounds the first node of each search once, without tightening or branching."""
        batches = _batches(searches, len(self._places()))
        arguments = [([search.subtree(search.open[0]) for search in batch],) for batch in batches]
        for index, subtrees in self.map(tasks.probe, arguments):
            for search, subtree in zip(batches[index], subtrees, strict=True):
                search.pop()
                search.absorb(subtree)

    def _stays_here(self, ready: Sequence[Search]) -> bool:
        """Whether there are too few nodes for the workers. Here the kernel's threads share each node's solves."""
        if len(ready) != 1:
            return False
        few = NODES_PER_WORKER * self.toolkit.backend.threads if self._threads_keep_busy() else 1
        return _unfinished(ready[0], few) <= few

    def _threads_keep_busy(self) -> bool:
        """Whether the solves of one node can occupy all the cores. Workers would then only wait for each other."""
        kit = self.toolkit
        counts = kit.settle_statistics()
        is_local = kit.options.scheduler is None and 1 < kit.backend.threads <= MOST_BUSY_THREADS
        is_in_batches = 2 * min(counts.native_solves, counts.tightening_solves) > counts.convex_solves
        return is_local and is_in_batches and counts.convex_seconds > DEAR_SOLVE * counts.convex_solves

    def map(self, task: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
        """Yields (index, result) in any order. Past the deadline, some may be missing.

        Task k has the home of state k, so a list with one task for each state should be in their order.
        """
        waiting, running = list(range(len(arguments))), Roster[int]()
        while (waiting or running) and not self.toolkit.deadline.expired():
            places = self._places() if len(arguments) > 1 else [HERE]
            place = running.free_place(places, len(waiting))
            if place is not None:
                index = next((own for own in waiting if home(own, places) == place), waiting[-1])
                waiting.remove(index)
                if place == HERE:
                    yield index, self._run_here(running, task, *arguments[index])
                else:
                    running.add(self._submit(place, task, *arguments[index]), place, index)
            for index, report in self._collect(running, waits=place is None):
                if report:
                    yield index, report.result
                else:
                    waiting.append(index)

    def _advance_in_parallel(self, searches: Sequence[Search], roots_only: bool, at_rest: AtRest) -> None:
        running, clock = Roster[_Away](), _RoundClock()

        def note_return(search: Search, seconds: float) -> None:
            clock.hear_of_task(seconds)
            if all(own.search is not search for own in running.labels.values()):
                at_rest(search)
                if search.bound == math.inf:
                    clock.stop()

        while not self.toolkit.deadline.expired():
            places, away = self._places(), list(running.labels.values())
            budget = 0 if roots_only else self.nodes_left - sum(min(own.nodes, 1e9) for own in away)
            ready = [search for search in searches if Stint(nodes=budget).admits(search)]
            waiting = sum(_unfinished(search, len(places)) for search in ready)
            place = running.free_place(places, waiting) if clock.has_time() else running.last_place(places, waiting)
            if place is not None:
                search = _next_search(ready, [own.search for own in away], place, places)
                nodes = math.ceil(budget / len(places)) if budget < math.inf else budget
                stint, sent = Stint(seconds=TASK_SECONDS, nodes=nodes), time.perf_counter()
                if place == HERE:
                    self._run_here(running, tasks.advance, search, stint)
                    note_return(search, time.perf_counter() - sent)
                else:
                    node = self.toolkit.tree(search.scope).selection.take(search)
                    future = self._submit(place, tasks.advance, search.subtree(node), stint)
                    running.add(future, place, _Away(search, node, nodes, sent, running.load(place)))
            for own, report in self._collect(running, waits=place is None):
                own.search.absorb(report.result) if report else own.search.push(own.node)
                note_return(own.search, (time.perf_counter() - own.sent) / (own.ahead + 1))
            if not running and (place is None or self._stays_here(self.ready(searches, roots_only))):
                break
        for own in running.labels.values():
            own.search.push(own.node)

    def _places(self) -> list[int]:
        return [HERE] if self._are_workers_taken else places_of(self._executor)

    def _run_here(self, running: Roster[Any], task: Callable[..., Any], *arguments: Any) -> Any:
        """While workers have tasks, this one keeps to one thread, and hands them no work of its own."""
        if not running:
            return task(self.toolkit, *arguments)
        threads = self.toolkit.backend.threads
        self.toolkit.use_threads(1)
        self._are_workers_taken = True
        try:
            return task(self.toolkit, *arguments)
        finally:
            self.toolkit.use_threads(threads)
            self._are_workers_taken = False

    def _submit(self, place: int, task: Callable[..., Any], *arguments: Any) -> Future[Report]:
        return self._executor.submit(place, task, self.toolkit.deadline.remaining, *arguments)

    def _collect(self, running: Roster[Label], waits: bool) -> Iterator[tuple[Label, Report | None]]:
        """Yields (label, report) for the tasks that have ended, or do within a moment. A lost task has no report."""
        if running and waits:
            wait(running.labels, timeout=0.1, return_when=FIRST_COMPLETED)
        for future in [future for future in running.labels if future.done()]:
            report = None if future.cancelled() or future.exception() else future.result()
            if report and report.error:
                raise report.error
            if report:
                self.toolkit.statistics.add(report.statistics)
                self.toolkit.tree_log.merge(report.nodes)
            if report and self.toolkit.audit:
                self.toolkit.audit.merge(report.findings)
            if report and self.toolkit.recorder:
                self.toolkit.recorder.write(report.entries)
            yield running.remove(future), report
        self.heartbeat()


def _batches(searches: Sequence[Search], places: int) -> list[Sequence[Search]]:
    """The places take turns, so that each gets its own states and an even share."""
    turns = math.ceil(len(searches) / (places * BATCH))
    by_home = sorted(searches, key=lambda search: (search.scope or 0) % places)
    shares = [by_home[len(by_home) * k // places : len(by_home) * (k + 1) // places] for k in range(places)]
    return [batch for turn in range(turns) for own in shares if (batch := own[turn * BATCH : (turn + 1) * BATCH])]


def _next_search(ready: list[Search], away: list[Search], place: int, places: list[int]) -> Search:
    """The widest of the place's own. A search that already has a node with a worker comes last."""
    return max(ready, key=lambda own: (own not in away, home(own.scope or 0, places) == place, _distance(own)))


def _unfinished(search: Search, few: int) -> int:
    """How many open nodes are under the target. It looks just far enough to tell if they are more than `few`."""
    return sum(node.bound < search.target for node in search.open[: 2 * few + 1])


def _distance(search: Search) -> float:
    return search.target - search.open[0].bound
