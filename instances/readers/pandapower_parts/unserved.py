"""The load that is in service at buses which the circuit leaves out."""

from collections.abc import Callable
from typing import Any

import numpy as np

from instances.arrays import Floats
from instances.model.instance import Bus, Unserved
from instances.readers.pandapower_parts.elements import Element, elements

_LOAD_TABLES = ("load", "motor", "asymmetric_load", "ward", "xward")


def unserved_load(net: Any, kept: list[Bus], power: Callable[[Element], float | Floats]) -> list[Unserved]:
    """`kept` are the buses of the instance, and `power` gives a load's MW, as one number or by period."""
    supplied = {key for bus in kept for key in (bus.id, *bus.merged)}
    lost = [
        load
        for table in _LOAD_TABLES
        for load in elements(net, table)
        if load.flag("in_service") and load.whole("bus") not in supplied
    ]
    entries = []
    for in_service, cause in ((True, "no path leads from them to a source"), (False, "they are out of service")):
        buses = [bus for bus in net.bus.index[net.bus.in_service == in_service].tolist() if bus not in supplied]
        own = set(buses)
        peak = float(np.max(sum(np.maximum(power(load), 0) for load in lost if load.whole("bus") in own)))
        if peak > 0:
            entries.append(Unserved(buses=sorted(buses), p_mw=peak, cause=cause))
    return entries
