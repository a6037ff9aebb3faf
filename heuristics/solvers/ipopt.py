"""IPOPT with MUMPS, from CasADi's wheel. Building a solver loads both, and METIS 4 with them."""

from typing import Any

from heuristics.solvers.contract import CONVERGED, Arrays, NlpSolver, Settings
from instances.deadline import Deadline

# Each of these saves an allocation or a pass over the matrix that seldom matters. The ordering is AMD.
MUMPS_SETTINGS = {"mumps_mem_percent": 100, "mumps_permuting_scaling": 0, "mumps_scaling": 0, "mumps_pivot_order": 0}


class IpoptSolver(NlpSolver):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._options: dict[str, Any] = {"print_time": False, "show_eval_warnings": False, "inputs_check": False}
        self._options |= {"calc_lam_p": False, "no_nlp_grad": True}
        if self._deadline is not None:
            self._options["iteration_callback"] = _clock_watch(self._deadline)
        if self._jacobian is not None:
            self._options["jac_g"] = self._jacobian()
        self._by_settings: dict[tuple[object, ...], Any] = {}  # CasADi fixes the settings when it builds a solver
        self._latest: Any = None

    def solve(self, arguments: Arrays, settings: Settings) -> Arrays | None:
        key = tuple(settings.items())
        if key not in self._by_settings:
            self._by_settings[key] = self._build(settings)
        self._latest = self._by_settings[key]
        try:
            answer = self._latest(**arguments)
        except RuntimeError:  # how CasADi refuses, for one, limits that cross
            return None
        return {name: answer[name].full().ravel() for name in ("x", "lam_x", "lam_g")}

    def converged(self) -> bool:
        return self._latest.stats()["return_status"] in CONVERGED

    def _build(self, settings: Settings) -> Any:
        """A later solver takes over the derivatives of the first."""
        import casadi

        solver = casadi.nlpsol("local", "ipopt", self._nlp, self._options | {"ipopt": {**MUMPS_SETTINGS, **settings}})
        self._options |= {"grad_f": solver.get_function("nlp_grad_f"), "hess_lag": solver.get_function("nlp_hess_l")}
        return solver


def _clock_watch(deadline: Deadline) -> Any:
    """An iteration callback that stops IPOPT at the deadline."""
    import casadi

    class ClockWatch(casadi.Callback):
        def get_n_in(self) -> int:
            return int(casadi.nlpsol_n_out())

        def get_sparsity_in(self, index: int) -> Any:
            return casadi.Sparsity(0, 0)

        def eval(self, arguments: Any) -> list[int]:
            return [int(deadline.expired())]

    watch = ClockWatch()
    watch.construct("clock_watch", {})
    return watch
