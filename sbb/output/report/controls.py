"""Charts of the discrete decisions, and of each kind of device that has no section of its own."""

from collections.abc import Iterator

import numpy as np

from instances.arrays import per_period
from instances.check.feasibility import match_rows
from instances.model.instance import Instance
from instances.model.solution import Solution
from sbb.analysis.fields import unit_of
from sbb.output.decisions import period_ranges, startup_phrase, startups, steppings
from sbb.output.phrases import amount, counted, device_name, period_name
from sbb.output.report.chart import FULL, HALF, THIRD, Chart, period_slots

MOST_DRAWN = 24  # of each kind; the tables hold the rest
DRAWN_ELSEWHERE = ("generators", "loads", "storage", "shunts")
HEIGHT = 170


class ControlCharts:
    def __init__(self, instance: Instance, solution: Solution) -> None:
        self._instance = instance
        self._solution = solution
        self._periods = period_slots(instance)

    def decisions(self) -> list[Chart]:
        """With one period, the sentences say it all."""
        if self._instance.periods == 1:
            return []
        kinds = (self._positions(), self._commitment(), self._blocks())
        return _fitted([chart for charts in kinds for chart, _ in zip(charts, range(MOST_DRAWN), strict=False)])

    def other_devices(self) -> dict[str, list[Chart]]:
        """By heading: a line for each series of a device's table."""
        sections = {}
        for kind, devices in self._instance.devices().items():
            if kind.table in DRAWN_ELSEWHERE:
                continue
            charts = []
            for device, row in list(zip(devices, self._rows(kind.table), strict=True))[:MOST_DRAWN]:
                series = kind.series(device, row, self._instance)
                fields = [field for field in series if np.any(series[field])] or list(series)[:1]
                chart = self._chart(device_name(device), ", ".join(dict.fromkeys(map(unit_of, fields))))
                for number, field in enumerate(fields):
                    chart.line(_label(field), f"series-{number % 7}", series[field])
                chart.caption = f"Bus {' to bus '.join(map(str, kind.buses(device)))}."
                charts.append(chart)
            noun = kind.record.noun()
            sections[f"{noun[0].upper()}{noun[1:]}s"] = _fitted(charts)
        return sections

    def _rows(self, table: str) -> list:
        return match_rows(self._instance, self._solution, table)

    def _chart(self, title: str, unit: str) -> Chart:
        return Chart(title, unit, self._periods, THIRD, HEIGHT)

    def _positions(self) -> Iterator[Chart]:
        for own in steppings(self._instance, self._solution):
            chart = self._chart(f"{own.noun.capitalize()} {device_name(own)}", "position")
            chart.whole_numbers = True
            chart.span("area", "positions", "allowed", own.first, own.last)
            if own.present is not None:
                chart.line("present", "baseline", own.present)
            chart.line("schedule", "main", own.numbers)
            rules, count = own.rules, own.moves
            limit = "" if rules.max_moves is None else f" of at most {rules.max_moves}"
            cost = f", for {amount(count * rules.move_cost)}" if count * rules.move_cost else ""
            chart.caption = f"{counted(count, 'move')}{limit}{cost}."
            yield chart

    def _commitment(self) -> Iterator[Chart]:
        count = self._instance.periods
        for unit, row in zip(self._instance.generators, self._rows("generators"), strict=True):
            if unit.commitment:
                chart = self._chart(device_name(unit), "MW")
                limits = per_period(unit.pmin_mw, count, -np.inf), per_period(unit.pmax_mw, count, np.inf)
                chart.span("area", "range while on", "allowed", *(np.where(row.on, own, np.nan) for own in limits))
                chart.span("bars", "output", "series-0", 0.0, row.p_mw)
                periods = f"period{'s' * (sum(row.on) > 1)} {period_ranges(np.flatnonzero(row.on))}"
                spells = f"On in {periods}, with {startup_phrase(startups(unit, row))}."
                chart.caption = f"Bus {unit.bus}. {spells if any(row.on) else 'Never on.'}"
                yield chart

    def _blocks(self) -> Iterator[Chart]:
        for load, row in zip(self._instance.loads, self._rows("loads"), strict=True):
            if load.block and row.start is not None:
                chart = self._chart(device_name(load), "MW")
                chart.line("baseline", "baseline", per_period(load.p_mw, self._instance.periods))
                chart.line("with the block", "main", row.p_mw)
                fee = f", for a fee of {amount(load.block.fee)}" if load.block.fee else ""
                chart.caption = f"Bus {load.bus}. Starts in {period_name(self._instance, row.start)}{fee}."
                yield chart


def _label(field: str) -> str:
    """Such as "P from" for `p_from_mw`."""
    words = field.split("_")[: None if unit_of(field) == "p.u." else -1]
    return " ".join(word.upper() if len(word) == 1 else word for word in words)


def _fitted(charts: list[Chart]) -> list[Chart]:
    """A few charts share the page's width."""
    for chart in charts:
        chart.width = {1: FULL, 2: HALF, 4: HALF}.get(len(charts), THIRD)
    return charts
