"""Rounding and local search for the controls of the network."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice

import numpy as np

from heuristics.flipping import LEAST_GAIN, FlipSearch
from heuristics.ipopt import Ipopt
from heuristics.rounding import Heuristic
from heuristics.stepping import PositionSearch, Setting, setting_of
from heuristics.switching import BranchExchange, single_flips
from instances.arrays import Floats, Mask
from instances.formulated.box import Box
from instances.formulated.controls.decisions import Controls
from instances.formulated.problem import Point, Problem

MOST_FAILURES = 4  # states of the switches in a row that bring nothing end a local search
MOST_VAIN_FLIPS = 16  # in a meshed network each vain call allows two more, up to this many
NEARLY_INTEGRAL = 1e-3
MOST_KNOWN = 1000  # settings whose points are kept
PROMISING = 0.005  # a radial state is solved if its estimate is within this share of the best state's


class ControlSearch:
    """Sets the controls, and lets another heuristic find the rest. Each best point so far starts a local search.

    A seed whose controls are integral is always tried, since the search converges only through those. The others
    are tried ever more rarely while they bring nothing. In a meshed network, each call goes on with one long search
    over the switches, and each new rounding is tried.
    """

    def __init__(
        self, problem: Problem, controls: Controls, repair: Heuristic, ipopt: Ipopt, kicks: bool = True
    ) -> None:
        self._kicks = kicks
        self._problem = problem
        self._controls = controls
        self._repair = repair
        self._ipopt = ipopt
        # A state's heuristic is asked again and again at new prices. What a setting gave before then guides it.
        self._known: dict[Setting, Point | None] = {}
        self._begin(Box(problem.lower, problem.upper), problem.linear)

    def _begin(self, box: Box, linear: Floats) -> None:
        """What has been learnt holds for one cost and one range of the controls."""
        self._task = self._key(box, linear)
        self._best: Point | None = None
        self._best_cost = math.inf
        self._tried: set[bytes] = set()
        self._vain_calls = 0
        switching = self._controls.switching
        self._flips: FlipSearch | None = None
        if self._kicks and switching and not switching.topology.radial:
            self._flips = FlipSearch(self._problem, switching, linear)

    def _key(self, box: Box, linear: Floats) -> bytes:
        own = self._controls.binaries
        return np.concatenate([linear, box.lower[own], box.upper[own]]).tobytes()

    def propose(self, seed: Point, box: Box, linear: Floats) -> Iterator[Point]:
        if self._task != self._key(box, linear):
            self._begin(box, linear)
        x = self._controls.rounded(seed.x, box.lower, box.upper)
        if x is None:
            return
        rounded = replace(seed, x=x)
        best_before = self._best
        self._vain_calls += 1
        is_due = self._vain_calls.bit_count() == 1  # the first call, the second, the fourth, and so on
        is_integral = np.abs(x - seed.x)[self._controls.binaries].max(initial=0.0) <= NEARLY_INTEGRAL
        if is_integral or ((is_due or self._flips) and self._is_new(x)):
            yield from self._points(rounded, box, linear)
        if is_due or self._best:
            yield from self._exchanged(rounded, box, linear)
        if self._best is None and is_due:
            yield from self._stepped(rounded, box, linear)
        if self._best is best_before:
            yield from self._flipped(box, linear)
        while self._best and self._best is not best_before and not self._ipopt.deadline.expired():
            self._vain_calls = 0
            yield from self._stepped(self._best, box, linear)
            best_before = self._best
            yield from self._flipped(box, linear) if self._flips else self._switched(self._best, box, linear)

    def _is_new(self, x: Floats) -> bool:
        return x[self._controls.binaries].astype(bool).tobytes() not in self._tried

    def _points(self, seed: Point, box: Box, linear: Floats) -> Iterator[Point]:
        """With the controls as in the seed."""
        self._tried.add(seed.x[self._controls.binaries].astype(bool).tobytes())
        own = self._controls.variables
        if not box.part(own).contains(seed.x[own], 1e-9):
            return
        if len(self._known) > MOST_KNOWN:
            self._known.clear()
        self._known.setdefault(setting_of(self._problem, seed.x), None)
        for point in self._repair.propose(seed, box.fixed(own, seed.x), linear):
            self._known[setting_of(self._problem, point.x)] = point
            cost = self._cost(point, linear)
            if self._flips:
                self._flips.tell(point, cost)
            if cost + LEAST_GAIN * abs(cost) < self._best_cost:
                self._best = point
                self._best_cost = cost
            yield point

    def _cost(self, point: Point, linear: Floats) -> float:
        return self._problem.cost(point.x) + float((linear - self._problem.linear) @ point.x)

    @cached_property
    def _alone(self) -> list[Problem]:
        return [self._problem.alone(state) for state in range(len(self._problem.states))]

    def _stepped(self, point: Point, box: Box, linear: Floats) -> Iterator[Point]:
        if not self._controls.steppers:
            return
        start = replace(point, x=np.where(self._problem.binary, point.x.round(), point.x))
        is_alone = len(self._problem.states) == 1 and (self._problem.state_of == 0).all()
        known = self._known if is_alone else {}
        search = PositionSearch(self._problem, self._alone, self._ipopt, start, box, linear, known)
        if better := search.best(start_is_feasible=point is self._best):
            yield from self._points(better, box, linear)

    def _exchanged(self, point: Point, box: Box, linear: Floats) -> Iterator[Point]:
        """In a radial network, tries the state that the estimate of the losses leads to."""
        switching = self._controls.switching
        if switching is None or not switching.topology.radial:
            return
        exchange = BranchExchange(self._problem, switching, self._best or point, linear)
        closed = exchange.descend(switching.state(point.x))
        best = exchange.estimate(switching.state(self._best.x)) if self._best else math.inf
        if exchange.estimate(closed) <= best + PROMISING * abs(best):
            yield from self._with_state(point, closed, box, linear)

    def _flipped(self, box: Box, linear: Floats) -> Iterator[Point]:
        """Goes on with the search of a meshed network, until it finds a better point or has had its turn."""
        if self._flips is None:
            return
        best = self._best
        for _ in range(min(MOST_FAILURES + 2 * self._vain_calls, MOST_VAIN_FLIPS)):
            if self._best is not best or self._ipopt.deadline.expired() or not (request := self._flips.ask()):
                return
            closed, start = request
            yield from self._with_state(start, closed, box, linear)

    def _switched(self, point: Point, box: Box, linear: Floats) -> Iterator[Point]:
        """Tries the most promising neighbours of the point's state, until one is better."""
        switching = self._controls.switching
        if switching is None:
            return
        states = islice(single_flips(self._problem, switching, point, linear), MOST_FAILURES)
        exchanges: Iterator[Mask] = iter(())
        if switching.topology.radial:
            exchanges = BranchExchange(self._problem, switching, point, linear).neighbours(switching.state(point.x))
        for closed in chain(islice(exchanges, MOST_FAILURES), states):
            yield from self._with_state(point, closed, box, linear)
            if self._best is not point:
                return

    def _with_state(self, point: Point, closed: Mask, box: Box, linear: Floats) -> Iterator[Point]:
        x = point.x.copy()
        self._controls.place_switches(closed, x)
        if (setting := setting_of(self._problem, x)) in self._known:
            before = self._known[setting]
            if before is None or self._cost(before, linear) >= self._best_cost:
                return
        if self._is_new(x):
            yield from self._points(Point(x, point.voltage), box, linear)
