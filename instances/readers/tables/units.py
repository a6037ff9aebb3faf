"""The units table: adds wind, solar and storage, changes the units that exist, and sets limits and controls."""

import math
from collections import defaultdict
from typing import Any

from instances.devices.contract import peak
from instances.model.instance import Cost, Limit
from instances.readers.tables import branches, candidates, controls, unit_selection
from instances.readers.tables.draft import TECHNOLOGIES, Draft, Target
from instances.readers.tables.headings import fold
from instances.readers.tables.selection import Reach, Selection, Terms, buses_of, combined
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
    "corrective": Field("corrective correctiverange", ("MW", "share")),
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
    **branches.FIELDS,
    **controls.FIELDS,
    **candidates.FIELDS,
}
_CONTROLS = {fold(name): name for name in controls.TYPES} | {"tap": "tap changer", "hvdc": "dc line"}
_SUBJECTS = dict.fromkeys(("", *unit_selection.TYPES), "unit") | _CONTROLS | {"voltage": "voltage"}
_SUBJECTS |= dict.fromkeys(("rating", "branch", *branches.TYPES), "rating")
_SUBJECTS |= dict.fromkeys(candidates.TYPES, "candidate") | {"newbus": "new bus"}


def apply_units(draft: Draft, tables: list[Table]) -> None:
    rows: dict[str, list[Record]] = defaultdict(list)
    for record in (record for table in tables for record in records(table, FIELDS)):
        rows[_subject(record)].append(record)
    new_buses = {candidates.add_bus(draft, record): record for record in rows["new bus"]}
    _set_units(draft, rows["unit"])
    for bus, terms in combined(draft, [_select_buses(draft, record) for record in rows["voltage"]]):
        _set_voltage_limits(draft, bus, terms)
    for branch, terms in combined(draft, [branches.select_for_rating(draft, record) for record in rows["rating"]]):
        branches.set_ratings(draft, branch, terms)
        terms.finish("a rating")
    for name, control in controls.TYPES.items():
        for target, terms in combined(draft, [control.select(draft, record) for record in rows[name]]):
            control.apply(draft, target, terms)
            terms.finish(f"a {name}")
    candidates.add_candidates(draft, rows["candidate"], new_buses)


def _subject(record: Record) -> str:
    """What a row is about: a unit, a voltage, a rating, a kind of control, a candidate or a new bus."""
    kind = fold(record.text("type"))
    if kind not in _SUBJECTS:
        known = ", ".join([*unit_selection.TYPES, "voltage", "rating", "line", "transformer", *controls.TYPES])
        known += ", new line, new transformer, new bus"
        raise record.error(f"unknown type {record.text('type')!r}; use one of {known}", "type")
    if "annual_cost" in record and (not kind or _SUBJECTS[kind] == "rating"):
        return "candidate"
    if not kind and ("vmin" in record or "vmax" in record):
        return "voltage"
    return "rating" if not kind and any(field in record for field in branches.FIELDS) else _SUBJECTS[kind]


def _set_units(draft: Draft, rows: list[Record]) -> None:
    for target, terms in combined(draft, unit_selection.select_units(draft, rows)):
        if draft.is_new(target):
            _require_size(draft, target, terms)
        if target.kind == "storage":
            fields = _storage_fields(draft[target], terms)
        else:
            fields = _generator_fields(draft, target, terms)
        draft.change(target, **fields)
        draft.stated[target] |= fields.keys()
        terms.finish("storage" if target.kind == "storage" else "a generator")
        _check_order(draft, terms, target)
        if not draft.is_new(target):
            terms.remark(f"set {', '.join(fields) or 'nothing'} of {{}}")
        else:
            reactive = "" if "qmax_mvar" in fields or "qmin_mvar" in fields else ", with no reactive power"
            terms.note(f"added {draft.describe(target)} at bus {draft[target].bus}{reactive}")


def _require_size(draft: Draft, target: Target, terms: Terms) -> None:
    """Of a new unit. Storage also gets its default state."""
    if target.kind == "generator":
        if terms.number("pmax", 0) is None:
            raise terms.error("a new unit needs its rated power; enter it in a column 'pmax [MW]'")
        return
    capacity = terms.number("capacity", 0)
    if capacity is None or not ("pmax" in terms or ("charge" in terms and "discharge" in terms)):
        raise terms.error("new storage needs its energy and power; enter 'capacity [MWh]' and 'pmax [MW]'")
    defaults = {
        "start half full": "initial" not in terms,
        "end with at least the energy that it starts with": "final" not in terms,
        "be lossless": not any(field in terms for field in FIELDS if field.endswith("efficiency")),
    }
    if assumed := [text for text in defaults if defaults[text]]:
        terms.assume(f"{draft[target].id} is assumed to {', and to '.join(assumed)}", "yielding")
    draft.change(target, initial_mwh=capacity / 2)


def _fraction(record: Record, name: str) -> float | None:
    value = record.number(name)
    if value is not None and not 0 < value <= 1:
        raise record.error(f"{record.text(name)} must lie above 0 and at most at 1; write 0.95 or 95%", name)
    return value


def _generator_fields(draft: Draft, target: Target, record: Terms) -> dict[str, Any]:
    unit = draft[target]
    fields = given(
        pmin_mw=record.number("pmin"),
        pmax_mw=record.number("pmax"),
        qmin_mvar=record.number("qmin"),
        qmax_mvar=record.number("qmax"),
        ramp_mw_per_hour=record.number("ramp", 0),
    )
    is_declared = any(fold(row.record.text("type")) in TECHNOLOGIES for row in record.rows)
    if is_declared and (technology := draft.technology_of(target)):
        draft.technology[target.position] = technology
        fields.setdefault("pmin_mw", 0.0)
        draft.change(target, renewable=True)
    if (price := record.number("price")) is not None:
        fields["cost"] = Cost(linear=price)
    if "corrective" in record:
        fields |= _corrective_fields(record, fields.get("pmax_mw", draft.rated_mw(target)))
    if (power_factor := _fraction(record, "power_factor")) is not None:
        slope = math.tan(math.acos(power_factor))
        rated = fields.get("pmax_mw", draft.rated_mw(target))
        reach = slope * rated if isinstance(rated, float) else None
        fields = {"qmin_mvar": reach and -reach, "qmax_mvar": reach, **fields}
        fields["pq"] = [*unit.pq, (-slope, 1.0, 0.0), (-slope, -1.0, 0.0)] if slope else unit.pq
    return fields | controls.commitment_fields(unit, record)


def _corrective_fields(record: Terms, rated: Limit) -> dict[str, Any]:
    """The range also limits a unit that balances the network, if the row names that very unit."""
    size, dimension = record.quantity("corrective", 0)
    if dimension == "share":
        if (most := peak(rated, 1)) == math.inf and record.is_named("corrective"):
            raise record.error("this unit has no rated power to take a share of; give MW", "corrective")
        size = size * most if size else 0.0
    return {"corrective_mw": size} | ({"balancing": False} if record.is_named("corrective") else {})


def _storage_fields(store: Any, record: Terms) -> dict[str, Any]:
    efficiencies = ("charge_efficiency", "discharge_efficiency")
    record.give_way(("charge", "discharge"), to=["pmax"])
    record.give_way(efficiencies, to=["round_trip_efficiency"])
    fields = given(charge_mw=record.number("pmax", 0), discharge_mw=record.number("pmax", 0))
    if (round_trip := _fraction(record, "round_trip_efficiency")) is not None:
        if any(own in record and not record.outranks(own, "round_trip_efficiency") for own in efficiencies):
            raise record.error("give either this or the efficiency of each direction", "round_trip_efficiency")
        fields |= dict.fromkeys(efficiencies, math.sqrt(round_trip))
        record.remark("the losses of {} are split evenly between charging and discharging")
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


def _select_buses(draft: Draft, record: Record) -> Selection:
    if "vmin" not in record and "vmax" not in record:
        raise record.error("a row of type voltage needs 'vmin' or 'vmax', in per unit")
    record.text("id")  # only a label here
    row = buses_of(draft, record)
    if row.reach == Reach.NAMED:
        return row
    free = [bus for bus in row.targets if draft[bus].vmin is None or draft[bus].vmin != draft[bus].vmax]
    if not free:
        raise record.error("the voltage is fixed at every bus that this selects; name each that is to be freed", "bus")
    if held := len(row.targets) - len(free):
        record.note(f"applies to {len(free)} buses, but not at the {held} whose voltage is fixed")
    return Selection(record, free, row.reach)


def _set_voltage_limits(draft: Draft, bus: Target, terms: Terms) -> None:
    limits = given(vmin=terms.number("vmin", 0), vmax=terms.number("vmax", 0))
    if max(limits.values()) > 2:
        raise terms.error("voltage limits are in per unit; write 1.05 or 105%")
    terms.finish("voltage limits")
    draft.change(bus, **limits)
    if None not in (draft[bus].vmin, draft[bus].vmax) and draft[bus].vmin > draft[bus].vmax:
        raise terms.error(f"vmin would exceed vmax at {draft.describe(bus)}; give both, the lower one as vmin")
    terms.remark(f"set {' and '.join(f'{name} = {value:g}' for name, value in limits.items())} p.u. at {{}}")
