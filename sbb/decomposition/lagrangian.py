"""Lagrangian decomposition by state, which bounds the nodes of the outer tree.

At any prices on the links, the bounds that the states' trees prove add up to a bound for the horizon. This is an
*evaluation* of those prices. It takes many rounds of tightening in each state, where a local solve takes one call. So
prices come from column generation with local solves, and an evaluation starts only at prices that, going by the known
columns, would reach the node's target. If no prices would, the node is split at once.

This is branch and price; `_branch_and_price` is the whole algorithm.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from heuristics.seeding import flat_start, joined
from instances.formulated.binaries import Binaries
from instances.formulated.box import Box
from instances.formulated.problem import Point
from relaxations.contracts import Goal, Relaxed
from sbb.decomposition.cut_recorder import CutRecorder
from sbb.decomposition.cuts import CutMaster
from sbb.decomposition.dantzig_wolfe import MasterSolution, RestrictedMaster
from sbb.decomposition.evaluation import Evaluation
from sbb.decomposition.links import Links
from sbb.decomposition.local_search import LocalSearch
from sbb.decomposition.node import OuterNode
from sbb.decomposition.pricing import Pricing
from sbb.decomposition.state_trees import StateTrees
from sbb.decomposition.unsplit_root import UnsplitRoot
from sbb.outcome import allowed_gap
from sbb.search.dispatcher import Dispatcher
from sbb.search.tree import INSIDE_THE_GAP

NEXT_RUNG = 0.7  # a working gap under this share of the last one is a new rung; a better incumbent moves it far less


class LagrangianDecomposition:
    def __init__(self, dispatcher: Dispatcher, traced: Point | None = None) -> None:
        self._dispatcher = dispatcher
        self._kit = kit = dispatcher.toolkit
        self._settings = kit.settings
        self._problem = problem = kit.problem
        states = [kit.tree(state).problem for state in range(len(problem.states))]
        self.links = links = Links(problem)
        recorder = CutRecorder(kit.recorder, links) if kit.recorder else None
        self.cut_master = CutMaster(links, [state.cost_range() for state in states], kit.simplex, recorder)
        self.master = RestrictedMaster(links, states, kit.simplex, kit.sdp_backend, kit.timed)
        self.trees = StateTrees(dispatcher, links, self.cut_master, self.master, traced)
        self.local_search = LocalSearch(kit)
        self.unsplit_root = UnsplitRoot(kit, self.trees, traced)
        self._pricing = Pricing(kit, links, self.master)
        self._binaries = Binaries(problem)
        self._incumbent: Point | None = None
        least, self._dearest = problem.cost_range()
        self._spread = 0.01 * (self._dearest - least) + 1e-3 * links.unit  # a scale for costs, until a point is known
        self.working_gap: float | None = None  # in money, while the outer tree works towards a rung of its ladder
        self.has_first_bound = False  # each state has been bounded once
        self.past_root = False  # the roots of the first evaluation have finished
        self.has_earlier_cuts = False  # see `sbb.decomposition.memory`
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
        self._aim(node, box, goal)
        relaxed = next(node.loop)
        return replace(relaxed, bound=math.inf) if relaxed.bound > self._dearest else relaxed

    def _aim(self, node: OuterNode, box: Box, goal: Goal) -> None:
        allowance = node.last_allowance = goal.allowance if goal.incumbent else 1e-4 * self._spread
        if goal.incumbent and self.working_gap is not None:
            allowance = INSIDE_THE_GAP * self.working_gap
        if allowance < NEXT_RUNG * node.allowance:
            node.price_searches = 0
        node.box, node.incumbent, node.allowance, node.cutoff = box, goal.incumbent, allowance, goal.target
        # Without an incumbent, a bound above the cost of every conceivable point proves that there is none.
        node.target = goal.target - (allowance - goal.allowance) if goal.incumbent else self._dearest + self._spread

    def _branch_and_price(self, node: OuterNode) -> Iterator[Relaxed]:
        """The work on one node. At each `yield` the engine tries the seed, closes the node if it can, and may save.

        A node that has reached its working target stays paused, with its trees, until the ladder's next rung.
        """
        if not self.past_root:
            yield from self._solve_root(node)
        while True:
            # The states' trees prove the Lagrangian bound at the last prices, and leave cuts and columns behind.
            yield from self._finish_evaluation(node)
            # The cuts of all evaluations so far bound the node from below, and may fix some of its binaries.
            yield self._bound_by_cuts(node)
            if self.has_earlier_cuts and (split := self._split_off_the_incumbent(node)):
                yield split
            # The cheapest mixture of columns bounds from above what any prices could prove.
            mixture = yield from self._search_locally(node)
            if self._needs_split(node, mixture) or node.price_searches >= self._settings.most_price_searches:
                yield self._ready_to_branch(node, mixture)
            elif self._generate_columns(node, mixture):
                yield self._start_evaluation(node)

    def _solve_root(self, node: OuterNode) -> Iterator[Relaxed]:
        """A first point and bound. Its evaluation starts whether or not the prices can close the gap."""
        if node.evaluation is None:  # unless a checkpoint has restored it
            yield from self._find_first_prices(node)
            first = self._start_evaluation(node)
            self.has_first_bound = True
            yield first
            yield from self._find_point_after_bounds(node)
        while node.evaluation and self._advance_roots(node, node.evaluation):
            yield node.pause(node.evaluation.bound)
        self.root_infeasibility = node.evaluation.root_infeasibility if node.evaluation else None
        if self._kit.options.tighten != "cutoff":  # or the states' roots have proved far more already
            yield from self._bound_unsplit_root(node)
        self.past_root = True
        yield node.pause()

    def _find_first_prices(self, node: OuterNode) -> Iterator[Relaxed]:
        """One bound may prove that a suspect state has no point, sooner than a large local solve can fail."""
        local = self.local_search
        gives_up_early = self._kit.ipopt.gives_up_early(self._problem)
        self._dispatcher.enter("first point")
        if (unbalanced := local.suspect) is not None and gives_up_early:
            yield self._start_evaluation(node, keep=False)
        yield from self._explore(node, node.incumbent)
        if node.incumbent is None and local.suspect is not None and gives_up_early:
            if local.suspect != unbalanced:
                yield self._start_evaluation(node, keep=False)
            self._dispatcher.enter("local search")
            yield from self._take_optimum(node, local.elastic_optimum(flat_start(self._problem), node.box))
        if self._is_short(node, self.master.estimate(node.prices, node.box)):
            self._generate_columns(node, self.master.solve(node.box))

    def _find_point_after_bounds(self, node: OuterNode) -> Iterator[Relaxed]:
        """If a flat start gave none. Each state's tree has now solved it locally from its relaxed point."""
        if node.incumbent is None and node.evaluation:
            yield from self._recombine(node, node.evaluation)
        if node.incumbent is None:
            self._dispatcher.enter("first point")
            yield node.pause(seed=self.local_search.first_point(node.box))
            if node.incumbent:
                yield from self._explore(node, node.incumbent)

    def _bound_unsplit_root(self, node: OuterNode) -> Iterator[Relaxed]:
        if self.unsplit_root.can_bound:
            self._dispatcher.enter("horizon's bound")
            yield from map(node.pause, self.unsplit_root.bounds(node.incumbent))

    def _advance_roots(self, node: OuterNode, evaluation: Evaluation) -> bool:
        """One round of tightening in the states' trees. False if none can go on without branching."""
        goal = node.target
        if self._is_short(node, evaluation.estimate):
            if self._dispatcher.nodes_left > 0:
                return False
            # The run ends here, so it proves all that these prices can.
            goal = evaluation.estimate - node.last_allowance
        self._dispatcher.enter("periods' roots")
        return self.trees.advance(evaluation, evaluation.working_towards(goal, node.provisional), roots_only=True)

    def _start_evaluation(self, node: OuterNode, keep: bool = True) -> Relaxed:
        """If local search suspects a state of having no point, the other states wait for their first bounds."""
        self._dispatcher.enter("periods' roots")
        provisional = node.provisional or not self.has_first_bound
        only = None if node.incumbent or self.has_first_bound else self.local_search.suspect
        evaluation = self.trees.start(node.box, node.prices, node.target, node.allowance, provisional, only)
        node.evaluation = evaluation if keep else None
        return node.pause(evaluation.bound if evaluation else -math.inf)

    def _finish_evaluation(self, node: OuterNode) -> Iterator[Relaxed]:
        """Advances the states' trees until they close the node, or their points show that these prices cannot."""
        if (evaluation := node.evaluation) is None:
            return
        while not self._has_outlived_its_prices(node, evaluation):
            if not (searches := evaluation.working_towards(node.target, node.provisional)):
                break
            if self._promises_a_seed(node, evaluation):
                yield from self._recombine(node, evaluation)
            else:
                self._dispatcher.enter("periods' trees")
                self.trees.advance(evaluation, searches)
                yield node.pause(evaluation.bound)
        self.trees.keep_snapshots(evaluation)
        if self._promises_a_seed(node, evaluation):
            yield from self._recombine(node, evaluation)
        node.evaluation = None
        yield node.pause(evaluation.bound)

    def _has_outlived_its_prices(self, node: OuterNode, evaluation: Evaluation) -> bool:
        """Whether the ladder has moved on to a rung at which its prices leave too little slack."""
        evaluation.allowance = max(evaluation.allowance, node.allowance)  # the first began before the ladder did
        return node.allowance < NEXT_RUNG * evaluation.allowance and self._is_short(node, evaluation.estimate)

    def _promises_a_seed(self, node: OuterNode, evaluation: Evaluation) -> bool:
        """A better point is welcome at any rung. The states' gain must double between seeds, which keeps them few."""
        settings, last = self._settings, min(evaluation.seeded_at, evaluation.first_estimate)
        gained = evaluation.first_estimate - last if last < math.inf else 0.0
        least, most = (settings.repeated_seed_gain * own for own in (node.last_allowance, node.allowance))
        beats_incumbent = evaluation.estimate < node.cutoff + (1 - settings.seed_gain) * node.last_allowance
        is_promising = beats_incumbent and evaluation.estimate < last - min(max(gained, least), most)
        return is_promising and settings.recombination

    def _recombine(self, node: OuterNode, evaluation: Evaluation) -> Iterator[Relaxed]:
        """Solves the horizon locally from the states' best points, which may lie at better optima of their networks.

        A cheaper incumbent leaves the trees more slack. With many links, the master has too few columns to mix, so
        it could not make use of these points. Where it has enough, its mixture is the cheaper seed and goes first.
        """
        evaluation.seeded_at, incumbent = evaluation.estimate, node.incumbent
        yield from self._offer_mixtures(node, self.master.solve(node.box))
        known = node.seed or node.incumbent
        points = [search.incumbent for search in evaluation.searches if search.incumbent]
        if node.incumbent is incumbent and len(points) == len(evaluation.searches):
            self._dispatcher.enter("local search")
            seed = joined(self._problem, (known or flat_start(self._problem)).x, points)
            optimum = self.local_search.nearby_optimum(seed, node.box, np.flatnonzero(~self.links.in_masters))
            yield from self._take_optimum(node, optimum, to_beat=self._problem.cost(known.x) if known else math.inf)

    def _bound_by_cuts(self, node: OuterNode) -> Relaxed:
        self._dispatcher.enter("master")
        cutoff = node.cutoff if self._settings.probing else math.inf
        with self._kit.timed("master"):
            bound, box = self.cut_master.bound(node.box, cutoff)
        return replace(node.pause(bound), box=box)

    def _split_off_the_incumbent(self, node: OuterNode) -> Relaxed | None:
        """Where the cuts close the incumbent's choice of the fees' binaries, a split keeps what they have proved.

        New prices could close the whole node, but would prove it all again. Other choices mostly need rough bounds.
        """
        problem, best, options = self._problem, node.incumbent, self._kit.options
        free = np.flatnonzero(self.links.shared & problem.binary & (problem.linear != 0) & (node.box.width > 0))
        if best is None or not len(free) or not node.box.contains(best.x, 1e-6):
            return None
        cost, x = problem.cost(best.x), np.where(problem.binary, best.x.round(), best.x)
        if self.cut_master.solve(node.box.fixed(free, x)).bound < cost - allowed_gap(
            cost, options.gap, options.abs_gap
        ):
            return None
        if (cheapest := self.cut_master.solve(node.box).x) is None:
            return None
        x[free[np.argmax(np.abs((cheapest[free] - x[free]) * problem.linear[free]))]] = 0.5
        return Relaxed(-math.inf, node.box, state=OuterNode(node.prices, node.seed), values=x)

    def _search_locally(self, node: OuterNode) -> Generator[Relaxed, None, MasterSolution | None]:
        """Looks for columns and for a cheaper incumbent, which would lower the target. Returns the cheapest mixture."""
        mixture = self.master.solve(node.box)
        if not node.explored and not (self._needs_split(node, mixture) and self._is_fractional(node, mixture)):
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
            self._dispatcher.enter("local search")
            yield node.pause(seed=self._seed(mixture))
            if node.incumbent is not incumbent:
                mixture = self.master.solve(node.box)
        return mixture

    def _explore(self, node: OuterNode, seed: Point | None) -> Iterator[Relaxed]:
        """A local solve over the horizon, with the binaries relaxed, gives columns and prices."""
        node.explored = True
        if self.past_root and node.seed and node.box.contains(node.seed.x, 1e-6):
            return  # the parent's optimum is this node's too
        self._dispatcher.enter("local search")
        optimum = self.local_search.relaxed_optimum(seed or flat_start(self._problem), node.box)
        yield from self._take_optimum(node, optimum)

    def _take_optimum(self, node: OuterNode, optimum: Point | None, to_beat: float = math.inf) -> Iterator[Relaxed]:
        """A local optimum of the horizon gives columns and, if it is the node's best, its prices and a seed."""
        if optimum and self.local_search.is_nearly_feasible(optimum):
            self.master.add_horizon(optimum)
        if optimum and self._problem.cost(optimum.x) < to_beat - 0.01 * node.last_allowance:
            node.prices = self.links.prices_at(optimum)
            node.seed = optimum
            if node.incumbent is None or self._problem.cost(optimum.x) < node.target + 0.99 * node.allowance:
                yield node.pause(seed=optimum)

    def _generate_columns(self, node: OuterNode, mixture: MasterSolution | None) -> bool:
        """Improves the node's prices, and tells whether they are worth an evaluation."""
        self._dispatcher.enter("prices")
        node.price_searches += 1
        ceiling = mixture.cost if mixture else node.target + self._spread
        node.prices = self._pricing.improve(node.prices, node.box, ceiling, node.target, node.allowance)
        return not self._is_short(node, self.master.estimate(node.prices, node.box), share=0.5)

    def _ready_to_branch(self, node: OuterNode, mixture: MasterSolution | None) -> Relaxed:
        """The engine splits on a fractional binary, or else on the linking power whose state is least convex."""
        inherited = OuterNode(node.prices, node.seed)
        gave_up = node.price_searches >= self._settings.most_price_searches
        relaxed = Relaxed(-math.inf, node.box, state=inherited, doubtful=gave_up)
        if mixture is None:
            return relaxed
        scores = None if self._is_fractional(node, mixture) else self._pricing.concavity(mixture, node.box)
        return replace(relaxed, values=mixture.x, scores=scores)

    def _needs_split(self, node: OuterNode, mixture: MasterSolution | None) -> bool:
        return mixture is not None and self._is_short(node, mixture.cost)

    def _is_short(self, node: OuterNode, ceiling: float, share: float = 1.0) -> bool:
        """Whether prices that prove at most `ceiling` leave less than that share of the least slack worth a search."""
        return ceiling < node.target + share * self._settings.least_slack * node.allowance

    def _is_worth_a_seed(self, node: OuterNode, mixture: MasterSolution) -> bool:
        settings = self._settings
        beats_incumbent = mixture.cost < node.target + (1 - settings.seed_gain) * node.allowance
        return beats_incumbent and mixture.cost < node.seeded_at - settings.repeated_seed_gain * node.allowance

    def _is_fractional(self, node: OuterNode, mixture: MasterSolution | None) -> bool:
        return mixture is not None and bool(self._binaries.fractionality(mixture.x, node.box).any())

    def _seed(self, mixture: MasterSolution) -> Point:
        seed = joined(self._problem, mixture.x, [parts[0][1].point for parts in mixture.parts])
        seed.x[self._problem.linking] = mixture.x[self._problem.linking]
        return seed
