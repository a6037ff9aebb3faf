"""The one branch-and-bound step, for the tree over the horizon and for the tree of each state."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

from heuristics.rounding import Heuristic
from instances.deadline import Deadline
from instances.formulated.box import Box, Space
from instances.formulated.problem import Point
from relaxations.contracts import Relaxation, Relaxed, Tightener
from sbb.outcome import Timer
from sbb.search.back_off import BackOff
from sbb.search.branching import BranchingRule
from sbb.search.decisions import Decisions
from sbb.search.inferences import Bound, Inference, Narrowing, Pruning, Split
from sbb.search.observers import Observer, reporting_gains
from sbb.search.settings import SearchSettings
from sbb.search.tree import Node, Search


@dataclass
class Engine:
    space: Space
    propagate: Callable[[Box], Box | None]
    relaxation: Relaxation
    tightener: Tightener | None
    heuristic: Heuristic
    rule: BranchingRule
    deadline: Deadline
    observers: Sequence[Observer]
    verify: Callable[[Point], float]  # the cost of a point without prices, or +inf if it fails the feasibility check
    settings: SearchSettings
    seeds_always: bool = False  # the relaxation offers a point only when it is worth a local solve
    timed: Timer = nullcontext
    decisions: Decisions | None = None  # binaries that come before all else

    def __post_init__(self) -> None:
        self._back_off = BackOff(self.settings.seed_back_off)
        self._root_back_off = BackOff(self.settings.seed_back_off)
        hear = getattr(self.rule, "hear", None)
        self._observers = [*self.observers, reporting_gains(hear)] if hear else self.observers

    def step(self, search: Search, node: Node, bound_only: bool = False) -> None:
        """Works on a node that has left the search, and puts back what remains of it."""
        node = replace(node, visits=node.visits + 1)
        if not self._propagate(search, node):
            return
        relaxed = self._bound(search, node)
        if relaxed.point and node.bound < search.target and self._worth_seeding(search, node, relaxed):
            self.seed(search, relaxed.point, node.box)
        if node.bound >= search.target:
            self._infer(search, node, Pruning())
        elif relaxed.unfinished or bound_only or self.deadline.expired():
            search.push(node)
        elif not self._tighten(search, node, relaxed):
            self._branch(search, node, relaxed)

    def seed(self, search: Search, seed: Point, box: Box) -> None:
        """Good points count anywhere in the region, so the node's box only holds the binaries that it has decided."""
        problem = self.space.problem
        decided = self.space.x[problem.binary & ~problem.sets_network]  # the local search may move the controls
        region = search.region.narrowed(decided, box.lower[decided], box.upper[decided])
        if search.scope is not None and search.incumbent and problem.violation(seed) > problem.tolerance:
            # A state's local optima have similar multipliers, which save IPOPT a fifth of its steps. A feasible seed
            # gets none, because with them it would pass for a local optimum.
            seed = replace(seed, multipliers=search.incumbent.multipliers)
        for point in self.heuristic.propose(seed, region, search.linear):
            prices = float((search.linear - problem.linear) @ point.x)
            if problem.cost(point.x) + prices < search.objective - 1e-10 * abs(problem.cost(point.x)):
                search.offer(point, self.verify(point) + prices)

    def _infer(self, search: Search, node: Node, inference: Inference) -> None:
        for observe in self._observers:
            observe(search, node, inference)
        search.apply(node, inference)

    def _propagate(self, search: Search, node: Node) -> bool:
        """Whether anything is left of the node."""
        propagation = Narrowing("Propagation", self.propagate(node.box), math.inf)
        self._infer(search, node, propagation)
        return not propagation.empties

    def _bound(self, search: Search, node: Node) -> Relaxed:
        goal = search.goal(node.bound)
        with self.timed("bounding"):
            relaxed = self.relaxation.bound(node.box, goal, node.state)
        self._infer(search, node, Bound(relaxed))
        if node.depth == 0 and relaxed.point and not self.seeds_always:
            search.root_infeasibility = self.space.problem.squared_infeasibility(relaxed.point)
        if relaxed.box is not node.box:
            self._infer(search, node, Narrowing("Reduced costs", relaxed.box, goal.target))
        return relaxed

    def _worth_seeding(self, search: Search, node: Node, relaxed: Relaxed) -> bool:
        if self.seeds_always or search.incumbent is None:
            return True
        if self.decisions and self.decisions.are_open(relaxed, node.box):
            return False
        if self.decisions and self.decisions.are_new(relaxed):
            return True
        if node.visits % 3 != 1:
            return False
        if search.scope is not None:  # its incumbent is a local optimum at these prices already
            return self._back_off.is_due(search.objective, patience=1)
        if node.depth == 0 and node.visits > 1:  # each round of tightening moves the seed only a little
            return self._root_back_off.is_due(search.objective, patience=1)
        return node.depth < 3 or (node.depth % 2 == 0 and self._back_off.is_due(search.objective))

    def _tighten(self, search: Search, node: Node, relaxed: Relaxed) -> bool:
        """Whether a round of tightening took the place of a split."""
        if self.decisions and self.decisions.are_open(relaxed, node.box):
            return False
        goal = search.goal(node.bound)
        with self.timed("tightening"):
            tightened = self.tightener and self.tightener.tighten(node.box, goal, relaxed, node.depth, node.memory)
        if not tightened:
            return False
        tightening = Narrowing("Tightening", tightened.box, goal.target)
        self._infer(search, node, tightening)
        if not tightening.empties:
            if tightened.bound > node.bound:
                self._infer(search, node, Bound(Relaxed(tightened.bound, node.box, state=node.state)))
            node.memory = tightened.memory
            node.state = node.state if tightened.state is None else tightened.state
            search.push(node)
        return True

    def _branch(self, search: Search, node: Node, relaxed: Relaxed) -> None:
        """After too many imprecise bounds, a split would only multiply nodes that the solver cannot bound."""
        failures = node.failed_bounds + 1 if relaxed.doubtful else max(node.failed_bounds - 1, 0)
        boxes = []
        if failures <= self.settings.most_failed_bounds:
            with self.timed("bounding"):  # strong branching bounds the children
                boxes = self.rule.split(node.box, relaxed, search.goal(node.bound))
        self._infer(search, node, Split(boxes, relaxed, failures))
