"""The one branch-and-bound step, for the tree over the horizon and for the tree of each period."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

from heuristics.rounding import Heuristic
from instances.box import Box, Space
from instances.deadline import Deadline
from instances.problem import Point
from relaxations.contracts import Goal, Relaxation, Relaxed, Tightener
from sbb.outcome import Statistics
from sbb.search.branching import BranchingRule
from sbb.search.trace import BOX_SLACK, TraceError
from sbb.search.tree import Node, Search

MOST_DOUBTS = 7  # past this, splitting further would only multiply nodes that the solver cannot bound


@dataclass
class Engine:
    space: Space
    propagate: Callable[[Box], Box | None]
    relaxation: Relaxation
    tightener: Tightener | None
    heuristic: Heuristic
    rule: BranchingRule
    deadline: Deadline
    statistics: Statistics
    verify: Callable[[Point], float]  # the cost of a point without prices, or +inf if it fails the feasibility check
    seeds_always: bool = False  # the relaxation offers a point only when it is worth a local solve
    counting_tightening: Callable[[], AbstractContextManager[None]] = nullcontext

    def step(self, search: Search, node: Node, bound_only: bool = False) -> None:
        """Works on a node that has left the search, and puts back what remains of it."""
        self.statistics.nodes += node.visits == 0
        node = replace(node, visits=node.visits + 1)
        if not self._narrow(search, node, self.propagate(node.box), math.inf, "Propagation"):
            self.statistics.closed_by_propagation += 1
            return
        relaxed = self._bound(search, node, search.goal(node.bound))
        if relaxed.point and node.bound < search.target and self._worth_seeding(search, node):
            self.seed(search, relaxed.point, node.box)
        if node.bound >= search.target:
            self.statistics.closed_by_relaxation += 1
            # Within the margin it stays, so as not to lower the floor.
            search.push(node) if search.margin and node.bound < search.floor else search.discard(node.bound)
        elif relaxed.unfinished or bound_only or self.deadline.expired():
            search.push(node)
        elif not self._tighten(search, node, relaxed):
            self._branch(search, node, relaxed)

    def seed(self, search: Search, seed: Point, box: Box) -> None:
        """Good points count anywhere in the region, so the node's box only holds the binaries that it has decided."""
        problem = self.space.problem
        decided = self.space.x[problem.binary]
        region = search.region.narrowed(decided, box.lower[decided], box.upper[decided])
        for point in self.heuristic.propose(seed, region, search.linear):
            prices = float((search.linear - problem.linear) @ point.x)
            if problem.cost(point.x) + prices < search.objective - 1e-10 * abs(problem.cost(point.x)):
                search.offer(point, self.verify(point) + prices)

    def _bound(self, search: Search, node: Node, goal: Goal) -> Relaxed:
        relaxed = self.relaxation.bound(node.box, goal, node.state)
        if node.witness:
            node.witness.check_bound(f"The relaxation, with its cuts, at depth {node.depth}", relaxed.bound)
            node.witness.check_bound(f"An earlier step, above depth {node.depth},", node.bound)
        node.bound, node.state = max(node.bound, relaxed.bound), relaxed.state
        if node.depth == 0 and relaxed.point and not self.seeds_always:
            search.root_infeasibility = self.space.problem.squared_infeasibility(relaxed.point)
        if relaxed.box is not node.box and not self._narrow(search, node, relaxed.box, goal.target, "Reduced costs"):
            node.bound = goal.target
        return relaxed

    def _worth_seeding(self, search: Search, node: Node) -> bool:
        if self.seeds_always or search.incumbent is None:
            return True
        return node.visits % 3 == 1 and (node.depth < 3 or node.depth % 2 == 0)

    def _tighten(self, search: Search, node: Node, relaxed: Relaxed) -> bool:
        goal = search.goal(node.bound)
        with self.counting_tightening():
            tightened = self.tightener and self.tightener.tighten(node.box, goal, relaxed, node.depth, node.memory)
        if not tightened:
            return False
        if self._narrow(search, node, tightened.box, goal.target, "Tightening"):
            node.memory = tightened.memory
            search.push(node)
        else:
            self.statistics.closed_by_tightening += 1
        return True

    def _narrow(self, search: Search, node: Node, box: Box | None, target: float, step: str) -> bool:
        """Whether anything is left. What a target removes has that target as its bound."""
        search.discard(target)
        if node.witness and not node.witness.survives(f"{step} at depth {node.depth}", box, target, self.space):
            node.witness = None
        if box is None or box.is_empty():
            return False
        node.box = box
        return True

    def _branch(self, search: Search, node: Node, relaxed: Relaxed) -> None:
        doubts = node.doubts + 1 if relaxed.doubtful else max(node.doubts - 1, 0)
        boxes = self.rule.split(node.box, relaxed) if doubts <= MOST_DOUBTS else []
        if not boxes:
            search.discard(node.bound)
            return
        children = [Node(box, node.bound, node.depth + 1, doubts=doubts, state=node.state) for box in boxes]
        if witness := node.witness:
            heir = min(children, key=lambda child: witness.outside(child.box).clip(min=0).sum())
            if witness.outside(heir.box).max(initial=0.0) > BOX_SLACK:
                raise TraceError(f"Branching at depth {node.depth} in {witness.tree} lost the traced point.")
            heir.witness = witness
        for child in children:
            search.push(child)
