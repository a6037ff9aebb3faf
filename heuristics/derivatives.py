"""All that a Newton step needs of a small problem, from one call of CasADi.

The call works on arrays that stay in place, because converting them would take ten times as long as the arithmetic.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from instances.arrays import Floats


class Evaluation(NamedTuple):
    constraints: Floats
    gradient: Floats  # of the Lagrangian f + y·g
    entries: Floats  # at `Derivatives.places`


class Derivatives:
    def __init__(self, nlp: dict[str, Any]) -> None:
        """`nlp` has the variables x, the parameters p, the cost f and the constraints g, as CasADi's solvers take."""
        import casadi

        x, p, y = (casadi.SX.sym(name, nlp[name].numel()) for name in "xpg")
        f, g = casadi.Function("nlp", [nlp["x"], nlp["p"]], [nlp["f"], nlp["g"]])(x, p)
        hessian, gradient = casadi.hessian(f + casadi.dot(y, g), x)
        matrix = casadi.vertcat(casadi.tril(hessian), casadi.jacobian(g, x))
        outputs = casadi.densify(casadi.vertcat(g, gradient, *matrix.nonzeros()))
        self._buffer, self._evaluate = casadi.Function("newton", [casadi.vertcat(x, p, y)], [outputs]).buffer()
        self._input = np.zeros(x.numel() + p.numel() + y.numel())
        self._output = np.zeros(outputs.numel())
        self._buffer.set_arg(0, self._input.data)
        self._buffer.set_res(0, self._output.data)
        self.places = np.array(matrix.sparsity().get_triplet(), dtype=np.intp)
        """Rows and columns in the lower triangle of the Lagrangian's Hessian, and in the Jacobian of g under it."""
        self._order = matrix.shape[0]

    def at(self, x: Floats, parameters: Floats, y: Floats) -> Evaluation | None:
        """None if any figure is not finite."""
        np.concatenate([x, parameters, y], out=self._input)
        self._evaluate()
        if not math.isfinite(self._output.sum()):
            return None
        output = self._output.copy()
        return Evaluation(output[: len(y)], output[len(y) : self._order], output[self._order :])
