"""A whole pandapower network as an instance."""

from typing import Any

import pandapower

from instances.errors import InputError
from instances.islands import islands
from instances.model import Instance
from instances.readers.pandapower_parts.circuit import VM_RANGE, Circuit
from instances.readers.pandapower_parts.devices import Devices
from instances.readers.pandapower_parts.elements import Element, check_tables
from instances.validation import check_bus_count
from instances.wording import listed


def convert(net: Any, name: str | None, multi_period: bool, default_costs: bool = True) -> Instance:
    """With `default_costs`, a network without any cost gets that of runopp: 1 for each controllable MWh."""
    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError(f"expected a pandapowerNet, not {type(net).__name__}")
    settings = Element("net", 0, dict(net))
    settings.id = "the network"
    base_mva, _ = settings.positive("sn_mva"), settings.positive("f_hz")
    notes: list[str] = []
    check_bus_count(len(net.get("bus", ())))
    check_tables(net, notes)
    circuit = Circuit(net, notes)
    devices = Devices(net, circuit, multi_period, default_costs, notes)
    buses = circuit.buses()
    own = [bus for bus in buses if isinstance(bus.id, int)]  # the others are inside elements
    if loose := [bus.id for bus in own if bus.vmin == VM_RANGE[0] or bus.vmax == VM_RANGE[1]]:
        notes.append(f"As in runopp, a missing min_vm_pu is 0 and a missing max_vm_pu is 2, at bus {listed(loose)}.")
    if sum(bus.reference for bus in buses) > len(islands(buses, circuit.branches)):
        notes.append("Connected slacks share the load freely, whereas runpp would hold each at its own va_degree.")
    return Instance(
        name=name or settings.name or "pandapower network",
        base_mva=base_mva,
        buses=buses,
        branches=circuit.branches,
        generators=devices.generators,
        loads=devices.loads,
        storage=devices.storage,
        notes=notes,
    )
