"""What the user's tables need to know of a pandapower network, beyond the instance made from it."""

from typing import Any

from instances.readers.origins import Origins, Scaled
from instances.readers.pandapower_parts.elements import Element, elements
from instances.readers.pandapower_parts.technology import technology


def origins_of(net: Any) -> Origins:
    units = [*elements(net, "sgen"), *elements(net, "gen")]
    return Origins(
        technologies={unit.id: kind for unit in units if (kind := technology(unit.get("type")))},
        scaled={unit.id: scaled for unit in units if (scaled := _scaled(unit))},
        load_buses={load.id: int(load.number("bus")) for load in elements(net, "load")},
        kv=dict(zip(net.bus.index.tolist(), net.bus.vn_kv.tolist(), strict=True)),
    )


def _scaled(unit: Element) -> Scaled | None:
    """None where the unit's limits in the instance are its rated power already."""
    if unit.flag("controllable", unit.table == "gen") or not unit.flag("in_service"):
        return None
    if not (p_mw := unit.number("p_mw", 0)):
        return Scaled(unit.number("sn_mva", 0), 0.0, 0.0)
    scaling = unit.number("scaling", 1)
    return None if scaling == 1 else Scaled(p_mw, unit.number("q_mvar", 0), scaling)
