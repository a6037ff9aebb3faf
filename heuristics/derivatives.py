"""All that a Newton step needs of a small problem, from one call of CasADi.

The call works on arrays that stay in place, because converting them would take ten times as long as the arithmetic.
"""

from typing import Any, NamedTuple

import numpy as np

from instances.arrays import Floats


class Evaluation(NamedTuple):
    constraints: Floats
    gradient: Floats  # of the Lagrangian f + y·g
    matrix: Floats  # square: the lower triangle of the Lagrangian's Hessian, and under it the constraints' Jacobian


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
        self._places = tuple(np.array(own, dtype=np.intp) for own in matrix.sparsity().get_triplet())
        self._order = matrix.shape[0]

    def at(self, x: Floats, parameters: Floats, y: Floats) -> Evaluation | None:
        """None if any figure is not finite."""
        np.concatenate([x, parameters, y], out=self._input)
        self._evaluate()
        if not np.isfinite(self._output).all():
            return None
        vectors = self._output[: self._order].copy()
        matrix = np.zeros((self._order, self._order))
        matrix[self._places] = self._output[self._order :]
        return Evaluation(vectors[: len(y)], vectors[len(y) :], matrix)
