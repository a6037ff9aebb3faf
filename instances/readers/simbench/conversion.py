"""A SimBench network over the chosen days.

SimBench states a power flow for each quarter hour: every device has a power, and names a profile that scales it.
A study needs decisions, so the profile of a renewable unit becomes its available power, and storage is dispatched.
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from instances.arrays import Floats
from instances.errors import InputError
from instances.model.instance import Generator, Instance, Load
from instances.readers.controls import Controls
from instances.readers.pandapower_parts.conversion import convert
from instances.readers.pandapower_parts.devices import stated_mw
from instances.readers.pandapower_parts.elements import Element, check_tables, elements
from instances.readers.pandapower_parts.unserved import unserved_load
from instances.readers.remarks import Remarks
from instances.readers.simbench.days import Days, Window
from instances.schema.limits import MAX_ELEMENT_PERIODS

SLIGHT_SELF_DISCHARGE = 0.5  # percent a day, which is a twentieth of what one cycle at SimBench's efficiency loses

_PROFILE_TABLES = {"load": ("load",), "sgen": ("renewables", "powerplants"), "gen": ("powerplants", "renewables")}


def convert_days(net: Any, name: str | None, days: Days, controls: Controls, nameplate: bool) -> Instance:
    """`net` is left unchanged."""
    check_tables(net, [])
    profiles = _Profiles(net.get("profiles"), days)
    window = profiles.window
    if len(window.labels) * sum(len(net[table]) for table in ("bus", "line", "load", "sgen")) > MAX_ELEMENT_PERIODS:
        raise InputError(f"{len(window.labels):,} periods are too many for this network; pick fewer or longer ones")
    remarks = Remarks()
    study = copy.copy(net)
    study["storage"] = _dispatched_storage(net, remarks)
    network = convert(study, name, multi_period=True, default_costs=False, controls=controls, nameplate=nameplate)
    rows = {element.id: element for table in (*_PROFILE_TABLES, "ext_grid") for element in elements(net, table)}
    # SimBench marks no unit as controllable. A user who marks some has chosen which may be curtailed.
    curtail_all = not any(sgen.flag("controllable", False) for sgen in elements(net, "sgen"))
    fields: dict[str, Any] = {
        "periods": len(window.labels),
        "period_hours": window.minutes / 60,
        "period_labels": window.labels,
        "loads": [_load(load, rows.get(str(load.id)), profiles, remarks) for load in network.loads],
        "generators": [
            _generator(unit, rows.get(str(unit.id)), profiles, curtail_all, remarks) for unit in network.generators
        ],
        "unserved": unserved_load(net, network.buses, profiles.load_mw),
    }
    notes = list(network.notes)
    remarks.write(notes)
    fields["notes"] = _window_notes(window) + notes
    return Instance(**dict(network) | fields)


class _Profiles:
    def __init__(self, tables: object, days: Days) -> None:
        frames = dict(tables) if isinstance(tables, Mapping) else {}
        self._frames = {name: frame for name, frame in frames.items() if isinstance(frame, pd.DataFrame) and len(frame)}
        if not self._frames:
            raise InputError("has no profiles of its own (net.profiles), so --day does not apply; use --profiles")
        times = [frame["time"] if "time" in frame else frame.index.to_series() for frame in self._frames.values()]
        if any(not np.array_equal(other, times[0]) for other in times[1:]):
            raise InputError("the tables of net.profiles differ in their times; give all the same column 'time'")
        self.window = Window(times[0].reset_index(drop=True), days)

    def power(self, element: Element, quantity: str, suffix: str = "") -> Floats:
        """By period: the element's `quantity`, times its scaling, times its profile."""
        column = f"{element.get('profile')}{suffix}"
        frames = (self._frames[name] for name in _PROFILE_TABLES[element.table] if name in self._frames)
        frame = next((frame for frame in frames if column in frame), None)
        if frame is None or not frame.columns.is_unique:
            raise element.error(f"net.profiles needs one column {column!r}; add it, or correct the element's profile")
        factors = self.window.means(pd.to_numeric(frame[column], errors="coerce").to_numpy(dtype=float))
        if not np.isfinite(factors).all():
            raise element.error(f"its profile {column!r} lacks a number on these days; fill it in")
        return element.number(quantity) * element.number("scaling", 1) * factors + 0.0

    def load_mw(self, load: Element) -> float | Floats:
        has_profile = load.table == "load" and load.get("profile") is not None
        return self.power(load, "p_mw", "_pload") if has_profile else stated_mw(load)


def _window_notes(window: Window) -> list[str]:
    count = len(window.labels)
    averaged = f", each the mean of its {window.own_minutes:g}-minute values" * (window.minutes > window.own_minutes)
    notes = [
        f"The network's own profiles give {count} period{'s' * (count > 1)} of {window.minutes:g} minutes, "
        f"which start from {window.labels[0]} to {window.labels[-1]}{averaged}."
    ]
    return notes + ["The clocks change within these days; no period is missing or doubled."] * window.clocks_change


def _load(load: Load, element: Element | None, profiles: _Profiles, remarks: Remarks) -> Load:
    if element is None or element.get("profile") is None:
        remarks.add("No profile, and so a constant power", str(load.id))
        return load
    remarks.add("Loads follow their profiles of active and reactive power, and are not flexible", element.id)
    p = profiles.power(element, "p_mw", "_pload")
    q = profiles.power(element, "q_mvar", "_qload")
    return load.model_copy(update={"p_mw": p.tolist(), "q_mvar": q.tolist()})


def _generator(
    unit: Generator, element: Element | None, profiles: _Profiles, curtail_all: bool, remarks: Remarks
) -> Generator:
    if element is None or (unit.grid and element.get("profile") is None):
        return unit
    if unit.grid:
        remarks.assume(
            "Slacks and controllable loads are free within their limits, without their profile", element.id, "yielding"
        )
        if element.table != "load":
            return unit
        return unit.model_copy(update={"baseline_mw": (0.0 - profiles.power(element, "p_mw", "_pload")).tolist()})
    if element.get("profile") is None:
        remarks.add("No profile, and so the same limits in every period", element.id)
        return unit
    p = profiles.power(element, "p_mw")
    is_marked = element.flag("controllable", False)
    if not is_marked and (element.table == "gen" or not curtail_all):
        remarks.add("Not marked as controllable, so the active power follows the profile exactly, in", element.id)
        return unit.model_copy(update={"pmin_mw": p.tolist(), "pmax_mw": p.tolist()})
    remarks.assume("The profile is the available power, which may be curtailed, in", element.id, "yielding")
    if (p < 0).any():
        remarks.add("A negative profile value is consumption, which cannot be curtailed, in", element.id)
    if not is_marked:
        remarks.add("Reactive power stays at q_mvar unless a unit is marked as controllable, in", element.id)
    highest = np.minimum(p, unit.pmax_mw) if is_marked and isinstance(unit.pmax_mw, float) else p
    lowest = np.minimum(highest, max(element.optional("min_p_mw") or 0.0, 0.0) if is_marked else 0.0)
    limits = {"pmin_mw": lowest.tolist() if lowest.any() else 0.0, "pmax_mw": highest.tolist()}
    # SimBench's sgens are its renewable sources, among them whole low-voltage grids' solar roofs.
    return unit.model_copy(update=limits | {"renewable": element.table == "sgen" or bool(unit.renewable)})


def _dispatched_storage(net: Any, remarks: Remarks) -> pd.DataFrame:
    """The storage table, in the columns that the pandapower reader takes for storage with an energy balance."""
    stores = list(elements(net, "storage"))
    if not stores:
        return net.storage
    rows = [store.values | (_dispatch(store, remarks) if store.flag("in_service") else {}) for store in stores]
    return pd.DataFrame(rows, index=net.storage.index)


def _dispatch(store: Element, remarks: Remarks) -> dict[str, Any]:
    remarks.assume("Storage is dispatched, from its soc_percent, and does not follow its profile", store.id, "yielding")
    changes: dict[str, Any] = {"controllable": True}
    if not store.optional("max_p_mw"):
        remarks.assume("max_p_mw would forbid charging, so sn_mva limits it instead, in", store.id, "yielding")
        changes["max_p_mw"] = store.positive("sn_mva")
    if store.optional("min_p_mw") is None:
        remarks.add("There is no min_p_mw, so sn_mva limits discharging, in", store.id)
        changes["min_p_mw"] = -store.positive("sn_mva")
    if not store.flag("controllable", False):
        remarks.add("Reactive power stays at q_mvar unless storage is marked as controllable, in", store.id)
        changes["min_q_mvar"] = changes["max_q_mvar"] = store.number("q_mvar", 0) * store.number("scaling", 1)
    missing = [column for column in ("charge_efficiency", "discharge_efficiency") if store.get(column) is None]
    if missing and (stated := store.optional("efficiency_percent")) is not None:
        share = stated if stated <= 1 else stated / 100  # despite the name, SimBench writes 0.95
        remarks.add(f"efficiency_percent is read as {100 * share:g}% in charging and again in discharging", store.id)
        changes |= dict.fromkeys(missing, share)
    if leak := store.optional("self-discharge_percent_per_day"):
        remark = remarks.assume if leak > SLIGHT_SELF_DISCHARGE else remarks.add
        remark("Self-discharge is not modelled, in", store.id)
    return changes
