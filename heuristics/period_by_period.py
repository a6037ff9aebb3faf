"""Feasible points for a long horizon, from local solves of one period at a time.

Once storage and flexible loads follow a given schedule, the periods are independent, and the time taken grows only in
proportion to their number.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from heuristics.nearest_schedule import NearestSchedule
from heuristics.rounding import Heuristic
from heuristics.seeding import flat_start, joined, joined_multipliers
from instances.arrays import Floats, Indices, Mask
from instances.deadline import Deadline
from instances.formulated.box import Box
from instances.formulated.problem import NO_STATE, Point, Problem


def held_by_schedules(problem: Problem) -> Mask:
    """A power that only inequalities link, as a ramp does, is better left to its period: it may have to balance it."""
    return _in_linking_equalities(problem) | (problem.binary & problem.scheduled)


def resting(problem: Problem) -> Mask:
    """The variables of storage and of flexible loads, which are at rest at 0."""
    return np.isin(problem.groups, problem.groups[_in_linking_equalities(problem)])


def _in_linking_equalities(problem: Problem) -> Mask:
    equalities = (problem.row_state == NO_STATE) & (problem.row_lower == problem.row_upper)
    return np.isin(np.arange(problem.size), problem.rows[equalities].indices)


class PeriodByPeriod:
    def __init__(self, problem: Problem, deadline: Deadline, heuristic_of: Callable[[int], Heuristic]) -> None:
        self._problem = problem
        self._heuristic_of = heuristic_of
        self._nearest_schedule = NearestSchedule(problem, deadline)
        self._held = held_by_schedules(problem)
        self._resting = resting(problem)
        self._ramped = problem.linking & ~self._held
        self._ramps = self._ramps_by_period()

    def at_rest(self, box: Box) -> Point | None:
        """A point at which storage is as idle, and loads are as near their baseline, as the rows allow."""
        seed = flat_start(self._problem)
        return self.near(replace(seed, x=np.where(self._resting, 0.0, seed.x)), box, follows=True)

    def near(self, seed: Point, box: Box, follows: bool = False) -> Point | None:
        """The seed need not be feasible. With `follows`, taps and shunts start where the last period left them."""
        problem = self._problem
        x = self._schedule(seed.x, box)
        if x is None:
            return None
        box = box.narrowed(np.flatnonzero(self._held), x[self._held], x[self._held])
        points = []
        for state in range(len(problem.states)):
            own = problem.variables_in(state)
            region = self._within_ramps(state, x, box.part(own))
            for before, now in self._levels_carried_into(state) if follows else ():
                x[now] = x[before]
            best = self._solve_period(state, Point(x[own], seed.voltage[problem.states.among("buses", state)]), region)
            if best is None:
                return None
            x[own] = best.x
            points.append(best)
        return replace(joined(problem, x, points), multipliers=joined_multipliers(problem, points))

    def _levels_carried_into(self, state: int) -> list[Indices]:
        """For each stepper that its own state sets: its levels in the period before, and in this one."""
        own = self._problem.controls_in(state)
        row = state - own.states.start
        pairs = [stepper.levels[row - 1 : row + 1] for stepper in own.steppers] if row else []
        return [pair for pair in pairs if not self._held[pair[1]].any()]

    def _schedule(self, x: Floats, box: Box) -> Floats | None:
        """The controls are rounded by their own rule first: binary by binary, a tap would go to its lowest position."""
        if (controls := self._problem.controls) is None:
            return self._nearest_schedule(x, box)
        if (rounded := controls.rounded(x, box.lower, box.upper)) is None:
            return None
        return self._nearest_schedule(rounded, box.fixed(controls.variables, rounded))

    def _solve_period(self, state: int, seed: Point, region: Box) -> Point | None:
        own = self._problem.variables_in(state)
        linear = self._problem.linear[own]
        quadratic = self._problem.quadratic[own]
        optima = (point for point in self._heuristic_of(state).propose(seed, region, linear) if point.multipliers)
        return min(optima, key=lambda point: float((quadratic * point.x + linear) @ point.x), default=None)

    def _ramps_by_period(self) -> list[Indices]:
        """By state, the linking rows in which it is the last to decide a ramped power."""
        problem = self._problem
        entries = problem.rows.tocoo()
        ramped = self._ramped[entries.col] & (problem.row_state[entries.row] == NO_STATE)
        last = np.full(len(problem.row_lower), NO_STATE)
        np.maximum.at(last, entries.row[ramped], problem.state_of[entries.col[ramped]])
        order = np.argsort(last, kind="stable")
        return np.split(order, np.searchsorted(last[order], np.arange(len(problem.states))))[1:]

    def _within_ramps(self, state: int, x: Floats, region: Box) -> Box:
        """Narrows the period's ramped powers to what the earlier periods allow."""
        problem = self._problem
        if not len(ramps := self._ramps[state]):
            return region
        own = problem.variables_in(state)
        rows = problem.rows[ramps]
        entries = rows.tocoo()
        mine = self._ramped[entries.col] & (problem.state_of[entries.col] == state) & (entries.data != 0)
        row = entries.row[mine]
        column = entries.col[mine]
        room = np.array([problem.row_lower[ramps], problem.row_upper[ramps]]) - rows @ x
        ends = x[column] + room[:, row] / entries.data[mine]
        lower = region.lower.copy()
        upper = region.upper.copy()
        np.maximum.at(lower, np.searchsorted(own, column), ends.min(axis=0))
        np.minimum.at(upper, np.searchsorted(own, column), ends.max(axis=0))
        return Box(lower, upper)
