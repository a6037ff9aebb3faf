"""Gathers a result's words, charts and tables, and fills the template of its page."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

from sbb.analysis.records import BindingLimit
from sbb.output.constraints import constraints_sentence
from sbb.output.decisions import decisions
from sbb.output.overview import overview_of
from sbb.output.phrases import amount, device_name
from sbb.output.record import HostingRecord, ResultRecord
from sbb.output.report import limits, outages
from sbb.output.report.actions import DISPATCH, Action, by_kind, in_one_line
from sbb.output.report.cases import Case, Scenarios, all_actions, cases_of
from sbb.output.report.coarsening import MOST_PERIODS_DRAWN
from sbb.output.report.controls import ControlCharts
from sbb.output.report.convergence import convergence_charts
from sbb.output.report.fleet import Fleet
from sbb.output.report.long_horizon import LongHorizon
from sbb.output.report.network_map import NetworkMap
from sbb.output.report.savings import savings_of
from sbb.output.report.schedules import Schedules
from sbb.output.report.templating import fill
from sbb.output.report.tree_picture import TreePicture
from sbb.output.scenarios import savings_sentences
from sbb.output.security import security_paragraphs
from sbb.output.table import Table


def render(result: ResultRecord, seconds: float | None = None) -> str:
    """The comparison with doing nothing takes at most `seconds`, if that is given."""
    if isinstance(result, HostingRecord):
        return _hosting_page(result)
    cases = cases_of(result)
    actions = all_actions(cases)
    shown = max(cases, key=lambda case: case.cost, default=None)
    shared = [action for action in actions if action.kind.is_shared or not result.scenarios]
    marked = [bus for action in actions if action.kind is not DISPATCH for bus in action.buses]
    return fill(
        "page.html",
        **_common(result, shown, actions, marked),
        headline=in_one_line(shared) or ("Commit to nothing in advance" if actions else ""),
        savings=savings_of(result, cases, actions, seconds),
        scenarios=Scenarios(cases) if result.scenarios else None,
        value_of_planning=savings_sentences(result),
        constraints=limits.constraints(cases),
        binding_outages=outages.binding_outages(result.to_instance(), cases),
        constraints_sentence=constraints_sentence(result),
        binding=limits.binding_limits(result.to_instance(), _binding(shown)),
        convergence=convergence_charts(result),
        tree=result.tree and TreePicture(result.tree),
    )


def _hosting_page(answer: HostingRecord) -> str:
    """Its objective is minus the MW hosted, so it shows no cost, price or bound of the search."""
    new = [site.generator for site in answer.sites]
    cases = cases_of(answer, ignored=new)
    holding = {
        case.id: [
            replace(limit, saving=case.weight * limit.saving)
            for limit in _binding(case)
            if limit.id not in new or (limit.limit == "pmax_mw" and limit.value > 0)
        ]
        for case in cases
    }
    shown = max(cases, key=lambda case: sum(limit.saving for limit in holding[case.id]), default=None)
    names = {bus.id: device_name(bus) for bus in answer.to_instance().buses}
    sites = sorted((own for own in answer.sites if own.size_mw is not None), key=lambda own: -(own.size_mw or 0.0))
    return fill(
        "hosting.html",
        **_common(answer, shown, all_actions(cases), [site.bus for site in answer.sites]),
        sites=Table(
            ("Bus", "Fits, MW"), [(names.get(own.bus, own.bus), amount(round(own.size_mw or 0.0, 6))) for own in sites]
        ),
        binding=limits.binding_limits(answer.to_instance(), chain(*holding.values()), "Gain", " MW"),
        constraints=limits.constraints(cases, "MW gained"),
        binding_outages=outages.binding_outages(answer.to_instance(), cases, "Gain", " MW"),
    )


def _binding(case: Case | None) -> Sequence[BindingLimit]:
    return case.sensitivities.binding_limits if case and case.sensitivities else []


def _common(result: ResultRecord, shown: Case | None, actions: Sequence[Action], marked: Sequence) -> dict[str, Any]:
    """`shown` is the operating point whose details the page draws."""
    values: dict[str, Any] = {"result": result, "instance": result.to_instance(), "shown": shown}
    values["actions"] = by_kind(actions)
    values |= {"security": security_paragraphs(result), "cut_off": outages.load_cut_off(result)}
    if shown is None:
        return values | {"network": NetworkMap(result.to_instance(), None, marked, faults=result.infeasibility)}
    instance, solution = shown.instance, shown.solution
    prices = shown.sensitivities.prices if shown.sensitivities else []
    overview = overview_of(instance, solution, prices) if result.scenarios else result.overview
    critical = overview.critical_periods if overview and instance.periods > MOST_PERIODS_DRAWN else None
    return values | {
        "schedules": Schedules(instance, solution),
        "fleet": Fleet(instance, solution),
        "decisions": decisions(instance, solution),
        "controls": ControlCharts(instance, solution),
        "long_horizon": overview and LongHorizon(instance, overview),
        "network": NetworkMap(instance, solution, marked, critical),
        "busiest": limits.busiest_branches(shown),
    }
