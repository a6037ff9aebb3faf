"""The units table: adds wind, solar and storage, changes the units that exist, and sets limits and controls."""

import math
from typing import Any

from instances.model.instance import Cost, Storage
from instances.readers.tables import controls
from instances.readers.tables.draft import TECHNOLOGIES, Draft, Target
from instances.readers.tables.headings import fold
from instances.readers.tables.shares import NEAR_ONE
from instances.readers.tables.table import Field, Record, Table, given, records

FIELDS = {
    "id": Field("id name unit"),
    "type": Field("type kind technology"),
    "bus": Field("bus node frombus from"),
    "pmax": Field("pmax maxp max power rated ratedpower rating capacity size", ("MW",)),
    "pmin": Field("pmin minp min", ("MW",)),
    "qmin": Field("qmin minq min", ("Mvar",)),
    "qmax": Field("qmax maxq max", ("Mvar",)),
    "power_factor": Field("powerfactor cosphi pf", ("share",), implied=True, usual=NEAR_ONE),
    "price": Field("price cost", ("price",), implied=True),
    "ramp": Field("ramp ramprate ramplimit", ("MW/h",)),
    "capacity": Field("capacity energy", ("MWh",)),
    "initial": Field("initial initialenergy", ("MWh", "share")),
    "final": Field("final finalenergy", ("MWh", "share")),
    "charge": Field("charge", ("MW",)),
    "discharge": Field("discharge", ("MW",)),
    "charge_efficiency": Field("chargeefficiency chargingefficiency", ("share",), implied=True, usual=NEAR_ONE),
    "discharge_efficiency": Field(
        "dischargeefficiency dischargingefficiency", ("share",), implied=True, usual=NEAR_ONE
    ),
    "round_trip_efficiency": Field("roundtripefficiency roundtrip", ("share",), implied=True, usual=NEAR_ONE),
    "vmin": Field("vmin minvm", ("share",), implied=True, usual=NEAR_ONE),
    "vmax": Field("vmax maxvm", ("share",), implied=True, usual=NEAR_ONE),
    "cycle_cost": Field("cyclecost wearcost", ("price",), implied=True),
    **controls.FIELDS,
}
_STORAGE = ("storage", "battery")
_TYPES = (*TECHNOLOGIES, "generator", *_STORAGE, "grid", "voltage")
_CONTROLS = {fold(name): name for name in controls.TYPES} | {"tap": "tap changer", "hvdc": "dc line"}


def apply_units(draft: Draft, table: Table) -> None:
    seen: set[Target] = set()
    for record in records(table, FIELDS):
        kind = fold(record.text("type"))
        if control := _CONTROLS.get(kind):
            done = controls.TYPES[control](draft, record)
            record.finish(f"a {control}")
            record.note(done)
            continue
        if kind and kind not in _TYPES:
            raise record.error(
                f"unknown type {record.text('type')!r}; use one of {', '.join([*_TYPES, *controls.TYPES])}", "type"
            )
        if kind == "voltage" or (not kind and ("vmin" in record or "vmax" in record)):
            _set_voltage_limits(draft, record)
            continue
        existing = _existing(draft, record, kind)
        target = existing or _add(draft, record, kind)
        if target in seen:
            raise record.error(f"{draft.describe(target)} has a row already; merge the rows, or change the id", "id")
        seen.add(target)
        before = draft[target]
        fields = (_storage_fields if target.kind == "storage" else _generator_fields)(before, record)
        if target.kind == "generator" and kind in TECHNOLOGIES:
            draft.technology[target.position] = TECHNOLOGIES[kind]
            fields.setdefault("pmin_mw", 0.0)
            draft.change(target, renewable=True)
        draft.change(target, **fields)
        draft.stated[target] |= fields.keys()
        record.finish("storage" if target.kind == "storage" else "a generator")
        _check_order(draft, record, target)
        if existing:
            record.note(f"set {', '.join(fields) or 'nothing'} of {draft.describe(target)}")
        else:
            reactive = "" if "qmax_mvar" in fields or "qmin_mvar" in fields else ", with no reactive power"
            record.note(f"added {draft.describe(target)} at bus {before.bus}{reactive}")


def _existing(draft: Draft, record: Record, kind: str) -> Target | None:
    target = draft.find_in(record, "id", "generator", "storage") if "id" in record else None
    if target is None and "grid" in (kind, fold(record.text("id"))):
        links = draft.grid_links()
        if "bus" in record:
            links = [link for link in links if draft.is_at(link, draft.require(record, "bus", "bus"))]
        if len(links) != 1:
            choices = draft.choices("", "generator")
            raise record.error(f"{len(links)} grid connections fit; give the unit's id ({choices})", "id")
        target = links[0]
    if target is None:
        return None
    moved = "bus" in record and not draft.is_at(target, draft.require(record, "bus", "bus"))
    if moved or (kind and (kind in _STORAGE) != (target.kind == "storage")):
        raise record.error(
            f"{draft.describe(target)} exists already, at bus {draft[target].bus}; give a new unit another id", "id"
        )
    return target


def _add(draft: Draft, record: Record, kind: str) -> Target:
    if not kind:
        name = record.text("id")
        choices = draft.choices(name, "generator", "storage")
        raise record.error(f"the network has no unit {name!r} ({choices}); to add one, give its type and bus", "id")
    bus = draft.require(record, "bus", "bus")
    name = record.text("id") or f"{kind} at bus {draft[bus].id}"
    if "id" not in record and draft.find(name, "generator", "storage"):
        raise record.error(f"there is a {name} already; give each unit an id")
    if kind not in _STORAGE:
        if "pmax" not in record:
            raise record.error("a new unit needs its rated power; enter it in a column 'pmax [MW]'")
        return draft.add_plant(name, bus, TECHNOLOGIES.get(kind), record.number("pmax", 0))
    capacity = record.number("capacity", 0)
    if capacity is None or not ("pmax" in record or ("charge" in record and "discharge" in record)):
        raise record.error("new storage needs its energy and power; enter 'capacity [MWh]' and 'pmax [MW]'")
    defaults = {
        "start half full": "initial" not in record,
        "end with at least the energy that it starts with": "final" not in record,
        "be lossless": not any(field in record for field in FIELDS if field.endswith("efficiency")),
    }
    if any(defaults.values()):
        record.assume(f"{name} is assumed to {', and to '.join(text for text in defaults if defaults[text])}")
    store = Storage(
        id=name, bus=draft[bus].id, charge_mw=0, discharge_mw=0, capacity_mwh=capacity, initial_mwh=capacity / 2
    )
    return draft.add("storage", store)


def _fraction(record: Record, name: str) -> float | None:
    value = record.number(name)
    if value is not None and not 0 < value <= 1:
        raise record.error(f"{record.text(name)} must lie above 0 and at most at 1; write 0.95 or 95%", name)
    return value


def _generator_fields(unit: Any, record: Record) -> dict[str, Any]:
    fields = given(
        pmin_mw=record.number("pmin"),
        pmax_mw=record.number("pmax"),
        qmin_mvar=record.number("qmin"),
        qmax_mvar=record.number("qmax"),
        ramp_mw_per_hour=record.number("ramp", 0),
    )
    if (price := record.number("price")) is not None:
        fields["cost"] = Cost(linear=price)
    if (power_factor := _fraction(record, "power_factor")) is not None:
        slope = math.tan(math.acos(power_factor))
        rated = fields.get("pmax_mw", unit.pmax_mw)
        reach = slope * rated if isinstance(rated, float) else None
        fields = {"qmin_mvar": reach and -reach, "qmax_mvar": reach, **fields}
        fields["pq"] = [*unit.pq, (-slope, 1.0, 0.0), (-slope, -1.0, 0.0)] if slope else unit.pq
    return fields | controls.commitment_fields(unit, record)


def _storage_fields(store: Any, record: Record) -> dict[str, Any]:
    fields = given(charge_mw=record.number("pmax", 0), discharge_mw=record.number("pmax", 0))
    if (round_trip := _fraction(record, "round_trip_efficiency")) is not None:
        if "charge_efficiency" in record or "discharge_efficiency" in record:
            raise record.error("give either this or the efficiency of each direction", "round_trip_efficiency")
        fields |= dict.fromkeys(("charge_efficiency", "discharge_efficiency"), math.sqrt(round_trip))
        record.note(f"the losses of {store.id} are split evenly between charging and discharging")
    fields |= given(
        charge_mw=record.number("charge", 0),
        discharge_mw=record.number("discharge", 0),
        capacity_mwh=record.number("capacity", 0),
        cycle_cost=record.number("cycle_cost"),
        charge_efficiency=_fraction(record, "charge_efficiency"),
        discharge_efficiency=_fraction(record, "discharge_efficiency"),
        qmin_mvar=record.number("qmin"),
        qmax_mvar=record.number("qmax"),
    )
    capacity = fields.get("capacity_mwh", store.capacity_mwh)
    for name in ("initial", "final"):
        if name in record:
            energy, dimension = record.quantity(name, 0)
            if dimension == "share" and capacity is None:
                raise record.error("this storage has no capacity to take a share of; give MWh", name)
            fields[f"{name}_mwh"] = energy * capacity if dimension == "share" else energy
    return fields


def _check_order(draft: Draft, record: Record, target: Target) -> None:
    pairs = [("qmin_mvar", "qmax_mvar"), ("pmin_mw", "pmax_mw")]
    if target.kind == "storage":
        pairs[1:] = [("initial_mwh", "capacity_mwh"), ("final_mwh", "capacity_mwh")]
    for names in pairs:
        for low, high in zip(*(draft.series(getattr(draft[target], name)) for name in names), strict=True):
            if low is not None and high is not None and low > high:
                raise record.error(f"{names[0]} ({low:g}) exceeds {names[1]} ({high:g}); change one of them")


def _set_voltage_limits(draft: Draft, record: Record) -> None:
    limits = given(vmin=record.number("vmin", 0), vmax=record.number("vmax", 0))
    if not limits:
        raise record.error("a row of type voltage needs 'vmin' or 'vmax', in per unit")
    if max(limits.values()) > 2:
        raise record.error("voltage limits are in per unit; write 1.05 or 105%")
    if fold(record.text("bus")) in ("all", "*"):
        held = [bus.vmin is not None and bus.vmin == bus.vmax for bus in draft.buses]
        buses = [Target("bus", position) for position, fixed in enumerate(held) if not fixed]
        where = f"{len(buses)} buses" + f", but not at the {sum(held)} whose voltage is fixed" * any(held)
    else:
        buses = [draft.require(record, "bus", "bus")]
        where = draft.describe(buses[0])
    record.text("id")  # only a label here
    record.finish("voltage limits")
    for bus in buses:
        draft.change(bus, **limits)
        if None not in (draft[bus].vmin, draft[bus].vmax) and draft[bus].vmin > draft[bus].vmax:
            raise record.error(f"vmin would exceed vmax at {draft.describe(bus)}; give both, the lower one as vmin")
    record.note(f"set {' and '.join(f'{name} = {value:g}' for name, value in limits.items())} p.u. at {where}")
