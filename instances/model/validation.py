"""Refuses an instance whose fields contradict each other or fall outside what the solver can prove."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from math import hypot
from typing import Any

from instances.devices.constraint import Constraint, check_constraint
from instances.devices.contract import Kind
from instances.errors import InputError
from instances.schema.control_rules import check_groups, check_radial, check_tap_changer
from instances.schema.fields import show
from instances.schema.limits import MAX_BUSES, MAX_ELEMENT_PERIODS, MAX_PERIODS, SMALLEST_DIVISOR
from instances.schema.record import Id
from instances.schema.requirements import (
    inside,
    require_divisors,
    require_lengths,
    require_not_negative,
    require_positive_limits,
    require_range,
)
from instances.schema.setting import Branch, Bus, Setting
from instances.schema.wording import row_name

HALF_TURN_MARGIN = 1e-3  # in degrees; well above the feasibility check's tolerance


def validate(instance: Setting, devices: Mapping[Kind, Sequence[Any]], constraints: Sequence[Constraint]) -> None:
    tables: dict[str, Sequence[Any]] = {"buses": instance.buses, "branches": instance.branches}
    tables |= {kind.table: devices[kind] for kind in devices} | {"constraints": constraints}
    _check_size(instance, sum(map(len, tables.values())))
    require_divisors(instance, "base_mva", "period_hours")
    require_lengths(instance, instance.periods, "period_labels")
    with inside("objective"):
        _check_objective(instance)
    for table, rows in tables.items():
        _check_unique(table, rows)
    buses = {bus.id for bus in instance.buses}

    def check_rows(table: str, attached: Callable[[Any], Iterable[Id]], check: Callable[[Any, Setting], None]) -> None:
        for position, row in enumerate(tables[table]):
            try:
                _check_attachment(attached(row), buses)
                check(row, instance)
            except InputError as error:
                ends = f" (from bus {row.from_bus} to bus {row.to_bus})" if table == "branches" else ""
                raise InputError(f"{row_name(table, row.noun(), position, row.id)}{ends}: {error}") from None

    check_rows("buses", lambda bus: (), _check_bus)
    check_rows("branches", lambda branch: (branch.from_bus, branch.to_bus), _check_branch)
    held = {bus.id: bus.va_deg for bus in instance.buses if bus.va_deg is not None and not instance.radial}
    check_rows("branches", lambda branch: (), lambda branch, _: _check_half_turn(branch, held))
    check_groups(instance)
    check_radial(instance)
    for kind in devices:
        check_rows(kind.table, kind.buses, kind.validate)
    if constraints:
        by_id = {table: rows_by_id(rows) for table, rows in tables.items()}
        check_rows("constraints", lambda _: (), lambda constraint, _: check_constraint(constraint, instance, by_id))


def rows_by_id(rows: Sequence[Any]) -> dict[Id, Any]:
    """A branch without an id goes by its position, counted from 1."""
    return {position if row.id is None else row.id: row for position, row in enumerate(rows, 1)}


def check_bus_count(count: int) -> None:
    if count > MAX_BUSES:
        raise InputError(f"{count:,} buses exceed the limit of {MAX_BUSES:,}; study a part of the network")


def _check_size(instance: Setting, elements: int) -> None:
    if not 1 <= instance.periods <= MAX_PERIODS:
        raise InputError(f"periods is {instance.periods:,}; it must lie between 1 and the limit of {MAX_PERIODS:,}")
    if not instance.buses:
        raise InputError("buses is empty; a network needs at least one bus")
    check_bus_count(len(instance.buses))
    if elements * instance.periods > MAX_ELEMENT_PERIODS:
        raise InputError(
            f"{elements:,} buses, branches and devices in {instance.periods:,} periods exceed the limit of "
            f"{MAX_ELEMENT_PERIODS:,} for their product; shorten the horizon"
        )


def _check_objective(instance: Setting) -> None:
    objective = instance.objective
    require_lengths(objective, instance.periods, "storage_loss_price")
    for field in ("curtailment_price", "loss_price"):
        given = getattr(objective, field) is not None
        if objective.kind == "curtailment" and not given:
            raise InputError(f"{field} is missing; the curtailment objective needs both prices, per MWh")
        if objective.kind == "generation" and given:
            raise InputError(f"{field} has no meaning with kind 'generation'; remove it or use kind 'curtailment'")
        require_lengths(objective, instance.periods, field)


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
                    f"give each {row.noun()} its own id"
                )
            positions[str(key)] = position


def _check_attachment(attached: Iterable[Id], buses: set[Id]) -> None:
    for key in attached:
        if key not in buses:
            twins = [bus for bus in buses if str(bus) == str(key)]
            remedy = f"write {show(twins[0])}, as that table does" if twins else "add the bus or correct the id"
            raise InputError(f"unknown bus {show(key)}, which is not among the buses; {remedy}")


def _check_bus(bus: Bus, instance: Setting) -> None:
    require_not_negative(bus, "vmin")
    require_positive_limits(bus, "vmax")
    require_range(bus, 1, "vmin", "vmax")
    if bus.va_deg is not None and not bus.reference:
        raise InputError("va_deg holds the angle of a reference bus; set reference to true, or remove va_deg")


def _check_branch(branch: Branch, instance: Setting) -> None:
    if branch.from_bus == branch.to_bus:
        raise InputError("both ends are the same bus; correct one end, or remove the branch")
    _check_pi_model(branch)
    if branch.tap_changer:
        with inside("tap_changer"):
            check_tap_changer(branch.tap_changer)
            for position, own in enumerate(branch.at_each_position()):
                with inside(f"position {position}"):
                    _check_pi_model(own)
    require_positive_limits(branch, "rate_mva", "current_rate_mva", "current_rate_to_mva")
    require_divisors(branch, "emergency_factor")
    require_range(branch, 1, "angmin_deg", "angmax_deg")
    if (branch.angmin_deg or 0) > 180 or (branch.angmax_deg or 0) < -180:
        raise InputError("no angle difference between -180 and 180 degrees meets its limits; shift them by 360")


def _check_half_turn(branch: Branch, held: Mapping[Id, float]) -> None:
    """180° and −180° are one angle. A branch that admits only one of them would leave a hold there to rounding."""
    if branch.from_bus not in held or branch.to_bus not in held:
        return
    is_half_turn = abs((held[branch.from_bus] - held[branch.to_bus]) % 360 - 180) <= HALF_TURN_MARGIN
    admits_least = branch.angmin_deg is None or branch.angmin_deg <= -180 + HALF_TURN_MARGIN
    admits_most = branch.angmax_deg is None or branch.angmax_deg >= 180 - HALF_TURN_MARGIN
    if is_half_turn and admits_least != admits_most:
        raise InputError(
            "va_deg holds its ends 180 degrees apart, and its angle limits admit only one of 180 and -180, "
            "which are the same angle; remove angmin_deg and angmax_deg"
        )


def _check_pi_model(branch: Branch) -> None:
    if hypot(branch.r, branch.x) < SMALLEST_DIVISOR:
        raise InputError("r and x are both zero; give it a small impedance, or merge its two buses")
    require_divisors(branch, "tap")
