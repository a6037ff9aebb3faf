"""Proved intervals for two figures of stochastic programming, in the terms of Birge and Louveaux.

Let RP be the optimum with all scenarios, and W the sum of their weights w.

- The *value of the stochastic solution* is EEV − RP. EEV is the least cost of the scenarios under the plan that was
  found for their mean. With the plan given they are independent, so it is a sum of one optimum for each.
- The *expected value of perfect information* is RP − WS. WS is the mean, by the shares w/W, of each scenario's optimum
  if it alone had the weight W. So the fees keep their proportion to the other costs.

Each optimum lies between its search's bound and cost. So a search that is cut short only widens the interval.
"""

import math
import time
from functools import partial

from instances.deadline import Deadline
from instances.errors import InputError
from instances.model.instance import Instance, Scenario
from instances.model.mean_scenario import mean_scenario
from instances.model.scenarios import fees_of, weights_of
from instances.schema.wording import listed
from sbb.options import Options
from sbb.output.record import Interval, PlannedDecision, Savings, finite
from sbb.output.search_log import SearchLog
from sbb.result import Result
from sbb.runtime.budget import Budget
from sbb.runtime.watch import Watch
from sbb.savings.plans import Plan, alone, following, is_same, plan_of, without_fees
from sbb.savings.searches import Optima, Optimum, Run
from sbb.survey import Survey

USUAL_SECONDS = 30.0  # by default the searches may take this long, or as long as the main one if that is longer
WORKERS_FROM = 10.0  # seconds; with less, starting and stopping workers could overrun the time limit
SHARE_FOR_THE_MEAN = 0.5  # of the time; without its plan, one of the two figures is lost


def with_savings(result: Result, options: Options, budget: Budget, run: Run) -> Result:
    """They only add to a finished search, so nothing that goes wrong here may lose it."""
    if not result.scenarios or options.savings_time == 0:
        return result
    began = time.monotonic()
    if result.stopped_by not in ("gap", "exhausted", "numerics"):
        savings = Savings(note="The savings are not worked out, since the search was cut short.")
    else:
        allowed = max(USUAL_SECONDS, result.seconds) if options.savings_time is None else options.savings_time
        deadline = Deadline(min(allowed, budget.deadline_with_solution(result.to_instance()).remaining))
        try:
            with Watch(deadline) as watch, SearchLog(budget.started, options.quiet) as log:
                savings = _Savings(result, options, run, log, deadline).find()
            savings = savings.model_copy(update={"interrupted": watch.interrupted})
        except KeyboardInterrupt:
            savings = Savings(note="The savings are not worked out, since the run was interrupted.", interrupted=True)
        except Exception as error:
            cause = (
                str(error).rstrip(".") if isinstance(error, InputError) else f"an internal error occurred ({error!r})"
            )
            savings = Savings(note=f"The savings are not worked out: {cause}.")
    savings = savings.model_copy(update={"seconds": time.monotonic() - began})
    return result.model_copy(update={"savings": savings, "seconds": result.seconds + savings.seconds})


class _Savings:
    def __init__(self, result: Result, options: Options, run: Run, log: SearchLog, deadline: Deadline) -> None:
        assert result.objective is not None
        self._result, self._run, self._log, self._deadline = result, run, log, deadline
        self._instance = result.to_instance()
        self._weight = sum(weights_of(self._instance))
        self._plan = plan_of(result)
        self._lower, self._upper = -math.inf if result.bound is None else result.bound, result.objective
        self._allowance = options.gap * abs(result.objective)  # a cheap scenario needs no finer gap than the whole
        # The user's method and plugins were chosen for another problem, and its files must stay as they are.
        kept = ["gap", "abs_gap", "node_limit", "solve_limit", "local_solver"]
        is_short = deadline.remaining < WORKERS_FROM
        crew = {"workers": 1} if is_short else {"workers": options.workers, "scheduler": options.scheduler}
        self._options = Options(**{name: getattr(options, name) for name in kept} | crew)

    def find(self) -> Savings:
        if not self._plan or len(self._instance.scenarios) == 1:
            nothing = Interval(at_least=0, at_most=0)
            return Savings(against_mean=nothing, perfect_forecast=nothing)
        self._log.say("working out what planning with the scenarios saves")
        try:
            only = self._instance.changed(scenarios=[mean_scenario(self._instance)])
        except InputError as error:
            return self._without_mean(f"The scenarios have no valid mean ({error}).")
        case = alone(only, only.scenarios[0], self._weight)
        mean = Optimum("planning for the mean", lambda: case, self._allowance)
        with self._deadline.share(SHARE_FOR_THE_MEAN):
            self._search([mean])
        if mean.is_infeasible:
            return self._without_mean("The scenarios' mean has no feasible operating point, and so no plan to compare.")
        if mean.plan is None:
            return self._without_mean("No plan was proved best for the scenarios' mean, so there is none to compare.")
        if unsized := [name[1] for name in self._plan if name not in mean.plan]:  # the scenarios would stay linked
            return self._without_mean(f"The scenarios' mean has no size for {listed(unsized)}, so no plan to compare.")
        return self._against(case, mean, mean.plan)

    def _without_mean(self, note: str) -> Savings:
        self._search(foreseen := self._foreseen())
        return Savings(perfect_forecast=self._perfect_forecast(foreseen), note=note)

    def _against(self, case: Instance, mean: Optimum, plan: Plan) -> Savings:
        foreseen = self._foreseen()
        differences = [
            PlannedDecision(table=name[0], id=name[1], field=name[2], value=value)
            for name, value in plan.items()
            if not is_same(self._plan.get(name, value), value)
        ]
        if not differences:  # then EEV too lies between the result's bound and its cost
            self._search(foreseen)
            gap = _interval(0.0, self._upper - self._lower)
            return Savings(against_mean=gap, perfect_forecast=self._perfect_forecast(foreseen))

        rival = Optimum("the result's plan in the mean", partial(following, case, self._plan), self._allowance)
        followed = self._followed(plan)
        self._search([rival, *followed, *foreseen])
        pairs = zip(self._instance.scenarios, followed, strict=True)
        fails_in = next((scenario.id for scenario, own in pairs if own.is_infeasible), None)
        is_tied = rival.lower <= mean.upper  # a planner for the mean might have chosen the result's plan as well
        against_mean = None
        if fails_in is None:
            least = max(sum(own.lower for own in followed) - self._upper, 0.0)
            against_mean = _interval(0.0 if is_tied else least, sum(own.upper for own in followed) - self._lower)
        return Savings(
            against_mean=against_mean,
            perfect_forecast=self._perfect_forecast(foreseen),
            mean_plan=differences,
            fails_in=fails_in,
            is_tied=is_tied,
        )

    def _followed(self, plan: Plan) -> list[Optimum]:
        """The terms of EEV. The first scenario pays the fees, since it has every device that pays one."""

        def problem(scenario: Scenario) -> Instance:
            case = following(alone(self._instance, scenario, scenario.weight), plan)
            return case if scenario is self._instance.scenarios[0] else without_fees(case)

        def may_be_finite() -> bool:
            return not any(own.is_infeasible for own in terms)

        terms = [
            Optimum(
                f"the mean's plan in scenario {own.id}",
                partial(problem, own),
                self._allowance * own.weight / self._weight,
                is_needed=may_be_finite,
            )
            for own in self._instance.scenarios
        ]
        return terms

    def _foreseen(self) -> list[Optimum]:
        return [
            Optimum(
                f"planning for scenario {own.id}", partial(alone, self._instance, own, self._weight), self._allowance
            )
            for own in self._instance.scenarios
        ]

    def _perfect_forecast(self, foreseen: list[Optimum]) -> Interval:
        rows, fees = self._result.scenarios, self._result.shared_cost or 0.0
        # The result's plan is open to each scenario, and costs it no more, unless its outage takes a reward away.
        has_rewards = any(min(amounts) < 0 for amounts in fees_of(self._instance).values())
        can_follow = not (has_rewards and any(own.outage for own in self._instance.scenarios))
        lower = upper = 0.0
        for row, own in zip(rows, foreseen, strict=True):
            if own.is_infeasible:
                raise RuntimeError(f"scenario {row.id} alone is called infeasible")
            lower += row.weight / self._weight * own.lower
            upper += (
                row.weight / self._weight * min(own.upper, fees + self._weight * row.cost if can_follow else math.inf)
            )
        return _interval(max(self._lower - upper, 0.0 if can_follow else -math.inf), self._upper - lower)

    def _search(self, rows: list[Optimum]) -> None:
        Survey(Optima(self._run, rows), self._options, self._log, self._deadline).run()


def _interval(least: float, most: float) -> Interval:
    """A point may pass a bound by as much as the feasibility check tolerates."""
    return Interval(at_least=finite(least), at_most=finite(max(least, most)))
