"""A short cut past IPOPT for small problems: its barrier method with dense matrices, and without its safeguards.

    minimise f(x)   subject to   g(x) = s,   with limits on x and on the slacks s

On a few dozen variables IPOPT spends most of its time on bookkeeping, and this is three times as fast. It follows
Wächter and Biegler (2006), but has no line search and no restoration phase. From a seed with multipliers it seldom
needs them, and where it would, it gives up.

The arrays below cover x and then s. A constraint has the multiplier y, and each finite limit the multiplier z.
"""

import numpy as np
from scipy.linalg.lapack import dsysv

from heuristics.derivatives import Derivatives, Evaluation
from heuristics.limits import Iterate, Limits, largest
from instances.arrays import Floats

MOST_UNKNOWNS = 120  # variables and constraints together; at about 150, IPOPT's sparse matrices are as fast
MOST_STEPS = 40
FIRST_MU = 1e-4  # the barrier parameter
NEAR_CENTRE = 100  # μ falls once the error is less than this many times μ
PUSH = 1e-3  # how far the start lies inside its limits, but no more than this share of their width
LEAST_MULTIPLIER = 1e-2  # of a limit, at the start
STEP_SHARE = 0.99  # of the way to a limit, at least
FIRST_SHIFT = 1e-4  # added to the Hessian's diagonal if it is not convex along the constraints
MOST_SHIFT = 1e6
EQUALITY_SHIFT = 1e-12  # lets equalities depend on each other


def minimise(derivatives: Derivatives, arguments: dict[str, Floats], tolerance: float) -> dict[str, Floats] | None:
    """Takes and returns arrays under the names of CasADi's solvers. None unless the steps end at a local minimum."""
    if (limits := Limits.of(arguments)) is None:
        return None
    with np.errstate(all="ignore"):
        method = _Barrier(derivatives, arguments["p"], limits, len(arguments["x0"]))
        start = method.start(arguments["x0"], np.concatenate([arguments["lam_x0"], arguments["lam_g0"]]))
        return method.follow(start, tolerance) if start else None


class _Barrier:
    def __init__(self, derivatives: Derivatives, parameters: Floats, limits: Limits, size: int) -> None:
        """`size` is that of x."""
        self._derivatives = derivatives
        self._parameters = parameters
        self._size = size
        self._limits = limits
        self._is_free = limits.is_free
        lower, upper = limits.lower, limits.upper
        # The Newton system leaves out the fixed variables, and the constraints that have no limit.
        self._variables = np.flatnonzero(self._is_free[:size])
        self._rows = np.flatnonzero(np.isfinite(lower[size:]) | np.isfinite(upper[size:]))
        self._slacks = size + self._rows
        unknowns = np.concatenate([self._variables, self._slacks])
        position = np.full(len(lower), len(unknowns))  # what is left out goes to a spare row and column
        position[unknowns] = np.arange(len(unknowns))
        self._cells = np.ravel_multi_index(tuple(position[derivatives.places]), (len(unknowns) + 1,) * 2)
        self._is_inequality = self._is_free[self._slacks]
        self._last_shift = 0.0  # the latest that was needed
        self._is_convex = False  # there has been a step, and the latest needed no shift

    def start(self, x: Floats, multipliers: Floats) -> Iterate | None:
        size = self._size
        lower, upper = self._limits.pushed(PUSH)
        x = np.clip(x, lower[:size], upper[:size])
        y = np.zeros(len(lower) - size)
        y[self._rows] = multipliers[self._slacks]
        if (here := self._derivatives.at(x, self._parameters, y)) is None:
            return None
        values = np.concatenate([x, np.clip(here.constraints, lower[size:], upper[size:])])
        return Iterate(values, y, np.maximum(-self._limits.approach(multipliers), LEAST_MULTIPLIER))

    def follow(self, iterate: Iterate, tolerance: float) -> dict[str, Floats] | None:
        """Follows the central path, on which each limit's distance times its multiplier is μ, as μ falls."""
        size, mu, least_mu = self._size, FIRST_MU, tolerance / 10
        for _ in range(MOST_STEPS):
            values, y, z = iterate
            if (here := self._derivatives.at(values[:size], self._parameters, y)) is None:
                return None
            distances = self._limits.distances(values)
            misses = (here.constraints - values[size:])[self._rows]
            slopes = np.concatenate([here.gradient, -y])
            residuals = (slopes - self._limits.pressure(z))[self._is_free]
            error = largest(np.concatenate([misses, residuals]))
            products = distances * z
            if error <= tolerance and largest(products) <= tolerance:
                return {"x": values[:size], "lam_x": -here.gradient, "lam_g": y} if self._is_convex else None
            while mu > least_mu and error <= NEAR_CENTRE * mu and largest(products - mu) <= NEAR_CENTRE * mu:
                mu = max(min(0.2 * mu, mu**1.9), least_mu)
            slopes -= self._limits.pressure(mu / distances)
            if (direction := self._direction(here, slopes, self._limits.summed(z / distances), misses)) is None:
                return None
            iterate = self._moved(iterate, *direction, distances, mu)
        return None

    def _direction(
        self, here: Evaluation, slopes: Floats, curvatures: Floats, misses: Floats
    ) -> tuple[Floats, Floats] | None:
        """Newton's steps in the values and in y. `slopes` include the barrier's, and `curvatures` are the barrier's."""
        variables, slacks = self._variables, self._slacks
        give = np.where(self._is_inequality, 1 / curvatures[slacks], 0.0)  # how far a slack yields to its multiplier
        right = -np.concatenate([slopes[variables], misses + slopes[slacks] * give])
        order = len(right) + 1
        cells = np.zeros(order * order)
        cells[self._cells] = here.entries
        diagonal = cells[: -1 : order + 1]  # a view, as is the matrix
        diagonal += np.concatenate([curvatures[variables], -give - EQUALITY_SHIFT])
        if (solution := self._solve_convexified(cells.reshape(order, order)[:-1, :-1], diagonal, right)) is None:
            return None
        on_rows = solution[len(variables) :]
        step = np.zeros(len(slopes))
        step[variables] = solution[: len(variables)]
        step[slacks] = (on_rows - slopes[slacks]) * give
        dy = np.zeros(len(slopes) - self._size)
        dy[self._rows] = on_rows
        return step, dy

    def _solve_convexified(self, matrix: Floats, diagonal: Floats, right: Floats) -> Floats | None:
        """A step goes downhill if the matrix has one negative eigenvalue for each constraint, and no more."""
        of_variables = diagonal[: len(self._variables)]
        unshifted = of_variables.copy()
        shift = 0.0
        while shift <= MOST_SHIFT:
            factor, pivots, solution, failure = dsysv(matrix, right, lower=1)
            # LAPACK marks both rows of a pivot of order 2, and such a pivot has one eigenvalue of each sign.
            negative = np.count_nonzero(pivots < 0) // 2 + np.count_nonzero((pivots > 0) & (factor.diagonal() < 0))
            if not failure and negative == len(self._rows):
                self._is_convex = not shift
                self._last_shift = shift or self._last_shift
                return np.asarray(solution)
            shift = shift * (8 if self._last_shift else 100) if shift else self._last_shift / 3 or FIRST_SHIFT
            of_variables[:] = unshifted + shift
        return None

    def _moved(self, iterate: Iterate, step: Floats, dy: Floats, distances: Floats, mu: float) -> Iterate:
        """As far along the direction as keeps each distance and each z positive."""
        values, y, z = iterate
        approach = self._limits.approach(step)
        dz = (mu - z * approach) / distances - z
        share = max(STEP_SHARE, 1 - mu)
        primal = share / (-approach / distances).max(initial=share)
        dual = share / (-dz / z).max(initial=share)
        return Iterate(values + primal * step, y + primal * dy, z + dual * dz)
