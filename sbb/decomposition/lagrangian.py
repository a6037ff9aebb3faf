"""Lagrangian decomposition: at any prices on the links, the periods' proven bounds add up to one.

A proof is dear, so it starts only at prices which, going by the known points, would close the node. If no prices
would, the node is split at once: on a binary, or on the linking power whose period is least convex.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from heuristics.seeding import flat_start, joined
from instances.arrays import Floats
from instances.binaries import Binaries
from instances.box import Box
from instances.problem import Point
from relaxations.contracts import Goal, Relaxed
from relaxations.tightening.fbbt import LinearPropagator
from sbb.decomposition.cuts import CutMaster
from sbb.decomposition.dantzig_wolfe import MasterSolution, RestrictedMaster
from sbb.decomposition.links import Links
from sbb.decomposition.period_trees import PeriodTrees
from sbb.decomposition.pricing import Pricing, hopeless
from sbb.decomposition.subproblems import Subproblems
from sbb.search.dispatcher import Dispatcher
from sbb.search.near_miss import NearMissWatch

MOST_ATTEMPTS = 12  # to prove one node
STALL = 5  # attempts that a proof counts for if it fails although its prices held
ROOT_SLACK = 0.3  # a root that cannot close is proved to within this share of the gap that its prices leave
NOTHING = Box(np.zeros(0), np.zeros(0))


@dataclass(eq=False)
class OuterNode:
    prices: Floats
    seed: Point | None = None
    explored: bool = False  # IPOPT has run on this node
    seeded_at: float = math.inf  # the cost of the last mixture that was offered as a seed
    subproblems: Subproblems | None = None
    attempts: int = 0
    # What the engine asks for now; it changes between two pauses of the loop.
    box: Box = NOTHING
    target: float = math.inf
    allowance: float = 0.0
    loop: Iterator[Relaxed] | None = None

    def pause(self, bound: float, point: Point | None = None) -> Relaxed:
        return Relaxed(bound, self.box, point, state=self, unfinished=True)


class LagrangianDecomposition:
    def __init__(self, dispatcher: Dispatcher, traced: Point | None = None) -> None:
        self._dispatcher, self._kit = dispatcher, dispatcher.toolkit
        self._problem = problem = self._kit.problem
        periods = [self._kit.tree(period).problem for period in range(problem.periods)]
        self.links = links = Links(problem)
        self.cut_master = CutMaster(links, [period.cost_range() for period in periods], self._kit.simplex)
        self.master = RestrictedMaster(links, periods, self._kit.simplex, self._kit.sdp_backend)
        self._pricing = Pricing(self._kit, links, self.master)
        self.trees = PeriodTrees(dispatcher, links, self.cut_master, self.master, traced)
        self._binaries, self._propagate = Binaries(problem), LinearPropagator.of(problem)
        self._incumbent: Point | None = None
        least, self._ceiling = problem.cost_range()
        self._spread = 0.01 * (self._ceiling - least) + 1e-3 * links.unit  # a scale for costs, until a point is known
        self.past_root = False  # the roots of the first proof have finished
        self.root_infeasibility: float | None = None

    def fixings(self, box: Box) -> Box | None:
        """Propagation that keeps only what it fixes: a cut holds in the box it was proved on, so wide boxes pay."""
        narrowed, binaries = self._propagate(box), self._binaries.index
        if narrowed is None:
            root = Box(self._problem.lower, self._problem.upper)
            NearMissWatch(self._problem, self._propagate, root).examine(box)
            return None
        fixed = np.flatnonzero((narrowed.width < 1e-9) & (box.width >= 1e-9) & self.links.in_masters)
        box = box.narrowed(fixed, narrowed.lower[fixed] - 1e-11, narrowed.upper[fixed] + 1e-11)
        return box.narrowed(binaries, narrowed.lower[binaries], narrowed.upper[binaries])

    def bound(self, box: Box, goal: Goal, state: OuterNode | None) -> Relaxed:
        """Resumes the node's loop, and runs it to its next pause."""
        node = state or OuterNode(np.zeros(len(self.links.offset)))
        if node.loop is None:
            node = replace(node)  # two children inherit the same state
            node.loop = self._branch_and_price(node)
        if goal.incumbent and goal.incumbent is not self._incumbent:
            self._incumbent = goal.incumbent
            self.master.add_horizon(goal.incumbent)
        node.box = box
        # Without an incumbent, a bound above the cost of every conceivable point proves that there is none.
        node.target = min(goal.target, self._ceiling + self._spread)
        node.allowance = goal.allowance if goal.incumbent else 1e-4 * self._spread
        relaxed = next(node.loop)
        return replace(relaxed, bound=math.inf) if relaxed.bound > self._ceiling else relaxed

    def _branch_and_price(self, node: OuterNode) -> Iterator[Relaxed]:
        """The work on one node. At each `yield` the engine tries the point, may close the node, and may save."""
        yield from self._solve_subproblems(node)  # those that a checkpoint left unfinished
        while True:
            while (bound := self.cut_master.bound(node.box)) >= node.target:
                yield node.pause(bound)
            solution = self.master.solve(node.box)
            ceiling = solution.cost if solution else node.target + self._spread
            cannot_close = solution is not None and hopeless(ceiling, node.target, node.allowance)
            fractional = solution is not None and bool(self._binaries.fractionality(solution.x, node.box).any())
            if not node.explored and not (cannot_close and fractional and self.past_root):
                yield node.pause(bound, self._explore(node, solution))
            elif solution and cannot_close and ceiling < node.seeded_at - 0.1 * node.allowance:
                node.seeded_at = ceiling
                yield node.pause(bound, self._seed(solution))
            elif self.past_root and (cannot_close or node.attempts >= MOST_ATTEMPTS):
                yield self._ready_to_branch(node, bound, solution, fractional)
            else:
                node.attempts += 1
                if cannot_close or self._find_prices(node, ceiling):
                    bound = max(bound, self._start_subproblems(node))
                yield node.pause(bound)
                yield from self._solve_subproblems(node)

    def _explore(self, node: OuterNode, solution: MasterSolution | None) -> Point | None:
        """A local solve over the horizon, with the binaries relaxed, gives columns and first prices."""
        seed = self._seed(solution) if solution else node.seed or flat_start(self._problem)
        node.explored = True
        point = self._kit.ipopt.solve(self._problem, seed, node.box)
        if point:
            self.master.add_horizon(point)
            node.prices = self.links.prices_at(point)
            node.seed = point
        return point

    def _find_prices(self, node: OuterNode, ceiling: float) -> bool:
        """Whether the prices that column generation finds are worth a proof."""
        node.prices = self._pricing.improve(node.prices, node.box, ceiling, node.target, node.allowance)
        estimate = self.master.estimate(node.prices, node.box)
        return not (self.past_root and hopeless(estimate, node.target, node.allowance / 2))

    def _start_subproblems(self, node: OuterNode) -> float:
        node.subproblems = self.trees.start(node.box, node.prices, node.target, node.allowance)
        self._pricing.proved.append(node.prices)
        return node.subproblems.bound if node.subproblems else -math.inf

    def _solve_subproblems(self, node: OuterNode) -> Iterator[Relaxed]:
        while node.subproblems:
            yield node.pause(self._advance_subproblems(node.subproblems, node, node.target, node.allowance))

    def _seed(self, solution: MasterSolution) -> Point:
        seed = joined(self._problem, solution.x, [parts[0][1].point for parts in solution.parts])
        seed.x[self._problem.linking] = solution.x[self._problem.linking]
        return seed

    def _advance_subproblems(self, subproblems: Subproblems, node: OuterNode, target: float, allowance: float) -> float:
        goal = target
        if not self.past_root and hopeless(subproblems.estimate, target, allowance):
            # The root cannot close, but cuts proved here hold in every node.
            goal = subproblems.estimate - max(
                allowance, ROOT_SLACK * (min(target, self._ceiling) - subproblems.estimate)
            )
        searches = [search for search in subproblems.searches if search.incumbent is None]
        if not searches and subproblems.share_slack(goal):
            searches = subproblems.searches
        if ready := self._dispatcher.ready(searches, roots_only=not self.past_root):
            self.trees.advance(subproblems, ready, roots_only=not self.past_root)
        elif not self.past_root:
            self.past_root, parts = True, [search.root_infeasibility for search in subproblems.searches]
            self.root_infeasibility = None if None in parts else sum(part or 0.0 for part in parts)
        elif all(search.finished for search in searches):
            node.subproblems = None
            if (
                not hopeless(subproblems.estimate, target, allowance)
                and subproblems.estimate >= subproblems.promised - 0.01 * allowance
            ):
                node.attempts += STALL - 1
        return subproblems.bound

    def _ready_to_branch(
        self, node: OuterNode, bound: float, solution: MasterSolution | None, fractional: bool
    ) -> Relaxed:
        inherited = OuterNode(node.prices, node.seed)
        relaxed = Relaxed(bound, node.box, state=inherited, doubtful=node.attempts >= MOST_ATTEMPTS)
        if solution is None:
            return relaxed
        scores = None if fractional else self._pricing.concavity(solution, node.box)
        return replace(relaxed, values=solution.x, scores=scores)
