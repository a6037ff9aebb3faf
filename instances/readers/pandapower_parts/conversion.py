"""A whole pandapower network as an instance."""

from typing import Any

import pandapower

from instances.errors import InputError
from instances.islands import islands
from instances.model import Instance
from instances.readers.controls import NO_CONTROLS, Controls
from instances.readers.pandapower_parts.circuit import VM_RANGE, Circuit
from instances.readers.pandapower_parts.controls import switchable, with_closed
from instances.readers.pandapower_parts.devices import Devices
from instances.readers.pandapower_parts.elements import Element, check_tables, elements
from instances.validation import check_bus_count
from instances.wording import listed


def convert(
    net: Any, name: str | None, multi_period: bool, default_costs: bool = True, controls: Controls = NO_CONTROLS
) -> Instance:
    """With `default_costs`, a network without any cost gets that of runopp: 1 for each controllable MWh."""
    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError(f"expected a pandapowerNet, not {type(net).__name__}")
    settings = Element("net", 0, dict(net))
    settings.id = "the network"
    base_mva, _ = settings.positive("sn_mva"), settings.positive("f_hz")
    notes: list[str] = []
    check_bus_count(len(net.get("bus", ())))
    check_tables(net, notes)
    circuit = _switched_circuit(net, controls, notes) if "switches" in controls else Circuit(net, notes, controls)
    devices = Devices(net, circuit, multi_period, default_costs, "commitment" in controls, notes)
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
        shunts=circuit.shunts,
        dc_lines=devices.dc_lines,
        notes=notes,
    )


def _switched_circuit(net: Any, controls: Controls, notes: list[str]) -> Circuit:
    """The circuit with all that may be switched closed, and each such branch given its present state."""
    switches = switchable(net)
    own_notes: list[str] = []
    circuit = Circuit(with_closed(net, set(switches)), own_notes, controls)
    whole = {branch.id for branch in circuit.branches} - circuit.uneven
    # What is no single branch even when closed, such as a line to a bus out of service, stays as it is.
    if fixed := [key for key in switches if key not in whole]:
        switches = {key: switch for key, switch in switches.items() if key in whole}
        own_notes.clear()
        circuit = Circuit(with_closed(net, set(switches)), own_notes, controls)
    circuit.branches = [
        branch.model_copy(update={"switch": switches.get(str(branch.id))}) for branch in circuit.branches
    ]
    fixed += [own.id for own in elements(net, "switch") if own.get("et") in ("b", "t3") and own.id not in switches]
    if fixed:
        notes.append(
            "These stay as they are, since a switch needs one branch with an impedance; give a bus switch a z_ohm to "
            f"let it move: {listed(fixed)}."
        )
    if switches:
        opened = [key for key, switch in switches.items() if not switch.closed]
        present = f" Open at present: {listed(opened)}." * bool(opened)
        notes.append(
            f"These may open or close, at both ends, so an open one has no charging: {listed(switches)}.{present}"
        )
    notes += own_notes
    return circuit
