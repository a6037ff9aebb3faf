"""Hands period trees, open nodes and tightening solves to the workers, under the run's one budget."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from functools import reduce
from typing import Any

from instances.box import Box
from relaxations.extremes import Sweep
from sbb.search import tasks
from sbb.search.executors import Executor, NoWorkers
from sbb.search.tasks import Stint
from sbb.search.toolkit import Toolkit
from sbb.search.tree import Node, Search

TASK_SECONDS = 0.1  # long enough to hide the messages, short enough to balance the load
ROUND_SECONDS = 3.0  # with workers; a round ends by waiting for all of them
SCATTER_FROM = 0.01  # seconds per convex solve; quicker ones are not worth sending

AtRest = Callable[[Search], None]  # told when a search has advanced and has all its nodes at home


def _distance(search: Search) -> float:
    return search.target - search.open[0].bound


class Dispatcher:
    def __init__(self, toolkit: Toolkit, executor: Executor | None = None) -> None:
        self.toolkit, self.executor = toolkit, executor or NoWorkers()
        self.heartbeat: Callable[[], None] = lambda: None

    @property
    def nodes_left(self) -> float:
        limit = self.toolkit.options.node_limit
        return math.inf if limit is None else limit - self.toolkit.statistics.nodes

    def ready(self, searches: Sequence[Search], roots_only: bool = False) -> list[Search]:
        stint = Stint(nodes=0 if roots_only else self.nodes_left)
        return [search for search in searches if stint.admits(search)]

    def advance(self, searches: Sequence[Search], roots_only: bool = False, at_rest: AtRest = lambda _: None) -> None:
        """One round of work. On return every node that is not closed is back in its search."""
        if self.executor.size() > 1:
            return self._advance_in_parallel(searches, roots_only, at_rest)
        for _ in range(len(searches)):
            if not (ready := self.ready(searches, roots_only)) or self.executor.size() > 1:
                break
            search = max(ready, key=_distance)
            tasks.advance(self.toolkit, search, Stint(steps=1, nodes=0 if roots_only else self.nodes_left))
            at_rest(search)
            self.heartbeat()

    def probe(self, searches: Sequence[Search]) -> None:
        """Bounds each root once, without tightening or branching."""
        stint = Stint(steps=1, bound_only=True)
        subtrees = self.map(tasks.advance, [(search.subtree(search.open[0]), stint) for search in searches])
        for index, subtree in subtrees:
            searches[index].pop()
            searches[index].absorb(subtree)

    def map(self, task: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
        """Yields (index, result) in any order. Past the deadline, some may be missing."""
        waiting, running = list(enumerate(arguments))[::-1], dict[Future[Any], int]()
        while (waiting or running) and not self.toolkit.deadline.expired():
            while waiting and self.executor.size() > 1 and len(running) < 2 * self.executor.size():
                index, own = waiting.pop()
                running[self._submit(task, *own)] = index
            if not running:
                index, own = waiting.pop()
                yield index, task(self.toolkit, *own)
                self.heartbeat()
            for index, delivered, result in self._collect(running):
                if delivered:
                    yield index, result
                else:
                    waiting.append((index, arguments[index]))

    def _advance_in_parallel(self, searches: Sequence[Search], roots_only: bool, at_rest: AtRest) -> None:
        running: dict[Future[Any], tuple[Search, Node]] = {}
        ends, turn = time.perf_counter() + ROUND_SECONDS, 0
        while not self.toolkit.deadline.expired():
            # Nodes that are away still hold the bound down, and may still use up the node limit.
            ready, size = self.ready(searches, roots_only), self.executor.size()
            overdue = time.perf_counter() > ends
            if ready and not overdue and len(running) < size and size > 1:
                search = ready[(turn := turn + 1) % len(ready)]
                if not running and len(ready) == 1 and len(search.open) == 1 and self._solves_are_slow():
                    self._step_with_scatter(search)
                    continue
                node = search.pop()
                nodes = 0 if roots_only else max(self.nodes_left // size, 0)
                stint = Stint(seconds=TASK_SECONDS, nodes=max(nodes, node.visits == 0 and node.depth > 0))
                running[self._submit(tasks.advance, search.subtree(node), stint)] = search, node
                continue
            if not running:
                break
            for (search, node), delivered, subtree in self._collect(running):
                search.absorb(subtree) if delivered else search.push(node)
        for search, node in running.values():
            search.push(node)

    def _solves_are_slow(self) -> bool:
        statistics = self.toolkit.settle_statistics()
        return statistics.convex_seconds >= SCATTER_FROM * statistics.convex_solves

    def _step_with_scatter(self, search: Search) -> None:
        """A lone node is worked on here, with its tightening solves shared out."""
        self.toolkit.scatter = self._scatter
        try:
            tasks.advance(self.toolkit, search, Stint(steps=1))
        finally:
            self.toolkit.scatter = None

    def _scatter(self, period: int | None, sweep: Sweep) -> Box | None:
        count = min(self.executor.size(), len(sweep.coordinates))
        shares = [(period, replace(sweep, coordinates=sweep.coordinates[k::count])) for k in range(count)]
        boxes = [box for _, box in self.map(tasks.narrow, shares)]
        if None in boxes:
            return None
        box = reduce(Box.intersection, boxes, sweep.box)
        return None if box.is_empty() else box

    def _submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self.executor.submit(task, self.toolkit.deadline.remaining, *arguments)

    def _collect(self, running: dict[Future[Any], Any]) -> Iterator[tuple[Any, bool, Any]]:
        """Yields (label, delivered, result) for the tasks that end within a moment; a lost one is not delivered."""
        for future in wait(running, timeout=0.1, return_when=FIRST_COMPLETED).done if running else ():
            label, report = running.pop(future), self.executor.report(future)
            if report:
                self.toolkit.statistics.add(report.statistics)
            yield label, report is not None, report.result if report else None
