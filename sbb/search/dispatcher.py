"""Hands state trees and open nodes to the workers, under the run's one budget."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from sbb.search import tasks
from sbb.search.batching import BATCH, needs_batch
from sbb.search.executor import Executor, Report
from sbb.search.tasks import Stint
from sbb.search.toolkit import Toolkit
from sbb.search.tree import Node, Search

TASK_SECONDS = 0.1  # long enough to hide the messages, short enough to balance the load
ROUND_SECONDS = 1.5  # with workers; a round ends by waiting for all of them,
ROUND_TASKS, LONGEST_ROUND = 6, 20.0  # so with slow tasks it lasts as long as several
DEAR_SOLVE = 2e-3  # seconds; then a batch of solves outweighs the Python round it, which threads cannot share
MOST_BUSY_THREADS = 4  # a batch of tightening solves has no work for more
NODES_PER_WORKER = 4  # from here on, the workers are seldom left without a node

AtRest = Callable[[Search], None]  # told when a search has advanced and has all its nodes at home


class Dispatcher:
    def __init__(self, toolkit: Toolkit, executor: Executor) -> None:
        self.toolkit, self._executor = toolkit, executor
        self.heartbeat: Callable[[], object] = lambda: None
        self.phase = "setting up"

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
        batches = [searches[first : first + BATCH] for first in range(0, len(searches), BATCH)]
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
        return sum(node.bound < ready[0].target for node in ready[0].open[: 2 * few + 1]) <= few

    def _threads_keep_busy(self) -> bool:
        """Whether the solves of one node can occupy all the cores. Workers would then only wait for each other."""
        kit = self.toolkit
        counts = kit.settle_statistics()
        is_local = kit.options.scheduler is None and 1 < kit.backend.threads <= MOST_BUSY_THREADS
        is_in_batches = 2 * min(counts.native_solves, counts.tightening_solves) > counts.convex_solves
        return is_local and is_in_batches and counts.convex_seconds > DEAR_SOLVE * counts.convex_solves

    def map(self, task: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
        """Yields (index, result) in any order. Past the deadline, some may be missing."""
        return self._map(task, arguments.__getitem__, len(arguments), each=2)

    def _map(
        self, task: Callable[..., Any], arguments: Callable[[int], tuple[Any, ...]], count: int, each: int
    ) -> Iterator[tuple[int, Any]]:
        """Asks for a task's arguments only as it is sent, and sends up to `each` tasks for each worker."""
        waiting, running = list(range(count))[::-1], dict[Future[Report], int]()
        while (waiting or running) and not self.toolkit.deadline.expired():
            room = each * self._executor.size() if count > 1 else 0
            while waiting and len(running) < room:
                running[self._submit(task, *arguments(waiting[-1]))] = waiting[-1]
                waiting.pop()
            if not running:
                index = waiting.pop()
                yield index, task(self.toolkit, *arguments(index))
                self.heartbeat()
            for index, report in self._collect(running):
                if report:
                    yield index, report.result
                else:
                    waiting.append(index)

    def _advance_in_parallel(self, searches: Sequence[Search], roots_only: bool, at_rest: AtRest) -> None:
        running: dict[Future[Report], tuple[Search, Node, float, float]] = {}  # with its node budget and start
        started, length = time.perf_counter(), ROUND_SECONDS
        while not self.toolkit.deadline.expired():
            size, away = self._executor.size(), [search for search, *_ in running.values()]
            budget = 0 if roots_only else self.nodes_left - sum(min(nodes, 1e9) for _, _, nodes, _ in running.values())
            ready = [search for search in searches if Stint(nodes=budget).admits(search)]
            if ready and len(running) < size and time.perf_counter() < started + length:
                search = max(ready, key=lambda search: (search not in away, _distance(search)))
                node = self.toolkit.tree(search.scope).selection.take(search)
                nodes = math.ceil(budget / size) if budget < math.inf else budget
                future = self._submit(tasks.advance, search.subtree(node), Stint(seconds=TASK_SECONDS, nodes=nodes))
                running[future] = search, node, nodes, time.perf_counter()
                continue
            if not running:
                break
            for (search, node, _, sent), report in self._collect(running):
                length = min(max(length, ROUND_TASKS * (time.perf_counter() - sent)), LONGEST_ROUND)
                search.absorb(report.result) if report else search.push(node)
                away.remove(search)
                if search not in away:
                    at_rest(search)
                    started = -math.inf if search.bound == math.inf else started
        for search, node, *_ in running.values():
            search.push(node)

    def _submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Report]:
        return self._executor.submit(task, self.toolkit.deadline.remaining, *arguments)

    def _collect(self, running: dict[Future[Report], Any]) -> Iterator[tuple[Any, Report | None]]:
        """Yields (label, report) for the tasks that end within a moment. A lost task has no report."""
        if running:
            wait(running, timeout=0.1, return_when=FIRST_COMPLETED)
            self._executor.size()  # lets it notice that its workers have gone
        for future in [future for future in running if future.done()]:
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
            yield running.pop(future), report
        self.heartbeat()


def _distance(search: Search) -> float:
    return search.target - search.open[0].bound
