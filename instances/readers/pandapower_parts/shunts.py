"""The constant admittances at buses: shunts, and the impedance part of wards."""

from typing import Any

import pandas as pd

from instances.readers.pandapower_parts.elements import Element, Remarks


def shunt_power(net: Any, element: Element, remarks: Remarks) -> complex:
    """G + jB, in MW and Mvar at 1 p.u. pandapower counts the reactive power consumed, so B is its negative."""
    if element.table != "shunt":
        return complex(element.number("pz_mw"), -element.number("qz_mvar"))
    if element.flag("controllable", False):
        remarks.warn("Shunts are held fixed at their step, though marked as controllable", element.id)
    bus_kv = float(net.bus.vn_kv.at[int(element.number("bus"))])
    ratio = (bus_kv / element.positive("vn_kv", bus_kv)) ** 2
    step = element.number("step")
    if element.flag("step_dependency_table", False):
        row = _table_row(net, element, step)
        return complex(row.number("p_mw", 0), -row.number("q_mvar", 0)) * ratio
    return complex(element.number("p_mw"), -element.number("q_mvar")) * step * ratio


def _table_row(net: Any, shunt: Element, step: float) -> Element:
    table = net.get("shunt_characteristic_table")
    key = shunt.number("id_characteristic_table")
    if isinstance(table, pd.DataFrame) and {"id_characteristic", "step"} <= set(table.columns):
        rows = table[(table.id_characteristic == key) & (table.step == step)].to_dict("records")
        if len(rows) == 1:
            return Element(shunt.table, shunt.index, rows[0])
    raise shunt.error(f"shunt_characteristic_table needs one row with id_characteristic {key:g} and step {step:g}")
