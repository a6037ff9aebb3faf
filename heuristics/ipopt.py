"""Local solves by IPOPT's method, in whichever solver was chosen.

A solver's status is never trusted: a point counts only if it is feasible.
"""

import time
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from heuristics import barrier
from heuristics.derivatives import Derivatives
from heuristics.nlp import PolarModel
from heuristics.seeding import starting_angles
from heuristics.solvers.contract import Arrays, NlpSolver, Settings, SolverFactory
from heuristics.solvers.ipopt import IpoptSolver
from instances.arrays import Floats
from instances.deadline import Deadline
from instances.formulated.box import Box
from instances.formulated.problem import Multipliers, Point, Problem

POLISH = 1e-8
"""The violation allowed in a point that we find. A slack of the check's 1e-6 can be worth more than the gap."""

HUGE_FROM = 350_000  # of `Problem.local_size`; one solve then takes minutes and gigabytes
WATCHED_FROM = 100  # buses; smaller solves end within moments, and watching the clock would slow them
SET_UP_SECONDS = 1.3e-4  # for each branch of the grid, to build a solver and reach its first iteration

SETTINGS: dict[str, str | float] = {
    "print_level": 0,
    "sb": "yes",
    "acceptable_iter": 3,
    "bound_relax_factor": 1e-11,
    "max_iter": 200,
    # Start close to the seed: the defaults would push it back to the middle of the limits.
    "mu_init": 1e-3,
    "bound_push": 1e-3,
    "bound_frac": 1e-3,
    # Each of these saves a linear solve that seldom matters.
    "mu_superlinear_decrease_power": 1.9,
    "barrier_tol_factor": 100,
    "constr_mult_init_max": 0,
    "min_refinement_steps": 0,
    "expect_infeasible_problem": "yes",
}
# For a problem of one state whose seed has multipliers. Starting from those saves up to a third of the steps.
WARM_SETTINGS: Settings = {"warm_start_init_point": "yes", "warm_start_mult_bound_push": 1e-2, "mu_init": 1e-5}


class Ipopt:
    def __init__(
        self, deadline: Deadline, enabled: bool = True, short_cut: bool = False, *, solver: SolverFactory = IpoptSolver
    ) -> None:
        """With `short_cut`, a small state whose seed has multipliers goes to IPOPT only if `barrier` gives up."""
        self.deadline, self.enabled, self.solves, self.seconds = deadline, enabled, 0, 0.0
        self._short_cut = short_cut
        self._solver = solver
        self._solvers: dict[tuple[object, ...], _Solvers] = {}

    def solve(
        self, problem: Problem, seed: Point, box: Box | None = None, linear: Floats | None = None
    ) -> Point | None:
        """A feasible point near the seed, with binaries relaxed within the box on x, or None.

        The binaries of controls cannot be relaxed, and are held at the seed's values, rounded.
        """
        point = self.attempt(problem, seed, box, linear)
        with np.errstate(all="ignore"):
            return point if point and problem.violation(point) <= polish_tolerance(problem) else None

    def attempt(
        self, problem: Problem, seed: Point, box: Box | None = None, linear: Floats | None = None
    ) -> Point | None:
        """Wherever IPOPT stopped, feasible or not."""
        if self.deadline.expired() or not self.enabled or not self._can_set_up(problem):
            return None
        started = time.perf_counter()
        box = box or Box(problem.lower, problem.upper)
        if controls := problem.controls:
            if (x := controls.rounded(seed.x, box.lower, box.upper)) is None:
                return None
            box = box.fixed(controls.variables, x)
        point = self._run(problem, seed, box, problem.linear if linear is None else linear)
        self.solves, self.seconds = self.solves + 1, self.seconds + time.perf_counter() - started
        return point

    def _can_set_up(self, problem: Problem) -> bool:
        return self._affords_a_solver(problem) or PolarModel.structure(problem) in self._solvers

    def _affords_a_solver(self, problem: Problem) -> bool:
        """Nothing can stop CasADi while it builds a solver, so it must not begin one that would end too late."""
        return self.deadline.affords(SET_UP_SECONDS * len(problem.grid.fr))

    def _run(self, problem: Problem, seed: Point, box: Box, linear: Floats) -> Point | None:
        key = PolarModel.structure(problem)
        solvers = self._solvers[key] = self._solvers.get(key) or _Solvers(problem, self.deadline, self._solver)
        model = solvers.model
        grid = problem.grid_at(box.lower)
        edges, limited = grid.edges, model.angle_limited
        unit = max(np.abs(linear[~problem.binary]).max(initial=0.0), problem.quadratic.max(initial=0.0)) or 1.0
        va, va_reach, _ = start = starting_angles(problem, grid, seed)
        angmin, angmax = edges.angmin[limited], edges.angmax[limited]
        turns = start.turns(va[edges.fr[limited]] - va[edges.to[limited]], angmin, angmax)
        idle = np.where(edges.angle_limited[limited], 0.0, np.inf)  # across an open switch
        angmin, angmax = angmin - idle, angmax + idle
        # A row that the box implies would only make the multipliers ambiguous.
        least, most = problem.row_activity(box.lower, box.upper)
        implied_low, implied_high = least >= problem.row_lower - 1e-10, most <= problem.row_upper + 1e-10
        equality = problem.row_lower == problem.row_upper
        row_lower = np.where(implied_low & (implied_high | ~equality), -np.inf, problem.row_lower)
        row_upper = np.where(implied_high & (implied_low | ~equality), np.inf, problem.row_upper)
        balance = np.concatenate([problem.fixed_injection.real, problem.fixed_injection.imag])
        fixed = box.width < 1e-10
        lower, upper = np.where(fixed, box.middle, box.lower), np.where(fixed, box.middle, box.upper)
        can_be_warm = len(problem.states) == 1 and not problem.controls and self._affords_a_solver(problem)
        known = seed.multipliers if can_be_warm else None
        arguments = {
            "x0": np.concatenate([seed.x, np.abs(seed.voltage), va]),
            "p": model.parameters(problem, linear / unit, problem.quadratic / unit, grid),
            "lbx": np.concatenate([lower, grid.vmin, va - va_reach]),
            "ubx": np.concatenate([upper, grid.vmax, va + va_reach]),
            "lbg": np.concatenate([balance, np.full(len(model.limits), -np.inf), angmin + turns, row_lower]),
            "ubg": np.concatenate([balance, model.limits**2 / model.limit_scale, angmax + turns, row_upper]),
            **(_first_multipliers(known, model, unit) if known else {}),
        }
        answer = solvers.by_short_cut(arguments) if known and self._short_cut else None
        answer = answer or solvers.solve(arguments, is_warm=bool(known))
        if answer is None:
            return None
        values, on_limits, on_rows = answer["x"], answer["lam_x"], answer["lam_g"]
        if not all((np.abs(own) < 1e100).all() for own in (values, on_limits, on_rows)):
            return None
        x, (vm, va) = values[: problem.size], values[problem.size :].reshape(2, -1)
        multipliers = _multipliers(problem, model, on_limits * unit, on_rows * unit)
        return Point(np.clip(x, lower, upper), vm * np.exp(1j * va), multipliers)


class _Solvers:
    """For problems of one structure. Each is built on first use."""

    def __init__(self, problem: Problem, deadline: Deadline, solver: SolverFactory) -> None:
        self.model = PolarModel(problem)
        self._attainable = _attainable(problem)
        self._watched = deadline if problem.grid.size >= WATCHED_FROM else None
        self._build = solver

    def solve(self, arguments: Arrays, is_warm: bool) -> Arrays | None:
        """From a point alone, or if `is_warm` from a point with its multipliers."""
        return self._solver.solve(arguments, {**SETTINGS, **self._attainable, **(WARM_SETTINGS if is_warm else {})})

    def by_short_cut(self, arguments: Arrays) -> Arrays | None:
        if len(arguments["lbx"]) + len(arguments["lbg"]) > barrier.MOST_UNKNOWNS:
            return None
        return barrier.minimise(self._derivatives, arguments, self._attainable["constr_viol_tol"])

    @cached_property
    def _derivatives(self) -> Derivatives:
        return Derivatives(self.model.nlp)

    @cached_property
    def _solver(self) -> NlpSolver:
        return self._build(self.model.nlp, self._watched, self.model.jacobian)


def polish_tolerance(problem: Problem) -> float:
    """POLISH, except that doubles cannot balance a bus with a near-zero impedance that closely.

    It is less where the user's base is so small that the check asks for more.
    """
    wanted = min(POLISH, 0.1 * problem.tolerance)
    return min(max(wanted, 1e-15 / np.abs(problem.grid.z).min(initial=1.0)), 0.9 * problem.tolerance)


def _attainable(problem: Problem) -> dict[str, float]:
    polish = polish_tolerance(problem)
    violation = polish / 10 if polish == POLISH else polish / 2
    optimality = max(violation, POLISH / 10)
    return {
        "constr_viol_tol": violation,
        "acceptable_constr_viol_tol": violation,
        "tol": optimality,
        "acceptable_tol": 100 * optimality,
        "bound_relax_factor": min(1e-11, violation / 100),
    }


def _multipliers(problem: Problem, model: PolarModel, on_limits: Floats, on_rows: Floats) -> Multipliers:
    grid = problem.grid
    sizes = [grid.size, grid.size, len(model.rated), len(model.current_rated), len(model.angle_limited)]
    parts = (on_rows[first:end] for first, end in pairwise([0, *accumulate(sizes), None]))
    active, reactive, on_rated, on_currents, on_angles, rows = parts
    rating, current, angle = np.zeros(2 * len(grid.fr)), np.zeros(2 * len(grid.fr)), np.zeros(len(grid.edges))
    rating[model.rated], current[model.current_rated], angle[model.angle_limited] = on_rated, on_currents, on_angles
    x, vm = on_limits[: problem.size], on_limits[problem.size : problem.size + grid.size]
    return Multipliers(active + 1j * reactive, vm, rating.reshape(2, -1), current.reshape(2, -1), angle, x, rows)


def _first_multipliers(known: Multipliers, model: PolarModel, unit: float) -> dict[str, Floats]:
    """The inverse of `_multipliers`, for a cost that is divided by `unit`."""
    on_network = [known.rating.ravel()[model.rated], known.current.ravel()[model.current_rated]]
    on_rows = [known.balance.real, known.balance.imag, *on_network, known.angle[model.angle_limited], known.rows]
    return {
        "lam_x0": np.concatenate([known.x, known.vm, 0 * known.vm]) / unit,
        "lam_g0": np.concatenate(on_rows) / unit,
    }
