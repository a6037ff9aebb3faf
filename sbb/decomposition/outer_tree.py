"""The search over the horizon when it is split by state."""

from collections.abc import Iterator

import numpy as np

from instances.formulated.box import Box
from instances.formulated.problem import Point
from relaxations.tightening.fbbt import LinearPropagator
from sbb.decomposition.lagrangian import LagrangianDecomposition
from sbb.search.branching import LargestError
from sbb.search.dispatcher import Dispatcher
from sbb.search.engine import Engine
from sbb.search.horizon import HorizonSearch
from sbb.search.ladder import Ladder
from sbb.search.near_miss import NearMissWatch

FIXED = 1e-9  # a narrower range counts as one value
ROOM = 1e-11  # round a fixed value


class SplitSearch(HorizonSearch):
    """An outer tree on the binaries and the linking powers, bounded by one tree per state."""

    def __init__(self, dispatcher: Dispatcher, traced: Point | None) -> None:
        super().__init__(dispatcher, traced)
        kit = self._toolkit
        problem = self._parts.problem
        self.relaxation = LagrangianDecomposition(dispatcher, traced)
        self._propagate = LinearPropagator.of(problem)
        self._propagated: Box | None = None  # the last result, which the node's next step brings back
        self._ladder = Ladder(kit.options.gap, kit.options.abs_gap)
        self._last_bounds: Iterator[float] | None = None
        powers = np.flatnonzero(problem.linking & ~problem.binary & (kit.options.branch_on != "binaries"))
        self._engine = Engine(
            space=self._parts.space,
            propagate=self._fixings,
            relaxation=self.relaxation,
            tightener=None,
            heuristic=self.relaxation.local_search,
            rule=LargestError(problem, powers, kit.options.seed),
            deadline=kit.deadline,
            observers=self._parts.observers,
            verify=kit.verify,
            settings=kit.settings,
            seeds_always=True,
        )

    def begin(self, start: Point | None) -> None:
        if not self.planted:
            self._bound_by_copper_plate()
            self._plant(self.search.region)
        if start:
            self._engine.seed(self.search, start, self.search.region)

    def can_advance(self) -> bool:
        return not self.search.finished and (self._has_nodes_left() or self.relaxation.unsplit_root.has_more)

    def advance(self) -> None:
        if not self._has_nodes_left():
            return self._bound_unsplit_root()
        self._climb()
        # An evaluation that has begun is finished first, because the next ones may reuse its cuts.
        reached = self.search.objective - (self.relaxation.working_gap or 0.0)
        begun = (node for node in self.search.open if node.state and node.state.evaluation and node.bound < reached)
        node = next(begun, None)
        node = self.search.pop(node) if node else self._parts.selection.take(self.search, reached)
        self._toolkit.statistics.outer_nodes += node.visits == 0
        self._engine.step(self.search, node)

    def past_root(self) -> bool:
        return self.search.finished or (
            self.relaxation.past_root and (self._has_nodes_left() or not self.can_advance())
        )

    def root_infeasibility(self) -> float | None:
        return self.relaxation.root_infeasibility

    def open_nodes(self) -> int:
        evaluations = [node.state.evaluation for node in self.search.open if node.state and node.state.evaluation]
        return len(self.search.open) + sum(len(own.open) for evaluation in evaluations for own in evaluation.searches)

    def working_gap(self) -> float:
        return self.relaxation.working_gap or super().working_gap()

    def _climb(self) -> None:
        """The first bound of each state is as exact as the last gap needs, since most states need no other."""
        search, relaxation = self.search, self.relaxation
        has_bounds = relaxation.has_first_bound or relaxation.past_root
        if self._toolkit.settings.gap_ladder and search.incumbent and has_bounds:
            relaxation.working_gap = self._ladder.working_gap(search.objective, search.open[0].bound)

    def _has_nodes_left(self) -> bool:
        return self._dispatcher.nodes_left > 0 or not self.relaxation.past_root

    def _bound_unsplit_root(self) -> None:
        """One round of it, so that a run that ends on its node limit proves no less than `--split none`."""
        self._dispatcher.enter("horizon's bound")
        if self._last_bounds is None:
            self._last_bounds = self.relaxation.unsplit_root.last_bounds(self.search.incumbent)
        self.search.raise_bounds(next(self._last_bounds, -np.inf))

    def _fixings(self, box: Box) -> Box | None:
        """Propagation that keeps only what it fixes: a cut holds in the box it was proved on, so wide boxes pay."""
        if box is self._propagated:
            return box
        problem = self._parts.problem
        narrowed = self._propagate(box)
        if narrowed is None:
            NearMissWatch(problem, self._propagate, self.search.region).examine(box)
            return None
        fixed = np.flatnonzero((narrowed.width < FIXED) & (box.width >= FIXED) & self.relaxation.links.in_masters)
        box = box.narrowed(fixed, narrowed.lower[fixed] - ROOM, narrowed.upper[fixed] + ROOM)
        binaries = np.flatnonzero(problem.binary)
        self._propagated = box.narrowed(binaries, narrowed.lower[binaries], narrowed.upper[binaries])
        return self._propagated
