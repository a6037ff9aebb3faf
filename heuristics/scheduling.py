"""Finds good schedules for units that can be switched off, and for blocks, by diving, rounding and local search."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from heuristics.diving import Diving, SolveAlone
from heuristics.ipopt import Ipopt
from heuristics.rounding import Heuristic
from heuristics.schedule_rounding import ScheduleRounding
from instances.arrays import Floats
from instances.devices.contract import Schedule
from instances.formulated.binaries import Binaries
from instances.formulated.box import Box
from instances.formulated.problem import Point
from instances.formulation import Formulation

NEARLY_WHOLE = 1e-3
MOST_VAIN_DIVES = 2  # in a row, in one call
MOST_RETRIES = 6  # of a rounding, before the first point is known
MOST_FLIPS = 48  # binaries of one schedule that the local search tries to flip
MOST_FAILURES = 4  # moves in a row that bring nothing end the local search
LEAST_GAIN = 1e-5  # as a share of the cost


class ScheduleSearch:
    """Fixes the schedules, and leaves the rest to another heuristic.

    A seed whose schedules are whole is always tried, since the search converges only through those. Otherwise units
    are committed by `heuristics.diving`, ever more rarely while that brings nothing. Blocks alone are rounded, and so
    are units for as long as no dive has found a point, since a dive's cuts can be wrong.

    A new best point that no dive gave starts a local search, whose moves give one device another schedule. The point's
    bus prices estimate what each move gains, and where the network's cost is convex no move gains more than that. So
    only moves with a positive estimate are solved.
    """

    def __init__(
        self, formulation: Formulation, repair: Heuristic, ipopt: Ipopt, solve_alone: SolveAlone | None
    ) -> None:
        """Without `solve_alone` there are no dives."""
        self._formulation = formulation
        self._problem = formulation.problem
        schedules = formulation.schedules()
        ranks = {unit for fleet in formulation.fleets for unit in fleet.units}
        self._movable = [(devices, schedule) for devices, schedule in schedules if devices[0] not in ranks]
        self._repair = repair
        self._ipopt = ipopt
        self._deadline = ipopt.deadline
        self._rounding = ScheduleRounding(self._problem, [schedule for _, schedule in schedules], ipopt.deadline)
        self._index = self._rounding.index
        self._binaries = Binaries(self._problem)
        self._best_cost = math.inf
        self._visited: set[bytes] = set()  # the schedules that have been tried
        self._examined: set[tuple[int, bytes]] = set()  # each a state, and its binaries
        self._solve_alone = solve_alone if ipopt.enabled and formulation.committed_units() else None
        self._diving: dict[bytes, Diving] = {}  # for the last setting of the controls
        self._vain_calls = 0
        self._has_dived_well = False

    def propose(self, seed: Point, box: Box, linear: Floats) -> Iterator[Point]:
        is_fractional = self._binaries.fractionality(seed.x, box) > NEARLY_WHOLE
        is_whole = not np.isin(self._binaries.index[is_fractional], self._index).any()
        if self._solve_alone and not (is_whole and self._best_cost < math.inf):
            self._vain_calls += 1
            if self._vain_calls.bit_count() == 1:  # the first call, the second, the fourth, and so on
                yield from self._dived(self._solve_alone, seed, box, linear)
        if self._has_dived_well and not is_whole:
            return
        for x in self._roundings(seed, box, is_whole):
            if points := self._points(replace(seed, x=x), box, linear):
                yield from points
                best = min(points, key=lambda point: self._problem.cost(point.x))
                if self._improves(best) and not self._has_dived_well:
                    yield from self._descend(best, box, linear)
                return

    def _dived(self, solve_alone: SolveAlone, seed: Point, box: Box, linear: Floats) -> Iterator[Point]:
        setting = box.lower[self._problem.sets_network].tobytes()
        if setting not in self._diving:
            self._diving = {setting: Diving(self._formulation, solve_alone, self._deadline, seed, box)}
        failures = 0
        while failures < MOST_VAIN_DIVES and not self._deadline.expired():
            failures += 1
            found = self._diving[setting].dive(box)
            if found is None or found.x[self._index].tobytes() in self._visited:
                return
            # Links between the periods can only add to the cost of their own optima.
            for point in self._points(found, box, linear) if self._problem.cost(found.x) < self._best_cost else ():
                if self._improves(point):
                    failures = self._vain_calls = 0
                    self._has_dived_well = True
                yield point

    def _roundings(self, seed: Point, box: Box, is_whole: bool) -> Iterator[Floats]:
        """The caller asks for another only if the last gave no point. Until one has, failures are studied."""
        # A device's own rounding would make each rank keep the minimum times, which only its fleet has to.
        nearest = [self._binaries.rounded(seed.x, box)] if is_whole and self._formulation.fleets else []
        x = None
        for x in map(self._in_order, chain(nearest, self._rounding.candidates(seed.x, box))):
            yield x
        for _ in range(MOST_RETRIES if self._best_cost == math.inf and self._ipopt.enabled else 0):
            if x is None or not self._avoid_failing_states(Point(x, seed.voltage), box):
                return
            if (x := self._rounding.balanced(seed.x, box)) is not None:
                yield (x := self._in_order(x))

    def _in_order(self, x: Floats) -> Floats:
        """Moves each fleet's running units to its first ranks."""
        for fleet in self._formulation.fleets:
            fleet.run(x[fleet.on].sum(axis=0), x)
        return x

    def _avoid_failing_states(self, seed: Point, box: Box) -> bool:
        """Solves each state alone, since the rounding cannot see the network. Returns whether any failed."""
        problem = self._problem
        fixed = box.narrowed(self._index, seed.x[self._index], seed.x[self._index])
        for device in self._formulation.scheduled_devices():
            device.decide(fixed.lower, fixed.upper)
        failed = False
        for state in range(len(problem.states)):
            own = self._index[problem.state_of[self._index] == state]
            if (key := (state, seed.x[own].tobytes())) in self._examined or self._deadline.expired():
                continue
            self._examined.add(key)
            alone = problem.alone(state)
            limits = fixed.part(problem.variables_in(state))
            if not self._ipopt.solve(alone, problem.point_in(seed, state), limits):
                self._rounding.avoid(own, seed.x[own])
                failed = True
        return failed

    def _points(self, seed: Point, box: Box, linear: Floats) -> list[Point]:
        values = seed.x[self._index]
        self._visited.add(values.tobytes())
        if not box.part(self._index).contains(values):
            return []
        return list(self._repair.propose(seed, box.narrowed(self._index, values, values), linear))

    def _improves(self, point: Point) -> bool:
        cost = self._problem.cost(point.x)
        improves = cost + LEAST_GAIN * abs(cost) < self._best_cost
        self._best_cost = min(self._best_cost, cost)
        return improves

    def _descend(self, point: Point, box: Box, linear: Floats) -> Iterator[Point]:
        while point.multipliers and not self._deadline.expired():
            moves = islice(self._moves(point, box, linear), MOST_FAILURES)
            points = (new for x in moves for new in self._points(Point(x, point.voltage), box, linear))
            if (better := next(filter(self._improves, points), None)) is None:
                return
            point = better
            yield point

    def _moves(self, point: Point, box: Box, linear: Floats) -> Iterator[Floats]:
        """Copies of the point's x with one schedule changed, by falling estimate of the gain."""
        assert point.multipliers
        problem = self._problem
        priced = linear - (problem.injection_matrix.T @ point.multipliers.balance.conj()).real
        least_gain = LEAST_GAIN * abs(problem.cost(point.x))
        moves = []
        priced /= np.maximum(np.bincount(self._index, minlength=problem.size), 1)  # scenarios repeat what they share
        for devices, schedule in self._movable:
            costs = np.concatenate([device.schedule_costs(priced, problem.quadratic) for device in devices])
            now = point.x[schedule.index].round()
            options = _neighbours(schedule, now, costs, box) if not self._deadline.expired() else ()
            moves += [(gain, schedule, new) for new in options if (gain := float(costs @ (now - new))) > least_gain]
        for _, schedule, new in sorted(moves, key=lambda move: -move[0]):
            x = point.x.copy()
            x[self._index] = x[self._index].round() + 0.0
            x[schedule.index] = new
            if x[self._index].tobytes() not in self._visited and box.part(schedule.index).contains(new):
                yield x


def _neighbours(schedule: Schedule, now: Floats, costs: Floats, box: Box) -> Iterator[Floats]:
    """The best response to the prices, and the nearest schedule for each promising binary flipped."""
    yield schedule.cheapest_within(costs, box)
    flip = 1 - 2 * now  # the change in each binary
    tie_break = 0.1 * costs / (np.abs(costs).max() or 1.0)
    free = np.flatnonzero(box.width[schedule.index] > 0)
    for k in free[np.argsort((flip * costs)[free], kind="stable")[:MOST_FLIPS]]:
        distance = flip + tie_break
        distance[k] = -2 * len(now) * flip[k]
        yield schedule.cheapest_within(distance, box)
