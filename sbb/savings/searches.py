"""The searches behind the savings. Each has one scenario, and all that is kept of it is an interval for its optimum."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from instances.model.instance import Instance
from sbb.options import Options
from sbb.result import Result
from sbb.runtime.callback import Callback
from sbb.savings.plans import Plan, plan_of
from sbb.survey import Ending, Task

Run = Callable[..., Result]  # `sbb.solving.run`, whose module imports this one


@dataclass
class Optimum:
    """What is proved about one problem, so far."""

    name: str  # for the log
    problem: Callable[[], Instance]
    abs_gap: float
    lower: float = -math.inf  # infinite once it is proved infeasible
    upper: float = math.inf
    plan: Plan | None = None  # of a point that is optimal within the gap
    is_needed: Callable[[], bool] = lambda: True

    @property
    def is_infeasible(self) -> bool:
        return self.lower == math.inf


@dataclass(frozen=True)
class Finding:
    lower: float
    upper: float
    plan: Plan | None
    ran_out_of_time: bool


@dataclass(frozen=True)
class Optima:
    """As a `Survey` takes them."""

    run: Run
    rows: list[Optimum]

    def __len__(self) -> int:
        return len(self.rows)

    def name(self, index: int) -> str:
        return self.rows[index].name

    def task(self, index: int) -> Task[Finding] | None:
        row = self.rows[index]
        return partial(_search, self.run, row.problem(), row.abs_gap) if row.is_needed() else None

    def take(self, index: int, finding: Finding) -> Ending:
        row = self.rows[index]
        row.lower, row.upper, row.plan = max(row.lower, finding.lower), min(row.upper, finding.upper), finding.plan
        if not finding.ran_out_of_time:
            return "ended"
        return "cut short" if finding.upper < math.inf else "empty"


def _search(run: Run, instance: Instance, abs_gap: float, options: Options, callback: Callback | None) -> Finding:
    options = replace(options, abs_gap=max(options.abs_gap, abs_gap))
    result = run(instance, options, None, time.monotonic(), analyse=False, callback=callback)
    lower = math.inf if result.status == "infeasible" else -math.inf if result.bound is None else result.bound
    upper = math.inf if result.objective is None else result.objective
    plan = plan_of(result) if result.status == "optimal" else None
    return Finding(lower, upper, plan, result.stopped_by == "time_limit")
