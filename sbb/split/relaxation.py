"""The bound of an outer node: at any prices on the links, the periods' proven bounds add up to one.

A proof is dear, so it starts only at prices which, going by the known points, would close the node. If no prices
would, the node is split at once: on a binary, or on the linking power whose period is least convex.
"""

import math
import os
from dataclasses import dataclass, replace

import numpy as np

from heuristics.seeding import flat_start, joined
from instances.arrays import Floats
from instances.binaries import Binaries
from instances.box import Box
from instances.problem import Point
from relaxations.contracts import Goal, Relaxed
from relaxations.propagation import LinearPropagator
from sbb.search import tasks
from sbb.search.dispatcher import Dispatcher
from sbb.search.trace import Witness
from sbb.search.tree import Node, Search
from sbb.split.links import Links
from sbb.split.master import Cut, Master
from sbb.split.proof import Proof
from sbb.split.samples import Mixture, Samples

E = lambda k, d: float(os.environ.get(k, d))
LEAST_SLACK = E("LS", 0.25)  # of the allowed gap; a proof with less to spend costs more than a branch
GOOD_PRICES = E("GPR", 0.6)  # prices are good once they keep this share of the slack that the best ones would
MOST_PROOFS = 12  # at one node
MOST_PRICE_STEPS = 25
ROOT_SLACK = E("RS", 0.3)
DEBUG = E("DEBUG", 0)


@dataclass(eq=False)
class SplitState:
    prices: Floats | None = None
    seed: Point | None = None
    explored: bool = False  # IPOPT has run on this node
    seeded_at: float = math.inf  # the cost of the last mixture that was offered as a seed
    proof: Proof | None = None
    proofs: int = 0

    def for_children(self) -> "SplitState":
        return SplitState(self.prices, self.seed)


class SplitRelaxation:
    def __init__(self, dispatcher: Dispatcher, traced: Point | None = None) -> None:
        self._dispatcher, self._kit, self._traced = dispatcher, dispatcher.toolkit, traced
        self._problem = problem = self._kit.problem
        self._trees = [self._kit.tree(period) for period in range(problem.periods)]
        self.links, periods = Links(problem), [tree.problem for tree in self._trees]
        self.master = Master(self.links, [period.cost_range() for period in periods], self._kit.sdp_backend)
        self.samples = Samples(self.links, periods, self._kit.sdp_backend)
        self._binaries, self._propagate = Binaries(problem), LinearPropagator.of(problem)
        self._first_boxes: dict[int, Box | None] = {}
        self._incumbent: Point | None = None
        self._least, self._ceiling = problem.cost_range()
        self.past_root = False  # the roots of the first proof have finished
        self.root_infeasibility: float | None = None

    def fixings(self, box: Box) -> Box | None:
        """Propagation that keeps only what it fixes: a cut holds in the box it was proved on, so wide boxes pay."""
        narrowed = self._propagate(box)
        if narrowed is None:
            return None
        fixed = np.flatnonzero((narrowed.width < 1e-9) & (box.width >= 1e-9))
        return box.narrowed(fixed, narrowed.lower[fixed] - 1e-11, narrowed.upper[fixed] + 1e-11).narrowed(
            self._binaries.index, narrowed.lower[self._binaries.index], narrowed.upper[self._binaries.index]
        )

    def bound(self, box: Box, goal: Goal, state: SplitState | None) -> Relaxed:
        state = replace(state) if state else SplitState()
        if goal.incumbent and goal.incumbent is not self._incumbent:
            self._incumbent = goal.incumbent
            self.samples.add_horizon(goal.incumbent)
        # Without an incumbent, a bound above the cost of every conceivable point proves that there is none.
        target = min(goal.target, self._ceiling + self._spread)
        allowance = goal.allowance if goal.incumbent else 1e-4 * self._spread
        accuracy = 0.003 * allowance
        relaxed = Relaxed(-math.inf, box, state=state, unfinished=True)
        if state.proof is None:
            relaxed = replace(relaxed, bound=self.master.bound(box, accuracy))
            if relaxed.bound < target:
                relaxed = self._plan(relaxed, state, target, allowance)
        else:
            relaxed = self._continue(relaxed, state, target, allowance)
        if DEBUG:
            print(
                self._kit.settle_statistics().convex_solves,
                box.lower[self._binaries.index].astype(int) + box.upper[self._binaries.index].astype(int),
                f"bound {relaxed.bound:.3f} target {target:.3f} unf {relaxed.unfinished} proofs {state.proofs} pt {relaxed.point is not None}",
                state.proof and (round(state.proof.estimate, 3), len(self._dispatcher.ready(state.proof.searches))),
            )
        return replace(relaxed, bound=math.inf) if relaxed.bound > self._ceiling else relaxed

    @property
    def _spread(self) -> float:
        return 0.01 * (self._ceiling - self._least) + 1e-3 * self.links.unit

    def _plan(self, relaxed: Relaxed, state: SplitState, target: float, allowance: float) -> Relaxed:
        """Decides between exploring, starting a proof and branching."""
        box, accuracy = relaxed.box, 0.003 * allowance
        mixture = self.samples.cheapest_mixture(box, accuracy)
        hopeless = mixture is not None and mixture.cost < target + LEAST_SLACK * allowance
        fractional = mixture is not None and self._binaries.fractionality(mixture.x, box).any()
        if not state.explored and not (hopeless and fractional and self.past_root and not E("ALWAYS", 0)):
            return replace(relaxed, point=self._explore(box, state, mixture))
        if mixture and hopeless and mixture.cost < state.seeded_at - 0.1 * allowance:
            state.seeded_at = mixture.cost
            return replace(relaxed, point=self._seed(mixture))
        if not self.past_root and state.prices is not None or not mixture and state.prices is None:
            pass
        if self.past_root and (hopeless or state.proofs >= MOST_PROOFS):
            return self._ready_to_branch(relaxed, state, mixture, fractional)
        if not hopeless:
            state.prices = self._good_prices(box, state.prices, mixture, target, allowance)
            if self.past_root and self.samples.estimate(state.prices, box) < target + 0.5 * LEAST_SLACK * allowance:
                state.proofs += 1
                return relaxed
        state.proof, state.proofs = self._start_proof(box, state.prices, target, allowance), state.proofs + 1
        if state.proof is None:
            return relaxed
        self._record(state.proof)
        return replace(relaxed, bound=max(relaxed.bound, state.proof.bound))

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

    def _good_prices(
        self, box: Box, prices: Floats | None, mixture: Mixture | None, target: float, allowance: float
    ) -> Floats:
        """Proximal steps on the samples, with local solves to test each; only those are cheap."""
        prices = np.zeros(len(self.links.offset)) if prices is None else prices
        stride, accuracy = 0.03 * self.links.unit, 0.003 * allowance
        for _ in range(MOST_PRICE_STEPS):
            best = mixture.cost if mixture else target + self._spread
            enough = target + GOOD_PRICES * (best - target)
            if best < target + LEAST_SLACK * allowance or self.samples.estimate(prices, box) >= enough:
                break
            for _ in range(12):
                trial = self.samples.better_prices(prices, stride, box, accuracy)
                if self.samples.estimate(trial, box) >= (enough + best) / 2 or self._kit.deadline.expired():
                    break
                stride *= 5
            stride /= 5
            self._respond(trial, box)
            prices = max(prices, trial, key=lambda candidate: self.samples.estimate(candidate, box))
            mixture = self.samples.cheapest_mixture(box, accuracy)
            if DEBUG:
                print("   price step", stride, self.samples.estimate(prices, box), mixture and mixture.cost)
            if self._kit.deadline.expired():
                break
        return prices

    def _respond(self, prices: Floats, box: Box) -> None:
        """Adds each period's local optimum at the prices."""
        charges = self.links.charges(prices)
        for period, own in enumerate(self.links.variables):
            problem, (_, sample) = self._trees[period].problem, self.samples.best(period, charges, box)
            if sample and (box.width[self.links.powers[period]] > 1e-8).any():
                if point := self._kit.ipopt.solve(problem, sample.point, box.part(own), problem.linear + charges[own]):
                    self.samples.add(period, point)

    def _start_proof(self, box: Box, prices: Floats | None, target: float, allowance: float) -> Proof | None:
        """None if the deadline came first."""
        missing = [period for period in range(len(self._trees)) if period not in self._first_boxes]
        for index, first in self._dispatcher.map(tasks.first_box, [(period,) for period in missing]):
            self._first_boxes[missing[index]] = first
        if len(self._first_boxes) < len(self._trees):
            return None
        prices = np.zeros(len(self.links.offset)) if prices is None else prices
        charges = self.links.charges(prices)
        searches = [self._period_search(period, charges, box) for period in range(len(self._trees))]
        proof = Proof(prices, self.links.remainder(prices, box), searches)
        # Many periods close at their root, which shows how much slack is left for the others.
        share = max(proof.estimate - target, allowance) / len(searches) / 2 if proof.estimate < math.inf else 0.0
        for search in searches:
            search.abs_gap = min(share, allowance / len(searches)) or allowance / len(searches)
        self._dispatcher.probe(
            [search for search in searches if search.objective - search.bound > share and search.open]
        )
        return proof

    def _period_search(self, period: int, charges: Floats, box: Box) -> Search:
        own, tree, first = self.links.variables[period], self._trees[period], self._first_boxes[period]
        search = Search(period, tree.problem.linear + charges[own], box.part(own))
        cost, sample = self.samples.best(period, charges, box)
        if sample:
            search.offer(sample.point, cost)
        root = Node(first.narrowed(tree.space.x, search.region.lower, search.region.upper)) if first else None
        if self._traced:
            point = self._problem.point_in_period(self._traced, period)
            if search.region.contains(point.x, 1e-9):
                witness = Witness.of(tree.space, point, search.linear, f"the tree of period {period}")
                witness.survives("The first tightening", root and root.box, math.inf, tree.space)
                assert root
                root.witness = witness
        if root:
            root.bound = self.master.period_bound(period, charges, box)
            search.push(root)
        return search

    def _continue(self, relaxed: Relaxed, state: SplitState, target: float, allowance: float) -> Relaxed:
        proof = state.proof
        assert proof
        goal = target
        if not self.past_root and proof.estimate < target + LEAST_SLACK * allowance:
            # The root cannot close, but cuts proved here hold in every node.
            goal = proof.estimate - max(allowance, ROOT_SLACK * (min(target, self._ceiling) - proof.estimate))
        searches = [search for search in proof.searches if search.incumbent is None]
        if not searches and proof.share_slack(goal):
            searches = proof.searches
        ready = self._dispatcher.ready(searches, roots_only=not self.past_root)
        if ready:
            self._dispatcher.advance(ready, roots_only=not self.past_root)
            self._record(proof)
        elif not self.past_root:
            self.past_root = True
            parts = [search.root_infeasibility for search in proof.searches]
            self.root_infeasibility = None if None in parts else sum(part or 0.0 for part in parts)
        elif all(search.finished for search in searches):
            state.proof = None
            if any(
                search.floor < search.target - 1e-9 * abs(search.floor) - 0.05 * search.abs_gap
                for search in proof.searches
                if proof.estimate > target
            ):
                if proof.estimate > target + LEAST_SLACK * allowance and any(
                    not s.open and s.floor < s.target - 0.05 * s.abs_gap for s in proof.searches
                ):
                    state.proofs += MOST_PROOFS // 3
        bound = proof.bound
        if bound < target and (ready or not state.proof):
            bound = max(bound, self.master.bound(relaxed.box, 0.003 * allowance))
        return replace(relaxed, bound=bound)

    def _record(self, proof: Proof) -> None:
        charges = self.links.charges(proof.prices)
        for period, search in enumerate(proof.searches):
            linking = np.flatnonzero(self._problem.linking[self.links.variables[period]])
            self.master.add(period, Cut(charges[self.links.powers[period]], search.bound, search.region.part(linking)))
            if search.incumbent:
                self.samples.add(period, search.incumbent)

    def _ready_to_branch(
        self, relaxed: Relaxed, state: SplitState, mixture: Mixture | None, fractional: bool
    ) -> Relaxed:
        relaxed = replace(relaxed, state=state.for_children(), unfinished=False, doubtful=state.proofs >= MOST_PROOFS)
        if mixture is None:
            return relaxed
        return replace(relaxed, values=mixture.x, scores=None if fractional else self._concavity(mixture, relaxed.box))

    def _concavity(self, mixture: Mixture, box: Box) -> Floats:
        """By linking power, how much cheaper a period's mixture is than a real point with the same powers."""
        scores = np.zeros(self._problem.size)
        for period, parts in enumerate(mixture.parts):
            own, powers, problem = self.links.variables[period], self.links.powers[period], self._trees[period].problem
            spread = sum(weight * (sample.powers - mixture.x[powers]) ** 2 for weight, sample in parts) + 0 * powers
            if len(parts) == 1 or spread.sum() < 1e-14:
                continue
            pinned = box.narrowed(powers, mixture.x[powers], mixture.x[powers]).part(own)
            points = [
                point for _, sample in parts[:2] if (point := self._kit.ipopt.solve(problem, sample.point, pinned))
            ]
            for point in points:
                self.samples.add(period, point)
            mixed = sum(weight * sample.cost for weight, sample in parts) / sum(weight for weight, _ in parts)
            real = min((problem.cost(point.x) for point in points), default=mixed + self.links.unit)
            scores[powers] = (max(real - mixed, 0.0) / self.links.unit + 1e-4 * spread.sum()) * spread / spread.sum()
        return scores
