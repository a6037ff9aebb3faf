"""One local solve as the solvers take it, and their answer as a point."""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from heuristics.layout import Layout
from heuristics.seeding import starting_angles
from heuristics.solvers.contract import Arrays
from instances.arrays import Floats
from instances.formulated.box import Box
from instances.formulated.problem import Multipliers, Point, Problem


class Cost(NamedTuple):
    """Of x, in a unit that makes its largest coefficient about 1."""

    linear: Floats
    quadratic: Floats


class LocalProgram:
    def __init__(self, problem: Problem, layout: Layout, seed: Point, box: Box, linear: Floats) -> None:
        """The box must fix the controls."""
        self._problem = problem
        self._layout = layout
        self.grid = grid = problem.grid_at(box.lower)
        unit = max(np.abs(linear[~problem.binary]).max(initial=0.0), problem.quadratic.max(initial=0.0)) or 1.0
        self._unit = unit
        self.cost = Cost(linear / unit, problem.quadratic / unit)
        edges, limited = grid.edges, layout.angle_limited
        va, va_reach, _ = start = starting_angles(problem, grid, seed)
        angmin, angmax = edges.angmin[limited], edges.angmax[limited]
        turns = start.turns(va[edges.fr[limited]] - va[edges.to[limited]], angmin, angmax)
        idle = np.where(edges.angle_limited[limited], 0.0, np.inf)  # across an open switch
        angmin, angmax = angmin - idle, angmax + idle
        row_lower, row_upper = _limits_of_rows(problem, box)
        balance = np.concatenate([problem.fixed_injection.real, problem.fixed_injection.imag])
        fixed = box.width < 1e-10
        self._box = box = Box(np.where(fixed, box.middle, box.lower), np.where(fixed, box.middle, box.upper))
        self.arguments: Arrays = {
            "x0": np.concatenate([seed.x, np.abs(seed.voltage), va]),
            "lbx": np.concatenate([box.lower, grid.vmin, va - va_reach]),
            "ubx": np.concatenate([box.upper, grid.vmax, va + va_reach]),
            "lbg": np.concatenate([balance, np.full(len(layout.limits), -np.inf), angmin + turns, row_lower]),
            "ubg": np.concatenate([balance, layout.limits**2 / layout.limit_scale, angmax + turns, row_upper]),
        }

    def point(self, answer: Arrays | None) -> Point | None:
        if answer is None or not all((np.abs(answer[name]) < 1e100).all() for name in ("x", "lam_x", "lam_g")):
            return None
        size = self._problem.size
        x, (vm, va) = answer["x"][:size], answer["x"][size:].reshape(2, -1)
        multipliers = self._multipliers(answer["lam_x"] * self._unit, answer["lam_g"] * self._unit)
        return Point(np.clip(x, self._box.lower, self._box.upper), vm * np.exp(1j * va), multipliers)

    def first_multipliers(self, known: Multipliers) -> Arrays:
        """The arguments that start a solver from these."""
        layout = self._layout
        on_network = [known.rating.ravel()[layout.rated], known.current.ravel()[layout.current_rated]]
        on_rows = [known.balance.real, known.balance.imag, *on_network, known.angle[layout.angle_limited], known.rows]
        return {
            "lam_x0": np.concatenate([known.x, known.vm, 0 * known.vm]) / self._unit,
            "lam_g0": np.concatenate(on_rows) / self._unit,
        }

    def _multipliers(self, on_limits: Floats, on_rows: Floats) -> Multipliers:
        layout, grid, size = self._layout, self._problem.grid, self._problem.size
        sizes = [grid.size, grid.size, len(layout.rated), len(layout.current_rated), len(layout.angle_limited)]
        parts = (on_rows[first:end] for first, end in pairwise([0, *accumulate(sizes), None]))
        active, reactive, on_rated, on_currents, on_angles, rows = parts
        rating, current, angle = np.zeros(2 * len(grid.fr)), np.zeros(2 * len(grid.fr)), np.zeros(len(grid.edges))
        rating[layout.rated], current[layout.current_rated] = on_rated, on_currents
        angle[layout.angle_limited] = on_angles
        x, vm = on_limits[:size], on_limits[size : size + grid.size]
        return Multipliers(active + 1j * reactive, vm, rating.reshape(2, -1), current.reshape(2, -1), angle, x, rows)


def _limits_of_rows(problem: Problem, box: Box) -> tuple[Floats, Floats]:
    """Without those that the box implies, which would only make the multipliers ambiguous."""
    least, most = problem.row_activity(box.lower, box.upper)
    implied_low, implied_high = least >= problem.row_lower - 1e-10, most <= problem.row_upper + 1e-10
    equality = problem.row_lower == problem.row_upper
    row_lower = np.where(implied_low & (implied_high | ~equality), -np.inf, problem.row_lower)
    row_upper = np.where(implied_high & (implied_low | ~equality), np.inf, problem.row_upper)
    return row_lower, row_upper
