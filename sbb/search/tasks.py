"""The units of work. Each is a pure function of a toolkit and plain data, so it runs in any process, or twice."""

import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from instances.formulated.box import Box
from sbb.search.batching import BATCH, bound_together, needs_batch
from sbb.search.toolkit import Toolkit
from sbb.search.tree import Node, Search


@dataclass(frozen=True)
class Stint:
    """How far to advance a search."""

    steps: float = math.inf
    seconds: float = math.inf  # no further step starts after this
    nodes: float = math.inf  # new nodes other than a root
    bound_only: bool = False  # neither tighten nor branch

    def admits(self, search: Search) -> bool:
        if search.finished:
            return False
        return self.nodes > 0 or search.open[0].depth == 0 or search.open[0].visits > 0


def advance(toolkit: Toolkit, search: Search, stint: Stint) -> Search:
    engine, started, steps = toolkit.tree(search.scope).engine, time.perf_counter(), 0
    selection = toolkit.tree(search.scope).selection
    nodes, solves = stint.nodes, toolkit.settle_statistics().convex_solves
    while Stint(nodes=nodes).admits(search) and not toolkit.deadline.expired():
        if nodes >= BATCH and not stint.bound_only and needs_batch(engine, selection.first(search)):
            # Many of the best nodes were in an earlier batch, so it takes more of them to fill this one.
            _bound_together(toolkit, ((search, node) for node in selection.upcoming(search, 4 * BATCH)))
        node = selection.take(search)
        nodes, steps = nodes - (node.visits == 0), steps + 1
        engine.step(search, node, stint.bound_only)
        if steps >= stint.steps or time.perf_counter() - started >= stint.seconds:
            break
    search.solves += toolkit.settle_statistics().convex_solves - solves
    return search


def probe(toolkit: Toolkit, searches: list[Search]) -> list[Search]:
    """Bounds the first node of each search once, without tightening or branching."""
    bound_first_nodes(toolkit, searches)
    return [advance(toolkit, search, Stint(steps=1, bound_only=True)) for search in searches]


def bound_first_nodes(toolkit: Toolkit, searches: Sequence[Search]) -> None:
    _bound_together(toolkit, ((search, toolkit.tree(search.scope).selection.first(search)) for search in searches))


def _bound_together(toolkit: Toolkit, nodes: Iterable[tuple[Search, Node]]) -> None:
    if toolkit.settings.node_batches:
        with toolkit.timed("bounding"):
            bound_together((toolkit.tree(search.scope).engine, search, node) for search, node in nodes)


def first_box(toolkit: Toolkit, scope: int | None) -> Box | None:
    with toolkit.timed("tightening"):
        return toolkit.tree(scope).first_box()
