"""A result's operating points: one for each scenario, or the only one."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from instances.model.instance import Id, Instance
from instances.model.scenarios import scenarios_of
from instances.model.solution import Solution
from sbb.analysis.records import Sensitivities
from sbb.output.phrases import amount, counted
from sbb.output.record import ResultRecord
from sbb.output.report.actions import Action, actions_of, ranked
from sbb.output.report.chart import FULL, HALF, Chart, period_slots
from sbb.output.report.clock import Clock
from sbb.output.report.names import figure
from sbb.output.totals import Totals

MOST_ROWS = 600  # of actions, under all scenarios together
MOST_SCENARIOS_LISTED = 200


@dataclass(frozen=True)
class Case:
    instance: Instance
    solution: Solution
    sensitivities: Sensitivities | None
    actions: list[Action]
    id: Id | None = None
    weight: float = 1.0
    cost: float = 0.0  # without its weight, and without what the scenarios share

    @cached_property
    def totals(self) -> Totals:
        return Totals.of(self.instance, self.solution)

    @cached_property
    def highest_loading(self) -> np.ndarray:
        """By period, in percent."""
        loadings = [row.loading for row in self.solution.branches if row.loading]
        return 100 * np.max([*loadings, [0.0] * self.instance.periods], axis=0)

    def figures(self) -> str:
        curtailed = float(self.totals.curtailed_mw.sum()) * self.instance.period_hours
        parts = [f"curtails {figure(curtailed)} MWh"] if round(curtailed, 4) else []
        parts += [f"loading up to {self.highest_loading.max():.0f}%"] * bool(self.highest_loading.any())
        return ", ".join(parts)


def cases_of(result: ResultRecord, ignored: Sequence[Id] = ()) -> list[Case]:
    """Empty without a solution. The `ignored` generators give rise to no action."""
    if result.solution is None:
        return []
    instance, known = result.to_instance(), result.sensitivities
    clock = Clock(instance)
    if not result.scenarios:
        return [Case(instance, result.solution, known, actions_of(instance, result.solution, clock, ignored))]
    cases = []
    for case, row in zip(scenarios_of(instance), result.scenarios, strict=True):
        actions = actions_of(case, row.solution, clock, ignored)
        cases.append(
            Case(case, row.solution, known and known.in_scenario(row.id), actions, row.id, row.weight, row.cost)
        )
    return cases


def all_actions(cases: Sequence[Case]) -> list[Action]:
    """One for each device that acts in any scenario."""
    if not cases or cases[0].id is None:
        return cases[0].actions if cases else []
    alike: defaultdict[object, list[Action]] = defaultdict(list)
    for action in (action for case in cases for action in case.actions):
        alike[action.kind, action.subject].append(action)
    clock = Clock(cases[0].instance)
    return ranked(_over_scenarios(own, len(cases), clock) for own in alike.values())


def _over_scenarios(actions: list[Action], scenarios: int, clock: Clock) -> Action:
    first = actions[0]
    if first.kind.is_shared and not first.any_scenario:
        return first
    most = max(abs(own.mwh or 0.0) for own in actions)
    if first.kind.is_shared:
        return replace(first, what=f"{first.any_scenario} Shift up to {figure(most)} MWh.", when="by scenario")
    share = "every scenario" if len(actions) == scenarios else f"{len(actions)} of {counted(scenarios, 'scenario')}"
    what = f"{first.kind.verb.capitalize()} in {share}" + f": up to {figure(most)} MWh" * bool(most)
    return replace(first, what=f"{what}.", when=clock.spans(np.concatenate([own.periods for own in actions])), mwh=most)


class Scenarios:
    """Their spread in a few charts, and each one's actions in a few lines, whatever their number."""

    def __init__(self, cases: Sequence[Case]) -> None:
        self._cases = cases
        self.listed = sorted(cases, key=lambda case: -case.cost)[:MOST_SCENARIOS_LISTED]
        self.unlisted = len(cases) - len(self.listed)
        self.rows_each = MOST_ROWS // len(self.listed)

    def own_actions(self, case: Case) -> list[Action]:
        return [action for action in case.actions if not action.kind.is_shared or action.any_scenario]

    def costs(self) -> Chart:
        cases = sorted(self._cases, key=lambda case: -case.cost)
        chart = Chart("Cost by scenario, dearest first", "", [str(case.id) for case in cases], FULL, 190)
        chart.span("bars", "cost", "series-0", 0.0, [case.cost for case in cases])
        mean = self._mean([case.cost for case in cases], cases)
        chart.line("weighted mean", "baseline", mean)
        chart.caption = f"From {amount(cases[-1].cost)} to {amount(cases[0].cost)}, without the shared decisions."
        return chart

    def spreads(self) -> list[Chart]:
        charts = list(self._spreads()) if self._cases[0].instance.periods > 1 else []
        if len(charts) % 2:
            charts[0].width = FULL
        return charts

    def _spreads(self) -> Iterator[Chart]:
        cases, slots = self._cases, period_slots(self._cases[0].instance)
        for title, unit, series in (
            ("Curtailment", "MW", [case.totals.curtailed_mw for case in cases]),
            ("Generation", "MW", [case.totals.generation_mw for case in cases]),
            ("Load", "MW", [case.totals.load_mw for case in cases]),
            ("Drawn from the grid", "MW", [case.totals.import_mw for case in cases]),
            ("From storage", "MW", [case.totals.discharge_mw - case.totals.charge_mw for case in cases]),
            ("The most loaded branch", "%", [case.highest_loading for case in cases]),
        ):
            if np.round(series, 5).any():
                chart = Chart(title, unit, slots, HALF, 180)
                chart.span("area", "range over the scenarios", "range", np.min(series, axis=0), np.max(series, axis=0))
                chart.line("weighted mean", "main", self._mean(series, cases))
                yield chart

    @staticmethod
    def _mean(values: Sequence, cases: Sequence[Case]) -> np.ndarray:
        return np.asarray(np.average(values, axis=0, weights=[case.weight for case in cases]))
