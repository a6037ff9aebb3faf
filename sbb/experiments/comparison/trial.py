"""Makes one run of a comparison, in any process, and keeps what the tables and charts need of its result."""

import math
import time
from importlib import import_module

from instances.model.instance import Instance, Record
from instances.model.solution import Solution
from sbb.options import Options
from sbb.outcome import Status, StoppedBy, relative_gap
from sbb.output.record import Milestone, RootState
from sbb.registry import SHIPPED
from sbb.solving import run
from sbb.start import Start


class Trial(Record):
    status: Status
    stopped_by: StoppedBy
    objective: float | None
    bound: float | None
    gap: float | None
    nodes: int
    seconds: float
    cpu_seconds: float
    statistics: dict[str, int | float]
    root: RootState | None
    history: list[Milestone]
    versions: dict[str, str]
    solution: Solution | None  # only of the search for a common start
    resumed: bool = False  # it went on from a saved search, so its counts are those of its last part alone

    @property
    def solved(self) -> bool:
        return self.status in ("optimal", "infeasible")

    @property
    def solves(self) -> int:
        return int(self.statistics["convex_solves"])

    def nodes_to(self, level: float, requested: float) -> int | None:
        """The nodes after which the run's own gap was first at most `level`, or None if it never was."""
        for step in self.history:
            if gap_at(step) <= level:
                return step.nodes
        # A proof of infeasibility has no relative gap, and nor has a cost of zero.
        return self.nodes if self.status == "infeasible" or (self.solved and requested <= level) else None


def gap_at(step: Milestone) -> float:
    if step.objective is None or step.bound is None:
        return math.inf
    return relative_gap(step.objective, step.bound)


def make_trial(instance: Instance, options: Options, start: Start | None, keep_solution: bool = False) -> Trial:
    _load_libraries(options.local_solver)
    began = time.process_time()
    result = run(instance, options, start, time.monotonic(), analyse=False)
    fields = {name: getattr(result, name) for name in Trial.model_fields if hasattr(result, name)}
    fields["solution"] = result.whole_solution() if keep_solution else None
    return Trial(**fields, cpu_seconds=time.process_time() - began)


def _load_libraries(local_solver: str) -> None:
    """Or the first run in each process would be charged for them."""
    for library in ("sbb.runtime.driver", "clarabel", "highspy"):
        import_module(library)
    casadi = import_module("casadi")
    import_module(SHIPPED.local_solvers[local_solver].library)
    if local_solver == "ipopt":  # CasADi loads it on first use
        casadi.has_nlpsol("ipopt")
