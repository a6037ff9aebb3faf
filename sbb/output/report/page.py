"""Gathers a result's words, charts and tables, and fills the page's template."""

import base64
import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from instances.schema.wording import named
from sbb.analysis.records import BindingLimit
from sbb.output import phrases, verdict
from sbb.output.constraints import constraints_sentence
from sbb.output.decisions import decisions, period_ranges
from sbb.output.record import HostingRecord, ResultRecord
from sbb.output.report.chart import period_slots
from sbb.output.report.coarsening import MOST_PERIODS_DRAWN, coarsened
from sbb.output.report.controls import ControlCharts
from sbb.output.report.convergence import convergence_charts
from sbb.output.report.fleet import Fleet
from sbb.output.report.long_horizon import LongHorizon
from sbb.output.report.network_map import NetworkMap
from sbb.output.report.schedules import Schedules
from sbb.output.report.tree_picture import TreePicture
from sbb.output.table import Table

TEMPLATES = Path(__file__).parent / "templates"
MOST_BRANCHES_LISTED = 8
MOST_PERIODS_NAMED = 100  # in which one limit binds


def template_environment(*folders: Path) -> Environment:
    """Templates in further `folders` can use the report's styles and parts."""
    environment = Environment(
        loader=FileSystemLoader([*folders, TEMPLATES]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"amount": phrases.amount, "percent": phrases.percent, "coarsened": coarsened}
    return environment


def render(result: ResultRecord) -> str:
    environment = template_environment()
    instance, script = result.to_instance(), (TEMPLATES / "period_slider.js").read_text(encoding="utf-8")
    overview = result.overview
    shown = overview.critical_periods if overview and instance.periods > MOST_PERIODS_DRAWN else None
    return environment.get_template("page.html").render(
        result=result,
        instance=instance,
        phrases=phrases,
        schedules=result.solution and Schedules(instance, result.solution),
        fleet=result.solution and Fleet(instance, result.solution),
        decisions=[*filter(None, (*decisions(instance, result.solution), constraints_sentence(result)))]
        if result.solution
        else [],
        controls=result.solution and ControlCharts(instance, result.solution),
        long_horizon=overview and LongHorizon(instance, overview),
        verdict=verdict,
        hosting=isinstance(result, HostingRecord),
        network=NetworkMap(result, shown),
        busiest=_busiest_branches(result),
        binding=_binding_limits(result.sensitivities.binding_limits if result.sensitivities else []),
        convergence=convergence_charts(result),
        tree=result.tree and TreePicture(result.tree),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _busiest_branches(result: ResultRecord) -> Table:
    rated = [(row, row.loading) for row in (result.solution.branches if result.solution else []) if row.loading]
    slots = period_slots(result.to_instance())
    rated.sort(key=lambda pair: -max(pair[1]))
    rows = [
        (row.id, f"{row.from_bus} to {row.to_bus}", slots[loading.index(max(loading))], f"{max(loading):.1%}")
        for row, loading in rated[:MOST_BRANCHES_LISTED]
    ]
    return Table(("Most loaded branches", "Buses", "Period", "Loading"), rows)


def _binding_limits(limits: Sequence[BindingLimit]) -> Table:
    """One row for each limit, whatever the number of periods in which it binds. The network's come first."""
    grouped: dict[tuple[Any, ...], list[BindingLimit]] = {}
    for limit in limits:
        grouped.setdefault((limit.element, limit.id, limit.limit, limit.unit), []).append(limit)
    totals = {key: sum(limit.saving for limit in group) for key, group in grouped.items()}
    rows = []
    for key in sorted(grouped, key=lambda key: (key[0] not in ("bus", "branch"), -totals[key])):
        element, name, field, unit = key
        periods = period_ranges([limit.period for limit in grouped[key]])
        # Nobody widens a voltage band by a whole per unit.
        share, step = (0.01, "0.01 p.u.") if unit == "p.u." else (1.0, unit or "unit")
        saving = f"{phrases.amount(share * totals[key])} per {step}"
        if len(grouped[key]) > MOST_PERIODS_NAMED:
            periods = (
                f"{len(grouped[key]):,} periods, from {grouped[key][0].period + 1} to {grouped[key][-1].period + 1}"
            )
        rows.append((named(element, name), field, periods, saving))
    return Table(("Element", "Limit", "Periods", "Saving if widened in those periods"), rows)
