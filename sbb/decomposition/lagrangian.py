"""Lagrangian decomposition by period, which bounds the nodes of the outer tree.

At any prices on the links, the bounds that the periods' trees prove add up to a bound for the horizon. Such a proof
takes many rounds of tightening in each period, where a local solve takes one call. So prices come from column
generation with local solves, and a proof starts only at prices that, going by the known columns, would close the node.
If no prices would, the node is split at once. This is branch and price; `_branch_and_price` is the whole algorithm.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from heuristics.seeding import flat_start, joined
from instances.binaries import Binaries
from instances.box import Box
from instances.problem import Point
from relaxations.contracts import Goal, Relaxed
from sbb.decomposition.cuts import CutMaster
from sbb.decomposition.dantzig_wolfe import MasterSolution, RestrictedMaster
from sbb.decomposition.links import Links
from sbb.decomposition.local_search import LocalSearch
from sbb.decomposition.node import OuterNode
from sbb.decomposition.period_trees import PeriodTrees
from sbb.decomposition.pricing import Pricing, hopeless
from sbb.decomposition.subproblems import Subproblems
from sbb.decomposition.testimony import Testimony
from sbb.decomposition.unsplit_root import UnsplitRoot
from sbb.search.dispatcher import Dispatcher

MOST_ATTEMPTS = 12  # to prove one node
STALL = 5  # attempts that a proof counts for if it fails although its prices held
WORTH_A_SEED = 0.25  # a mixture seeds the heuristic if it undercuts the incumbent by this share of the allowed gap,
LEAST_GAIN = 0.1  # and the last mixture that did by this share
ROOT_SLACK = 0.3  # a root that cannot close is proved to within this share of the gap that its prices leave
FEW_BINARIES = 8  # with no more, the outer tree soon reaches nodes that can close,
ROUGH_ROOT = 0.03  # so such a root is proved only to within this share of its cost
# As a share of the cost. Under a finer gap no prices may seem to close a node, which would then never be proved at all.
FIRST_ALLOWANCE = 1e-7


class LagrangianDecomposition:
    def __init__(self, dispatcher: Dispatcher, traced: Point | None = None) -> None:
        self._dispatcher = dispatcher
        kit = dispatcher.toolkit
        self._problem = problem = kit.problem
        periods = [kit.tree(period).problem for period in range(problem.periods)]
        self.links = links = Links(problem)
        testimony = Testimony(kit.recorder, links) if kit.recorder else None
        self.cut_master = CutMaster(links, [period.cost_range() for period in periods], kit.simplex, testimony)
        self.master = RestrictedMaster(links, periods, kit.simplex, kit.sdp_backend)
        self.trees = PeriodTrees(dispatcher, links, self.cut_master, self.master, traced)
        self.local_search = LocalSearch(kit)
        self.unsplit_root = UnsplitRoot(kit, self.trees, traced)
        self._pricing = Pricing(kit, links, self.master)
        self._binaries = Binaries(problem)
        self._incumbent: Point | None = None
        least, self._dearest = problem.cost_range()
        self._spread = 0.01 * (self._dearest - least) + 1e-3 * links.unit  # a scale for costs, until a point is known
        self.past_root = False  # the roots of the first subproblems have finished
        self.root_infeasibility: float | None = None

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
        node.incumbent = goal.incumbent
        # Without an incumbent, a bound above the cost of every conceivable point proves that there is none.
        node.target = min(goal.target, self._dearest + self._spread)
        node.allowance = goal.allowance if goal.incumbent else 1e-4 * self._spread
        if goal.incumbent and not node.nearly_closed:
            extra = max(FIRST_ALLOWANCE * abs(goal.target) - goal.allowance, 0.0)
            node.target -= extra
            node.allowance += extra
        relaxed = next(node.loop)
        node.nearly_closed |= relaxed.bound >= node.target
        return replace(relaxed, bound=math.inf) if relaxed.bound > self._dearest else relaxed

    def _branch_and_price(self, node: OuterNode) -> Iterator[Relaxed]:
        """The work on one node. At each `yield` the engine tries the seed, closes the node if it can, and may save."""
        if not self.past_root:
            yield from self._solve_root(node)
        while True:
            # The periods' trees prove the Lagrangian bound at the last prices, and leave cuts and columns behind.
            yield from self._finish_proof(node)
            # The cuts of all proofs so far bound the node from below.
            yield node.pause(self.cut_master.bound(node.box))
            # The cheapest mixture of columns bounds from above what any prices could prove.
            mixture = yield from self._search_locally(node)
            if self._cannot_close(node, mixture) or node.attempts >= MOST_ATTEMPTS:
                yield self._ready_to_branch(node, mixture)
            elif self._generate_columns(node, mixture):
                yield self._start_proof(node)

    def _solve_root(self, node: OuterNode) -> Iterator[Relaxed]:
        """A first point and bound. Its proof starts whether or not the prices can close the gap."""
        if node.subproblems is None:  # unless a checkpoint has restored them
            yield from self._find_first_prices(node)
            yield self._start_proof(node)
        while node.subproblems and self._advance_roots(node, node.subproblems):
            yield node.pause(node.subproblems.bound)
        self.root_infeasibility = node.subproblems.root_infeasibility if node.subproblems else None
        yield from map(node.pause, self.unsplit_root.bounds(node.incumbent))
        self.past_root = True
        yield node.pause()

    def _find_first_prices(self, node: OuterNode) -> Iterator[Relaxed]:
        """On a large horizon, quick ways to a point and a bound come first, and the master is spared."""
        local = self.local_search
        if local.is_large:
            yield node.pause(seed=local.first_point(node.box))
            yield from map(node.pause, self.unsplit_root.bounds(node.incumbent))
            yield from self._explore(node, node.incumbent)
            return
        yield from self._explore(node, node.incumbent)
        if node.incumbent is None:
            yield node.pause(seed=local.first_point(node.box))
        if hopeless(self.master.estimate(node.prices, node.box), node.target, node.allowance):
            self._generate_columns(node, self.master.solve(node.box))

    def _advance_roots(self, node: OuterNode, subproblems: Subproblems) -> bool:
        """One round of tightening in the periods' trees. False if none can go on without branching."""
        goal = node.target
        if hopeless(subproblems.estimate, node.target, node.allowance):
            # Cuts proved at the root hold in every node, so they are worth proving anyway.
            left_open = min(node.target, self._dearest) - subproblems.estimate
            slack = max(node.allowance, ROOT_SLACK * left_open)
            if len(self._binaries.index) <= FEW_BINARIES and self._dispatcher.nodes_left > 0:
                slack = max(slack, ROUGH_ROOT * abs(subproblems.estimate))
            goal = subproblems.estimate - slack
        return self.trees.advance(subproblems, subproblems.working_towards(goal), roots_only=True)

    def _start_proof(self, node: OuterNode) -> Relaxed:
        node.subproblems = self.trees.start(node.box, node.prices, node.target, node.allowance)
        self._pricing.proved.append(node.prices)
        return node.pause(node.subproblems.bound if node.subproblems else -math.inf)

    def _finish_proof(self, node: OuterNode) -> Iterator[Relaxed]:
        """Advances the periods' trees until they close the node, or their points show that these prices cannot."""
        if (subproblems := node.subproblems) is None:
            return
        looked_at = node.target + (1 + LEAST_GAIN - WORTH_A_SEED) * node.allowance
        while searches := subproblems.working_towards(node.target):
            if hopeless(subproblems.estimate, node.target, node.allowance) and subproblems.is_undercut(node.target):
                break
            if subproblems.estimate < looked_at - LEAST_GAIN * node.allowance and not self.local_search.is_large:
                # The periods' best points may lead to a cheaper incumbent, which would leave the proof more slack.
                looked_at = subproblems.estimate
                yield from self._offer_mixtures(node, self.master.solve(node.box))
            else:
                self.trees.advance(subproblems, searches)
                yield node.pause(subproblems.bound)
        node.subproblems = None
        prices_held = subproblems.estimate >= subproblems.promised - 0.01 * node.allowance
        if prices_held and not hopeless(subproblems.estimate, node.target, node.allowance):
            node.attempts += STALL - 1
        yield node.pause(subproblems.bound)

    def _search_locally(self, node: OuterNode) -> Generator[Relaxed, None, MasterSolution | None]:
        """Looks for columns and for a cheaper incumbent, which would lower the target. Returns the cheapest mixture."""
        mixture = self.master.solve(node.box)
        if not node.explored and not (self._cannot_close(node, mixture) and self._is_fractional(node, mixture)):
            yield from self._explore(node, self._seed(mixture) if mixture else node.seed)
            mixture = self.master.solve(node.box)
        return (yield from self._offer_mixtures(node, mixture))

    def _offer_mixtures(
        self, node: OuterNode, mixture: MasterSolution | None
    ) -> Generator[Relaxed, None, MasterSolution | None]:
        """Seeds the heuristic with the cheapest mixture, for as long as that gets cheaper. Returns the last one."""
        while mixture and self._is_worth_a_seed(node, mixture):
            node.seeded_at = mixture.cost
            incumbent = node.incumbent
            yield node.pause(seed=self._seed(mixture))
            if node.incumbent is not incumbent:
                mixture = self.master.solve(node.box)
        return mixture

    def _explore(self, node: OuterNode, seed: Point | None) -> Iterator[Relaxed]:
        """A local solve over the horizon, with the binaries relaxed, gives columns and prices."""
        node.explored = True
        if self.past_root and node.seed and node.box.contains(node.seed.x, 1e-6):
            return  # the parent's optimum is this node's too
        local = self.local_search
        if local.is_huge and not self.past_root and node.incumbent and node.incumbent.multipliers:
            for point, relaxed in local.sweep_windows(node.incumbent, node.box):
                node.prices = self.links.prices_at(relaxed)
                yield node.pause(seed=point)
        elif optimum := local.relaxed_optimum(seed or flat_start(self._problem), node.box):
            if local.is_nearly_feasible(optimum):
                self.master.add_horizon(optimum)
            node.prices = self.links.prices_at(optimum)
            node.seed = optimum
            if node.incumbent is None or self._problem.cost(optimum.x) < node.target + 0.99 * node.allowance:
                yield node.pause(seed=optimum)

    def _generate_columns(self, node: OuterNode, mixture: MasterSolution | None) -> bool:
        """Improves the node's prices, and tells whether they are worth a proof."""
        node.attempts += 1
        ceiling = mixture.cost if mixture else node.target + self._spread
        node.prices = self._pricing.improve(node.prices, node.box, ceiling, node.target, node.allowance)
        return not hopeless(self.master.estimate(node.prices, node.box), node.target, node.allowance / 2)

    def _ready_to_branch(self, node: OuterNode, mixture: MasterSolution | None) -> Relaxed:
        """The engine splits on a fractional binary, or else on the linking power whose period is least convex."""
        inherited = OuterNode(node.prices, node.seed)
        relaxed = Relaxed(-math.inf, node.box, state=inherited, doubtful=node.attempts >= MOST_ATTEMPTS)
        if mixture is None:
            return relaxed
        scores = None if self._is_fractional(node, mixture) else self._pricing.concavity(mixture, node.box)
        return replace(relaxed, values=mixture.x, scores=scores)

    def _cannot_close(self, node: OuterNode, mixture: MasterSolution | None) -> bool:
        return mixture is not None and hopeless(mixture.cost, node.target, node.allowance)

    def _is_worth_a_seed(self, node: OuterNode, mixture: MasterSolution) -> bool:
        beats_incumbent = mixture.cost < node.target + (1 - WORTH_A_SEED) * node.allowance
        return beats_incumbent and mixture.cost < node.seeded_at - LEAST_GAIN * node.allowance

    def _is_fractional(self, node: OuterNode, mixture: MasterSolution | None) -> bool:
        return mixture is not None and bool(self._binaries.fractionality(mixture.x, node.box).any())

    def _seed(self, mixture: MasterSolution) -> Point:
        seed = joined(self._problem, mixture.x, [parts[0][1].point for parts in mixture.parts])
        seed.x[self._problem.linking] = mixture.x[self._problem.linking]
        return seed
