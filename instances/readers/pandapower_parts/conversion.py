"""A whole pandapower network as an instance."""

from typing import Any

import pandapower

from instances.errors import InputError
from instances.model.instance import Assumption, Instance
from instances.model.validation import check_bus_count
from instances.readers.controls import Controls
from instances.readers.pandapower_parts.circuit import Circuit
from instances.readers.pandapower_parts.controls import SWITCH_DROP, switchable, with_closed
from instances.readers.pandapower_parts.devices import Devices, stated_mw
from instances.readers.pandapower_parts.elements import Element, check_tables, elements
from instances.readers.pandapower_parts.unserved import unserved_load
from instances.schema.wording import listed


def convert(
    net: Any, name: str | None, *, multi_period: bool, default_costs: bool, controls: Controls, nameplate: bool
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
    circuit = (_switched_circuit if "switches" in controls else Circuit)(net, notes, controls, nameplate)
    devices = Devices(net, circuit, multi_period, default_costs, "commitment" in controls, notes)
    buses = circuit.buses(notes)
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
        unserved=unserved_load(net, buses, stated_mw),
    )


def _switched_circuit(net: Any, notes: list[str], controls: Controls, nameplate: bool) -> Circuit:
    """The circuit with all that may be switched closed, and each such branch given its present state."""
    switches = switchable(net)
    own_notes: list[str] = []
    circuit = Circuit(with_closed(net, set(switches)), own_notes, controls, nameplate)
    whole = {branch.id for branch in circuit.branches} - circuit.uneven
    # What is no single branch even when closed, such as a line to a bus out of service, stays as it is.
    if fixed := [key for key in switches if key not in whole]:
        switches = {key: switch for key, switch in switches.items() if key in whole}
        own_notes.clear()
        circuit = Circuit(with_closed(net, set(switches)), own_notes, controls, nameplate)
    circuit.branches = [
        branch.model_copy(update={"switch": switches.get(str(branch.id))}) for branch in circuit.branches
    ]
    fixed += [own.id for own in elements(net, "switch") if own.get("et") == "t3"]
    if fixed:
        notes.append(Assumption(f"These cannot be switched, as each is not one branch when closed: {listed(fixed)}."))
    if ideal := [own.id for own in elements(net, "switch") if own.id in switches and not own.number("z_ohm", 0)]:
        notes.append(
            f"Bus switches without a z_ohm get one that drops about {SWITCH_DROP:g} p.u. at most: {listed(ideal)}."
        )
    if switches:
        opened = [key for key, switch in switches.items() if not switch.closed]
        present = f" Open at present: {listed(opened)}." * bool(opened)
        notes.append(
            f"These may open or close, at both ends, so an open one has no charging: {listed(switches)}.{present}"
        )
    notes += own_notes
    return circuit
