"""An overview as charts and tables: the totals by month, the duration curves, and the critical periods."""

import numpy as np

from instances.model.instance import Instance
from instances.schema.wording import named
from sbb.output.overview import CriticalPeriod, Overview
from sbb.output.phrases import reading
from sbb.output.report.chart import HALF, Chart
from sbb.output.table import Table

_COLUMNS = {
    "Hours": "hours",
    "Load, MWh": "load_mwh",
    "Generation": "generation_mwh",
    "Imported": "imported_mwh",
    "Exported": "exported_mwh",
    "Curtailed": "curtailed_mwh",
    "Network losses": "network_loss_mwh",
    "Discharged": "discharged_mwh",
    "Hours curtailed": "hours_curtailed",
    "Hours at a rating": "hours_at_rating",
    "Hours at a voltage limit": "hours_at_voltage_limit",
}

# The title, the unit, the factor that gives it, and each curve's label.
_CHARTS = (
    ("Load and generation", "MW", 1, {"load_mw": "load", "generation_mw": "generation"}),
    ("Exchange with the grid", "MW", 1, {"import_mw": "import; below zero, export"}),
    ("Curtailment and losses", "MW", 1, {"curtailed_mw": "curtailed", "network_loss_mw": "network losses"}),
    ("The most loaded branch", "%", 100, {"highest_loading": "loading"}),
    ("Extreme voltages", "p.u.", 1, {"highest_vm": "highest", "lowest_vm": "lowest"}),
    ("The dearest bus", "per MWh", 1, {"highest_price_per_mwh": "price"}),
)


class LongHorizon:
    def __init__(self, instance: Instance, overview: Overview) -> None:
        self._labels = instance.period_labels
        self._overview = overview

    def totals(self) -> Table:
        """Without the columns that are zero throughout, and without the rows that would repeat another."""
        overview = self._overview
        spans = [row for rows in (overview.months, overview.years) if len(rows) > 1 for row in rows] + [overview.total]
        columns = {}
        for heading, field in _COLUMNS.items():
            whole = getattr(overview.total, field)
            digits = 0 if whole >= 1000 or (heading.startswith("Hours") and whole.is_integer()) else 2
            if round(whole, digits):
                columns[heading] = [f"{getattr(row, field):z,.{digits}f}" for row in spans]
        return Table(("Span", *columns), list(zip((row.span for row in spans), *columns.values(), strict=True)))

    def duration_curves(self) -> list[Chart]:
        curves, charts = self._overview.duration_curves, []
        for title, unit, factor, labels in _CHARTS:
            chart = Chart(title, unit, [f"for {hours:,g} h" for hours in curves["hours"]], HALF)
            chart.times, chart.time_unit = np.array([0, *curves["hours"]]), "h"
            for (name, label), style in zip(labels.items(), ("main", "second"), strict=False):
                if np.any(curves.get(name, 0)):
                    chart.line(label, style, factor * np.array(curves[name]))
            charts += [chart] * bool(chart.layers)
        return charts

    def critical_periods(self) -> Table:
        """The worst period for each reason comes first."""
        ranked = sorted(self._overview.critical_periods, key=lambda row: row.rank > 1)
        return Table(("Reason", "Period", "Where", "Value"), [self._row(row) for row in ranked])

    def reasons_listed(self) -> int:
        return sum(row.rank == 1 for row in self._overview.critical_periods)

    def _row(self, row: CriticalPeriod) -> tuple[str, str, str, str]:
        reason = row.reason.capitalize() + f", rank {row.rank}" * (row.rank > 1)
        period = f"{row.period + 1} ({self._labels[row.period]})" if self._labels else str(row.period + 1)
        where = "the whole network" if row.element is None or row.id is None else named(row.element, row.id)
        return reason, period, where, reading(row.value, row.unit)
