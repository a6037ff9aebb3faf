"""A primal-dual interior-point method for the exact problem, whose Newton steps factorise each state alone.

    minimise cost(v)   subject to   g(v) = s,   with limits on the variables v and on the slacks s

Each step is Mehrotra's (1992), with one of Gondzio's corrections (1996) if it is short. Where the problem is not convex
the Hessian is shifted, as in IPOPT. There is no line search and no restoration phase, so it gives up where it stalls.

The arrays below cover v and then s. A constraint has the multiplier y, and each finite limit the multiplier z.
"""

import time
from typing import NamedTuple

import numpy as np

from heuristics.limits import Iterate, Limits, largest
from heuristics.newton.equations import Equations, Flows, Slopes
from heuristics.newton.system import Algebra, NewtonSystem
from heuristics.program import Cost
from heuristics.solvers.contract import Arrays
from instances.arrays import Floats
from instances.deadline import Deadline

PUSH = 1e-2  # how far the start lies inside its limits, but no more than this share of their width
NEAR_MU = 1e-3  # the first barrier parameter, for a seed that is nearly feasible
FAR_MU = 1e-1
STATIONARY = 1e-6  # the largest slope of the Lagrangian at a local minimum
STEP_SHARE = 0.99  # of the way to a limit, at least
LONGEST_MOVE = 1.0  # of an angle in one step, in radians
SHORT_STEP = 0.2  # as a share of the full one
LONG_STEP = 0.7  # needs no correction
SHIFTED_MU = 0.8  # while the Hessian is shifted, μ falls at most to this share; the barrier is what makes it convex
MOST_STEPS = 150  # and then those for settling
SETTLING_STEPS = 40
SETTLING_SHIFT = 10  # times the last one that was needed
STALL = 10  # steps that together go less than `SHORT_STEP` of the way, while the point is far from feasible
FAR = 1e-3
HUGE_MU = 2.0  # where no point is feasible, the multipliers grow without end, and μ with them


class _Errors(NamedTuple):
    """Of an iterate."""

    flows: Flows
    slopes: Slopes
    gradient: Floats  # of the Lagrangian without its limits, by v and s
    misses: Floats  # g(v) − s
    distances: Floats  # from the limits


class _Direction(NamedTuple):
    step: Iterate
    approach: Floats  # the step in the distances
    primal: float  # how far the values can go along it before they meet a limit
    dual: float


def minimise(
    equations: Equations, cost: Cost, arguments: Arrays, tolerance: float, algebra: Algebra, deadline: Deadline
) -> Arrays | None:
    """Takes and returns arrays under the names of CasADi's solvers. The answer is wherever the steps ended."""
    if (limits := Limits.of(arguments)) is None:
        return None
    with np.errstate(all="ignore"):
        method = _Method(equations, cost, limits, tolerance, algebra)
        seed = arguments["x0"]
        mu = max(method.error_at(seed) / 10, NEAR_MU)
        # A small μ keeps the steps near a good seed, but can jam them against its limits.
        for first_mu in (mu, FAR_MU) if mu < FAR_MU / 2 else (FAR_MU,):
            answer, is_lost = method.follow(method.start(seed, first_mu), deadline)
            if not is_lost:
                break
        return answer


class _Method:
    def __init__(self, equations: Equations, cost: Cost, limits: Limits, tolerance: float, algebra: Algebra) -> None:
        self._equations = equations
        self._cost = cost
        self._limits = limits
        self._tolerance = tolerance
        self._size = size = equations.variables
        self._x = slice(len(cost.linear))
        self._on_branches = slice(size + equations.limits.start, size + equations.limits.stop)
        self._is_limited = (np.isfinite(limits.lower) | np.isfinite(limits.upper))[size:]
        self._is_inequality = self._is_limited & limits.is_free[size:]
        is_unknown = np.concatenate([limits.is_free[:size], self._is_limited])
        is_unknown[self._on_branches] = False
        self._system = NewtonSystem(equations, is_unknown, algebra)

    def error_at(self, seed: Floats) -> float:
        values = self._equations.at(seed).constraints
        return largest(values - np.clip(values, self._limits.lower[self._size :], self._limits.upper[self._size :]))

    def start(self, seed: Floats, mu: float) -> Iterate:
        limits, size = self._limits, self._size
        lower, upper = limits.pushed(PUSH)
        variables = np.clip(seed, lower[:size], upper[:size])
        slacks = np.clip(self._equations.at(variables).constraints, lower[size:], upper[size:])
        values = np.concatenate([variables, slacks])
        z = mu / limits.distances(values)
        return Iterate(values, -limits.pressure(z)[size:], z)

    def follow(self, iterate: Iterate, deadline: Deadline) -> tuple[Arrays, bool]:
        """Follows the central path, on which each limit's distance times its multiplier is μ, as μ falls.

        Where losses are rewarded, one state after another can slide on to a better optimum for hundreds of steps. So
        once steps or time run short, the method *settles*: it takes the point for stationary, and makes it feasible.
        Returns the last iterate, and whether the method gave up.
        """
        lengths: list[float] = []
        started = time.monotonic()
        settling_shift = 0.0
        while True:
            errors = self._errors(iterate)
            is_over = self._is_done(iterate, errors, bool(settling_shift)) or deadline.expired()
            if is_over or self._is_lost(iterate, errors, lengths):
                break
            seconds_to_settle = SETTLING_STEPS * (time.monotonic() - started) / max(len(lengths), 1)
            is_late = len(lengths) >= MOST_STEPS or deadline.remaining < seconds_to_settle
            if is_late and not settling_shift and largest(errors.misses) < 10 * FAR:
                settling_shift = SETTLING_SHIFT * self._system.shift
            if settling_shift:
                errors = errors._replace(gradient=self._limits.pressure(iterate.z))
            shift = settling_shift or self._next_shift(lengths[-1] if lengths else 1.0)
            curvatures = self._limits.summed(iterate.z / errors.distances)
            if not self._factorise(iterate, errors, curvatures, shift):
                break
            holds_mu = self._system.shift > 0 and not settling_shift
            iterate, length = self._moved(iterate, errors, self._corrected(iterate, errors, curvatures, holds_mu))
            lengths.append(length)
        answer = {"x": iterate.values[: self._size], "lam_x": -errors.gradient[: self._size], "lam_g": iterate.y}
        return answer, not is_over

    def _errors(self, iterate: Iterate) -> _Errors:
        values, y, _ = iterate
        flows = self._equations.at(values[: self._size])
        slopes = self._equations.slopes(flows)
        gradient = np.concatenate([self._equations.gradient(slopes, y), -y])
        gradient[self._x] += self._cost.linear + 2 * self._cost.quadratic * values[self._x]
        misses = (flows.constraints - values[self._size :]) * self._is_limited
        return _Errors(flows, slopes, gradient, misses, self._limits.distances(values))

    def _is_done(self, iterate: Iterate, errors: _Errors, is_settling: bool) -> bool:
        if not (largest(errors.misses) <= self._tolerance and _mean(errors.distances, iterate.z) <= self._tolerance):
            return False
        residuals = errors.gradient - self._limits.pressure(iterate.z)
        return is_settling or largest(residuals[self._limits.is_free]) <= STATIONARY

    def _is_lost(self, iterate: Iterate, errors: _Errors, lengths: list[float]) -> bool:
        mu = _mean(errors.distances, iterate.z)
        has_stalled = len(lengths) >= 2 * STALL and sum(lengths[-STALL:]) < SHORT_STEP and largest(errors.misses) > FAR
        return has_stalled or len(lengths) >= MOST_STEPS + SETTLING_STEPS or not mu < HUGE_MU

    def _next_shift(self, last_length: float) -> float:
        """A shift that only just makes the system convex leaves it nearly singular, and then the steps are short."""
        shift = self._system.shift
        return shift * (1.5 if last_length < SHORT_STEP and shift < 1 else 0.5)

    def _give(self, curvatures: Floats) -> Floats:
        """By constraint, how far its slack yields to its multiplier."""
        return np.where(self._is_inequality, 1 / curvatures[self._size :], 0.0)

    def _factorise(self, iterate: Iterate, errors: _Errors, curvatures: Floats, shift: float) -> bool:
        diagonal = np.concatenate([curvatures[: self._size], -self._give(curvatures)])
        diagonal[self._x] += 2 * self._cost.quadratic
        hessian = self._equations.hessian(errors.flows, errors.slopes, iterate.y, curvatures[self._on_branches])
        return self._system.factorise(diagonal, hessian, errors.slopes.of_equations, shift)

    def _corrected(self, iterate: Iterate, errors: _Errors, curvatures: Floats, holds_mu: bool) -> _Direction:
        """A first direction aims at μ = 0. How far it gets decides the next μ, and shows the terms of second order."""
        distances, z = errors.distances, iterate.z
        now = _mean(distances, z)
        step, approach, primal, dual = self._direction(iterate, errors, curvatures, np.zeros(len(z)))
        primal, dual = min(primal, 1.0), min(dual, 1.0)
        share = min(_mean(distances + primal * approach, z + dual * step.z) / now, 1.0) ** 2 if now else 0.0
        mu = max(now * max(share, SHIFTED_MU * holds_mu), self._tolerance / 10)
        products = mu - min(primal, dual) * approach * step.z
        first = step, approach, primal, dual = self._direction(iterate, errors, curvatures, products)
        if min(primal, dual) > LONG_STEP:
            return first
        # The products that a longer step would leave far from μ are aimed back towards it.
        reached = (distances + min(1.5 * primal + 0.2, 1.0) * approach) * (z + min(1.5 * dual + 0.2, 1.0) * step.z)
        products = products + np.maximum(np.clip(reached, mu / 10, 10 * mu) - reached, -10 * mu)
        second = self._direction(iterate, errors, curvatures, products)
        return max(first, second, key=lambda own: min(own.primal, 1.0) + min(own.dual, 1.0))

    def _direction(self, iterate: Iterate, errors: _Errors, curvatures: Floats, products: Floats) -> _Direction:
        """Newton's step towards these products of the limits' distances and multipliers."""
        equations, size, on_branches = self._equations, self._size, self._on_branches
        distances, misses, give = errors.distances, errors.misses, self._give(curvatures)
        gradient = errors.gradient - self._limits.pressure(products / distances)
        side = -np.concatenate([gradient[:size], misses + gradient[size:] * give])
        pull = curvatures[on_branches] * misses[equations.limits] + gradient[on_branches]
        side[:size] -= equations.limits_gradient(errors.slopes, pull)
        step = self._system.solve(side)
        dy = step[size:].copy()
        dy[equations.limits] = pull + curvatures[on_branches] * equations.change_of_limits(errors.slopes, step[:size])
        step[size:] = (dy - gradient[size:]) * give
        approach = self._limits.approach(step)
        dz = (products - iterate.z * approach) / distances - iterate.z
        primal, dual = (-1 / rates.min(initial=-1e-9) for rates in (approach / distances, dz / iterate.z))
        return _Direction(Iterate(step, dy, dz), approach, primal, dual)

    def _moved(self, iterate: Iterate, errors: _Errors, direction: _Direction) -> tuple[Iterate, float]:
        """The next iterate, and the share of the full step that its values took."""
        step, size = direction.step, self._size
        share = max(STEP_SHARE, 1 - max(_mean(errors.distances, iterate.z), 1e-6))
        primal = min(
            share * direction.primal, LONGEST_MOVE / max(largest(step.values[self._x.stop : size]), LONGEST_MOVE)
        )
        z = iterate.z + min(share * direction.dual, 1.0) * step.z
        y = np.where(self._is_inequality, -self._limits.pressure(z)[size:], iterate.y + primal * step.y)
        return Iterate(iterate.values + primal * step.values, y, z), primal


def _mean(distances: Floats, z: Floats) -> float:
    return float(distances @ z) / max(len(z), 1)
