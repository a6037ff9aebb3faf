"""Feasible points and first prices for the whole horizon, from local solves of all its states at once.

Where such a solve fails, or has no time or room, the states are solved one by one with their schedules held.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from heuristics.elastic import Elastic
from heuristics.ipopt import polish_tolerance
from heuristics.period_by_period import PeriodByPeriod
from heuristics.rounding import RoundAndRepair
from heuristics.windows import Window, spans
from instances.arrays import Floats, Indices
from instances.formulated.box import Box
from instances.formulated.problem import Point
from relaxations.tightening.fbbt import LinearPropagator
from sbb.search.toolkit import Toolkit

WINDOW_SIZE = 160_000  # of `Problem.local_size`
STOPPED_SHORT = 0.05  # per unit; an iterate that violates more shows an infeasible box rather than slow progress
FIXED = 1e-10  # a narrower range counts as one value
TIME_SHARE = 0.6  # of the time that is left, for one solve over the horizon or a window


class LocalSearch:
    def __init__(self, toolkit: Toolkit) -> None:
        self._kit = toolkit
        self._problem = problem = toolkit.problem
        self.is_huge = not (toolkit.ipopt.has_room_for(problem) or problem.controls)  # a window cannot hold controls
        self.suspect: int | None = None  # the state that is most likely to have made the last solve fail
        self._is_out_of_time = False  # a solve over the horizon used up its share, so the next would too
        self._has_a_point = False

    def first_point(self, box: Box) -> Point | None:
        point = self._by_period.at_rest(box)
        self.is_huge &= point is not None  # windows need a feasible point; without one, only the horizon can be solved
        return point

    def relaxed_optimum(self, seed: Point, box: Box) -> Point | None:
        """A local optimum of the horizon with the binaries relaxed.

        If its share of the time runs out, or the first solve stops short, this is the last iterate. That is not quite
        feasible, but a good guide to the schedule and the prices.
        """
        if self.is_huge or self._is_out_of_time:
            return None
        with self._kit.deadline.share(TIME_SHARE):
            point = self._kit.ipopt.attempt(self._problem, seed, box)
            self._is_out_of_time = self._kit.deadline.expired()
        if point is None or self.is_nearly_feasible(point):
            return point
        if self._is_out_of_time or (self._problem.violation(point) < STOPPED_SHORT and not self._has_a_point):
            return point
        self.suspect = self._state_with_largest_multipliers(point)
        return None

    def elastic_optimum(self, seed: Point, box: Box) -> Point | None:
        """A slower and surer way to a `relaxed_optimum`. If it finds none, it knows better which state to suspect."""
        elastic = Elastic(self._problem, box)
        with self._kit.deadline.share(TIME_SHARE):
            point = self._kit.ipopt.attempt(elastic.problem, elastic.extended(seed))
        if point is None:
            return None
        exact = elastic.restricted(point)
        self.suspect = None if self.is_nearly_feasible(exact) else int(elastic.powers(point).argmax())
        return exact if self.suspect is None else None

    def nearby_optimum(self, seed: Point, box: Box, steady: Indices) -> Point | None:
        """`relaxed_optimum`, but the `steady` variables first stay in a trust region round the seed.

        IPOPT's barrier would push the seed off its limits, and then often into another local optimum of a network.
        """
        reach = self._kit.settings.trust_region * box.width[steady]
        region = box.narrowed(steady, seed.x[steady] - reach, seed.x[steady] + reach)
        with self._kit.deadline.share(TIME_SHARE):  # the region may hold no point, which says nothing of the horizon
            near = None if self._is_out_of_time else self._kit.ipopt.solve(self._problem, seed, region)
        if near and (np.abs(near.x - seed.x)[steady] <= 0.99 * reach + FIXED).all():
            return near
        free = self.relaxed_optimum(near or seed, box)
        return min(filter(None, (free, near)), key=lambda point: self._problem.cost(point.x), default=None)

    def sweep_windows(self, point: Point, box: Box) -> Iterator[tuple[Point, Point]]:
        """Improves a feasible point with multipliers, one window at a time.

        Yields the point so far, and its twin with relaxed binaries, whose multipliers make the better prices.
        """
        relaxed = point
        length = math.ceil(WINDOW_SIZE / self._problem.local_size * len(self._problem.states))
        for span in spans(len(self._problem.states), length):
            window = Window(self._problem, span, point, box)
            with self._kit.deadline.share(TIME_SHARE):
                optimum, rounded = self._solve_window(window)
            if optimum:
                relaxed = window.placed(optimum, relaxed)
            if rounded:
                point = window.placed(rounded, point)
            yield point, relaxed

    def propose(self, seed: Point, box: Box, linear: Floats) -> Iterator[Point]:
        """The outer tree's heuristic: round the binaries, and repair the rest."""
        if (self.is_huge or self._is_out_of_time) and seed.multipliers and self._is_feasible(seed):
            yield seed
            return
        points = []
        if not (self.is_huge or self._is_out_of_time):
            with self._kit.deadline.share(TIME_SHARE):
                points = list(self._kit.tree(None).heuristic.propose(seed, box, linear))
                self._is_out_of_time = self._kit.deadline.expired()
        needs_repair = not points and (self.is_huge or self._is_out_of_time or not self._has_a_point)
        if needs_repair and (point := self._by_period.near(seed, box)):
            points = [point]
        self._has_a_point |= bool(points)
        yield from points

    def is_nearly_feasible(self, point: Point) -> bool:
        """In all but its binaries."""
        return self._problem.violation(point) <= polish_tolerance(self._problem)

    def _is_feasible(self, point: Point) -> bool:
        binaries = point.x[self._problem.binary]
        return bool(((binaries == 0) | (binaries == 1)).all()) and self.is_nearly_feasible(point)

    def _state_with_largest_multipliers(self, point: Point) -> int:
        """Multipliers grow without end where the constraints cannot be kept."""
        assert point.multipliers
        starts = self._problem.states.starts["buses"]
        return int(np.add.reduceat(np.abs(point.multipliers.balance), starts[:-1]).argmax())

    def _solve_window(self, window: Window) -> tuple[Point | None, Point | None]:
        """A local optimum with relaxed binaries, and one with rounded binaries if it beats the held point."""
        problem = window.problem
        ipopt = self._kit.ipopt
        propagate = LinearPropagator.of(problem)
        region = Box(problem.lower, problem.upper)
        if narrowed := propagate(region):  # IPOPT needs an interior, so it must know what the window's edges fix
            fixed = np.flatnonzero(narrowed.width < FIXED)
            region = region.narrowed(fixed, narrowed.lower[fixed], narrowed.upper[fixed])
        optimum = ipopt.solve(problem, window.held, region)
        if optimum is None:
            return None, None
        rounded = RoundAndRepair(problem, ipopt, propagate).propose(optimum, region, problem.linear)
        best = min([window.held, *rounded], key=lambda point: problem.cost(point.x))
        return optimum, best if best.multipliers else None

    @cached_property
    def _by_period(self) -> PeriodByPeriod:
        return PeriodByPeriod(self._problem, self._kit.deadline, lambda state: self._kit.tree(state).heuristic)
