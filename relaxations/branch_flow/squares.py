"""Makes a generator's quadratic cost pay for the false current that it injects.

A relaxed solution is like a mixture of operating points. Mixing a high and a low output P raises the mean of |I|², and
the secant in an injection cap allows that for free. But it also raises the mean of P², and so the true cost. So each
square in the cost becomes a variable y = x², relaxed to x² ≤ y ≤ secant(x²). The cost takes y in place of x², and the
caps take it in place of the secant (see `injection_caps`). This is the reformulation-linearisation technique of
Sherali and Tuncbilek (1992), for the one product that the cost and the physics share.
"""

import numpy as np

from instances.arrays import Indices
from instances.box import Box
from relaxations.conic.assembly import Cone, Patch, Rows, Squares, interleaved, select


class CostSquares:
    """Adds one variable for each of `variables`, from `first` on."""

    def __init__(self, variables: Indices, first: int) -> None:
        self.variables = variables
        self.columns = first + np.arange(len(variables))
        size = first + len(variables)
        x = select(variables, size)
        y = select(self.columns, size)
        cones = Rows(
            Cone.SECOND_ORDER,
            [interleaved([y, y, 2 * x])],
            np.tile([1.0, -1.0, 0.0], len(variables)),
            sizes=[3] * len(variables),
            family=("square cones", {"variables": variables}),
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
