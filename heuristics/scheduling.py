"""Rounding and local search for schedules: binaries that make sense only together, such as a unit's on/off states."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from heuristics.rounding import Heuristic
from instances.arrays import Floats, Indices
from instances.box import Box
from instances.deadline import Deadline
from instances.devices.contract import Device, Schedule
from instances.problem import Point, Problem

GENEROUS = 0.02  # the last rounding turns on whatever the relaxed point uses more than this
MOST_FLIPS = 48  # binaries of one schedule that the local search tries to flip
MOST_FAILURES = 4  # moves in a row that bring nothing end the local search
LEAST_GAIN = 1e-5  # as a share of the cost
BALANCING_NODES = 200
BALANCING_SECONDS = 5.0


def roundings(
    problem: Problem, schedules: Sequence[Schedule], x: Floats, box: Box, deadline: Deadline
) -> Iterator[Floats]:
    """Copies of a relaxed x whose schedules keep their own rules and lie in the box, the most promising first.

    The first is the nearest. The second is the nearest with which the devices can still meet the load. The third
    has more units on.
    """

    def nearest(target: Floats, threshold: float) -> Floats:
        rounded = x.copy()
        for schedule in schedules:
            rounded[schedule.index] = schedule.cheapest_within(threshold - target[schedule.index], box)
        return rounded

    def candidates() -> Iterator[Floats]:
        yield nearest(x, 0.5)
        if (balanced := _nearest_balanced(problem, index, x, box, deadline)) is not None:
            yield nearest(balanced, 0.5)
        yield nearest(x, GENEROUS)

    index = np.concatenate([schedule.index for schedule in schedules])
    seen: set[bytes] = set()
    for candidate in candidates():
        if (key := candidate[index].tobytes()) not in seen and box.part(index).contains(candidate[index]):
            seen.add(key)
            yield candidate


def _nearest_balanced(problem: Problem, index: Indices, x: Floats, box: Box, deadline: Deadline) -> Floats | None:
    """Solves a small MILP, in which each island's devices supply as nearly as they can what they do at x."""
    if not box.width[index].any() or deadline.expired():
        return None
    island = problem.grid.island
    supply = sparse.csr_array((np.ones(len(island)), (island, np.arange(len(island))))) @ problem.injection_matrix
    totals = sparse.vstack([supply.real, supply.imag])
    count = totals.shape[0]
    unit = sparse.eye_array(count)
    matrix = sparse.block_array([[totals, unit, -unit], [problem.rows, None, None]], format="csr")
    cost = np.zeros(problem.size)
    cost[index] = 0.5 - x[index]
    miss_cost = np.tile(np.repeat([1e4, 1e2], count // 2), 2)  # of P and of Q, in per unit
    answer = milp(
        np.append(cost, miss_cost),
        integrality=np.isin(np.arange(matrix.shape[1]), index),
        bounds=Bounds(np.append(box.lower, np.zeros(2 * count)), np.append(box.upper, np.full(2 * count, np.inf))),
        constraints=LinearConstraint(
            matrix, np.append(totals @ x, problem.row_lower), np.append(totals @ x, problem.row_upper)
        ),
        options={"node_limit": BALANCING_NODES, "time_limit": min(BALANCING_SECONDS, deadline.remaining)},
    )
    return None if answer.x is None else np.asarray(answer.x[: problem.size])


class ScheduleSearch:
    """Fixes the schedules, and leaves the rest to another heuristic. Each new best point starts a local search.

    A move gives one device another schedule. The point's bus prices estimate what each move gains, and where the
    network's cost is convex no move gains more than that. So only moves with a positive estimate are solved.
    """

    def __init__(self, problem: Problem, devices: Sequence[Device], repair: Heuristic, deadline: Deadline) -> None:
        self._problem = problem
        self._devices = [(device, device.schedule) for device in devices if device.schedule]
        self._schedules = [schedule for _, schedule in self._devices]
        self._index = np.concatenate([schedule.index for schedule in self._schedules])
        self._repair = repair
        self._deadline = deadline
        self._best_cost = math.inf
        self._visited: set[bytes] = set()  # the schedules that have given a point, or that a move has tried

    def propose(self, seed: Point, box: Box, linear: Floats) -> Iterator[Point]:
        for x in roundings(self._problem, self._schedules, seed.x, box, self._deadline):
            if points := self._points(replace(seed, x=x), box, linear):
                yield from points
                best = min(points, key=lambda point: self._problem.cost(point.x))
                if self._improves(best):
                    yield from self._descend(best, box, linear)
                return

    def _points(self, seed: Point, box: Box, linear: Floats) -> list[Point]:
        values = seed.x[self._index]
        self._visited.add(values.tobytes())
        return list(self._repair.propose(seed, box.narrowed(self._index, values, values), linear))

    def _improves(self, point: Point) -> bool:
        cost = self._problem.cost(point.x)
        improves = cost + LEAST_GAIN * abs(cost) < self._best_cost
        self._best_cost = min(self._best_cost, cost)
        return improves

    def _descend(self, point: Point, box: Box, linear: Floats) -> Iterator[Point]:
        while point.multipliers and not self._deadline.expired():
            moves = islice(self._moves(point, box, linear), MOST_FAILURES)
            points = (new for x in moves for new in self._points(Point(x, point.voltage), box, linear))
            if (better := next(filter(self._improves, points), None)) is None:
                return
            point = better
            yield point

    def _moves(self, point: Point, box: Box, linear: Floats) -> Iterator[Floats]:
        """Copies of the point's x with one schedule changed, by falling estimate of the gain."""
        assert point.multipliers
        problem = self._problem
        priced = linear - (problem.injection_matrix.T @ point.multipliers.balance.conj()).real
        least_gain = LEAST_GAIN * abs(problem.cost(point.x))
        moves = []
        for device, schedule in self._devices:
            costs = device.schedule_costs(priced, problem.quadratic)
            now = point.x[schedule.index].round()
            options = _neighbours(schedule, now, costs, box) if not self._deadline.expired() else ()
            moves += [(gain, schedule, new) for new in options if (gain := float(costs @ (now - new))) > least_gain]
        for _, schedule, new in sorted(moves, key=lambda move: -move[0]):
            x = point.x.copy()
            x[self._index] = x[self._index].round() + 0.0
            x[schedule.index] = new
            if x[self._index].tobytes() not in self._visited and box.part(schedule.index).contains(new):
                yield x


def _neighbours(schedule: Schedule, now: Floats, costs: Floats, box: Box) -> Iterator[Floats]:
    """The best response to the prices, and the nearest schedule for each promising binary flipped."""
    yield schedule.cheapest_within(costs, box)
    flip = 1 - 2 * now  # the change in each binary
    tie_break = 0.1 * costs / (np.abs(costs).max() or 1.0)
    free = np.flatnonzero(box.width[schedule.index] > 0)
    for k in free[np.argsort((flip * costs)[free], kind="stable")[:MOST_FLIPS]]:
        distance = flip + tie_break
        distance[k] = -2 * len(now) * flip[k]
        yield schedule.cheapest_within(distance, box)
