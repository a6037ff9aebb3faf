"""Feasible points and first prices for the whole horizon, by whichever local method there is time and room for."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from heuristics.ipopt import HUGE_FROM, polish_tolerance
from heuristics.period_by_period import PeriodByPeriod
from heuristics.rounding import RoundAndRepair
from heuristics.windows import Window, spans
from instances.arrays import Floats
from instances.box import Box
from instances.problem import Point
from relaxations.tightening.fbbt import LinearPropagator
from sbb.search.toolkit import Toolkit

# Sizes are those of `Problem.local_size`. From HUGE_FROM on, only windows of the horizon are solved.
LARGE_FROM = 30_000  # one solve takes many seconds, so the periods are first solved alone
WINDOW_SIZE = 160_000
FIXED = 1e-10  # a narrower range counts as one value
TIME_SHARE = 0.6  # of the time that is left, for one solve over the horizon or a window


class LocalSearch:
    def __init__(self, toolkit: Toolkit) -> None:
        self._kit = toolkit
        self._problem = problem = toolkit.problem
        self.is_large = problem.local_size >= LARGE_FROM
        self.is_huge = problem.local_size >= HUGE_FROM and not problem.controls  # a window cannot hold controls
        self._out_of_time = False  # a solve over the horizon ran out of its share, so the next would too

    def first_point(self, box: Box) -> Point | None:
        point = self._by_period.at_rest(box)
        self.is_huge &= point is not None  # windows need a feasible point; without one, only the horizon can be solved
        return point

    def relaxed_optimum(self, seed: Point, box: Box) -> Point | None:
        """A local optimum of the horizon with the binaries relaxed.

        If its share of the time runs out, this is IPOPT's last iterate: infeasible, but a guide to schedule and prices.
        """
        if self.is_huge or self._out_of_time:
            return None
        with self._kit.deadline.share(TIME_SHARE):
            point = self._kit.ipopt.attempt(self._problem, seed, box)
            self._out_of_time = self._kit.deadline.expired()
        return point if point and (self._out_of_time or self.is_nearly_feasible(point)) else None

    def sweep_windows(self, point: Point, box: Box) -> Iterator[tuple[Point, Point]]:
        """Improves a feasible point with multipliers, one window at a time.

        Yields the point so far, and its twin with relaxed binaries, whose multipliers make the better prices.
        """
        relaxed = point
        length = math.ceil(WINDOW_SIZE / self._problem.local_size * self._problem.periods)
        for span in spans(self._problem.periods, length):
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
        if self.is_large and seed.multipliers and self._is_feasible(seed):
            yield seed
            return
        points = []
        if not (self.is_huge or self._out_of_time):
            with self._kit.deadline.share(TIME_SHARE):
                points = list(self._kit.tree(None).heuristic.propose(seed, box, linear))
                self._out_of_time = self._kit.deadline.expired()
        if not points and (self.is_large or self._out_of_time) and (point := self._by_period.near(seed, box)):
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
        return PeriodByPeriod(self._problem, self._kit.deadline, lambda period: self._kit.tree(period).heuristic)
