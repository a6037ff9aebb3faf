"""A search, as plain data that can pause, move to a worker or be saved."""

import heapq
import math
from dataclasses import dataclass, field, replace
from functools import partial
from random import SystemRandom
from typing import Any

from instances.arrays import Floats
from instances.deadline import end_if_abandoned
from instances.formulated.box import Box, Space
from instances.formulated.problem import Point
from relaxations.contracts import Goal
from sbb.outcome import allowed_gap
from sbb.search.inferences import Bound, Inference, Narrowing, Origin, Pruning, Split
from sbb.search.trace import TraceError, Witness

INSIDE_THE_GAP = 0.995  # the target leaves a little of the gap unused, so that rounding cannot reopen it
KEY_BITS = 52  # so many fit into a double
MARGIN_ENDS = 3  # allowances from the target; nearer than that, the target itself is the cutoff


@dataclass(eq=False)
class Node:
    box: Box
    bound: float = -math.inf
    depth: int = 0
    visits: int = 0  # steps spent on it; a node is counted at its first
    failed_bounds: int = 0  # failed or imprecise bounds on it and its ancestors, less the sound ones since
    state: Any = None  # the relaxation's
    memory: Any = None  # the tightener's
    witness: Witness | None = None  # set while a traced point must lie in this node
    origin: Origin | None = None  # the split that made it, until a rule has heard what that gained
    own_bound: float = -math.inf  # what its box proves, without bounds from elsewhere; it only guides
    estimate: float = -math.inf  # of the cheapest point in it, for a selection that asks for one
    priority: Any = None  # the selection's, once it has been asked
    key: int = field(default_factory=partial(SystemRandom().getrandbits, KEY_BITS))  # in the log of the tree
    parent: int | None = None  # its key

    def children(self, split: Split) -> list["Node"]:
        children = [Node(box, self.bound, self.depth + 1, state=self.state) for box in split.boxes]
        for child in children:
            child.failed_bounds = split.failed_bounds
            child.own_bound = self.own_bound
            child.estimate = self.estimate
            child.parent = self.key
            child.origin = Origin.of(self.box, self.bound, child.box, split.relaxed)
        if self.witness:
            children[self.witness.nearest(split.boxes)].witness = self.witness
        return children

    def __lt__(self, other: "Node") -> bool:
        return (self.bound, -self.depth) < (other.bound, -other.depth)


@dataclass(eq=False)
class Search:
    """One tree, which is to prove that no point in `region` costs less than the target."""

    scope: int | None  # the state that it searches, or None for the whole problem
    linear: Floats  # the cost's linear part, prices included
    region: Box  # on x
    gap: float = 0.0
    abs_gap: float = 0.0
    gap_share: float = INSIDE_THE_GAP  # the target lies this share of the gap under the best cost
    cap: float = math.inf  # the target never exceeds this
    provisional: bool = False
    """The cap only marks a rung of the gap's ladder, so nothing that is cheaper than the best point may be removed."""
    cutoff_margin: float = 0.0
    """Cutoffs stay above the best point's cost by this share of the gap that is still open, so that what
    they remove stays removed if the target rises or the prices move."""
    elsewhere: float = math.inf  # in a subtree, the bound of the rest
    open: list[Node] = field(default_factory=list)  # a heap
    floor: float = math.inf
    """The least bound of all that is no longer open: closed nodes, nodes that could not be split, and every target
    that removed anything. It stays +inf only while all that is gone was proved empty."""
    incumbent: Point | None = None
    objective: float = math.inf
    root_infeasibility: float | None = None
    solves: int = 0  # the convex solves that have been spent on it

    @property
    def target(self) -> float:
        if self.objective == math.inf:
            return self.cap
        return min(self.cap, self.objective - self.gap_share * allowed_gap(self.objective, self.gap, self.abs_gap))

    @property
    def bound(self) -> float:
        return min(self.floor, self.objective, self.open[0].bound if self.open else math.inf)

    @property
    def finished(self) -> bool:
        return not self.open or self.open[0].bound >= self.target

    def closes(self, bound: float) -> bool:
        """Whether a bound is within the gap of the incumbent, or else proves that there is no feasible point."""
        if self.objective == math.inf:
            return bound == math.inf
        return self.objective - bound <= allowed_gap(self.objective, self.gap, self.abs_gap)

    def goal(self, bound: float) -> Goal:
        """For a node that has left the search, and has that bound."""
        target = self.target
        allowance = self.objective - target if self.incumbent else 0.0
        lowest = min(bound, self.bound, self.elsewhere)
        is_far = self.cutoff_margin and target - lowest > MARGIN_ENDS * allowance
        cutoff = target
        if self.incumbent and (self.provisional or is_far):
            margin = self.cutoff_margin * (self.objective - lowest) if self.cutoff_margin else 0.0  # not 0·∞
            cutoff = max(target, min(self.floor, self.objective + margin))
        return Goal(self.linear, cutoff, allowance, self.incumbent, enough=target)

    def apply(self, node: Node, inference: Inference) -> None:
        """Changes a node that has left the search. After a split or a pruning, the search has all that remains."""
        match inference:
            case Bound(relaxed):
                node.bound = max(node.bound, relaxed.bound)
                node.own_bound = max(node.own_bound, relaxed.bound)
                node.state = relaxed.state
            case Narrowing(box=box, target=target):
                self.discard(target)  # what a target removes has that target as its bound
                if box is None or box.is_empty():
                    node.bound = target
                else:
                    node.box = box
            case Pruning() if (self.provisional or self.cutoff_margin) and node.bound < self.floor:
                self.push(node)  # it waits for a higher target, since discarding it would lower the floor
            case Pruning() | Split(boxes=[]):
                self.discard(node.bound)
            case Split():
                for child in node.children(inference):
                    self.push(child)

    def push(self, node: Node) -> None:
        heapq.heappush(self.open, node)

    def pop(self, node: Node | None = None) -> Node:
        """The given node, or else the one with the least bound."""
        if node is None:
            return heapq.heappop(self.open)
        self.open.remove(node)
        heapq.heapify(self.open)
        return node

    def discard(self, bound: float) -> None:
        self.floor = min(self.floor, bound)

    def raise_bounds(self, bound: float) -> None:
        """To one that is known to hold in the whole region."""
        self.floor = max(self.floor, bound)
        for node in self.open:
            node.bound = max(node.bound, bound)
        heapq.heapify(self.open)

    def follow(self, witness: Witness, step: str, space: Space) -> None:
        """Hands a traced point of the region to the node that holds it."""
        if not self.open:
            if witness.cost + witness.cost_slack < self.floor:
                raise TraceError(f"{step} in {witness.tree} left no node for the traced point.")
            return
        node = self.open[witness.nearest([node.box for node in self.open])]
        if witness.survives(step, node.box, self.floor, space):
            witness.check_bound(step, node.bound)
            node.witness = witness

    def offer(self, point: Point, cost: float) -> None:
        end_if_abandoned()
        if cost < self.objective:
            self.incumbent, self.objective = point, cost

    def subtree(self, node: Node) -> "Search":
        """A search of one node, to advance elsewhere and then `absorb`."""
        return replace(self, open=[node], solves=0, elsewhere=self.open[0].bound if self.open else math.inf)

    def absorb(self, subtree: "Search") -> None:
        self.discard(subtree.floor)
        self.solves += subtree.solves
        if subtree.incumbent:
            self.offer(subtree.incumbent, subtree.objective)
        if subtree.root_infeasibility is not None:
            self.root_infeasibility = subtree.root_infeasibility
        for node in subtree.open:
            self.push(node)
