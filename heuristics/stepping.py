"""Better positions of tap changers and shunts: states are solved alone, and a shortest path joins them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from heuristics.ipopt import Ipopt, polish_tolerance
from heuristics.seeding import joined
from instances.arrays import Floats, Indices, Mask
from instances.formulated.box import Box
from instances.formulated.controls.steppers import Stepper
from instances.formulated.problem import Point, Problem

MOST_ROUNDS = 4  # over all the steppers
MOST_MISSES = 3  # positions without a feasible point that a state tries in each direction, until it has one
NEARER = 0.9  # a setting without a point is a new start if it leaves at most this share of the last start's violation
LEAST_GAIN = 1e-7  # as a share of the cost

Setting = tuple[int, bytes]  # a state, and the values of its binaries


def setting_of(problem: Problem, x: Floats, state: int = 0) -> Setting:
    return state, (x[problem.binary] > 0.5).tobytes()


class PositionSearch:
    """Improves one stepper at a time. All else that links states is held as in a given point, so that a state's
    cost depends only on its positions. Each state walks from its position for as long as its cost falls.

    `known` holds what local solves have found for each setting. It is used instead of solving again, and added to.
    """

    def __init__(
        self,
        problem: Problem,
        alone: list[Problem],
        ipopt: Ipopt,
        start: Point,
        box: Box,
        linear: Floats,
        known: dict[Setting, Point | None],
    ) -> None:
        assert problem.controls
        self._problem = problem
        self._alone = alone
        # Each stepper with its row of `_positions`, and its states, which are the columns.
        every = [(own, row, group.states) for group in problem.controls.sets for row, own in enumerate(group.steppers)]
        self._steppers = [entry for entry in every if entry[0].leader is None]
        # By state, each of its states after an outage, with pairs of a row there and its leader's row.
        self._followers: list[dict[int, list[tuple[int, int]]]] = [{} for _ in alone]
        leaders = {id(own.levels): (row, states) for own, row, states in self._steppers}
        for stepper, row, states in (entry for entry in every if entry[0].leader is not None):
            leading_row, leading_states = leaders[id(stepper.leader)]
            for before, after in zip(leading_states, states, strict=True):
                self._followers[before].setdefault(after, []).append((row, leading_row))
        self._ipopt = ipopt
        self._known = known
        self._start = start
        self._violations: dict[tuple[int, ...], float] = {}  # by positions, of the solves that found no point
        self._linear = linear
        held = problem.linking | problem.binary
        self._positions = np.zeros((max(len(own.steppers) for own in problem.controls.sets), len(alone)), dtype=np.intp)
        for stepper, row, states in every:
            held[stepper.levels] = False
            self._positions[row, states] = stepper.positions(start.x)
        self._box = box.fixed(np.flatnonzero(held), start.x)

    def best(self, start_is_feasible: bool) -> Point | None:
        """A point of the horizon with other positions, or None if no better ones were found."""
        first = self._positions.copy()
        for state, problem in enumerate(self._alone if start_is_feasible else []):
            point = self._problem.point_in(self._start, state)
            self._known[setting_of(problem, point.x, state)] = point
        self._descend()
        if len(self._alone) == 1 and not any(len(stepper.moves) for stepper, *_ in self._steppers):
            self._approach_feasibility()
        if (self._positions == first).all():
            return None
        x = self._start.x.copy()
        for stepper, row, states in self._steppers:
            stepper.place(self._positions[row, states], x)
        for before in range(len(self._alone)):
            for state, positions in self._following(before, self._positions[:, before]):
                self._positions[:, state] = positions
        points = [self._solve(state, positions)[1] for state, positions in enumerate(self._positions.T)]
        return joined(self._problem, x, [point for point in points if point]) if all(points) else None

    def _descend(self) -> None:
        unchanged = 0
        for turn in range(MOST_ROUNDS * len(self._steppers)):
            unchanged = 1 if self._improve(*self._steppers[turn % len(self._steppers)]) else unchanged + 1
            if unchanged >= len(self._steppers) or self._ipopt.deadline.expired():
                break

    def _approach_feasibility(self) -> None:
        """For one state in which no stepper alone reaches a point, as where two feeders each need their own tap to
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

    def _improve(self, stepper: Stepper, row: int, states: range) -> bool:
        allowed = stepper.allowed(self._box.lower, self._box.upper)
        now = self._positions[row, states]
        costs = np.array([self._walk(state, row, own) for state, own in zip(states, allowed, strict=True)])
        path = stepper.cheapest_path(costs, stepper.move_cost)
        if path is None:
            return False
        before, after = _path_cost(stepper, costs, now), _path_cost(stepper, costs, path)
        if after + LEAST_GAIN * abs(after) >= before:
            return False
        self._positions[row, states] = path
        return True

    def _walk(self, state: int, row: int, allowed: Mask) -> Floats:
        """By position of one stepper, the state's cost; infinite where it was not tried, or has no point."""
        costs = np.full(len(allowed), np.inf)
        positions = self._positions[:, state].copy()
        now = positions[row]
        costs[now] = self._cost(state, positions)
        for step in (1, -1):
            position = now + step
            while 0 <= position < len(allowed) and allowed[position]:
                positions[row] = position
                costs[position] = self._cost(state, positions)
                is_lost = costs.min() == math.inf and abs(position - now) < MOST_MISSES
                if not is_lost and not costs[position] < costs[position - step]:
                    break
                position += step
        return costs

    def _following(self, before: int, positions: Indices) -> Iterator[tuple[int, Indices]]:
        """The states after its outages, each with the positions that it then has."""
        for state, pairs in self._followers[before].items():
            own, (rows, leading_rows) = self._positions[:, state].copy(), np.transpose(pairs)
            own[rows] = positions[leading_rows]
            yield state, own

    def _cost(self, state: int, positions: Indices) -> float:
        cost = self._solve(state, positions)[0]
        for follower in self._following(state, positions):
            cost += self._solve(*follower)[0] if cost < math.inf else 0.0
        return cost

    def _solve(self, state: int, positions: Indices) -> tuple[float, Point | None]:
        problem = self._alone[state]
        own = self._problem.variables_in(state)
        seed = self._problem.point_in(replace(self._start, multipliers=None), state)
        assert problem.controls
        for stepper, position in zip(problem.controls.steppers, positions, strict=False):
            stepper.place(np.array([position]), seed.x)
        setting = setting_of(problem, seed.x, state)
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
