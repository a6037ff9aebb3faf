"""Starts and advances the states' searches, and turns what they prove into cuts."""

import math
from weakref import WeakKeyDictionary

from instances.arrays import Floats
from instances.formulated.box import Box
from instances.formulated.problem import Point
from sbb.decomposition.cuts import Cut, CutMaster
from sbb.decomposition.dantzig_wolfe import RestrictedMaster
from sbb.decomposition.evaluation import Evaluation
from sbb.decomposition.links import Links
from sbb.decomposition.snapshots import Snapshots
from sbb.search import tasks
from sbb.search.dispatcher import Dispatcher
from sbb.search.trace import Witness
from sbb.search.tree import Node, Search

MOST_IN_ROUND = 200  # searches; the dispatcher looks through them all at each step


class StateTrees:
    def __init__(
        self,
        dispatcher: Dispatcher,
        links: Links,
        cut_master: CutMaster,
        master: RestrictedMaster,
        traced: Point | None,
    ) -> None:
        self._dispatcher = dispatcher
        self._kit = dispatcher.toolkit
        self._traced = traced
        self._links = links
        self._cut_master = cut_master
        self._master = master
        self._powers = links.coupling_in_state
        self._snapshots = [Snapshots(powers) for powers in self._powers]
        self._first_boxes: dict[int, Box | None] = {}
        self._recorded: WeakKeyDictionary[Search, tuple[float, float]] = WeakKeyDictionary()  # bound and objective
        # A weaker relaxation keeps the gap wide for long, and the margin with it.
        options, settings = self._kit.options, self._kit.settings
        has_margin = settings.snapshots and (options.relaxation, options.tighten) == ("sdp", "cutoff")
        self._margin = settings.cutoff_margin if has_margin else 0.0

    def first_boxes(self) -> dict[int, Box | None]:
        """By state; see `TreeParts.first_box`. Past the deadline, some may be missing."""
        missing = [state for state in range(len(self._powers)) if state not in self._first_boxes]
        for index, first in self._dispatcher.map(tasks.first_box, [(state,) for state in missing]):
            self._first_boxes[missing[index]] = first
        return self._first_boxes

    def start(
        self, box: Box, prices: Floats, target: float, allowance: float, provisional: bool, only: int | None = None
    ) -> Evaluation | None:
        """Bounds each state once, or `only` that one. None if the deadline came first."""
        states = range(len(self._powers))
        if len(self.first_boxes()) < len(states):
            return None
        evaluation = self.unplanted(box, prices)
        evaluation.allowance = allowance
        charges = self._links.charges(prices)
        even = allowance / len(states)
        for state, search in enumerate(evaluation.searches):
            search.abs_gap, search.provisional = even / 2, provisional
            self._plant(search, state, charges, box)
        # Many states close at their root, which shows how much slack is left for the others.
        slack = evaluation.estimate - target
        share = max(slack / len(states), even) / 2 if evaluation.estimate < math.inf else 0.0
        wide = [s for s in evaluation.searches if s.open and s.objective - s.bound > share]
        if evaluation.bound < math.inf:
            self._dispatcher.probe([search for search in wide if only in (None, search.scope)])
        self._record(evaluation)
        return evaluation

    def unplanted(self, box: Box, prices: Floats) -> Evaluation:
        """Its searches have their best known points, but no nodes yet."""
        charges = self._links.charges(prices)
        searches = []
        for state, own in enumerate(self._links.variables):
            linear = self._kit.tree(state).problem.linear + charges[own]
            searches.append(Search(state, linear, self._links.region(state, box), cutoff_margin=self._margin))
            cost, column = self._master.cheapest(state, charges, box)
            if column:
                searches[-1].offer(column.point, cost)
        evaluation = Evaluation(prices, self._links.remainder(prices, box), searches, box=box)
        evaluation.first_estimate = evaluation.estimate
        return evaluation

    def advance(self, evaluation: Evaluation, searches: list[Search], roots_only: bool = False) -> bool:
        """One round in some of the evaluation's searches. False if none of them could take a step."""
        if not (ready := self._dispatcher.ready(searches, roots_only)):
            return False
        if len(ready) > MOST_IN_ROUND:
            ready = sorted(ready, key=lambda search: search.bound - search.target)[:MOST_IN_ROUND]
        charges = self._links.charges(evaluation.prices)

        def keep_snapshot(search: Search) -> None:
            assert search.scope is not None
            self._snapshots[search.scope].keep(search, charges[self._links.coupling[search.scope]])

        self._dispatcher.advance(ready, roots_only, keep_snapshot)
        self._record(evaluation)
        return True

    def keep_snapshots(self, evaluation: Evaluation) -> None:
        """Of an evaluation that ends. The next one often has the same prices, in a smaller box."""
        charges = self._links.charges(evaluation.prices)
        for search, snapshots, coupling in zip(evaluation.searches, self._snapshots, self._links.coupling, strict=True):
            snapshots.keep(search, charges[coupling], is_last=True)

    def _plant(self, search: Search, state: int, charges: Floats, box: Box) -> None:
        tree = self._kit.tree(state)
        first = self._first_boxes[state]
        own = charges[self._links.coupling[state]]
        if first and not (self._kit.settings.snapshots and self._snapshots[state].resume(search, own)):
            search.push(Node(first.narrowed(tree.space.x, search.region.lower, search.region.upper)))
        search.raise_bounds(self._cut_master.state_bound(state, charges, box))
        if self._traced:
            point = self._links.problem.point_in(self._traced, state)
            if search.region.contains(point.x, 1e-9):
                witness = Witness.of(tree.space, point, search.linear, f"the tree of state {state}")
                search.follow(witness, "Earlier cuts and tightening", tree.space)

    def _record(self, evaluation: Evaluation) -> None:
        charges = self._links.charges(evaluation.prices)
        for state, search in enumerate(evaluation.searches):
            progress = search.bound, search.objective
            if self._recorded.get(search) == progress:
                continue
            self._recorded[search] = progress
            region = search.region.part(self._powers[state])
            self._cut_master.add(state, Cut(charges[self._links.coupling[state]], search.bound, region))
            if search.incumbent:
                self._master.add(state, search.incumbent)
        if (recorder := self._cut_master.recorder) and evaluation.box:
            recorder.sum_of_searches(evaluation.box, evaluation.prices, evaluation.searches, evaluation.bound)
