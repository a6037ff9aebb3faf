"""Feasible points and first prices for the whole horizon, by whichever local method there is time and room for."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from heuristics.ipopt import HUGE_FROM, polish_tolerance
from heuristics.period_by_period import PeriodByPeriod
from heuristics.rounding import RoundAndRepair
from heuristics.windows import Window, spans
from instances.arrays import Floats, Indices
from instances.formulated.box import Box
from instances.formulated.problem import Point
from relaxations.tightening.fbbt import LinearPropagator
from sbb.search.toolkit import Toolkit

# Sizes are those of `Problem.local_size`. From HUGE_FROM on, only windows of the horizon are solved.
SLOW_FROM = 10_000  # one solve takes seconds, so it is worth repairing one that fails
LARGE_FROM = 30_000  # one solve takes many seconds, so the states are first solved alone
WINDOW_SIZE = 160_000
STOPPED_SHORT = 0.05  # per unit; an iterate that violates more shows an infeasible box rather than slow progress
FIXED = 1e-10  # a narrower range counts as one value
TIME_SHARE = 0.6  # of the time that is left, for one solve over the horizon or a window


class LocalSearch:
    def __init__(self, toolkit: Toolkit) -> None:
        self._kit = toolkit
        self._problem = problem = toolkit.problem
        self._is_slow = problem.local_size >= SLOW_FROM
        self.is_large = problem.local_size >= LARGE_FROM
        self.is_huge = problem.local_size >= HUGE_FROM and not problem.controls  # a window cannot hold controls
        self._horizon_fails = False  # a solve over it ran out of time or iterations, so the next would too

    def first_point(self, box: Box) -> Point | None:
        point = self._by_period.at_rest(box)
        self.is_huge &= point is not None  # windows need a feasible point; without one, only the horizon can be solved
        return point

    def relaxed_optimum(self, seed: Point, box: Box) -> Point | None:
        """A local optimum of the horizon with the binaries relaxed.

        If its share of the time runs out, or a slow solve stops short, this is IPOPT's last iterate. That is not quite
        feasible, but a good guide to the schedule and the prices.
        """
        if self.is_huge or self._horizon_fails:
            return None
        with self._kit.deadline.share(TIME_SHARE):
            point = self._kit.ipopt.attempt(self._problem, seed, box)
            self._horizon_fails = self._kit.deadline.expired()
        if point is None or self.is_nearly_feasible(point):
            return point
        self._horizon_fails |= self._is_slow and self._problem.violation(point) < STOPPED_SHORT
        return point if self._horizon_fails else None

    def nearby_optimum(self, seed: Point, box: Box, steady: Indices) -> Point | None:
        """`relaxed_optimum`, but the `steady` variables first stay in a trust region round the seed.

        IPOPT's barrier would push the seed off its limits, and then often into another local optimum of a network.
        """
        reach = self._kit.settings.trust_region * box.width[steady]
        region = box.narrowed(steady, seed.x[steady] - reach, seed.x[steady] + reach)
        with self._kit.deadline.share(TIME_SHARE):  # the region may hold no point, which says nothing of the horizon
            near = None if self._horizon_fails else self._kit.ipopt.solve(self._problem, seed, region)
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
        if self._is_slow and seed.multipliers and self._is_feasible(seed):
            yield seed
            return
        points = []
        if not (self.is_huge or self._horizon_fails):
            with self._kit.deadline.share(TIME_SHARE):
                points = list(self._kit.tree(None).heuristic.propose(seed, box, linear))
                self._horizon_fails = self._kit.deadline.expired()
        if not points and (self._is_slow or self._horizon_fails) and (point := self._by_period.near(seed, box)):
            points = [point]
        yield from points

    def is_nearly_feasible(self, point: Point) -> bool:
        """In all but its binaries."""
        return self._problem.violation(point) <= polish_tolerance(self._problem)

    def _is_feasible(self, point: Point) -> bool:
        binaries = point.x[self._problem.binary]
        return bool(((binaries == 0) | (binaries == 1)).all()) and self.is_nearly_feasible(point)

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
