"""One period of a result, as the setpoints of the pandapower network that it was solved for."""

import copy
import math
import re
from typing import Any

from instances.check.feasibility import match_rows
from instances.errors import InputError
from instances.model.instance import Generator, Id, Instance, Load, Storage
from instances.model.periods import period_index
from instances.readers.pandapower_net import is_pandapower
from sbb.output.states import OperatingPoint

Device = Generator | Load | Storage

_ELEMENT_ID = re.compile(r"(ext_grid|gen|sgen|load|storage|motor|x?ward|asymmetric_load|asymmetric_sgen) (\d+)")


def with_setpoints(net: Any, point: OperatingPoint, period: int | str) -> Any:
    """A copy of `net`, on which pandapower's power flow reproduces that period."""
    if not is_pandapower(net):
        raise InputError(f"expected the pandapower network that was solved, not a {type(net).__name__}")
    import pandapower

    from sbb.output.pandapower_candidates import with_new_buses
    from sbb.output.pandapower_controls import set_controls
    from sbb.output.pandapower_outages import take_out
    from sbb.output.pandapower_replay import confirm, restate

    instance, solution = point.instance, point.solution
    t = period_index(instance, period)
    shared = [net["profiles"]] if "profiles" in net else []  # a year of them is too large to copy for each period
    copied = copy.copy(net)
    copied.update(copy.deepcopy(dict(net), {id(item): item for item in shared}))
    pandapower.reset_results(copied)
    instance, solution = with_new_buses(copied, instance, solution)
    writer = _Writer(copied, instance, {row.id: (row.vm[t], row.va_deg[t]) for row in solution.buses})
    for table, sign in (("generators", 1), ("storage", 1), ("loads", -1)):
        for device, row in zip(getattr(instance, table), match_rows(instance, solution, table), strict=True):
            kind, index = writer.set_power(device, sign * complex(row.p_mw[t], row.q_mvar[t]))
            if table == "storage" and kind == "storage":
                writer.set_energy(index, row.energy_mwh[t - 1] if t else device.initial_mwh)
            # A slack stays in service to hold the angle. At the solution's voltage it supplies nothing.
            if table == "generators" and device.commitment and kind != "ext_grid":
                copied[kind].at[index, "in_service"] = row.on[t] or bool(copied[kind].loc[index].get("slack", False))
    set_controls(copied, instance, solution, t)
    take_out(copied, point, t)
    restate(copied)
    confirm(copied, instance, solution, t)
    return copied


class _Writer:
    def __init__(self, net: Any, instance: Instance, voltages: dict[Id, tuple[float, float]]) -> None:
        self._net = net
        self._voltages = voltages
        self._joined = {bus.id: (bus.id, *bus.merged) for bus in instance.buses}
        for bus in voltages:
            if isinstance(bus, int) and bus not in net.bus.index:
                raise InputError(f"the network has no bus {bus}; give the network that was solved")

    def set_power(self, device: Device, produced: complex) -> tuple[str, int]:
        """Returns the table and the index that the device has in the network."""
        found = _ELEMENT_ID.fullmatch(str(device.id))
        if found is None:
            return self._add(device, produced)
        table = found[1]
        index = int(found[2])
        frame = self._net[table]
        if table == "xward" and isinstance(device, Generator):
            return table, index  # its inner source only holds a voltage
        if index not in frame.index or frame.bus.at[index] not in self._joined.get(device.bus, (device.bus,)):
            raise InputError(f"the network has no {device.id} at bus {device.bus}; give the network that was solved")
        vm, va = self._voltages[device.bus]
        if table == "ext_grid":
            self._set(table, index, vm_pu=vm, va_degree=va)
        elif table == "gen":
            self._set(table, index, vm_pu=vm, p_mw=produced.real, scaling=1.0)
        elif table in ("ward", "xward"):
            self._set(table, index, ps_mw=-produced.real, qs_mvar=-produced.imag)
        elif table in ("sgen", "load", "storage"):
            power = produced if table == "sgen" else 0 - produced
            constant_power = {column: 0.0 for column in frame.columns if str(column).startswith("const_")}
            self._set(table, index, p_mw=power.real, q_mvar=power.imag, scaling=1.0, **constant_power)
        else:  # motors and asymmetric elements have no columns for a total P and Q
            frame.at[index, "in_service"] = False
            return self._add(device, produced)
        return table, index

    def set_energy(self, index: int, energy_mwh: float) -> None:
        """Results count energy above min_e_mwh, and soc_percent counts from empty."""
        store = self._net.storage.loc[index]
        floor = 0.0 if math.isnan(store.min_e_mwh) else store.min_e_mwh
        if 0 < store.max_e_mwh < math.inf:
            self._set("storage", index, soc_percent=100 * (energy_mwh + floor) / store.max_e_mwh)

    def _set(self, table: str, index: int, **values: float) -> None:
        frame = self._net[table]
        for column, value in values.items():
            if column in frame and frame[column].dtype != float:
                frame[column] = frame[column].astype(float)
            frame.at[index, column] = value

    def _add(self, device: Device, produced: complex) -> tuple[str, int]:
        """A new element, named by the device's id."""
        import pandapower

        if device.bus not in self._net.bus.index:
            raise InputError(f"the network has no bus {device.bus!r}; give the network that was solved")
        place = {"net": self._net, "bus": device.bus, "name": str(device.id)}
        if isinstance(device, Generator):
            return "sgen", pandapower.create_sgen(p_mw=produced.real, q_mvar=produced.imag, **place)
        if isinstance(device, Load):
            return "load", pandapower.create_load(p_mw=-produced.real, q_mvar=-produced.imag, **place)
        capacity = math.inf if device.capacity_mwh is None else device.capacity_mwh
        return "storage", pandapower.create_storage(
            p_mw=-produced.real, q_mvar=-produced.imag, max_e_mwh=capacity, **place
        )
