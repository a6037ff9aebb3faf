"""Rounds schedules: binaries that make sense only together, such as a unit's on/off states."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from heuristics.milp import solve_milp
from instances.arrays import Floats, Indices
from instances.deadline import Deadline
from instances.devices.contract import Schedule
from instances.formulated.box import Box
from instances.formulated.problem import Problem

NEAREST = 0.5  # a rounding prefers 1 for the binaries above its threshold
GENEROUS = 0.02
MILP_SECONDS = 5.0
COST_OF_A_MISS = (1e4, 1e2)  # in an island's P and Q, for one per unit; changing a binary costs at most 1


class ScheduleRounding:
    """Each rounding is a copy of a relaxed x whose schedules keep their own rules and lie in the box."""

    def __init__(self, problem: Problem, schedules: Sequence[Schedule], deadline: Deadline) -> None:
        self._problem = problem
        self._schedules = schedules
        self._deadline = deadline
        self.index = np.concatenate([schedule.index for schedule in schedules])
        self._avoided: list[tuple[Indices, Floats]] = []

    def candidates(self, x: Floats, box: Box) -> Iterator[Floats]:
        """The nearest rounding; the nearest with which the devices can meet the load; and the one of those with
        most units on, which helps the network."""
        seen: set[bytes] = set()
        for method, threshold in ((self.one_by_one, NEAREST), (self.balanced, NEAREST), (self.balanced, GENEROUS)):
            rounded = method(x, box, threshold)
            if rounded is not None and (key := rounded[self.index].tobytes()) not in seen:
                seen.add(key)
                yield rounded

    def avoid(self, index: Indices, values: Floats) -> None:
        """From now on, `balanced` changes at least one of these binaries."""
        self._avoided.append((index, values))

    def one_by_one(self, x: Floats, box: Box, threshold: float = NEAREST) -> Floats | None:
        rounded = x.copy()
        for schedule in self._schedules:
            rounded[schedule.index] = schedule.cheapest_within(threshold - x[schedule.index], box)
        return rounded if box.part(self.index).contains(rounded[self.index]) else None

    def balanced(self, x: Floats, box: Box, threshold: float = NEAREST) -> Floats | None:
        """By a MILP without the network, in which each island's devices supply what they do at x, or nearly."""
        problem = self._problem
        if not box.width[self.index].any() or self._deadline.expired():
            return None
        island = problem.grid.island
        supply = sparse.csr_array((np.ones(len(island)), (island, np.arange(len(island))))) @ problem.injection_matrix
        totals = sparse.vstack([supply.real, supply.imag])
        misses = sparse.eye_array(totals.shape[0])
        rows, row_lower, row_upper = self._rows()
        matrix = sparse.block_array([[totals, misses, -misses], [rows, None, None]], format="csr")
        cost = np.zeros(problem.size)
        cost[self.index] = threshold - x[self.index]
        miss_cost = np.tile(np.repeat(COST_OF_A_MISS, supply.shape[0]), 2)
        answer = solve_milp(
            cost=np.append(cost, miss_cost),
            limits=Box(np.append(box.lower, 0 * miss_cost), np.append(box.upper, np.inf * miss_cost)),
            rows=matrix,
            sides=Box(np.append(totals @ x, row_lower), np.append(totals @ x, row_upper)),
            integral=np.isin(np.arange(matrix.shape[1]), self.index),
            seconds=min(MILP_SECONDS, self._deadline.remaining),
        )
        if answer is None:
            return self.one_by_one(x, box, threshold)
        target = x.copy()
        target[self.index] = answer[self.index]
        return self.one_by_one(target, box)

    def _rows(self) -> tuple[sparse.csr_array, Floats, Floats]:
        """The problem's, and a no-good cut for each choice to avoid."""
        problem = self._problem
        cuts = [
            sparse.csr_array((1 - 2 * values, index, [0, len(index)]), shape=(1, problem.size))
            for index, values in self._avoided
        ]
        lower = np.append(problem.row_lower, [1 - values.sum() for _, values in self._avoided])
        upper = np.append(problem.row_upper, np.full(len(cuts), np.inf))
        return sparse.vstack([problem.rows, *cuts], format="csr"), lower, upper
