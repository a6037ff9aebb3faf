"""Which open node is worked on next.

A search keeps its nodes in a heap by their bounds whatever the selection, and its own bound is read from that heap.
So a selection only orders the work, and nothing that is proved rests on it.
"""

import heapq
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from instances.formulated.binaries import Binaries
from instances.formulated.box import Space
from sbb.search.inferences import Inference, Split
from sbb.search.tree import Node, Search


class BestBound:
    """The node with the least bound. With the optimum in hand, no order takes fewer nodes."""

    def __init__(self, space: Space) -> None:
        pass

    def first(self, search: Search, goal: float = math.inf) -> Node:
        """Of a search that is not finished. A node whose bound has reached the `goal` waits for a higher one."""
        return search.open[0]

    def upcoming(self, search: Search, count: int) -> list[Node]:
        """The nodes that are likely to come next, from the `first` on."""
        return heapq.nsmallest(count, search.open)

    def take(self, search: Search, goal: float = math.inf) -> Node:
        node = self.first(search, goal)
        return search.pop(None if node is search.open[0] else node)

    def observe(self, search: Search, node: Node, inference: Inference) -> None:
        """See `Observer`."""


class ByPriority(BestBound):
    """The node with the least `priority`, which is asked for once. A node that has been begun is finished first.

    A node's *estimate* is a guess at the cheapest point in it, as in the best projection of Hirst and Mitra: it lies
    between the parent's bound and the incumbent, in proportion to the error of the parent's relaxed solution.
    """

    def __init__(self, space: Space) -> None:
        self._binaries = Binaries(space.problem)
        self._largest_errors = np.full(2, 1e-12)  # of the binaries and of the rest; mostly they are a root's

    def priority(self, node: Node) -> Any:
        raise NotImplementedError

    def first(self, search: Search, goal: float = math.inf) -> Node:
        return min(self._below(search, goal), key=self._rank, default=search.open[0])

    def upcoming(self, search: Search, count: int) -> list[Node]:
        return heapq.nsmallest(count, self._below(search, math.inf), key=self._rank)

    def observe(self, search: Search, node: Node, inference: Inference) -> None:
        """Leaves the estimate on a node that is split, for its children to inherit."""
        if not isinstance(inference, Split) or (values := inference.relaxed.values) is None or node.bound == -math.inf:
            return
        scores = inference.relaxed.scores
        fractionality = self._binaries.fractionality(values[: len(search.linear)], node.box)
        errors = np.array([fractionality.sum(), 0.0 if scores is None else scores.sum()])
        self._largest_errors = np.fmax(self._largest_errors, errors)
        room = search.objective - node.bound if search.incumbent else abs(node.bound)
        node.estimate = node.bound + room * float(np.mean(errors / self._largest_errors))

    def _below(self, search: Search, goal: float) -> Iterator[Node]:
        limit = min(goal, search.target)
        return (node for node in search.open if node.bound < limit)

    def _rank(self, node: Node) -> tuple[bool, Any]:
        if node.priority is None:
            node.priority = self.priority(node)
        return node.visits == 0, node.priority


class DepthFirst(ByPriority):
    def priority(self, node: Node) -> Any:
        return -node.depth, node.bound, distance(node)


class BestEstimate(ByPriority):
    def priority(self, node: Node) -> Any:
        return max(node.estimate, node.bound), -node.depth, distance(node)


def distance(node: Node) -> float:
    """From the parent's relaxed solution. Of two siblings, the one that holds it goes first."""
    return node.origin.distance if node.origin else 0.0
