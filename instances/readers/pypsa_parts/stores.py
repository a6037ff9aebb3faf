"""Storage units and stores. Their power and energy are scaled by `sign`, so that P is what the bus receives."""

from typing import Any

import numpy as np

from instances.arrays import Floats
from instances.model.instance import Storage
from instances.readers.pypsa_parts.assembly import Assembly
from instances.readers.pypsa_parts.attributes import require_zero
from instances.readers.pypsa_parts.components import Component, compact, varies
from instances.readers.pypsa_parts.units import note_setpoint

# By kind: the attributes for a cyclic energy, for the initial one, and for its setpoint.
_ENERGY = {
    "StorageUnit": ("cyclic_state_of_charge", "state_of_charge_initial", "state_of_charge_set"),
    "Store": ("e_cyclic", "e_initial", "e_set"),
}
ONE_WAY = "PyPSA lets a storage unit charge and discharge at once, which wastes energy. Here it does one at a time"


def add_storage(assembly: Assembly, own: Component) -> Storage:
    sign = own.positive("sign")
    require_zero(own, "marginal_cost_quadratic")
    cyclic, initial, setpoint = _ENERGY[own.kind]
    is_cyclic = own.flag(cyclic)
    first = 0.0 if is_cyclic else own.number(initial) * sign
    if is_cyclic and own.number(initial):
        assembly.remarks.add("As in PyPSA, the initial energy is not used for what is cyclic", own.id)
    fields, low, high = (_unit if own.kind == "StorageUnit" else _store)(assembly, own, sign)
    capacity = max(high.max(), first)
    held = own.optional(setpoint) * sign
    low, high = np.fmax(np.where(low > 0, low, np.nan), held), np.fmin(np.where(high < capacity, high, np.nan), held)
    assembly.limit(f"{own.id} energy", [assembly.term("storage", own.id, "energy_mwh")], low, high)
    _hold_power(assembly, own, sign)
    fields |= {"cyclic": is_cyclic, "capacity_mwh": capacity, "initial_mwh": first, "final_mwh": 0.0}
    fields |= _passing_time(assembly, own, is_cyclic) | _reactive_range(assembly, own)
    fields["holding_cost"] = compact(assembly.price(own, "marginal_cost_storage") / sign)
    store = Storage(id=own.id, bus=own.text("bus"), **fields)
    if store.is_lossy or np.min(store.cycle_cost) < 0:
        assembly.remarks.assume(ONE_WAY, own.id)
    assembly.storage.append(store)
    return store


def _unit(assembly: Assembly, own: Component, sign: float) -> tuple[dict[str, Any], Floats, Floats]:
    """Its own fields, and the least and the most energy by snapshot."""
    charge, discharge = -own.times("p_min_pu", "p_nom") * sign, own.times("p_max_pu", "p_nom") * sign
    if min(charge.min(), discharge.min()) < 0:
        raise own.error("p_min_pu is positive, or p_max_pu negative, which PyPSA cannot meet; use p_set for that")
    fields = {"charge_mw": compact(charge), "discharge_mw": compact(discharge)}
    for ours, theirs in (("charge_efficiency", "efficiency_store"), ("discharge_efficiency", "efficiency_dispatch")):
        fields[ours] = own.number(theirs)
        if not 0 <= fields[ours] <= 1:
            raise own.error(f"{theirs} is {fields[ours]:g}; give a share of at most 1")
    if not fields["charge_efficiency"] and not charge.any():  # as is usual for a reservoir without pumps
        fields["charge_efficiency"] = 1.0
    fields["inflow_mw"] = compact(own.series("inflow") * sign)
    fields["cycle_cost"] = compact(assembly.price(own, "marginal_cost") / sign)
    # Our price is per MWh over a period, and so per MW of spill, like PyPSA's.
    fields["spill_cost"] = compact(assembly.price(own, "spill_cost") / sign)
    return fields, np.zeros(own.periods), own.times("max_hours", "p_nom") * sign


def _store(assembly: Assembly, own: Component, sign: float) -> tuple[dict[str, Any], Floats, Floats]:
    low, high = own.times("e_min_pu", "e_nom") * sign, own.times("e_max_pu", "e_nom") * sign
    if low.min() < 0:
        raise own.error("e_min_pu is negative, which sbb cannot state; raise all its energies until the least is 0")
    price = compact(assembly.price(own, "marginal_cost") / sign)
    return {"charge_mw": None, "discharge_mw": None, "linear_cost": price}, low, high


def _passing_time(assembly: Assembly, own: Component, is_cyclic: bool) -> dict[str, Any]:
    elapsed, hourly = assembly.components.weighting("stores"), own.series("standing_loss")
    if not elapsed.all():
        raise own.error(f"the stores weighting of snapshot {elapsed.argmin() + 1} is 0; it must be positive")
    if hourly.min() < 0 or hourly.max() > 1:
        raise own.error("standing_loss is not between 0 and 1; give the share that is lost in an hour")
    lost = 1 - (1 - hourly) ** elapsed
    lost[0] *= is_cyclic  # PyPSA takes nothing from the initial energy
    return {"standing_loss": compact(lost), "elapsed_hours": compact(elapsed) if varies(elapsed) else None}


def _reactive_range(assembly: Assembly, own: Component) -> dict[str, Any]:
    if assembly.circuit.has_free_q(own):
        return {"qmin_mvar": None, "qmax_mvar": None}
    q = assembly.fixed_q(own)
    if varies(q):
        assembly.limit(f"{own.id} q_set", [assembly.term("storage", own.id, "q_mvar")], q, q)
    return {"qmin_mvar": q.min() + 0.0, "qmax_mvar": q.max() + 0.0}


def _hold_power(assembly: Assembly, own: Component, sign: float) -> None:
    """A unit goes one way at a time, so a setpoint for one way holds its power, unless that setpoint is 0."""
    net, given, taken = (own.optional(name) * sign for name in ("p_set", "p_dispatch_set", "p_store_set"))
    note_setpoint(assembly, own, net)
    low = np.fmax.reduce([net, np.where(given > 0, given, np.nan), -taken])
    high = np.fmin.reduce([net, given, np.where(taken > 0, -taken, np.nan)])
    assembly.limit(f"{own.id} p_set", [assembly.term("storage", own.id, "p_mw")], low, high)
