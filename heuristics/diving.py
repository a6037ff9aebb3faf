"""Commits units by diving: a linear master is solved again and again, each time with more of its states rounded up.

Once the states are whole, each period is solved alone with them, which gives the master new cuts. Where the network
needs another unit, the cuts say so and the dive goes on. Each dive starts with the cuts of those before it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from heuristics.schedule_master import ScheduleMaster
from heuristics.seeding import joined, joined_multipliers
from instances.arrays import Floats
from instances.deadline import Deadline
from instances.formulated.binaries import INTEGRAL
from instances.formulated.box import Box
from instances.formulated.problem import Point
from instances.formulation import Formulation

TOGETHER = 0.9  # a step rounds up every state whose fractional part is at least this share of the largest
MOST_DEAD_ENDS = 30  # a rounding backtracks from this many
MOST_ROUNDS = 10  # of cuts, in one dive
PENALTY = 2.0  # for leaving a state, in multiples of the most that one variable can cost in a period


class LoneState(NamedTuple):
    """A local solve of one state."""

    state: int
    seed: Point
    box: Box
    linear: Floats


SolveAlone = Callable[[Sequence[LoneState]], list[Point | None]]  # it may share the solves among workers


class Diving:
    def __init__(
        self, formulation: Formulation, solve_alone: SolveAlone, deadline: Deadline, seed: Point, box: Box
    ) -> None:
        """The cuts hold for the controls as the box fixes them."""
        self._formulation = formulation
        self._problem = problem = formulation.problem
        self._solve_alone = solve_alone
        self._master = ScheduleMaster(formulation, deadline)
        self._variables = [problem.variables_in(state) for state in range(len(problem.states))]
        self._alone = [problem.alone(state) for state in range(len(problem.states))]
        self._region = Box(problem.lower, problem.upper)
        if problem.controls:
            self._region = self._region.fixed(problem.controls.variables, box.lower)
        schedules = np.concatenate([own.schedule.index for own in formulation.devices() if own.schedule])
        self._decided = np.isin(np.arange(problem.size), schedules)
        starts = np.concatenate([unit.schedule.startup.index for unit in formulation.committed_units()])
        self._rounded = np.unique(self._master.column[np.setdiff1d(schedules, starts)])  # starts follow from states
        self._seeds = [problem.point_in(seed, state) for state in range(len(problem.states))]
        self._optima: dict[tuple[int, bytes], Point | None] = {}  # by state and schedules
        self._solve({state: own.linear for state, own in enumerate(self._alone)})
        self._master.add_tangents(joined(problem, seed.x, self._seeds).x)

    def dive(self, box: Box) -> Point | None:
        """Whole schedules within the box, with each period's own optimum. That may break a ramp or another link."""
        limits = widest = self._master.merged(box)
        for _ in range(MOST_ROUNDS):
            found = self._round_up(limits)
            if found is None and limits is not widest:  # the cuts rule out a state that was rounded up before
                found = self._round_up(widest)
            if found is None:
                return None
            limits, values = found
            x = self._ranked(values)
            known = len(self._optima)
            optima = self._optima_with(x)
            if all(optima):
                points = [point for point in optima if point]
                point = joined(self._problem, x, points)
                point.x[self._decided] = x[self._decided]
                return replace(point, multipliers=joined_multipliers(self._problem, points))
            if len(self._optima) == known:  # no new cuts, so the master would answer the same
                return None
        return None

    def _round_up(self, limits: Box) -> tuple[Box, Floats] | None:
        """Narrower limits, in which the master's optimum has whole states; and that optimum. Depth first."""
        stack = [limits]
        dead_ends = 0
        while stack and dead_ends < MOST_DEAD_ENDS:
            limits = stack.pop()
            if (values := self._master.solve(limits)) is None:
                dead_ends += 1
                continue
            states = values[self._rounded]
            parts = states - np.floor(states + INTEGRAL)
            if parts.max() <= INTEGRAL:
                return limits, values
            first = self._rounded[[parts.argmax()]]
            most = self._rounded[parts >= TOGETHER * parts.max()]
            stack.append(limits.narrowed(first, -np.inf, np.floor(values[first])))
            if len(most) > 1:
                stack.append(limits.narrowed(first, np.ceil(values[first]), np.inf))
            stack.append(limits.narrowed(most, np.ceil(values[most]), np.inf))
        return None

    def _ranked(self, values: Floats) -> Floats:
        """The master's optimum as an x with whole schedules."""
        x = self._master.shared_out(values)
        for fleet in self._formulation.fleets:
            fleet.run(x[fleet.on].sum(axis=0).round(), x)
        x[self._decided] = x[self._decided].round() + 0.0
        return x

    def _optima_with(self, x: Floats) -> list[Point | None]:
        """By period, with the states of x."""
        keys = [(state, x[own][self._decided[own]].tobytes()) for state, own in enumerate(self._variables)]
        new = [state for state, key in enumerate(keys) if key not in self._optima]
        for state, point in zip(new, self._solve({state: self._holding(state, x) for state in new}), strict=True):
            own = self._variables[state]
            is_kept = point and np.abs(point.x - x[own])[self._decided[own]].max(initial=0.0) <= INTEGRAL
            self._optima[keys[state]] = point if is_kept else None
        return [self._optima[key] for key in keys]

    def _holding(self, state: int, x: Floats) -> Floats:
        """A period's linear cost. A penalty holds the states of x, so one that cannot keep them still gives a cut."""
        problem, own = self._alone[state], self._variables[state]
        width = problem.upper - problem.lower
        penalty = PENALTY * ((np.abs(problem.linear) + problem.quadratic * width) * width).max() or 1.0
        return np.asarray(problem.linear + penalty * self._decided[own] * (1 - 2 * x[own]))

    def _solve(self, costs: dict[int, Floats]) -> list[Point | None]:
        """Some periods, each with its linear cost. Their optima give the master cuts."""
        points = self._solve_alone(
            [
                LoneState(state, self._seeds[state], self._region.part(self._variables[state]), linear)
                for state, linear in costs.items()
            ]
        )
        for state, point in zip(costs, points, strict=True):
            if point:
                self._seeds[state] = point
                self._master.add_cuts(self._alone[state], self._variables[state], point)
        return points
