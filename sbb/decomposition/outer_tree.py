"""The search over the horizon when time is split into periods."""

import numpy as np

from instances.problem import Point
from sbb.decomposition.lagrangian import LagrangianDecomposition
from sbb.search.branching import LargestError
from sbb.search.dispatcher import Dispatcher
from sbb.search.engine import Engine
from sbb.search.horizon import HorizonSearch


class SplitSearch(HorizonSearch):
    """An outer tree on the binaries and the linking powers, bounded by one tree per period."""

    def __init__(self, dispatcher: Dispatcher, traced: Point | None) -> None:
        super().__init__(dispatcher, traced)
        kit, problem = self._toolkit, self._parts.problem
        self.relaxation = LagrangianDecomposition(dispatcher, traced)
        powers = np.flatnonzero(problem.linking & ~problem.binary & (kit.options.branch_on != "binaries"))
        self._engine = Engine(
            space=self._parts.space,
            propagate=self.relaxation.fixings,
            relaxation=self.relaxation,
            tightener=None,
            heuristic=self._parts.heuristic,
            rule=LargestError(problem, powers, kit.options.seed),
            deadline=kit.deadline,
            observers=self._parts.observers,
            verify=kit.verify,
            seeds_always=True,
        )

    def begin(self, start: Point | None) -> None:
        if not self.planted:
            self._plant(self.search.region)
        if start:
            self._engine.seed(self.search, start, self.search.region)

    def can_advance(self) -> bool:
        return not self.search.finished and (self._dispatcher.nodes_left > 0 or not self.relaxation.past_root)

    def advance(self) -> None:
        # A proof that has begun is finished first, because the next one may reuse its cuts.
        proving = (node for node in self.search.open if node.state and node.state.subproblems)
        node = self.search.pop(next(proving, None))
        self._toolkit.statistics.outer_nodes += node.visits == 0
        self._engine.step(self.search, node)

    def past_root(self) -> bool:
        return self.relaxation.past_root or self.search.finished

    def root_infeasibility(self) -> float | None:
        return self.relaxation.root_infeasibility
