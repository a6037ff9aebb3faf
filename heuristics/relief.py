"""The elastic problem: chosen constraints may be exceeded, and the weighted excess replaces the cost."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from heuristics.ipopt import SETTINGS, polish_tolerance
from heuristics.nlp import PolarModel
from heuristics.seeding import StartingAngles, flat_start, starting_angles
from heuristics.solvers.contract import Settings, SolverFactory
from instances.arrays import Floats, Indices
from instances.deadline import Deadline
from instances.formulated.box import Box
from instances.formulated.problem import Point, Problem

Block = Literal["p", "q", "rating", "current", "row", "angle", "x", "vm"]
Term = tuple[Block, int, float]
"""A constraint, and how far one unit of slack moves both of its limits.

`p` and `q` are a bus's net withdrawal, so a positive move supplies power. `rating` and `current` count the from ends of
the grid's branches and then their to ends. `angle` is by branch.
"""

PERIOD_SHARE = 0.05  # of a group's weight, on each of its slacks: keeps those at zero that can be
_SETTINGS: dict[str, str | float] = SETTINGS | {"max_iter": 300, "mu_init": 0.1, "acceptable_iter": 10}
_SETTINGS |= {"expect_infeasible_problem": "no"}
# The amounts are rounded, so they need few digits; but idle slacks must end close to zero.
_SETTINGS |= {"tol": 1e-6, "acceptable_tol": 1e-4, "compl_inf_tol": 1e-9, "acceptable_compl_inf_tol": 1e-8}


@dataclass(frozen=True)
class SlackGroup:
    """Slacks between 0 and `reach`, charged by their largest: a rating, say, is raised once for all periods."""

    slacks: list[list[Term]]
    reach: float
    weight: float


@dataclass(frozen=True)
class Stretched:
    point: Point
    slacks: list[Floats]  # by group


class ElasticModel:
    def __init__(
        self, problem: Problem, polar: PolarModel, groups: list[SlackGroup], deadline: Deadline, solver: SolverFactory
    ) -> None:
        import casadi

        self.problem, self.polar, self.groups, self.deadline = problem, polar, groups, deadline
        grid, terms = problem.grid, [terms for group in groups for terms in group.slacks]
        self._counts = [len(group.slacks) for group in groups]
        moved = defaultdict(set)
        for block, index, _ in (term for slack in terms for term in slack):
            moved[block].add(index)
        self._x, self._vm = (np.array(sorted(moved[name]), dtype=np.intp) for name in ("x", "vm"))
        self._angles = np.flatnonzero((grid.angmin > -np.pi) | (grid.angmax < np.pi))

        position, size = self._positions()
        entries = [(position[block][index], k, by) for k, slack in enumerate(terms) for block, index, by in slack]
        rows, columns, values = zip(*entries, strict=True)
        moves = sparse.csc_matrix((values, (rows, columns)), shape=(size, len(terms)))
        # The polar model states m ≤ r as m² / 2r ≤ r / 2, so m ≤ r + s takes s² / 2r as well.
        curvature = np.zeros(size)
        curvature[2 * grid.size : 2 * grid.size + len(polar.limits)] = 1 / polar.limit_scale
        bends = sparse.csc_matrix(sparse.diags(curvature) @ moves.power(2))

        states, slack, peak = polar.nlp["x"], casadi.MX.sym("slack", len(terms)), casadi.MX.sym("peak", len(groups))
        stated = casadi.vertcat(polar.nlp["g"], casadi.DM(self._selection()) @ states)
        weights, group_of = (
            np.array([group.weight for group in groups]),
            np.repeat(np.arange(len(groups)), self._counts),
        )
        x_cost = casadi.MX.sym("x_cost", problem.size)
        nlp = {
            "x": casadi.vertcat(states, slack, peak),
            "p": casadi.vertcat(polar.nlp["p"], x_cost),
            "f": casadi.dot(peak, weights)
            + casadi.dot(slack, PERIOD_SHARE * weights[group_of])
            + casadi.dot(states[: problem.size, 0], x_cost),
            "g": casadi.vertcat(
                stated - casadi.DM(moves) @ slack - casadi.DM(bends) @ slack**2,
                casadi.vec(peak[group_of.tolist()]) - slack,
            ),
        }
        tolerances = dict.fromkeys(("constr_viol_tol", "acceptable_constr_viol_tol"), polish_tolerance(problem))
        self._settings: Settings = {**_SETTINGS, **tolerances}
        self._solver = solver(nlp, deadline, None)

    def _positions(self) -> tuple[dict[str, dict[int, int]], int]:
        """Where each constraint stands: those of the polar model, then the limits that this one restates."""
        polar, buses = self.polar, np.arange(self.problem.grid.size)
        blocks: dict[str, Indices] = {"p": buses, "q": buses, "rating": polar.rated, "current": polar.current_rated}
        blocks |= {"edge angle": polar.angle_limited, "row": np.arange(self.problem.rows.shape[0])}
        blocks |= {"angle": self._angles, "x": self._x, "vm": self._vm}
        position, size = {}, 0
        for name, members in blocks.items():
            position[name] = {int(index): size + k for k, index in enumerate(members)}
            size += len(members)
        return position, size

    def _selection(self) -> sparse.csc_matrix:
        """From (x, vm, va) to the restated quantities."""
        size, grid = self.problem.size, self.problem.grid
        pick, va = sparse.identity(size + 2 * grid.size, format="csr"), size + grid.size
        across = pick[va + grid.fr[self._angles]] - pick[va + grid.to[self._angles]]
        return sparse.csc_matrix(sparse.vstack([across, pick[self._x], pick[size + self._vm]]))

    def solve(self, box: Box, x_cost: Floats, seed: Point | None = None, slacks: Box | None = None) -> Stretched | None:
        """A local minimum within the box on x, or None. `slacks` narrows the slacks, listed group by group."""
        if self.deadline.expired():
            return None
        problem, grid = self.problem, self.problem.grid_at(box.lower)
        seed, count = seed or flat_start(problem), sum(self._counts)
        va, va_reach, _ = start = starting_angles(problem, grid, seed)
        lower, upper = np.append(box.lower, grid.vmin), np.append(box.upper, grid.vmax)
        restated = np.append(self._x, problem.size + self._vm)
        least, most = self._constraint_limits(box, start)
        least, most = np.append(least, lower[restated]), np.append(most, upper[restated])
        lower[self._x], lower[problem.size + self._vm], upper[restated] = -np.inf, 0.0, np.inf
        reach = Box(np.zeros(count), np.repeat([group.reach for group in self.groups], self._counts))
        reach = reach.intersection(slacks or reach)
        peaks = np.zeros(len(self.groups))
        arguments = {
            "x0": np.concatenate([seed.x, np.abs(seed.voltage), va, reach.lower, peaks]),
            "p": np.append(self.polar.parameters(problem, problem.linear, problem.quadratic, grid), x_cost),
            "lbx": np.concatenate([lower, va - va_reach, reach.lower, peaks - np.inf]),
            "ubx": np.concatenate([upper, va + va_reach, reach.upper, peaks + np.inf]),
            "lbg": np.append(least, np.zeros(count)),
            "ubg": np.append(most, np.full(count, np.inf)),
        }
        answer = self._solver.solve(arguments, self._settings)
        if answer is None or not self._solver.converged():
            return None
        x, vm, va, slack, _ = np.split(answer["x"], np.cumsum([problem.size, grid.size, grid.size, count]))
        return Stretched(Point(x, vm * np.exp(1j * va)), np.split(slack, np.cumsum(self._counts)[:-1]))

    def _constraint_limits(self, box: Box, start: StartingAngles) -> tuple[Floats, Floats]:
        problem, grid, polar = self.problem, self.problem.grid_at(box.lower), self.polar
        balance = np.append(problem.fixed_injection.real, problem.fixed_injection.imag)
        # An equation among fixed variables would make the Jacobian singular.
        least, most = problem.row_activity(box.lower, box.upper)
        settled = (least >= problem.row_lower - 1e-10) & (most <= problem.row_upper + 1e-10)
        settled &= abs(problem.rows[:, self._x]).sum(axis=1) == 0
        angmin, angmax = grid.angmin[self._angles], grid.angmax[self._angles]
        turns = start.turns(start.va[grid.fr[self._angles]] - start.va[grid.to[self._angles]], angmin, angmax)
        idle = np.where(grid.closed[self._angles], 0.0, np.inf)
        angmin, angmax = angmin - idle, angmax + idle
        free = np.full(len(polar.angle_limited), np.inf)
        lower = [balance, np.full(len(polar.limits), -np.inf), -free, np.where(settled, -np.inf, problem.row_lower)]
        upper = [balance, polar.limits**2 / polar.limit_scale, free, np.where(settled, np.inf, problem.row_upper)]
        return np.concatenate([*lower, angmin + turns]), np.concatenate([*upper, angmax + turns])
