"""A power flow that keeps the limits, for a problem without a cost and a seed that is nearly right.

Each step is the shortest one that meets the balances to first order, which is Newton's if just as many variables are
free. Generators' voltages and powers thus share the change. Once the balances hold, each variable or flow that passes a
limit is held there from then on, as a usual power flow holds a generator's Q. Since none is ever let go, a failure
proves nothing.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from heuristics.layout import Layout
from heuristics.newton.equations import Equations, Slopes
from heuristics.program import LocalProgram
from instances.arrays import Floats, Indices
from instances.formulated.box import Box
from instances.formulated.problem import Point, Problem

MOST_STEPS = 20
VOLTAGE_SCALE = 0.05  # per unit; a move of this size counts as much as one per unit of power, or one radian
BALANCED = 1e-2  # per unit; from this mismatch on, the flows show which limits are passed
DIVERGED = 1e3
REGULARISATION = 1e-14  # lets a step exist where the held constraints depend on each other


class Flow(NamedTuple):
    point: Point  # feasible, or else the first that nearly balanced, or else the seed
    excess: float  # 0 if it is feasible; else how far that point passes its limits, in per unit, or infinite


def limited_power_flow(problem: Problem, seed: Point, tolerance: float) -> Flow:
    layout = Layout(problem)
    arguments = LocalProgram(problem, layout, seed, Box(problem.lower, problem.upper), problem.linear).arguments
    equations, buses = Equations(problem, problem.grid, layout), problem.grid.size
    lower, upper, least, most = (arguments[name] for name in ("lbx", "ubx", "lbg", "ubg"))
    variables = np.clip(arguments["x0"], lower, upper)
    scale = np.repeat([1.0, VOLTAGE_SCALE, 1.0], [problem.size, buses, buses]) * (lower < upper)
    target = np.where(least == most, least, np.nan)  # of the constraints that are held

    def point() -> Point:
        vm, va = variables[problem.size :].reshape(2, -1)
        return Point(variables[: problem.size].copy(), vm * np.exp(1j * va))

    first = Flow(seed, math.inf)
    with np.errstate(all="ignore"):
        for _ in range(MOST_STEPS):
            flows = equations.at(variables)
            mismatch = np.nanmax(np.abs(flows.constraints - target))
            if not mismatch < DIVERGED or not np.isfinite(variables).all():
                break
            if mismatch < BALANCED:
                excess = problem.violation(point())
                if excess <= tolerance:
                    return Flow(point(), 0.0)
                first = first if first.excess < math.inf else Flow(point(), excess)
                scale[(variables < lower) | (variables > upper)] = 0.0
                variables = np.clip(variables, lower, upper)
                nearest = np.clip(flows.constraints, least, most)
                target = np.where(np.isnan(target) & (nearest != flows.constraints), nearest, target)
                flows = equations.at(variables)
            held = np.flatnonzero(~np.isnan(target))
            jacobian = _jacobian(equations, equations.slopes(flows), held, len(target))
            if (step := _shortest_step(jacobian, scale, (target - flows.constraints)[held])) is None:
                break
            variables = variables + step
    return first


def _jacobian(equations: Equations, slopes: Slopes, rows: Indices, count: int) -> sparse.coo_array:
    """Of some of the `count` constraints."""
    places, values = equations.limit_entries(slopes)
    row, column = np.hstack([equations.jacobian_places, places])
    position = np.full(count, -1)
    position[rows] = np.arange(len(rows))
    kept = position[row] >= 0
    entries = np.append(slopes.of_equations, values)[kept], (position[row[kept]], column[kept])
    return sparse.coo_array(entries, shape=(len(rows), equations.variables))


def _shortest_step(jacobian: sparse.coo_array, scale: Floats, change: Floats) -> Floats | None:
    """The least ‖step / scale‖ with jacobian·step = change. A scale of 0 holds a variable."""
    rows, columns = jacobian.shape
    values, row, own = jacobian.data * scale[jacobian.col], columns + jacobian.row, np.arange(columns + rows)
    diagonal = np.repeat([1.0, -REGULARISATION], [columns, rows])
    places = np.concatenate([own, row, jacobian.col]), np.concatenate([own, jacobian.col, row])
    try:
        factors = splu(sparse.csc_array((np.concatenate([diagonal, values, values]), places)))
    except RuntimeError:  # it is singular
        return None
    return np.asarray(scale * factors.solve(np.append(np.zeros(columns), change))[:columns])
