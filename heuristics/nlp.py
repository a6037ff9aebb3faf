"""The exact problem in polar voltages, as CasADi expressions. Costs and device coefficients are parameters."""

from typing import Any

import numpy as np
from scipy import sparse

from heuristics.layout import Layout
from instances.arrays import Floats, Indices
from instances.formulated.problem import NO_BUS, Problem
from instances.physics.network import Network


class PolarModel(Layout):
    """Problems with the same `structure` share a model, as the states of a horizon do."""

    def __init__(self, problem: Problem) -> None:
        import casadi

        super().__init__(problem)
        grid, edges, symbol = problem.grid, problem.grid.edges, casadi.MX.sym
        self.injecting = np.flatnonzero(problem.bus != NO_BUS)

        x, vm, va = symbol("x", problem.size), symbol("vm", grid.size), symbol("va", grid.size)
        linear, quadratic = symbol("linear", problem.size), symbol("quadratic", problem.size)
        gain_p, gain_q = symbol("gain_p", len(self.injecting)), symbol("gain_q", len(self.injecting))
        coefficients = symbol("coefficients", problem.rows.nnz)

        def pick(vector: Any, index: Indices) -> Any:
            return casadi.vec(vector[index.tolist()]) if len(index) else casadi.MX(0, 1)

        def gather(vector: Any, index: Indices, size: int) -> Any:
            sums = sparse.csc_matrix((np.ones(len(index)), (index, np.arange(len(index)))), shape=(size, len(index)))
            return casadi.densify(casadi.DM(sums) @ vector) if len(index) else casadi.MX.zeros(size, 1)

        near = np.concatenate([grid.fr, grid.to])
        self._has_controls = problem.controls is not None
        admittances: list[Any] = _admittances(grid)
        if self._has_controls:  # as parameters, so that one solver serves every setting
            admittances = [symbol("admittance", len(values)) for values in admittances]
        own_g, own_b, mutual_g, mutual_b, shunt_g, shunt_b = admittances
        across, product = pick(va, grid.fr) - pick(va, grid.to), pick(vm, grid.fr) * pick(vm, grid.to)
        real, imaginary = product * casadi.cos(across), product * casadi.sin(across)
        real, imaginary, w = casadi.vertcat(real, real), casadi.vertcat(imaginary, -imaginary), vm**2
        w_near = pick(w, near)
        p = w_near * own_g + real * mutual_g + imaginary * mutual_b
        q = imaginary * mutual_g - w_near * own_b - real * mutual_b
        injected, at = pick(x, self.injecting), problem.bus[self.injecting]
        squares = [pick(p, ends) ** 2 + pick(q, ends) ** 2 for ends in (self.rated, self.current_rated)]
        entries = problem.rows.tocoo()
        network = casadi.vertcat(
            gather(p, near, grid.size) + w * shunt_g - gather(gain_p * injected, at, grid.size),
            gather(q, near, grid.size) - w * shunt_b - gather(gain_q * injected, at, grid.size),
            casadi.vertcat(squares[0], squares[1] / pick(w_near, self.current_rated)) / self.limit_scale,
            pick(va, edges.fr[self.angle_limited]) - pick(va, edges.to[self.angle_limited]),
        )
        rows = gather(coefficients * pick(x, entries.col), entries.row, problem.rows.shape[0])
        self.nlp = {
            "x": casadi.vertcat(x, vm, va),
            "p": casadi.vertcat(linear, quadratic, gain_p, gain_q, coefficients, *admittances * self._has_controls),
            "f": casadi.densify(casadi.dot(quadratic * x + linear, x)),
            "g": casadi.vertcat(network, rows),
        }
        self._network = network
        shape = problem.rows.shape[0], problem.size + 2 * grid.size
        pattern = casadi.Sparsity.triplet(*shape, entries.row.tolist(), entries.col.tolist())
        self._row_matrix = casadi.MX(pattern, pick(coefficients, np.lexsort((entries.row, entries.col))))

    def jacobian(self) -> Any:
        """The constraints and their derivatives, as IPOPT's `jac_g`.

        The rows' derivatives are their coefficients. CasADi would need one pass over the whole model for each entry
        of the longest row, which takes minutes where a row spans a year of states.
        """
        import casadi

        x, p, g = (self.nlp[name] for name in "xpg")
        matrix = casadi.vertcat(casadi.jacobian(self._network, x), self._row_matrix)
        return casadi.Function("nlp_jac_g", [x, p], [g, matrix], ["x", "p"], ["g", "jac_g_x"])

    @staticmethod
    def structure(problem: Problem) -> tuple[object, ...]:
        arrays = (problem.bus, problem.rows.indptr, problem.rows.indices)
        networks = tuple(state.network for state in problem.states)
        return (networks, problem.controls is None, *(array.tobytes() for array in arrays))

    def parameters(self, problem: Problem, linear: Floats, quadratic: Floats, grid: Network) -> Floats:
        """`grid` is the problem's, with its controls set."""
        gain = problem.gain[self.injecting]
        admittances = _admittances(grid) if self._has_controls else []
        return np.concatenate([linear, quadratic, gain.real, gain.imag, problem.rows.data, *admittances])


def _admittances(grid: Network) -> list[Floats]:
    """The real and imaginary parts of each branch end's own admittance, of its mutual one, and of each bus's shunt."""
    y_ff, y_ft, y_tf, y_tt = grid.branch_admittances
    wholes = np.concatenate([y_ff, y_tt]), np.concatenate([y_ft, y_tf]), grid.shunt
    return [part for whole in wholes for part in (whole.real, whole.imag)]
