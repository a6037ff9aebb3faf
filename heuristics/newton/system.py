"""The linear system of a Newton step, over all states.

    ⎡ H + curvatures   Jᵀ    ⎤ ⎡ step in the variables   ⎤
    ⎣ J                −give ⎦ ⎣ step in the multipliers ⎦

J has the balances and the rows. The limits on branches are eliminated into H, where they need no further entries.
Fixed variables, and rows without a limit, are left out.
"""

from typing import Protocol

import numpy as np
from scipy import sparse

from heuristics.newton.dissection import elimination_ranks
from heuristics.newton.equations import Equations
from instances.arrays import Floats, Indices, Mask
from instances.formulated.problem import NO_BUS, Problem

FIRST_SHIFT = 1e-4  # added to the Hessian's diagonal if it is not convex along the constraints
LEAST_SHIFT = 1e-6
MOST_SHIFT = 1e10
EQUALITY_SHIFT = 1e-11  # lets equalities depend on each other
RESIDUAL = 1e-10  # of a solve, as a share of its right-hand side


class Matrix(Protocol):
    def factorise(self, values: Floats) -> int | None:
        """The number of negative eigenvalues, or None if the matrix is singular."""

    def solve(self, side: Floats, residual: float) -> Floats: ...


class Algebra(Protocol):
    """Sparse symmetric matrices. The kernel provides them."""

    def order(self, cliques: sparse.csr_array) -> Indices: ...

    def matrix(self, ranks: Indices, rows: Indices, columns: Indices) -> Matrix: ...


class NewtonSystem:
    """Its vectors cover all variables, and then all constraints. `is_unknown` marks those that take part."""

    def __init__(self, equations: Equations, is_unknown: Mask, algebra: Algebra) -> None:
        variables = equations.variables
        self._unknowns = np.flatnonzero(is_unknown)
        self._size = len(is_unknown)
        self._variables = int(is_unknown[:variables].sum())
        (in_hessian, by), (constraint, variable) = equations.hessian_places, equations.jacobian_places
        rows, columns = np.append(in_hessian, variables + constraint), np.append(by, variable)
        self._kept = is_unknown[rows] & is_unknown[columns]
        ranks = _ranks(equations.problem, is_unknown, algebra)
        place, diagonal = np.cumsum(is_unknown) - 1, np.arange(len(self._unknowns))
        rows, columns = (np.append(diagonal, place[own[self._kept]]) for own in (rows, columns))
        self._matrix = algebra.matrix(ranks[is_unknown], rows, columns)
        self.shift = 0.0  # in the latest factorisation

    def factorise(self, diagonal: Floats, hessian: Floats, jacobian: Floats, shift: float) -> bool:
        """Raises the shift until the matrix has one negative eigenvalue for each constraint. Steps then descend."""
        diagonal = diagonal[self._unknowns]
        diagonal[self._variables :] -= EQUALITY_SHIFT
        values = np.append(diagonal, np.append(hessian, jacobian)[self._kept])
        # A shift is seldom needed just once, so one is dropped only after it has dwindled.
        shift = shift if shift >= LEAST_SHIFT else 0.0
        while shift <= MOST_SHIFT:
            values[: self._variables] = diagonal[: self._variables] + shift
            if self._matrix.factorise(values) == len(diagonal) - self._variables:
                self.shift = shift
                return True
            shift = shift * (4 if self.shift else 20) or FIRST_SHIFT
        return False

    def solve(self, side: Floats) -> Floats:
        solution = np.zeros(self._size)
        solution[self._unknowns] = self._matrix.solve(side[self._unknowns], RESIDUAL)
        return solution


def _ranks(problem: Problem, is_unknown: Mask, algebra: Algebra) -> Indices:
    """A bus's voltage and balances are one vertex, since a balance has no diagonal entry to be a pivot alone.

    The vertices are x, the buses and the rows.
    """
    grid, size, count = problem.grid, problem.size, problem.rows.shape[0]
    buses, rows = size + np.arange(grid.size), size + grid.size + np.arange(count)
    limits = len(is_unknown) - size - 4 * grid.size - count
    entries = problem.rows.tocoo()
    injecting = np.flatnonzero(problem.bus != NO_BUS)
    one = np.concatenate([buses[grid.edges.fr], injecting, entries.col])
    other = np.concatenate([buses[grid.edges.to], buses[problem.bus[injecting]], rows[entries.row]])
    is_present = np.concatenate(
        [is_unknown[:size], np.ones(grid.size, dtype=bool), is_unknown[len(is_unknown) - count :]]
    )
    present = is_present[one] & is_present[other]
    of_buses = np.repeat(np.arange(len(problem.states)), np.diff(problem.states.starts["buses"]))
    state = np.concatenate([problem.state_of, of_buses, problem.row_state])
    ranks = elimination_ranks(state, one[present], other[present], algebra.order)
    return np.concatenate([ranks[:size], np.tile(ranks[buses], 4), np.zeros(limits, dtype=np.intp), ranks[rows]])
