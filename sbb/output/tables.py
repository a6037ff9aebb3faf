"""A result as tables, in the user's ids and units. Periods are counted from 1."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from instances.atomic import write_atomically
from instances.check.feasibility import match_rows
from instances.devices.catalog import KINDS
from instances.devices.contract import Kind
from instances.errors import InputError
from instances.model.instance import Instance
from instances.model.solution import Solution
from sbb.output.constraints import standings
from sbb.output.overview import Overview, SpanTotals
from sbb.output.record import ResultRecord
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
}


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
    instance, solution = result.to_instance(), result.solution
    rows: dict[str, Iterable[Sequence[Any]]] = {
        "binding_limits": _binding_limits(instance, result),
        "reliefs": _reliefs(result),
        "history": ((step.seconds, step.nodes, step.objective, step.bound) for step in result.history),
    }
    if solution:
        rows |= {
            "buses": _buses(instance, solution, result),
            "branches": _branches(instance, solution),
            "constraints": _constraints(instance, result),
            "totals": _totals(instance, solution),
        }
        rows |= {table: _devices(instance, solution, kind) for table, kind in KINDS.items()}
    if overview := result.overview:
        rows |= _overview(instance, overview)
    return {name: Table(columns, list(rows.get(name, ()))) for name, columns in _columns().items()}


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


def _buses(instance: Instance, solution: Solution, result: ResultRecord) -> Iterator[Sequence[Any]]:
    buses = {name: bus for bus in instance.buses for name in (bus.id, *bus.merged)}
    priced = result.sensitivities.prices if result.sensitivities else []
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


def _constraints(instance: Instance, result: ResultRecord) -> Iterator[Sequence[Any]]:
    """A sum over all periods has one row, without a period."""
    every = standings(result.to_instance(), result.solution, result.sensitivities)
    for key, period, *figures in (row for rows in every for row in rows):
        yield key, *((None, None) if period is None else (period + 1, _time(instance, period))), *figures


def _binding_limits(instance: Instance, result: ResultRecord) -> Iterator[Sequence[Any]]:
    for row in result.sensitivities.binding_limits if result.sensitivities else []:
        yield (
            row.element,
            row.id,
            row.limit,
            row.period + 1,
            _time(instance, row.period),
            row.value,
            row.unit,
            row.saving,
        )


def _reliefs(result: ResultRecord) -> Iterator[Sequence[Any]]:
    for number, relief in enumerate(result.infeasibility.reliefs if result.infeasibility else [], 1):
        for change in relief.changes:
            periods = " ".join(str(period + 1) for period in change.periods)
            edit = (change.field, periods, change.before, change.after, change.unit, change.description)
            yield number, relief.kind, change.element, change.id, *edit
