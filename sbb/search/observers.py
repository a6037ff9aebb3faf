"""Those who watch the stream of inferences. None of them can change what the search proves."""

import math
from collections.abc import Callable
from typing import Protocol

from instances.formulated.box import Space
from sbb.outcome import Statistics
from sbb.search.inferences import Bound, Inference, Narrowing, Origin, Pruning, Split
from sbb.search.trace import BOX_SLACK, TraceError
from sbb.search.tree import Node, Search


class Observer(Protocol):
    """It runs in the process that works on the node, which may be a worker."""

    def __call__(self, search: Search, node: Node, inference: Inference) -> None:
        """Called just before the tree applies the inference, so the node is still as the inference found it."""


def counting(statistics: Statistics) -> Observer:
    """Counts the nodes, and what closed them."""

    def observe(search: Search, node: Node, inference: Inference) -> None:
        match inference:
            case Narrowing(step="Propagation"):  # every visit begins with this
                statistics.nodes += node.visits == 1
                statistics.closed_by_propagation += inference.empties
            case Narrowing(step="Tightening"):
                statistics.closed_by_tightening += inference.empties
            case Pruning():
                statistics.closed_by_relaxation += 1

    return observe


def tracing(space: Space) -> Observer:
    """Raises `TraceError` at the first inference that wrongly excludes a node's traced point."""

    def observe(search: Search, node: Node, inference: Inference) -> None:
        witness = node.witness
        if witness is None:
            return
        match inference:
            case Narrowing(step, box, target):
                if not witness.survives(f"{step} at depth {node.depth}", box, target, space):
                    node.witness = None
            case Bound(relaxed):
                witness.check_bound(f"The relaxation, with its cuts, at depth {node.depth}", relaxed.bound)
                witness.check_bound(f"An earlier step, above depth {node.depth},", node.bound)
            case Split(boxes) if boxes and witness.outside(boxes[witness.nearest(boxes)]).max(initial=0.0) > BOX_SLACK:
                raise TraceError(f"Branching at depth {node.depth} in {witness.tree} lost the traced point.")

    return observe


def reporting_gains(hear: Callable[[Origin, float], None]) -> Observer:
    """Tells a branching rule, once for each child, how far the bound rose above the parent's.

    The gain is +inf if the child has no feasible point.
    """

    def observe(search: Search, node: Node, inference: Inference) -> None:
        if node.origin is None:
            return
        match inference:
            case Narrowing(step="Propagation") if inference.empties:
                hear(node.origin, math.inf)
            case Bound(relaxed) if not relaxed.unfinished or relaxed.bound >= search.target:
                rose = relaxed.bound > node.origin.parent_bound
                hear(node.origin, relaxed.bound - node.origin.parent_bound if rose else 0.0)
            case _:
                return
        node.origin = None

    return observe
