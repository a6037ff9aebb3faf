"""Feasible points and first prices for the whole horizon, from local solves of all its states at once.

Where such a solve fails, or has no time, the states are solved one by one with their schedules held.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from heuristics.elastic import Elastic
from heuristics.ipopt import polish_tolerance
from heuristics.period_by_period import PeriodByPeriod
from instances.arrays import Floats, Indices
from instances.formulated.box import Box
from instances.formulated.problem import NO_BUS, Point, Problem
from sbb.search.toolkit import Toolkit

FIXED = 1e-10  # a narrower range counts as one value
TIME_SHARE = 0.6  # of the time that is left, for one solve over the horizon


class LocalSearch:
    def __init__(self, toolkit: Toolkit) -> None:
        self._kit = toolkit
        self._problem = toolkit.problem
        self.suspect = _unbalanced_state(self._problem)  # the one that is most likely to have no point, if any is
        self._is_out_of_time = False  # a solve over the horizon used up its share, so the next would too
        self._has_a_point = False

    def first_point(self, box: Box) -> Point | None:
        return self._by_period.at_rest(box)

    def relaxed_optimum(self, seed: Point, box: Box) -> Point | None:
        """A local optimum of the horizon with the binaries relaxed.

        If its share of the time runs out, this is the last iterate. That is not quite feasible, but a good guide to the
        schedule and the prices.
        """
        if self._is_out_of_time:
            return None
        with self._kit.deadline.share(TIME_SHARE):
            point = self._kit.ipopt.attempt(self._problem, seed, box)
            self._is_out_of_time = self._kit.deadline.expired()
        has_failed = point is not None and not (self._is_out_of_time or self.is_nearly_feasible(point))
        self.suspect = self._state_with_largest_multipliers(point) if point and has_failed else None
        return None if has_failed else point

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

    def propose(self, seed: Point, box: Box, linear: Floats) -> Iterator[Point]:
        """The outer tree's heuristic: round the binaries, and repair the rest."""
        if self._is_out_of_time and seed.multipliers and self._is_feasible(seed):
            yield seed
            return
        points = []
        if not self._is_out_of_time:
            with self._kit.deadline.share(TIME_SHARE):
                points = list(self._kit.tree(None).heuristic.propose(seed, box, linear))
                self._is_out_of_time = self._kit.deadline.expired()
        needs_repair = not points and (self._is_out_of_time or not self._has_a_point)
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

    @cached_property
    def _by_period(self) -> PeriodByPeriod:
        return PeriodByPeriod(self._problem, self._kit.deadline, lambda state: self._kit.tree(state).heuristic)


def _unbalanced_state(problem: Problem) -> int | None:
    """The state whose devices miss its load by most, if the network had no losses. None if all can meet theirs."""
    injects = np.flatnonzero(problem.bus != NO_BUS)
    ends = np.sort(problem.gain.real[injects] * np.array([problem.lower[injects], problem.upper[injects]]), axis=0)
    starts = problem.states.starts["buses"][:-1]
    fixed = problem.fixed_injection.real
    least, most = (np.add.reduceat(np.bincount(problem.bus[injects], end, len(fixed)) + fixed, starts) for end in ends)
    misses = np.maximum(least, -most)
    return int(misses.argmax()) if misses.max() > 0 else None
