"""Better positions of tap changers and shunts: periods are solved alone, and a shortest path joins them."""

import math
from dataclasses import replace

import numpy as np

from heuristics.ipopt import Ipopt, polish_tolerance
from heuristics.seeding import joined
from instances.arrays import Floats, Indices, Mask
from instances.formulated.box import Box
from instances.formulated.controls.steppers import Stepper
from instances.formulated.problem import Point, Problem

MOST_ROUNDS = 4  # over all the steppers
MOST_MISSES = 3  # positions without a feasible point that a period tries in each direction, until it has one
NEARER = 0.9  # a setting without a point is a new start if it leaves at most this share of the last start's violation
LEAST_GAIN = 1e-7  # as a share of the cost

Setting = tuple[int, bytes]  # a period, and the values of its binaries


def setting_of(problem: Problem, x: Floats, period: int = 0) -> Setting:
    return period, (x[problem.binary] > 0.5).tobytes()


class PositionSearch:
    """Improves one stepper at a time. All else that links periods is held as in a given point, so that a period's
    cost depends only on its positions. Each period walks from its position for as long as its cost falls.

    `known` holds what local solves have found for each setting. It is used instead of solving again, and added to.
    """

    def __init__(
        self,
        problem: Problem,
        periods: list[Problem],
        ipopt: Ipopt,
        start: Point,
        box: Box,
        linear: Floats,
        known: dict[Setting, Point | None],
    ) -> None:
        assert problem.controls
        self._problem = problem
        self._periods = periods
        self._steppers = problem.controls.steppers
        self._ipopt = ipopt
        self._known = known
        self._start = start
        self._violations: dict[tuple[int, ...], float] = {}  # by positions, of the solves that found no point
        self._linear = linear
        held = problem.linking | problem.binary
        for stepper in self._steppers:
            held[stepper.levels] = False
        self._box = box.fixed(np.flatnonzero(held), start.x)
        self._positions = np.array([stepper.positions(start.x) for stepper in self._steppers])

    def best(self, start_is_feasible: bool) -> Point | None:
        """A point of the horizon with other positions, or None if no better ones were found."""
        first = self._positions.copy()
        for period, problem in enumerate(self._periods if start_is_feasible else []):
            point = self._problem.point_in_period(self._start, period)
            self._known[setting_of(problem, point.x, period)] = point
        self._descend()
        if len(self._periods) == 1 and not any(len(stepper.moves) for stepper in self._steppers):
            self._approach_feasibility()
        if (self._positions == first).all():
            return None
        x = self._start.x.copy()
        for stepper, positions in zip(self._steppers, self._positions, strict=True):
            stepper.place(positions, x)
        points = [self._solve(period, positions)[1] for period, positions in enumerate(self._positions.T)]
        return joined(self._problem, x, [point for point in points if point]) if all(points) else None

    def _descend(self) -> None:
        unchanged = 0
        for turn in range(MOST_ROUNDS * len(self._steppers)):
            unchanged = 1 if self._improve(turn % len(self._steppers)) else unchanged + 1
            if unchanged >= len(self._steppers) or self._ipopt.deadline.expired():
                break

    def _approach_feasibility(self) -> None:
        """For one period in which no stepper alone reaches a point, as where two feeders each need their own tap to
        move. The search starts again from the setting that came nearest."""
        left = max(self._violations.values(), default=0.0)
        for _ in self._steppers[1:]:
            if not self._violations or self._solve(0, self._positions[:, 0])[1]:
                return
            nearest = min(self._violations, key=self._violations.__getitem__)
            if not self._violations[nearest] <= NEARER * left:
                return
            left = self._violations[nearest]
            self._positions[:, 0] = nearest
            self._descend()

    def _improve(self, number: int) -> bool:
        stepper = self._steppers[number]
        allowed = stepper.allowed(self._box.lower, self._box.upper)
        now = self._positions[number]
        costs = np.array([self._walk(period, number, own) for period, own in enumerate(allowed)])
        path = stepper.cheapest_path(costs, stepper.move_cost)
        if path is None:
            return False
        before, after = _path_cost(stepper, costs, now), _path_cost(stepper, costs, path)
        if after + LEAST_GAIN * abs(after) >= before:
            return False
        self._positions[number] = path
        return True

    def _walk(self, period: int, number: int, allowed: Mask) -> Floats:
        """By position of one stepper, the period's cost; infinite where it was not tried, or has no point."""
        costs = np.full(len(allowed), np.inf)
        positions = self._positions[:, period].copy()
        now = positions[number]
        costs[now] = self._solve(period, positions)[0]
        for step in (1, -1):
            position = now + step
            while 0 <= position < len(allowed) and allowed[position]:
                positions[number] = position
                costs[position] = self._solve(period, positions)[0]
                is_lost = costs.min() == math.inf and abs(position - now) < MOST_MISSES
                if not is_lost and not costs[position] < costs[position - step]:
                    break
                position += step
        return costs

    def _solve(self, period: int, positions: Indices) -> tuple[float, Point | None]:
        problem = self._periods[period]
        own = self._problem.variables_in(period)
        seed = self._problem.point_in_period(replace(self._start, multipliers=None), period)
        assert problem.controls
        for stepper, position in zip(problem.controls.steppers, positions, strict=True):
            stepper.place(np.array([position]), seed.x)
        setting = setting_of(problem, seed.x, period)
        if setting not in self._known:
            last = self._ipopt.attempt(problem, seed, self._box.part(own), self._linear[own])
            with np.errstate(all="ignore"):
                violation = problem.violation(last) if last else math.inf
            self._known[setting] = last if violation <= polish_tolerance(problem) else None
            if self._known[setting] is None and violation < math.inf:
                self._violations[tuple(positions.tolist())] = violation
        if (point := self._known[setting]) is None:
            return math.inf, None
        return problem.cost(point.x) + float((self._linear[own] - problem.linear) @ point.x), point


def _path_cost(stepper: Stepper, costs: Floats, path: Indices) -> float:
    moves = np.abs(np.diff(path, prepend=path[0] if stepper.initial is None else stepper.initial)).sum()
    return float(costs[np.arange(len(path)), path].sum() + stepper.move_cost * moves)
