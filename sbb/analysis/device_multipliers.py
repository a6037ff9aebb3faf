"""Multipliers for the devices' limits and rows, from a point's bus prices alone. No local solve is needed.

The search solves within limits that propagation has narrowed, or with whole schedules held, so its multipliers sit on
limits that the user never stated. Those of the network are right all the same.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from instances.arrays import Floats
from instances.formulated.blocks import independent_blocks
from instances.formulated.box import Box
from instances.formulated.problem import Point, Problem
from sbb.analysis.stationarity import gradient_in_x, is_stationary


def with_stated_limits(problem: Problem, point: Point, box: Box) -> Point | None:
    """At a local optimum each device does its best at the bus prices. That is a linear program, with these duals."""
    return _completed(problem, point, box, np.zeros(problem.size, dtype=bool))


def with_schedules_held(problem: Problem, point: Point, box: Box) -> Point | None:
    """For the problem in which every device that links periods keeps its powers. Such devices get no multipliers.

    A point that was found period by period, or window by window, is a local optimum of that problem only.
    """
    return _completed(problem, point, box, problem.scheduled) if problem.scheduled.any() else None


def _completed(problem: Problem, point: Point, box: Box, held: np.ndarray) -> Point | None:
    if point.multipliers is None:
        return None
    on = replace(point.multipliers, x=np.zeros(problem.size), rows=np.zeros(len(problem.row_lower)))
    costs = gradient_in_x(problem, point, on)
    in_rows = np.isin(np.arange(problem.size), problem.rows.indices)
    for variables, rows in independent_blocks(problem, in_rows & ~held):
        limits = Box(problem.row_lower[rows], problem.row_upper[rows])
        duals = _row_duals(costs[variables], box.part(variables), problem.rows[rows][:, variables], limits)
        if duals is None:
            return None
        on.rows[rows] = duals
    on = replace(on, x=-gradient_in_x(problem, point, on))
    box = box.narrowed(np.flatnonzero(held), point.x[held], point.x[held])
    if not is_stationary(problem, replace(point, multipliers=on), box):
        return None
    return replace(point, multipliers=replace(on, x=np.where(held, 0.0, on.x)))


def _row_duals(costs: Floats, box: Box, matrix: sparse.csr_array, limits: Box) -> Floats | None:
    """Signed as in `Multipliers`. Each row's value is a variable of its own, which carries the row's limits."""
    count = matrix.shape[0]
    answer = linprog(
        np.append(costs, np.zeros(count)),
        A_eq=sparse.hstack([matrix, -sparse.eye_array(count)]),
        b_eq=np.zeros(count),
        bounds=np.column_stack([np.append(box.lower, limits.lower), np.append(box.upper, limits.upper)]),
    )
    return -answer.eqlin.marginals if answer.success else None
