"""SCIP on the exact model: the peer in benchmarks, and a second opinion in tests."""

import math
from typing import NamedTuple

from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition

from instances.model.instance import Instance
from sbb.outcome import Status, relative_gap
from sbb.pyomo_model import Form, to_pyomo


class PeerResult(NamedTuple):
    status: Status
    objective: float  # +inf without a feasible point
    bound: float  # −inf without a bound, +inf once infeasibility is proved
    gap: float  # by our definition
    nodes: int
    seconds: float  # inside SCIP; building the model is not charged to it


def solve_with_scip(
    instance: Instance, form: Form = "lifted", gap: float = 1e-4, time_limit: float | None = None
) -> PeerResult:
    """Default settings apart from the limits. SCIP allows violations of 1e-6, so it can end just under the optimum."""
    results = SolverFactory("scip_direct").solve(
        to_pyomo(instance, form),
        rel_gap=gap / (1 - gap),  # SCIP divides by the bound, and we divide by the objective
        abs_gap=1e-6,
        time_limit=time_limit,
        solver_options={"display/verblevel": 0},  # a long log fills Pyomo's pipe, and SCIP then waits for ever
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    objective = math.inf if results.incumbent_objective is None else results.incumbent_objective
    bound = -math.inf if results.objective_bound is None else results.objective_bound
    status: Status = "feasible" if objective < math.inf else "unknown"
    converged = results.termination_condition == TerminationCondition.convergenceCriteriaSatisfied
    if converged or relative_gap(objective, bound) <= gap:  # it can reach the gap and the time limit together
        status = "optimal"
    elif results.termination_condition == TerminationCondition.provenInfeasible:
        status, bound = "infeasible", math.inf
    nodes, seconds = results.extra_info.NNodes, results.timing_info.scip_time
    return PeerResult(status, objective, bound, relative_gap(objective, bound), nodes, seconds)
