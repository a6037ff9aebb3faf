"""A linear model of the horizon that guides unit commitment, with cuts in place of the network.

At a period's local optimum, no other injections that the network can carry are worth less at the buses' prices, as long
as the set of those injections is convex. So each local solve gives a cut for each island: this is outer approximation
(Duran and Grossmann, 1986). The set need not be convex, so the model proves nothing.

A fleet is one unit here, whose variables are the sums over its ranks. Its state is then the number that run.
"""

import numpy as np
from scipy import sparse

from heuristics import milp
from instances.arrays import Floats, Indices
from instances.deadline import Deadline
from instances.formulated.box import Box
from instances.formulated.problem import Point, Problem
from instances.formulation import Formulation

TANGENTS = 4  # to each square in the cost, spread over its variable's range


class ScheduleMaster:
    """Its *columns* are the merged variables, and then one for each square in the cost."""

    def __init__(self, formulation: Formulation, deadline: Deadline) -> None:
        problem = formulation.problem
        self._deadline = deadline
        leader = np.arange(problem.size)
        for fleet in formulation.fleets:
            leader[fleet.variables] = fleet.variables[0]
        leaders, self.column, members = np.unique(leader, return_inverse=True, return_counts=True)
        self._mean = sparse.csr_array((1 / members[self.column], (np.arange(problem.size), self.column)))
        self._squared = leaders[problem.quadratic[leaders] > 0]
        self._state = np.full(problem.size, -1)  # by power, the binary without which it is 0
        for unit in formulation.committed_units():
            self._state[unit.p.index] = self._state[unit.q.index] = unit.schedule.on.index

        cost = np.append(problem.linear @ self._mean, problem.quadratic[self._squared])
        limits = Box(np.zeros(len(cost)), np.full(len(cost), np.inf))  # each solve sets those of the merged variables
        self._highs = milp.new_model(cost / (np.abs(cost).max() or 1.0), limits)
        self._add_rows(problem.rows @ self._mean, problem.row_lower, problem.row_upper)
        for share in (np.arange(TANGENTS) + 0.5) / TANGENTS:
            self.add_tangents(problem.lower + share * (problem.upper - problem.lower))

    def merged(self, box: Box) -> Box:
        """A box on x, as one on the merged variables."""
        return Box(*(np.bincount(self.column, side).astype(float) for side in (box.lower, box.upper)))

    def shared_out(self, values: Floats) -> Floats:
        """The x in which each rank of a fleet has an equal part."""
        return self._mean @ values

    def solve(self, limits: Box) -> Floats | None:
        """The merged variables at the optimum, if there is one. The simplex method goes on from its last basis."""
        highs = self._highs
        count = len(limits.lower)
        highs.changeColsBounds(count, np.arange(count, dtype=np.int32), limits.lower, limits.upper)
        if self._deadline.expired() or not milp.run(highs, self._deadline.remaining):
            return None
        return np.array(highs.getSolution().col_value[:count])

    def add_tangents(self, x: Floats) -> None:
        """square ≥ 2·x·power − x²·state. With the state in it, this is the perspective cut of Frangioni and Gentile."""
        at = x[self._squared]
        state = self._state[self._squared]
        each = np.arange(len(at))
        columns = np.append(self.column[self._squared], self.column[state])
        weights = np.append(-2 * at, at**2 * (state >= 0))
        terms = sparse.csr_array((weights, (np.tile(each, 2), columns)), shape=(len(at), self._mean.shape[1]))
        self._add_rows(sparse.hstack([terms, sparse.eye_array(len(at))]), -(at**2) * (state < 0), np.inf)

    def add_cuts(self, state: Problem, variables: Indices, optimum: Point) -> None:
        """`variables` are the state's, among those of the horizon."""
        assert optimum.multipliers
        prices, island = optimum.multipliers.balance.conj(), state.grid.island
        weights = prices / (np.abs(prices).max() or 1.0)
        worth = (sparse.csr_array((weights, (island, np.arange(len(island))))) @ state.injection_matrix).real
        self._add_rows(worth @ self._mean[variables], worth @ optimum.x, np.inf)

    def _add_rows(self, matrix: sparse.sparray, lower: Floats, upper: Floats | float) -> None:
        milp.add_rows(self._highs, sparse.csr_array(matrix), Box(lower, np.full(len(lower), upper)))
