"""Charts of the operating point: loads, generation, voltages and prices."""

from collections.abc import Sequence

import numpy as np

from instances.arrays import Floats, per_period
from instances.check.feasibility import match_rows
from instances.model.instance import Generator, Instance, Load
from instances.model.solution import Solution
from sbb.analysis.records import BusPrices
from sbb.output.phrases import amount, device_name, percent
from sbb.output.report.chart import FULL, HALF, THIRD, Chart, period_slots
from sbb.output.totals import curtailment

MOST_SERIES = 7
MOST_LOADS_DRAWN = 24  # the tables hold the rest
NEGLIGIBLE_MW = 1e-5


class Schedules:
    def __init__(self, instance: Instance, solution: Solution) -> None:
        self._instance, self._solution = instance, solution
        self._periods = period_slots(instance)

    def _series(self, values: float | list | None, missing: float = np.nan) -> Floats:
        return per_period(values, self._instance.periods, missing)

    def _rows(self, table: str) -> list:
        return list(zip(getattr(self._instance, table), match_rows(self._instance, self._solution, table), strict=True))

    def activated_loads(self) -> list[Chart]:
        active = [(load, np.array(row.p_mw)) for load, row in self._rows("loads") if row.activated and load.flexibility]
        active.sort(key=lambda pair: -self._shifted_mwh(*pair))
        width, charts = {1: FULL, 2: HALF, 4: HALF}.get(len(active), THIRD), []
        for load, schedule in active[:MOST_LOADS_DRAWN]:
            chart = Chart(device_name(load), "MW", self._periods, width, 180)
            band = self._series(load.flexibility.pmin_mw, -np.inf), self._series(load.flexibility.pmax_mw, np.inf)
            chart.span("area", "allowed", "allowed", *band)
            chart.line("baseline", "baseline", self._series(load.p_mw))
            chart.line("schedule", "main", schedule)
            shifted = self._shifted_mwh(load, schedule)
            chart.caption = f"Bus {load.bus}. Shifts {shifted:.4g} MWh for a fee of {amount(load.flexibility.fee)}"
            below = np.maximum(self._series(load.p_mw) - schedule, 0.0) * self._instance.period_hours
            paid = float(below @ self._series(load.flexibility.price))
            chart.caption += f", and {amount(paid)} for the energy." if paid else "."
            charts.append(chart)
        return charts

    def _shifted_mwh(self, load: Load, schedule: Floats) -> float:
        return float(np.abs(schedule - self._series(load.p_mw)).sum()) / 2 * self._instance.period_hours

    def generation(self) -> list[Chart]:
        units, curtailed = self._rows("generators"), curtailment(self._instance, self._solution)
        width, hours = HALF if curtailed else FULL, self._instance.period_hours
        if not units:
            return []
        if self._instance.periods == 1:
            output = Chart("Output by generator", "MW", [str(unit.id) for unit, _ in units], width)
            lowest = [self._series(unit.pmin_mw, -np.inf)[0] for unit, _ in units]
            output.span("area", "allowed", "allowed", lowest, [self._series(u.pmax_mw, np.inf)[0] for u, _ in units])
            output.span("bars", "output", "series-0", 0.0, [row.p_mw[0] for _, row in units])
        else:
            output = Chart("Output by period", "MW", self._periods, width)
            output.stack(_largest([(unit, row.p_mw) for unit, row in units]))
        supplied = sum(sum(row.p_mw) for row in (*self._solution.generators, *self._solution.storage)) * hours
        consumed = sum(sum(row.p_mw) for row in self._solution.loads) * hours
        output.caption = f"Loads take {amount(consumed)} MWh, and the network loses {amount(supplied - consumed)} MWh."
        return [output, self._curtailment(curtailed, output)] if curtailed else [output]

    def _curtailment(self, curtailed: dict[int | str, list[float]], output: Chart) -> Chart:
        chart = Chart("Curtailment by period", "MW", self._periods, HALF)
        units = [unit for unit in self._instance.generators if unit.id in curtailed]
        styles = {layer.label: layer.style for layer in output.layers}  # a unit keeps its colour
        series = _largest([(unit, curtailed[unit.id]) for unit in units if max(curtailed[unit.id]) > NEGLIGIBLE_MW])
        kept = {styles[label] for label, _ in series if label in styles}
        spare = (style for style in map("series-{}".format, range(MOST_SERIES)) if style not in kept)
        chart.stack(series, [styles.get(label) or next(spare) for label, _ in series])
        total = sum(map(sum, curtailed.values()))
        available = sum(self._series(unit.pmax_mw).sum() for unit in units)
        if total <= NEGLIGIBLE_MW * self._instance.periods or available <= 0:
            chart.caption, chart.window = "Nothing is curtailed.", (0.0, 1.0)
        else:
            energy = amount(total * self._instance.period_hours)
            chart.caption = f"{energy} MWh is curtailed, {percent(total / available)} of what is available."
        return chart

    def voltages(self) -> list[Chart]:
        buses = self._instance.buses
        vm = np.array([row.vm for _, row in self._rows("buses")])
        vmin = np.array([-np.inf if bus.vmin is None else bus.vmin for bus in buses])
        vmax = np.array([np.inf if bus.vmax is None else bus.vmax for bus in buses])
        by_bus, *by_period = charts = self._spread("Voltage", "p.u.", [str(bus.id) for bus in buses], vm, (vmin, vmax))
        (low_bus, _), (high_bus, _) = (np.unravel_index(k, vm.shape) for k in (vm.argmin(), vm.argmax()))
        by_bus.caption = (
            f"From {vm.min():.4f} at bus {buses[low_bus].id} to {vm.max():.4f} at bus {buses[high_bus].id}."
        )
        for chart in by_period:
            if len(set(zip(vmin, vmax, strict=True))) > 1:
                chart.caption = "The limits are the widest of any bus."
        return charts

    def prices(self, prices: Sequence[BusPrices]) -> list[Chart]:
        values = np.array([row.p_per_mwh for row in prices])
        return self._spread("Price", "per MWh", [str(row.id) for row in prices], values) if prices else []

    def _spread(
        self, noun: str, unit: str, buses: list[str], values: Floats, limits: tuple[Floats, Floats] | None = None
    ) -> list[Chart]:
        """Values by bus and period, as each bus's range and each period's: readable however many there are."""
        several = self._instance.periods > 1
        width = HALF if several and len(buses) <= 60 else FULL
        by_bus, by_period = (
            Chart(f"{noun} by bus", unit, buses, width),
            Chart(f"{noun} by period", unit, self._periods, width),
        )
        if limits:
            by_bus.span("area", "limits", "allowed", *limits)
            by_period.span("area", "limits", "allowed", limits[0].min(), limits[1].max())
        label = "range over the periods" if several else noun.lower()
        by_bus.span("whiskers", label, "main", values.min(axis=1), values.max(axis=1))
        by_period.span("area", "range over the buses", "range", values.min(axis=0), values.max(axis=0))
        by_period.line("median", "main", np.median(values, axis=0))
        return [by_bus, by_period] if several else [by_bus]


def _largest(series: Sequence[tuple[Generator, list[float]]]) -> list[tuple[str, Floats]]:
    named = sorted(((device_name(unit), np.array(mw)) for unit, mw in series), key=lambda pair: -np.abs(pair[1]).sum())
    if len(named) <= MOST_SERIES:
        return named
    rest = named[MOST_SERIES - 1 :]
    return [*named[: MOST_SERIES - 1], (f"{len(rest)} others", np.sum([values for _, values in rest], axis=0))]
