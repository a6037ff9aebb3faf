"""A result as tables, in the user's ids and units. Periods are counted from 1."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from instances.atomic import write_atomically
from instances.check.feasibility import match_rows
from instances.devices.catalog import KINDS
from instances.devices.contract import Kind
from instances.errors import InputError
from instances.model.instance import Instance, Outage
from instances.model.solution import Solution
from sbb.analysis.records import BusPrices, Sensitivities
from sbb.output.constraints import standings
from sbb.output.overview import Overview, SpanTotals, overview_of
from sbb.output.record import HostingRecord, ResultRecord
from sbb.output.states import OperatingPoint, operating_points
from sbb.output.table import Table
from sbb.output.totals import Totals

_COLUMNS = {
    "buses": "id name period time vm va_deg vmin vmax price_per_mwh price_per_mvarh",
    "branches": (
        "id name from_bus to_bus period time p_from_mw q_from_mvar p_to_mw q_to_mvar loss_mw loading position closed"
    ),
    "constraints": "id period time value min max shadow_price",
    "binding_limits": "element id limit period time value unit saving",
    "reliefs": "relief kind element id field periods before after unit description",
    "history": "seconds nodes objective bound",
    "totals": " ".join(["period time", *(field.name for field in fields(Totals))]),
    "annual_totals": " ".join(SpanTotals.model_fields),
    "duration_curves": "curve hours value",
    "critical_periods": "reason rank period time value unit element id",
    "scenarios": "id weight cost unserved_mw",
    "outages": "id period time binding unserved_mw redispatch_mw highest_loading branch lowest_vm highest_vm",
    "outage_buses": "outage id name period time vm va_deg vmin vmax",
    "outage_generators": "outage id name bus period time p_mw q_mvar change_mw",
    "outage_branches": "outage id name from_bus to_bus period time p_from_mw q_from_mvar p_to_mw q_to_mvar loading",
}
_OF_THE_RUN = ("reliefs", "history", "scenarios")  # the others are of each scenario

Rows = Iterable[Sequence[Any]]


def _columns() -> dict[str, list[str]]:
    columns = {name: own.split() for name, own in _COLUMNS.items()}
    devices = {
        table: ["id", "name", *_bus_fields(kind), "period", "time", *kind.series_names()]
        for table, kind in KINDS.items()
    }
    return {"buses": columns["buses"]} | devices | columns


def _bus_fields(kind: Kind) -> list[str]:
    return [name for name in kind.record.model_fields if name.split("_")[-1] == "bus"]


def result_tables(result: ResultRecord) -> dict[str, Table]:
    """Always the same tables, some perhaps empty, so that a folder never mixes two runs."""
    instance, columns = result.to_instance(), _columns()
    rows: dict[str, list[Sequence[Any]]] = {name: [] for name in columns}
    rows["reliefs"] += _reliefs(result)
    rows["history"] += ((step.seconds, step.nodes, step.objective, step.bound) for step in result.history)
    is_hosting = isinstance(result, HostingRecord)
    if is_hosting:  # its objective is minus the MW hosted, and no cost
        columns["history"][2:] = "hosting_mw", "bound_mw"
        rows["history"] = [(*row[:2], *(own and -own for own in row[2:])) for row in rows["history"]]
    costs = iter(result.scenarios)
    for point in operating_points(result):
        for name, own in _rows_of(point):
            rows[name] += own if point.scenario is None else ((point.scenario, *row) for row in own)
        if scenario := next(costs, None):
            cost = None if is_hosting else scenario.cost
            rows["scenarios"].append((scenario.id, scenario.weight, cost, _cut_off_mw(point, instance)))
    if instance.outages:
        columns["binding_limits"].append("outage")
        columns["reliefs"].append("outages")
    if instance.scenarios:
        columns = {name: own if name in _OF_THE_RUN else ["scenario", *own] for name, own in columns.items()}
        columns["reliefs"].append("scenarios")
    return {name: Table(own, rows[name]) for name, own in columns.items()}


def _rows_of(point: OperatingPoint) -> Iterator[tuple[str, Rows]]:
    """With the name of the table that they belong to."""
    instance, solution = point.instance, point.solution
    prices = point.sensitivities.prices if point.sensitivities else []
    yield "buses", _buses(instance, solution, prices)
    yield "branches", _branches(instance, solution)
    yield "constraints", _constraints(point)
    yield "totals", _totals(instance, solution)
    yield "binding_limits", _binding_limits(instance, point.sensitivities)
    yield from ((table, _devices(instance, solution, kind)) for table, kind in KINDS.items())
    if overview := overview_of(instance, solution, prices):
        yield from _overview(instance, overview).items()
    for outage in instance.outages:
        yield from _after_outage(point, outage)


def _cut_off_mw(point: OperatingPoint, before: Instance) -> float:
    """At its peak."""
    return sum((part.p_mw for part in point.instance.unserved[len(before.unserved) :]), 0.0)


def _after_outage(before: OperatingPoint, outage: Outage) -> Iterator[tuple[str, Rows]]:
    point = before.after(outage)
    left, solution = point.instance, point.solution
    earlier = {row.id: row.p_mw for row in before.solution.generators}
    units = match_rows(left, solution, "generators")
    changes = [np.subtract(row.p_mw, earlier[row.id]).tolist() for row in units]
    yield "outage_buses", ((outage.id, *row[:-2]) for row in _buses(left, solution, []))  # without prices
    for unit, row, change in zip(left.generators, units, changes, strict=True):
        key = outage.id, unit.id, unit.name, unit.bus
        yield "outage_generators", _by_period(left, key, row.p_mw, row.q_mvar, change)
    for branch, own in zip(left.branches, solution.branches, strict=True):
        series = own.p_from_mw, own.q_from_mvar, own.p_to_mw, own.q_to_mvar, own.loading
        yield "outage_branches", _by_period(left, (outage.id, own.id, branch.name, own.from_bus, own.to_bus), *series)

    known, periods = before.sensitivities, range(left.periods)
    limits = [limit for row in known.binding_outages if row.id == outage.id for limit in row.limits] if known else []
    binding = [any(limit.period == t for limit in limits) for t in periods] if known and known.prices else None
    served = left.rows("loads")
    unserved = [sum((row.p_mw[t] for row in before.solution.loads if row.id not in served), 0.0) for t in periods]
    moved = [sum((abs(change[t]) for change in changes), 0.0) for t in periods]
    rated = [{row.id: row.loading[t] for row in solution.branches if row.loading} for t in periods]
    fullest = [max(own, key=own.__getitem__, default=None) for own in rated]
    loadings = [max(own.values(), default=None) for own in rated]
    vm = np.array([row.vm for row in solution.buses])
    extremes = vm.min(axis=0).tolist(), vm.max(axis=0).tolist()
    yield "outages", _by_period(left, (outage.id,), binding, unserved, moved, loadings, fullest, *extremes)


def table_paths(folder: str | os.PathLike[str]) -> dict[str, Path]:
    return {name: Path(folder, f"{name}.csv") for name in _columns()}


def make_folder(folder: str | os.PathLike[str]) -> None:
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make a folder there: {error.strerror}. Choose another path.") from None


def write_tables(result: ResultRecord, folder: str | os.PathLike[str]) -> None:
    make_folder(folder)
    paths = table_paths(folder)
    failures = []
    for name, table in result_tables(result).items():
        try:
            write_atomically(paths[name], table.to_csv())
        except InputError as error:  # one table that is open in a spreadsheet must not cost the others
            failures.append(str(error))
    if failures:
        raise InputError("\n".join(failures))


def _time(instance: Instance, period: int) -> str | float:
    """The user's label, or else the hours from the start."""
    return instance.period_labels[period] if instance.period_labels else period * instance.period_hours


def _by_period(instance: Instance, key: Sequence[Any], *series: Any) -> Iterator[Sequence[Any]]:
    for t in range(instance.periods):
        yield *key, t + 1, _time(instance, t), *(values[t] if isinstance(values, list) else values for values in series)


def _buses(instance: Instance, solution: Solution, priced: list[BusPrices]) -> Iterator[Sequence[Any]]:
    buses = {name: bus for bus in instance.buses for name in (bus.id, *bus.merged)}
    prices = {row.id: (row.p_per_mwh, row.q_per_mvarh) for row in priced}
    for row in solution.buses:
        bus = buses[row.id]
        key = (row.id, bus.name if bus.id == row.id else None)
        yield from _by_period(instance, key, row.vm, row.va_deg, bus.vmin, bus.vmax, *prices.get(bus.id, (None, None)))


def _devices(instance: Instance, solution: Solution, kind: Kind) -> Iterator[Sequence[Any]]:
    for device, row in zip(instance.table(kind.table), match_rows(instance, solution, kind.table), strict=True):
        key = (device.id, device.name, *(getattr(device, field) for field in _bus_fields(kind)))
        yield from _by_period(instance, key, *kind.series(device, row, instance).values())


def _totals(instance: Instance, solution: Solution) -> Iterator[Sequence[Any]]:
    totals = Totals.of(instance, solution)
    return _by_period(instance, (), *(getattr(totals, field.name).tolist() for field in fields(totals)))


def _overview(instance: Instance, overview: Overview) -> dict[str, Iterable[Sequence[Any]]]:
    curves = dict(overview.duration_curves)
    hours = curves.pop("hours")
    return {
        "annual_totals": (tuple(dict(row).values()) for row in (overview.total, *overview.years, *overview.months)),
        "duration_curves": ((name, *point) for name in curves for point in zip(hours, curves[name], strict=True)),
        "critical_periods": (
            (
                row.reason,
                row.rank,
                row.period + 1,
                _time(instance, row.period),
                row.value,
                row.unit,
                row.element,
                row.id,
            )
            for row in overview.critical_periods
        ),
    }


def _branches(instance: Instance, solution: Solution) -> Iterator[Sequence[Any]]:
    for branch, row in zip(instance.branches, solution.branches, strict=True):
        flows = (row.p_from_mw, row.q_from_mvar, row.p_to_mw, row.q_to_mvar)
        losses = [near + far for near, far in zip(row.p_from_mw, row.p_to_mw, strict=True)]
        series = (*flows, losses, row.loading, branch.tap_changer and row.position, branch.switch and row.closed)
        yield from _by_period(instance, (row.id, branch.name, row.from_bus, row.to_bus), *series)


def _constraints(point: OperatingPoint) -> Iterator[Sequence[Any]]:
    """A sum over all periods has one row, without a period."""
    every = standings(point.instance, point.solution, point.sensitivities)
    for key, period, *figures in (row for rows in every for row in rows):
        yield key, *((None, None) if period is None else (period + 1, _time(point.instance, period))), *figures


def _binding_limits(instance: Instance, known: Sensitivities | None) -> Iterator[Sequence[Any]]:
    if known is None:
        return
    for outage, limits in [(None, known.binding_limits), *((own.id, own.limits) for own in known.binding_outages)]:
        for row in limits:
            moment = row.period + 1, _time(instance, row.period)
            after = [outage] * bool(instance.outages)
            yield row.element, row.id, row.limit, *moment, row.value, row.unit, row.saving, *after


def _reliefs(result: ResultRecord) -> Iterator[Sequence[Any]]:
    instance = result.to_instance()
    states = [name for name in ("outages", "scenarios") if instance.table(name)]
    for number, relief in enumerate(result.infeasibility.reliefs if result.infeasibility else [], 1):
        for change in relief.changes:
            periods = " ".join(str(period + 1) for period in change.periods)
            edit = (change.field, periods, change.before, change.after, change.unit, change.description)
            where = (", ".join(map(str, getattr(change, name))) for name in states)
            yield number, relief.kind, change.element, change.id, *edit, *where
