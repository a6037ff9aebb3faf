"""Sizes that fit the whole horizon, together with positions of the taps and shunts that let them.

The search's own heuristic moves one period's positions with the sizes held, and so never sees that a move makes room.
Here each period in turn takes as much of the sizes as it can, and moves its positions only if it falls short. What it
still cannot take comes off the sizes. One local solve of the horizon then frees the sizes, with those positions fixed.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from heuristics.ipopt import Ipopt
from heuristics.seeding import flat_start, joined
from heuristics.solvers.contract import SolverFactory
from heuristics.stepping import PositionSearch
from instances.arrays import Floats
from instances.deadline import Deadline
from instances.devices.generator import GeneratorModel
from instances.formulated.box import Box
from instances.formulated.problem import Point
from instances.formulation import Formulation
from instances.model.instance import Instance
from sbb.outcome import Outcome, Progress, Statistics, StoppedBy

MOST_PASSES = 3  # over the periods; the earlier ones are visited again once a later one has cut the sizes
SHORTFALL = 1e-5  # the share of the sizes that a period may miss through the local solver's tolerance


def has_only_positions(instance: Instance) -> bool:
    """Whether the network has taps or shunts to set, and no switch, whose state all periods would share."""
    has_positions = bool(instance.shunts) or any(branch.tap_changer for branch in instance.branches)
    is_plain = not (instance.scenarios or instance.outages)  # the sweep knows one state for each period
    return is_plain and has_positions and not any(branch.switch for branch in instance.branches)


def fit_sizes(
    shares: Floats,
    sizes_mw: Sequence[float | None],
    solver: SolverFactory,
    started: float,
    tell: Callable[[str], None],
    formulation: Formulation,
    deadline: Deadline,
) -> Outcome:
    """A point without a bound. The sites are the last generators, and `sizes_mw` are what to try, or None for any."""
    ipopt = Ipopt(deadline, solver=solver)
    sizes = np.array([math.inf if size is None else size / formulation.base for size in sizes_mw])
    seed = _Sweep(formulation, ipopt, shares, sizes).point(tell)
    tell("solving the horizon with those positions")
    point = seed and ipopt.solve(formulation.problem, seed)
    final = Progress(time.monotonic() - started, 0, formulation.problem.cost(point.x) if point else math.inf, -math.inf)
    statistics = Statistics(local_solves=ipopt.solves, local_seconds=ipopt.seconds)
    stopped_by: StoppedBy = "time_limit" if deadline.expired() else "node_limit"
    return Outcome("feasible" if point else "unknown", stopped_by, point, final, None, statistics)


class _Sweep:
    def __init__(self, formulation: Formulation, ipopt: Ipopt, shares: Floats, sizes: Floats) -> None:
        self._problem = formulation.problem
        self._ipopt = ipopt
        self._shares = shares
        self._sizes = sizes  # in per unit
        sites = formulation.tables["generators"][-len(sizes) :]
        self._outputs = np.array([site.p.index for site in sites if isinstance(site, GeneratorModel)]).T  # by period

    def point(self, tell: Callable[[str], None]) -> Point | None:
        """Each of its periods is feasible alone. None if no positions were found for one of them."""
        problem = self._problem
        start = flat_start(problem)
        for stepper in problem.controls.steppers if problem.controls else ():
            if stepper.initial is not None:
                stepper.place(np.full(len(problem.states), stepper.initial), start.x)
        latest = problem.point_in(start, 0)
        points: dict[int, Point] = {}
        fitted: dict[int, Floats] = {}  # the sizes that each period has taken
        for period in list(range(len(problem.states))) * MOST_PASSES:
            if period in fitted and (not self._shares[period] or np.array_equal(fitted[period], self._sizes)):
                continue
            tell(f"setting taps and shunts in period {period + 1} of {len(problem.states)}")
            if (found := self._fit(period, points.get(period, latest))) is None:
                return None
            points[period] = latest = found
            fitted[period] = self._sizes
        return joined(problem, start.x, list(points.values()))

    def _fit(self, period: int, seed: Point) -> Point | None:
        problem, share = self._problem.alone(period), self._shares[period]
        outputs = np.searchsorted(self._problem.variables_in(period), self._outputs[period])
        upper, linear = problem.upper.copy(), np.zeros(problem.size)
        if share:
            upper[outputs] = np.minimum(upper[outputs], share * self._sizes)
            linear[outputs] = -1.0
        problem = replace(problem, linear=linear)
        box = Box(np.minimum(problem.lower, upper), upper)
        seed = Point(np.clip(seed.x, box.lower, box.upper), seed.voltage)

        def falls_short(point: Point) -> bool:
            return bool(share and point.x[outputs].sum() < (1 - SHORTFALL) * share * self._sizes.sum())

        point = self._ipopt.solve(problem, seed, box)
        if point is None or falls_short(point):
            search = PositionSearch(problem, [problem], self._ipopt, point or seed, box, linear, {})
            point = search.best(start_is_feasible=point is not None) or point
        if point and falls_short(point):
            self._sizes = point.x[outputs] / share
        return point
