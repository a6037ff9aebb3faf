"""The bound of an outer node: at any prices on the links, the periods' proven bounds add up to one.

A proof is dear, so it starts only at prices which, going by the known points, would close the node. If no prices
would, the node is split at once: on a binary, or on the linking power whose period is least convex.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from heuristics.seeding import flat_start, joined
from instances.arrays import Floats
from instances.binaries import Binaries
from instances.box import Box
from instances.problem import Point
from relaxations.contracts import Goal, Relaxed
from relaxations.propagation import LinearPropagator
from sbb.search.dispatcher import Dispatcher
from sbb.split.links import Links
from sbb.split.master import Master
from sbb.split.periods import PeriodTrees
from sbb.split.pricing import Pricing, hopeless
from sbb.split.proof import Proof
from sbb.split.samples import Mixture, Samples

MOST_ATTEMPTS = 12  # to prove one node
STALL = 5  # attempts that a proof counts for if it fails although its prices held
ROOT_SLACK = 0.3  # a root that cannot close is proved to within this share of the gap that its prices leave


@dataclass(eq=False)
class SplitState:
    prices: Floats
    seed: Point | None = None
    explored: bool = False  # IPOPT has run on this node
    seeded_at: float = math.inf  # the cost of the last mixture that was offered as a seed
    proof: Proof | None = None
    attempts: int = 0


class SplitRelaxation:
    def __init__(self, dispatcher: Dispatcher, traced: Point | None = None) -> None:
        self._dispatcher, self._kit = dispatcher, dispatcher.toolkit
        self._problem = problem = self._kit.problem
        periods = [self._kit.tree(period).problem for period in range(problem.periods)]
        self.links = links = Links(problem)
        self.master = Master(links, [period.cost_range() for period in periods], self._kit.simplex)
        self.samples = Samples(links, periods, self._kit.simplex, self._kit.sdp_backend)
        self._pricing = Pricing(self._kit, links, self.samples)
        self.trees = PeriodTrees(dispatcher, links, self.master, self.samples, traced)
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
            return None
        in_links = self.links.shared | self._problem.linking  # a cut records no other limits
        fixed = np.flatnonzero((narrowed.width < 1e-9) & (box.width >= 1e-9) & in_links)
        box = box.narrowed(fixed, narrowed.lower[fixed] - 1e-11, narrowed.upper[fixed] + 1e-11)
        return box.narrowed(binaries, narrowed.lower[binaries], narrowed.upper[binaries])

    def bound(self, box: Box, goal: Goal, state: SplitState | None) -> Relaxed:
        state = replace(state) if state else SplitState(np.zeros(len(self.links.offset)))
        if goal.incumbent and goal.incumbent is not self._incumbent:
            self._incumbent = goal.incumbent
            self.samples.add_horizon(goal.incumbent)
        # Without an incumbent, a bound above the cost of every conceivable point proves that there is none.
        target = min(goal.target, self._ceiling + self._spread)
        allowance = goal.allowance if goal.incumbent else 1e-4 * self._spread
        relaxed = Relaxed(-math.inf, box, state=state, unfinished=True)
        if state.proof:
            relaxed = replace(relaxed, bound=self._advance_proof(state.proof, state, target, allowance))
        else:
            relaxed = replace(relaxed, bound=self.master.bound(box))
            if relaxed.bound < target:
                relaxed = self._plan(relaxed, state, target, allowance)
        return replace(relaxed, bound=math.inf) if relaxed.bound > self._ceiling else relaxed

    def _plan(self, relaxed: Relaxed, state: SplitState, target: float, allowance: float) -> Relaxed:
        """Decides between exploring, starting a proof and branching."""
        box = relaxed.box
        mixture = self.samples.cheapest_mixture(box)
        ceiling = mixture.cost if mixture else target + self._spread
        cannot_close = mixture is not None and hopeless(ceiling, target, allowance)
        fractional = mixture is not None and bool(self._binaries.fractionality(mixture.x, box).any())
        if not state.explored and not (cannot_close and fractional and self.past_root):
            return replace(relaxed, point=self._explore(box, state, mixture))
        if mixture and cannot_close and ceiling < state.seeded_at - 0.1 * allowance:
            state.seeded_at = ceiling
            return replace(relaxed, point=self._seed(mixture))
        if self.past_root and (cannot_close or state.attempts >= MOST_ATTEMPTS):
            return self._ready_to_branch(relaxed, state, mixture, fractional)
        state.attempts += 1
        if not cannot_close:
            state.prices = self._pricing.improve(state.prices, box, ceiling, target, allowance)
            if self.past_root and hopeless(self.samples.estimate(state.prices, box), target, allowance / 2):
                return relaxed
        state.proof = self.trees.start(box, state.prices, target, allowance)
        self._pricing.proved.append(state.prices)
        return replace(relaxed, bound=max(relaxed.bound, state.proof.bound)) if state.proof else relaxed

    def _explore(self, box: Box, state: SplitState, mixture: Mixture | None) -> Point | None:
        """A local solve over the horizon, with the binaries relaxed, gives samples and first prices."""
        seed = self._seed(mixture) if mixture else state.seed or flat_start(self._problem)
        state.explored, point = True, self._kit.ipopt.solve(self._problem, seed, box)
        if point:
            self.samples.add_horizon(point)
            state.prices, state.seed = self.links.prices_at(point), point
        return point

    def _seed(self, mixture: Mixture) -> Point:
        seed = joined(self._problem, mixture.x, [parts[0][1].point for parts in mixture.parts])
        seed.x[self._problem.linking] = mixture.x[self._problem.linking]
        return seed

    def _advance_proof(self, proof: Proof, state: SplitState, target: float, allowance: float) -> float:
        goal = target
        if not self.past_root and hopeless(proof.estimate, target, allowance):
            # The root cannot close, but cuts proved here hold in every node.
            goal = proof.estimate - max(allowance, ROOT_SLACK * (min(target, self._ceiling) - proof.estimate))
        searches = [search for search in proof.searches if search.incumbent is None]
        if not searches and proof.share_slack(goal):
            searches = proof.searches
        if ready := self._dispatcher.ready(searches, roots_only=not self.past_root):
            self.trees.advance(proof, ready, roots_only=not self.past_root)
        elif not self.past_root:
            self.past_root, parts = True, [search.root_infeasibility for search in proof.searches]
            self.root_infeasibility = None if None in parts else sum(part or 0.0 for part in parts)
        elif all(search.finished for search in searches):
            state.proof = None
            if not hopeless(proof.estimate, target, allowance) and proof.estimate >= proof.promised - 0.01 * allowance:
                state.attempts += STALL - 1
        return proof.bound

    def _ready_to_branch(
        self, relaxed: Relaxed, state: SplitState, mixture: Mixture | None, fractional: bool
    ) -> Relaxed:
        doubtful = state.attempts >= MOST_ATTEMPTS
        relaxed = replace(relaxed, state=SplitState(state.prices, state.seed), unfinished=False, doubtful=doubtful)
        if mixture is None:
            return relaxed
        scores = None if fractional else self._pricing.concavity(mixture, relaxed.box)
        return replace(relaxed, values=mixture.x, scores=scores)
