"""Takes out of a pandapower network what an outage has removed or cut off."""

import re
from typing import Any

import pandapower

from instances.model.instance import Id
from instances.readers.pandapower_parts.tap_changers import set_columns
from sbb.output.states import OperatingPoint

_ELEMENT_ID = re.compile(r"(\w+) (\d+)(?: (hv|mv|lv))?")


def take_out(net: Any, point: OperatingPoint, period: int) -> None:
    """Changes `net`. `period` counts from 0. pandapower itself ignores the devices at a bus that is out of service."""
    for bus in point.lost("buses").values():
        net.bus.loc[[key for key in (bus.id, *bus.merged) if isinstance(key, int)], "in_service"] = False
    branches = point.lost("branches")
    for key in (*branches, *point.lost("dc_lines")):
        match _element(net, key):
            case "switch", index, _:
                net.switch.at[index, "closed"] = False
            case "trafo3w", index, winding if any(
                f"trafo3w {index} {own}" not in branches for own in ("hv", "mv", "lv")
            ):
                pandapower.create_switch(net, net.trafo3w.at[index, f"{winding}_bus"], index, et="t3", closed=False)
            case table, index, _:
                net[table].at[index, "in_service"] = False
    voltages = {row.id: (row.vm[period], row.va_deg[period]) for row in point.solution.buses}
    for unit in point.lost("generators").values():
        if unit.bus in voltages and (found := _element(net, unit.id)):
            _stop(net, found[0], found[1], *voltages[unit.bus])


def _stop(net: Any, table: str, index: int, vm: float, va_deg: float) -> None:
    """A slack stays in service to hold the angle. At the solution's voltage it supplies nothing."""
    if table == "ext_grid":
        set_columns(net[table], index, {"vm_pu": vm, "va_degree": va_deg})
    elif net[table].loc[index].get("slack", False):
        set_columns(net[table], index, {"vm_pu": vm, "p_mw": 0.0})
    else:
        net[table].at[index, "in_service"] = False


def _element(net: Any, key: Id) -> tuple[str, int, str | None] | None:
    """Its table, its index and its winding. None for something that a table added."""
    found = _ELEMENT_ID.fullmatch(str(key))
    if found is None or found[1] not in net or int(found[2]) not in net[found[1]].index:
        return None
    return found[1], int(found[2]), found[3]
