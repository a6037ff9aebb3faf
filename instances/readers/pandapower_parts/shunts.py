"""The admittances at buses: shunts, fixed or switched, and the impedance part of wards."""

import cmath
from typing import Any

import pandas as pd

from instances.model.instance import Id, Shunt, ShuntPosition
from instances.readers.controls import Controls
from instances.readers.pandapower_parts.controls import move_terms
from instances.readers.pandapower_parts.elements import Element, elements
from instances.readers.pandapower_parts.marks import moving
from instances.readers.remarks import Remarks
from instances.schema.limits import MAX_POSITIONS


def shunt_power(net: Any, element: Element) -> complex:
    """G + jB, in MW and Mvar at 1 p.u. pandapower counts the reactive power consumed, so B is its negative."""
    if element.table != "shunt":
        return complex(element.number("pz_mw"), -element.number("qz_mvar"))
    return _power_at(net, element, element.number("step"))


def switched_shunts(net: Any, controls: Controls, remarks: Remarks) -> set[str]:
    """The ids of the shunts whose step may change."""
    banks = [shunt for shunt in elements(net, "shunt") if shunt.flag("in_service") and shunt.number("max_step", 0) >= 1]
    return {shunt.id for shunt in moving(net, "shunts", banks, controls, remarks)}


def switched_shunt(net: Any, element: Element, bus: Id) -> Shunt:
    steps = element.whole("max_step")
    present = element.whole("step")
    if not 0 <= present <= steps < MAX_POSITIONS:
        raise element.error(f"step must lie from 0 to max_step, and that under {MAX_POSITIONS}; correct them")
    powers = powers_by_step(net, element)
    if all(cmath.isclose(power, step * powers[1]) for step, power in enumerate(powers)):
        sizes: dict[str, Any] = {"gs_mw": powers[1].real, "bs_mvar": powers[1].imag, "steps": steps}
    else:
        sizes = {"positions": [ShuntPosition(gs_mw=power.real, bs_mvar=power.imag) for power in powers]}
    return Shunt(id=element.id, name=element.name, bus=bus, initial=present, **sizes, **move_terms(element))


def powers_by_step(net: Any, shunt: Element) -> list[complex]:
    """G + jB at each step from 0 to max_step."""
    return [_power_at(net, shunt, step) for step in range(shunt.whole("max_step") + 1)]


def _power_at(net: Any, element: Element, step: float) -> complex:
    bus_kv = float(net.bus.vn_kv.at[int(element.number("bus"))])
    ratio = (bus_kv / element.positive("vn_kv", bus_kv)) ** 2
    if element.flag("step_dependency_table", False):
        row = _table_row(net, element, step)
        return complex(row.number("p_mw", 0), -row.number("q_mvar", 0)) * ratio
    return complex(element.number("p_mw"), -element.number("q_mvar")) * step * ratio


def _table_row(net: Any, shunt: Element, step: float) -> Element:
    table = net.get("shunt_characteristic_table")
    key = shunt.number("id_characteristic_table")
    if isinstance(table, pd.DataFrame) and {"id_characteristic", "step"} <= set(table.columns):
        rows = table[(table.id_characteristic == key) & (table.step == step)].to_dict("records")
        if len(rows) == 1 or not (rows or step):  # a table that starts at step 1 leaves step 0 as off
            return Element(shunt.table, shunt.index, rows[0] if rows else {})
    raise shunt.error(f"shunt_characteristic_table needs one row with id_characteristic {key:g} and step {step:g}")
