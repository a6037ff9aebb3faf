"""Fills the kernel's lanes with the programs of nodes whose turn is near: siblings, and the nodes of other states.

The engine still takes one node at a time. It finds that node's propagation and convex solve already done.
"""

from collections.abc import Callable, Iterable
from typing import Literal
from weakref import WeakKeyDictionary

from instances.formulated.box import Box
from relaxations.contracts import Goal
from relaxations.forms.conic_relaxation import ConicRelaxation, solve_ahead
from sbb.search.engine import Engine
from sbb.search.tree import Node, Search

BATCH = 8  # nodes


class EarlyPropagation:
    """A propagator that can be asked ahead of time, and then gives the very same box when its turn comes."""

    def __init__(self, propagate: Callable[[Box], Box | None]) -> None:
        self._propagate = propagate
        # An unchanged box is not stored as its own result, since the entry would then keep itself alive.
        self.waiting: WeakKeyDictionary[Box, Box | Literal["unchanged"] | None] = WeakKeyDictionary()

    def __call__(self, box: Box) -> Box | None:
        narrowed = self.waiting.pop(box) if box in self.waiting else self._propagate(box)
        return box if isinstance(narrowed, str) else narrowed

    def ahead(self, box: Box) -> Box | None:
        narrowed = self._propagate(box)
        self.waiting[box] = "unchanged" if narrowed is box else narrowed
        return narrowed


def needs_batch(engine: Engine, node: Node) -> bool:
    """Whether the node can be bounded in a batch, and has not been."""
    relaxation = engine.relaxation
    if not isinstance(relaxation, ConicRelaxation) or relaxation.backend.batch == 1:
        return False
    return isinstance(engine.propagate, EarlyPropagation) and node.box not in engine.propagate.waiting


def request_ahead(engine: Engine, search: Search, node: Node) -> tuple[ConicRelaxation, Box, Goal] | None:
    """Propagates a node, and tells what `solve_ahead` should then solve for it, if anything."""
    if node.bound >= search.target or not needs_batch(engine, node) or engine.deadline.expired():
        return None
    assert isinstance(engine.propagate, EarlyPropagation) and isinstance(engine.relaxation, ConicRelaxation)
    box = engine.propagate.ahead(node.box)
    return (engine.relaxation.in_state(node.state), box, search.goal(node.bound)) if box else None


def bound_together(nodes: Iterable[tuple[Engine, Search, Node]]) -> None:
    """Solves the programs of the first few nodes that need it."""
    requests = []
    for engine, search, node in nodes:
        if request := request_ahead(engine, search, node):
            requests.append(request)
        if len(requests) == BATCH:
            break
    if len(requests) > 1:
        solve_ahead(requests)
