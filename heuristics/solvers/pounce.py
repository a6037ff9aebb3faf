"""POUNCE, a port of IPOPT to Rust with a linear solver of its own. CasADi supplies only the derivatives."""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
import pounce

from heuristics.solvers.contract import CONVERGED, Arrays, NlpSolver, Settings
from instances.arrays import Floats, Indices
from instances.deadline import Deadline

OWN_SETTINGS = {
    # Unlike IPOPT, POUNCE repeats a failed solve in several other ways. Here many solves are expected to fail.
    "dual_divergence_retry": "no",
    "feral_increase_quality_retry": "no",
    "feral_infeasibility_scaling_retry": "no",
    "infeasibility_mu_strategy_retry": "no",
    "infeasibility_perturbed_start_retry": "no",
    "infeasibility_presolve_retry": "no",
    "infeasibility_saddle_escape_retry": "no",
    "mu_strategy_fallback": "no",
    # Where the limits leave no interior, as for a battery that must end full, multipliers are not unique. Without
    # this regularisation they can end at a million times the cost, and prices that large spoil a bound by rounding.
    "perturb_always_cd": "yes",
    "feral_ordering": "amd",
    "feral_min_par_flops": 1e18,  # no threads: the workers have the other cores
}


class PounceSolver(NlpSolver):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._callbacks = _Callbacks(self._nlp, self._deadline, self._jacobian)
        self._status = ""

    def solve(self, arguments: Arrays, settings: Settings) -> Arrays | None:
        lower, upper, least, most = (arguments[name] for name in ("lbx", "ubx", "lbg", "ubg"))
        if not ((lower <= upper).all() and (least <= most).all()):
            return None
        self._callbacks.parameters[:] = arguments["p"]
        problem = pounce.Problem(len(lower), len(least), self._callbacks, lower, upper, least, most)
        for name, value in {**settings, **OWN_SETTINGS}.items():
            problem.add_option(name, value)
        first = {}
        if (on_limits := arguments.get("lam_x0")) is not None:
            first = {"lagrange": arguments["lam_g0"], "zl": np.maximum(-on_limits, 0), "zu": np.maximum(on_limits, 0)}
        x, info = problem.solve(arguments["x0"], **first)
        self._status = info["status_msg"]
        return {"x": x, "lam_x": info["mult_x_U"] - info["mult_x_L"], "lam_g": info["mult_g"]}

    def converged(self) -> bool:
        return self._status in CONVERGED


class _Callbacks:
    """The program as POUNCE asks for it, which fixes the names of the methods."""

    def __init__(self, nlp: dict[str, Any], deadline: Deadline | None, jacobian: Callable[[], Any] | None) -> None:
        self._deadline = deadline
        self.parameters = np.zeros(nlp["p"].numel())
        whole = casadi.Function("nlp", [nlp["x"], nlp["p"]], [nlp["f"], nlp["g"]], ["x", "p"], ["f", "g"])

        def derived(output: str, *multipliers: str) -> _InPlace:
            function = whole.factory("derived", ["x", "p", *multipliers], [output], {"lagrangian": ["f", "g"]})
            return _InPlace(function, self.parameters)

        self._cost, self._gradient, self._constraints = derived("f"), derived("densify:grad:f:x"), derived("densify:g")
        self._jacobian = _InPlace(jacobian(), self.parameters) if jacobian else derived("jac:g:x")
        self._hessian = derived("triu:hess:lagrangian:x:x", "lam:f", "lam:g")

    def objective(self, x: Floats) -> float:
        return float(self._cost(x).sum())

    def gradient(self, x: Floats) -> Floats:
        return self._gradient(x)

    def constraints(self, x: Floats) -> Floats:
        return self._constraints(x)

    def jacobian(self, x: Floats) -> Floats:
        return self._jacobian(x)

    def jacobianstructure(self) -> tuple[Indices, Indices]:
        return self._jacobian.rows, self._jacobian.columns

    def hessian(self, x: Floats, on_constraints: Floats, on_cost: float) -> Floats:
        return self._hessian(x, on_cost, on_constraints)

    def hessianstructure(self) -> tuple[Indices, Indices]:
        """The lower triangle, as the transpose of CasADi's upper one."""
        return self._hessian.columns, self._hessian.rows

    def intermediate(self, **_: object) -> bool:
        """Whether to go on after an iteration."""
        return self._deadline is None or not self._deadline.expired()


class _InPlace:
    """The nonzeros of a function's last output. Its arrays stay in place, as converting them would take most time."""

    def __init__(self, function: Any, parameters: Floats) -> None:
        """The function's inputs are x, the parameters, and any multipliers."""
        self._buffer, self._evaluate = function.buffer()
        inputs = [parameters if k == 1 else np.zeros(function.nnz_in(k)) for k in range(function.n_in())]
        self._outputs = [np.zeros(function.nnz_out(k)) for k in range(function.n_out())]
        for k, array in enumerate(inputs):
            self._buffer.set_arg(k, array.data)
        for k, array in enumerate(self._outputs):
            self._buffer.set_res(k, array.data)
        self._varying = [inputs[0], *inputs[2:]]
        self.rows, self.columns = np.array(function.sparsity_out(function.n_out() - 1).get_triplet(), dtype=np.intp)

    def __call__(self, *values: Floats | float) -> Floats:
        for array, value in zip(self._varying, values, strict=True):
            array[:] = value
        self._evaluate()
        return self._outputs[-1]
