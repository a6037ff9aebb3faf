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
from instances.arrays import Floats, Indices
from instances.deadline import Deadline
from instances.formulated.box import Box
from instances.formulated.problem import NO_PERIOD, Point, Problem


class PeriodByPeriod:
    def __init__(self, problem: Problem, deadline: Deadline, heuristic_of: Callable[[int], Heuristic]) -> None:
        self._problem = problem
        self._heuristic_of = heuristic_of
        self._nearest_schedule = NearestSchedule(problem, deadline)
        # A power that only inequalities link, as a ramp does, is better left to its period: it may have to balance it.
        equalities = (problem.row_period == NO_PERIOD) & (problem.row_lower == problem.row_upper)
        in_equalities = np.isin(np.arange(problem.size), problem.rows[equalities].indices)
        self._held = in_equalities | (problem.binary & problem.scheduled)
        self._resting = np.isin(problem.groups, problem.groups[in_equalities])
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
        for period, voltage in enumerate(seed.voltage.reshape(problem.periods, -1)):
            own = problem.variables_in(period)
            region = self._within_ramps(period, x, box.part(own))
            for stepper in problem.controls.steppers if follows and period and problem.controls else ():
                if not self._held[stepper.levels[period]].any():
                    x[stepper.levels[period]] = x[stepper.levels[period - 1]]
            best = self._solve_period(period, Point(x[own], voltage), region)
            if best is None:
                return None
            x[own] = best.x
            points.append(best)
        return replace(joined(problem, x, points), multipliers=joined_multipliers(problem, points))

    def _schedule(self, x: Floats, box: Box) -> Floats | None:
        """The controls are rounded by their own rule first: binary by binary, a tap would go to its lowest position."""
        if (controls := self._problem.controls) is None:
            return self._nearest_schedule(x, box)
        if (rounded := controls.rounded(x, box.lower, box.upper)) is None:
            return None
        return self._nearest_schedule(rounded, box.fixed(controls.variables, rounded))

    def _solve_period(self, period: int, seed: Point, region: Box) -> Point | None:
        own = self._problem.variables_in(period)
        linear = self._problem.linear[own]
        quadratic = self._problem.quadratic[own]
        optima = (point for point in self._heuristic_of(period).propose(seed, region, linear) if point.multipliers)
        return min(optima, key=lambda point: float((quadratic * point.x + linear) @ point.x), default=None)

    def _ramps_by_period(self) -> list[Indices]:
        """By period, the linking rows in which it is the last to decide a ramped power."""
        problem = self._problem
        entries = problem.rows.tocoo()
        ramped = self._ramped[entries.col] & (problem.row_period[entries.row] == NO_PERIOD)
        last = np.full(len(problem.row_lower), NO_PERIOD)
        np.maximum.at(last, entries.row[ramped], problem.period[entries.col[ramped]])
        rows = np.flatnonzero(last != NO_PERIOD)
        return [rows[last[rows] == period] for period in range(problem.periods)]

    def _within_ramps(self, period: int, x: Floats, region: Box) -> Box:
        """Narrows the period's ramped powers to what the earlier periods allow."""
        problem = self._problem
        if not len(ramps := self._ramps[period]):
            return region
        own = problem.variables_in(period)
        rows = problem.rows[ramps]
        entries = rows.tocoo()
        mine = self._ramped[entries.col] & (problem.period[entries.col] == period) & (entries.data != 0)
        row = entries.row[mine]
        column = entries.col[mine]
        room = np.array([problem.row_lower[ramps], problem.row_upper[ramps]]) - rows @ x
        ends = x[column] + room[:, row] / entries.data[mine]
        lower = region.lower.copy()
        upper = region.upper.copy()
        np.maximum.at(lower, np.searchsorted(own, column), ends.min(axis=0))
        np.minimum.at(upper, np.searchsorted(own, column), ends.max(axis=0))
        return Box(lower, upper)
