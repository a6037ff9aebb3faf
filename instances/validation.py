"""Refuses an instance whose fields contradict each other or fall outside what the solver can prove."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from math import hypot
from typing import TYPE_CHECKING, Any

from instances.errors import InputError
from instances.fields import show
from instances.limits import MAX_BUSES, MAX_ELEMENT_PERIODS, MAX_PERIODS, SMALLEST_DIVISOR
from instances.wording import NOUNS, row_name

if TYPE_CHECKING:
    from instances.model import Branch, Bus, Cost, Generator, Instance, Load, Storage

# How far rounding may lift a cost point above the convex curve, as a share of the largest cost.
CONVEXITY_TOLERANCE = 1e-7


def validate(instance: Instance) -> None:
    _check_size(instance)
    _check_divisors(instance, "base_mva", "period_hours")
    _check_lengths(instance, instance.periods, "period_labels")
    with _inside("objective"):
        _check_objective(instance)
    for table in NOUNS:
        _check_unique(table, getattr(instance, table))
    buses = {bus.id for bus in instance.buses}
    checks: dict[str, Any] = {
        "buses": _check_bus,
        "branches": _check_branch,
        "generators": _check_generator,
        "loads": _check_load,
        "storage": _check_storage,
    }
    for table, check in checks.items():
        for position, row in enumerate(getattr(instance, table)):
            try:
                _check_attachment(table, row, buses)
                check(row, instance)
            except InputError as error:
                ends = f" (from bus {row.from_bus} to bus {row.to_bus})" if table == "branches" else ""
                raise InputError(f"{row_name(table, position, row.id)}{ends}: {error}") from None


def check_bus_count(count: int) -> None:
    if count > MAX_BUSES:
        raise InputError(f"{count:,} buses exceed the limit of {MAX_BUSES:,}; study a part of the network")


@contextmanager
def _inside(field: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{field}: {error}") from None


def _check_size(instance: Instance) -> None:
    if not 1 <= instance.periods <= MAX_PERIODS:
        raise InputError(f"periods is {instance.periods:,}; it must lie between 1 and the limit of {MAX_PERIODS:,}")
    if not instance.buses:
        raise InputError("buses is empty; a network needs at least one bus")
    check_bus_count(len(instance.buses))
    elements = sum(len(getattr(instance, table)) for table in NOUNS)
    if elements * instance.periods > MAX_ELEMENT_PERIODS:
        raise InputError(
            f"{elements:,} buses, branches and devices in {instance.periods:,} periods exceed the limit of "
            f"{MAX_ELEMENT_PERIODS:,} for their product; shorten the horizon"
        )


def _check_objective(instance: Instance) -> None:
    objective = instance.objective
    for field in ("curtailment_price", "loss_price"):
        given = getattr(objective, field) is not None
        if objective.kind == "curtailment" and not given:
            raise InputError(f"{field} is missing; the curtailment objective needs both prices, per MWh")
        if objective.kind == "generation" and given:
            raise InputError(f"{field} has no meaning with kind 'generation'; remove it or use kind 'curtailment'")
        _check_lengths(objective, instance.periods, field)


def _check_unique(table: str, rows: Sequence[Any]) -> None:
    # Compared as text, since 1 and "1" look the same in every table and spreadsheet.
    positions: dict[str, int] = {}
    for position, row in enumerate(rows, 1):
        for key in [row.id, *row.merged] if table == "buses" else [row.id]:
            if key is None:
                continue
            if str(key) in positions:
                raise InputError(
                    f"{table}: duplicate id {show(key)} in rows {positions[str(key)]} and {position}; "
                    f"give each {NOUNS[table]} its own id"
                )
            positions[str(key)] = position


def _check_attachment(table: str, row: Any, buses: set[int | str]) -> None:
    if table == "buses":
        return
    for key in (row.from_bus, row.to_bus) if table == "branches" else (row.bus,):
        if key not in buses:
            twins = [bus for bus in buses if str(bus) == str(key)]
            remedy = f"write {show(twins[0])}, as that table does" if twins else "add the bus or correct the id"
            raise InputError(f"unknown bus {show(key)}, which is not among the buses; {remedy}")


def _check_bus(bus: Bus, instance: Instance) -> None:
    _check_not_negative(bus, "vmin")
    _check_positive_limits(bus, "vmax")
    _check_range(bus, 1, "vmin", "vmax")


def _check_branch(branch: Branch, instance: Instance) -> None:
    if branch.from_bus == branch.to_bus:
        raise InputError("both ends are the same bus; correct one end, or remove the branch")
    if hypot(branch.r, branch.x) < SMALLEST_DIVISOR:
        raise InputError("r and x are both zero; give it a small impedance, or merge its two buses")
    _check_divisors(branch, "tap")
    _check_positive_limits(branch, "rate_mva", "current_rate_mva", "current_rate_to_mva")
    _check_range(branch, 1, "angmin_deg", "angmax_deg")
    if (branch.angmin_deg or 0) > 180 or (branch.angmax_deg or 0) < -180:
        raise InputError("no angle difference between -180 and 180 degrees meets its limits; shift them by 360")


def _check_generator(generator: Generator, instance: Instance) -> None:
    _check_range(generator, instance.periods, "pmin_mw", "pmax_mw")
    _check_range(generator, instance.periods, "qmin_mvar", "qmax_mvar")
    _check_not_negative(generator, "ramp_mw_per_hour")
    for position, (a, b, _) in enumerate(generator.pq, 1):
        if hypot(a, b) < SMALLEST_DIVISOR:
            raise InputError(f"pq, entry {position} has a = b = 0 and so involves neither P nor Q; remove it")
    for field in ("cost", "q_cost"):
        if (cost := getattr(generator, field)) is not None:
            with _inside(field):
                _check_cost(cost, instance.periods)
    if instance.objective.kind == "curtailment" and not generator.grid:
        pairs = _side_by_side(generator.pmax_mw, instance.objective.curtailment_price)
        if any(pmax is None and price != 0 for pmax, price in pairs):
            raise InputError(
                "its curtailment is priced, so pmax_mw must be finite; give the available power, or mark it as `grid`"
            )


def _check_cost(cost: Cost, periods: int) -> None:
    _check_lengths(cost, periods, "quadratic", "linear", "constant")
    if (least := min(_values(cost.quadratic))) < 0:
        raise InputError(f"quadratic is {least:g}, so the cost is not convex; use a coefficient of 0 or more")
    if cost.points is None:
        return
    if any(any(_values(term)) for term in (cost.quadratic, cost.linear, cost.constant)):
        raise InputError("points and polynomial terms are both given; keep one of the two")
    if len(cost.points) < 2:
        raise InputError("points needs at least two [power, cost] pairs")
    for (left, _), (right, _) in pairwise(cost.points):
        if right - left < SMALLEST_DIVISOR:
            raise InputError(f"points must rise in power, but {right:g} follows {left:g}; sort them and drop repeats")
    tolerance = CONVEXITY_TOLERANCE * max(abs(value) for _, value in cost.points)
    span = cost.points[-1][0] - cost.points[0][0]
    steepest = -float("inf")
    for (x0, y0), (x1, y1) in pairwise(cost.points):
        slope = (y1 - y0) / (x1 - x0)
        if (steepest - slope) * span > tolerance:
            raise InputError(
                f"points are not convex: the slope falls from {steepest:.8g} to {slope:.8g} at {x0:g}; "
                "give slopes that never fall"
            )
        steepest = max(steepest, slope)


def _check_load(load: Load, instance: Instance) -> None:
    _check_lengths(load, instance.periods, "p_mw", "q_mvar")
    if load.flexibility is not None:
        with _inside("flexibility"):
            _check_range(load.flexibility, instance.periods, "pmin_mw", "pmax_mw")


def _check_storage(storage: Storage, instance: Instance) -> None:
    _check_not_negative(storage, "charge_mw", "discharge_mw", "capacity_mwh", "initial_mwh", "final_mwh")
    _check_range(storage, 1, "initial_mwh", "capacity_mwh")
    _check_range(storage, 1, "final_mwh", "capacity_mwh")
    _check_range(storage, 1, "qmin_mvar", "qmax_mvar")
    for field in ("charge_efficiency", "discharge_efficiency"):
        if not SMALLEST_DIVISOR <= (share := getattr(storage, field)) <= 1:
            raise InputError(f"{field} is {share:g}; give a share above 0 and at most 1, such as 0.95")


def _values(series: Any) -> list[Any]:
    return series if isinstance(series, list) else [series]


def _side_by_side(first: Any, second: Any) -> Iterator[tuple[Any, Any]]:
    """The pairs of two series: one pair if both are constant."""
    length = max(len(_values(first)), len(_values(second)))
    expanded = [series if isinstance(series, list) else [series] * length for series in (first, second)]
    return zip(*expanded, strict=True)


def _check_lengths(record: object, periods: int, *fields: str) -> None:
    for field in fields:
        series = getattr(record, field)
        if isinstance(series, list) and len(series) != periods:
            raise InputError(f"{field} has {len(series)} values, but periods is {periods}; give one for each period")


def _check_range(record: object, periods: int, low_field: str, high_field: str) -> None:
    lows, highs = getattr(record, low_field), getattr(record, high_field)
    varies = isinstance(lows, list) or isinstance(highs, list)
    if varies:
        _check_lengths(record, periods, low_field, high_field)
    for period, (low, high) in enumerate(_side_by_side(lows, highs) if varies else [(lows, highs)], 1):
        if low is not None and high is not None and low > high:
            when = f" in period {period}" if varies else ""
            raise InputError(f"{low_field} ({low:.12g}) exceeds {high_field} ({high:.12g}){when}; correct one of them")


def _check_not_negative(record: object, *fields: str) -> None:
    for field in fields:
        if (value := getattr(record, field)) is not None and value < 0:
            raise InputError(f"{field} is {value:g}; it must be 0 or more")


def _check_positive_limits(record: object, *fields: str) -> None:
    for field in fields:
        if (value := getattr(record, field)) is not None and value <= 0:
            raise InputError(f"{field} is {value:g}; give a positive limit, or null for none")


def _check_divisors(record: object, *fields: str) -> None:
    for field in fields:
        if (value := getattr(record, field)) < SMALLEST_DIVISOR:
            raise InputError(f"{field} is {value:g}; it must be positive, at least {SMALLEST_DIVISOR:g}")
