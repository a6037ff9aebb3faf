"""Makes a generator's quadratic cost pay for the false current that it injects.

A relaxed solution is like a mixture of operating points. Mixing a high and a low output P raises the mean of |I|², and
the secant in an injection cap allows that for free. But it also raises the mean of P², and so the true cost. So each
square in the cost becomes a variable y = x², relaxed to x² ≤ y ≤ secant(x²). The cost takes y in place of x², and the
caps take it in place of the secant (see `injection_caps`). This is the reformulation-linearisation technique of
Sherali and Tuncbilek (1992), for the one product that the cost and the physics share.

A unit that can be switched off has x = 0 unless its state u is 1, so y·u = x² at every feasible point. The cone
y·u ≥ x² is the perspective of its cost (Aktürk, Atamtürk and Gürel, 2009). Without it, a relaxation would halve the
quadratic cost of a unit's output by sharing it between two units that are each half on.
"""

import numpy as np

from instances.arrays import Indices
from instances.formulated.box import Box
from instances.formulated.problem import Problem
from relaxations.conic.assembly import Cone, Patch, Rows, Squares, interleaved, select

NO_BINARY = -1


def binaries_of_squares(problem: Problem) -> Indices:
    """By variable with a square in the cost: a binary u with rows a·u ≤ x ≤ b·u, or else NO_BINARY."""
    rows = problem.rows
    pairs = np.flatnonzero(np.diff(rows.indptr) == 2)
    first = rows.indptr[pairs]
    x, u = rows.indices[first], rows.indices[first + 1]
    fits = (problem.quadratic[x] > 0) & problem.binary[u] & (rows.data[first] > 0)
    below, above = np.full((2, problem.size), NO_BINARY)
    for binaries, side in ((below, problem.row_lower), (above, problem.row_upper)):
        found = fits & (side[pairs] == 0)
        binaries[x[found]] = u[found]
    return np.where(below == above, below, NO_BINARY)


class CostSquares:
    """Adds one variable for each of `variables`, from `first` on. `binaries` has the binary of each, or NO_BINARY."""

    def __init__(self, variables: Indices, binaries: Indices, first: int) -> None:
        self.variables = variables
        self.columns = first + np.arange(len(variables))
        size = first + len(variables)
        x = select(variables, size)
        y = select(self.columns, size)
        has_binary = binaries != NO_BINARY
        u = select(np.maximum(binaries, 0), size, has_binary)
        cones = Rows(
            Cone.SECOND_ORDER,
            [interleaved([y + u, y - u, 2 * x])],
            np.outer(~has_binary, [1.0, -1.0, 0.0]).ravel(),
            sizes=[3] * len(variables),
            family=("perspective cones", {"variables": variables, "switched": has_binary.astype(np.intp)})
            if has_binary.any()
            else ("square cones", {"variables": variables}),
            squares=Squares(variables, self.columns),
        )
        self.rows = [cones, Rows(Cone.NONNEGATIVE, [x, y], patch=self._secants, family=("square secants", {}))]

    def extended(self, box: Box) -> Box:
        own = box.part(self.variables)
        least = np.maximum(np.maximum(own.lower, -own.upper), 0.0) ** 2
        most = np.maximum(-own.lower, own.upper) ** 2
        return Box(np.append(box.lower, least * (1 - 1e-14)), np.append(box.upper, most * (1 + 1e-14)))

    def _secants(self, box: Box) -> Patch:
        own = box.part(self.variables)
        # The margin leaves an interior however narrow the box is, and covers rounding.
        margin = 1e-9 * (1 + own.lower**2 + own.upper**2)
        return [own.lower + own.upper, -np.ones(len(margin))], margin - own.lower * own.upper
