"""Local solves by interior-point methods: ours where they are quicker, and else IPOPT's in the chosen solver.

A solver's status is never trusted: a point counts only if it is feasible.
"""

import time
from functools import cached_property

import numpy as np

from heuristics import barrier
from heuristics.derivatives import Derivatives
from heuristics.layout import Layout
from heuristics.newton import method as newton
from heuristics.newton.equations import Equations
from heuristics.newton.system import Algebra
from heuristics.nlp import PolarModel
from heuristics.program import LocalProgram
from heuristics.solvers.contract import Arrays, NlpSolver, Settings, SolverFactory
from heuristics.solvers.ipopt import IpoptSolver
from instances.arrays import Floats
from instances.deadline import Deadline
from instances.formulated.box import Box
from instances.formulated.problem import Point, Problem

POLISH = 1e-8
"""The violation allowed in a point that we find. A slack of the check's 1e-6 can be worth more than the gap."""

# Sizes are those of `Problem.local_size`.
NEWTON_FROM = 1_500  # on smaller problems, the Python in a step of `heuristics.newton` takes longer than IPOPT's step
RETRIED_UP_TO = 5_000  # if those steps fail on more states than that, IPOPT would take long and seldom do better
LARGEST_FOR_IPOPT = 350_000  # it then takes minutes and gigabytes
LARGEST_FOR_NEWTON = 1_500_000  # about 3 GB
WATCHED_FROM = 100  # buses; smaller solves end within moments, and watching the clock would slow them
SET_UP_SECONDS = 1.3e-4  # for each branch of the grid, to build a solver and reach its first iteration
NEWTON_SET_UP_SECONDS = 1e-5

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
        self,
        deadline: Deadline,
        enabled: bool = True,
        short_cut: bool = False,
        *,
        solver: SolverFactory = IpoptSolver,
        algebra: Algebra | None = None,
    ) -> None:
        """With `short_cut`, a small state whose seed has multipliers goes to IPOPT only if `barrier` gives up.

        With an `algebra`, large problems go to `heuristics.newton`.
        """
        self.deadline, self.enabled, self.solves, self.seconds = deadline, enabled, 0, 0.0
        self._newton_from, self._retried_up_to = NEWTON_FROM, RETRIED_UP_TO
        self._short_cut = short_cut
        self._solver = solver
        self._algebra = algebra
        self._solvers: dict[tuple[object, ...], _Solvers] = {}

    def solve(
        self, problem: Problem, seed: Point, box: Box | None = None, linear: Floats | None = None
    ) -> Point | None:
        """A feasible point near the seed, with binaries relaxed within the box on x, or None.

        The binaries of controls cannot be relaxed, and are held at the seed's values, rounded.
        """
        point = self.attempt(problem, seed, box, linear)
        return point if _is_feasible(problem, point) else None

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

    def forget(self) -> None:
        """Frees the solvers that were kept for further problems of the same structure."""
        self._solvers.clear()

    def expect_failures(self) -> None:
        """For problems of which many have no point. Newton's steps give up on those far sooner than IPOPT does."""
        self._newton_from, self._retried_up_to = NEWTON_FROM // 3, 0

    def has_room_for(self, problem: Problem) -> bool:
        return problem.local_size <= (LARGEST_FOR_NEWTON if self._algebra else LARGEST_FOR_IPOPT)

    def gives_up_early(self, problem: Problem) -> bool:
        """Whether a solve that jams just ends. IPOPT would go on to look for any feasible point."""
        return (
            self._takes_newton_steps(problem) and len(problem.states) > 1 and problem.local_size > self._retried_up_to
        )

    def _takes_newton_steps(self, problem: Problem) -> bool:
        return self._algebra is not None and problem.local_size >= self._newton_from

    def _can_set_up(self, problem: Problem) -> bool:
        if self._takes_newton_steps(problem):
            return self.deadline.affords(NEWTON_SET_UP_SECONDS * len(problem.grid.fr))
        return self._affords_a_solver(problem) or PolarModel.structure(problem) in self._solvers

    def _affords_a_solver(self, problem: Problem) -> bool:
        """Nothing can stop CasADi while it builds a solver, so it must not begin one that would end too late."""
        return self.deadline.affords(SET_UP_SECONDS * len(problem.grid.fr))

    def _run(self, problem: Problem, seed: Point, box: Box, linear: Floats) -> Point | None:
        if not (self._algebra and self._takes_newton_steps(problem)):
            return self._by_ipopt(problem, seed, box, linear)
        layout = Layout(problem)
        program = LocalProgram(problem, layout, seed, box, linear)
        equations, tolerance = Equations(problem, program.grid, layout), _attainable(problem)["constr_viol_tol"]
        answer = newton.minimise(equations, program.cost, program.arguments, tolerance, self._algebra, self.deadline)
        point = program.point(answer)
        if _is_feasible(problem, point) or self.gives_up_early(problem) or self.deadline.expired():
            return point
        return self._by_ipopt(problem, seed, box, linear) if self._affords_a_solver(problem) else point

    def _by_ipopt(self, problem: Problem, seed: Point, box: Box, linear: Floats) -> Point | None:
        key = PolarModel.structure(problem)
        solvers = self._solvers[key] = self._solvers.get(key) or _Solvers(problem, self.deadline, self._solver)
        program = LocalProgram(problem, solvers.model, seed, box, linear)
        can_be_warm = len(problem.states) == 1 and not problem.controls and self._affords_a_solver(problem)
        known = seed.multipliers if can_be_warm else None
        arguments = program.arguments | {"p": solvers.model.parameters(problem, *program.cost, program.grid)}
        arguments |= program.first_multipliers(known) if known else {}
        answer = solvers.by_short_cut(arguments) if known and self._short_cut else None
        return program.point(answer or solvers.solve(arguments, is_warm=bool(known)))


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


def _is_feasible(problem: Problem, point: Point | None) -> bool:
    with np.errstate(all="ignore"):
        return point is not None and problem.violation(point) <= polish_tolerance(problem)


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
