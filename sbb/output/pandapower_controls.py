"""Sets a pandapower network's taps, shunts, switches and DC lines as in one period of a solution."""

import math
import re
from typing import Any

import pandapower

from instances.errors import InputError
from instances.feasibility import match_rows, operation_of
from instances.model import Branch, DcLine, Id, Instance, Shunt
from instances.readers.pandapower_parts.circuit import Circuit
from instances.readers.pandapower_parts.controls import SWITCHED_TABLES, lacks_changer_type, tap_range
from instances.readers.pandapower_parts.elements import Element
from instances.solution import Solution

_ELEMENT_ID = re.compile(r"(line|trafo|trafo3w|impedance|switch|shunt|dcline) (\d+)( \w+)*")
LEAST_FLOW_MW = 1e-12  # pandapower takes a DC line's direction from the sign of p_mw, and counts 0 as reversed


def set_controls(net: Any, instance: Instance, solution: Solution, period: int) -> None:
    """Changes `net`. `period` counts from 0."""
    operation = operation_of(instance, solution)
    for index, branch in enumerate(instance.branches):
        if branch.switch:
            _set_switch(net, branch, bool(operation.closed[index]))
    positions = {index: int(own[period]) for index, own in operation.taps.items() if operation.closed[index]}
    for index, position in positions.items():
        _set_tap(net, instance.branches[index], position)
    if positions:
        _require_same(net, [instance.branches[index].at_position(position) for index, position in positions.items()])
    for shunt, steps in zip(instance.shunts, operation.shunts, strict=True):
        _set_shunt(net, shunt, int(steps[period]))
    vm = {row.id: row.vm[period] for row in solution.buses}
    for line, row in zip(instance.dc_lines, match_rows(instance, solution, "dc_lines"), strict=True):
        _set_dc_line(net, line, row.p_from_mw[period], (row.q_from_mvar[period], row.q_to_mvar[period]), vm)


def _element(net: Any, key: Id | None) -> Element | None:
    """None for something that a table added."""
    found = _ELEMENT_ID.fullmatch(str(key))
    if found is None or int(found[2]) not in net[found[1]].index:
        return None
    return Element(found[1], int(found[2]), net[found[1]].loc[int(found[2])].to_dict())


def _require(net: Any, branch: Branch) -> Element:
    if (element := _element(net, branch.id)) is None:
        raise InputError(f"the network has no {branch.id}; give the network that was solved")
    return element


def _set_switch(net: Any, branch: Branch, closed: bool) -> None:
    element = _require(net, branch)
    if element.table == "switch":
        net.switch.at[element.index, "closed"] = closed
        return
    if element.id != branch.id:
        raise InputError(f"{branch.id} is only a part of {element.id}, so pandapower cannot switch it")
    own = (net.switch.et.map(SWITCHED_TABLES) == element.table) & (net.switch.element == element.index)
    net.switch.loc[own, "closed"] = closed
    # With a switch at one end only, pandapower would keep it charged from the other.
    net[element.table].at[element.index, "in_service"] = closed or net.switch.bus[own].nunique() == 2


def _set_tap(net: Any, branch: Branch, position: int) -> None:
    trafo = _require(net, branch)
    steps = tap_range(trafo)
    if position >= len(steps):
        raise _foreign_tap(branch)
    net[trafo.table].at[trafo.index, "tap_pos"] = steps[position]
    if lacks_changer_type(trafo):
        net[trafo.table]["tap_changer_type"] = net[trafo.table]["tap_changer_type"].astype(object)
        net[trafo.table].at[trafo.index, "tap_changer_type"] = "Ratio"


def _require_same(net: Any, solved: list[Branch]) -> None:
    """A table may have given a transformer other positions than its own."""
    actual = {branch.id: branch for branch in Circuit(net, []).branches}
    for branch in solved:
        twin = actual.get(branch.id)
        if twin is None or not all(
            math.isclose(getattr(twin, name), getattr(branch, name)) for name in ("tap", "shift_deg", "x")
        ):
            raise _foreign_tap(branch)


def _foreign_tap(branch: Branch) -> InputError:
    return InputError(
        f"the positions that were solved for {branch.id} are not those of the network's tap changer; "
        "state them in the network, and solve with --controls taps"
    )


def _set_shunt(net: Any, shunt: Shunt, step: int) -> None:
    """A table of positions becomes one step, with the power of the position that was chosen."""
    each = shunt.admittances()[step if shunt.positions else 1]
    changes: dict[str, Any] = {"p_mw": each.real, "q_mvar": -each.imag}
    changes |= {"step": 1, "max_step": 1} if shunt.positions else {"step": step, "max_step": shunt.steps}
    if element := _element(net, shunt.id):
        # The powers are those at the bus's nominal voltage, and a table may have changed them.
        changes |= {"vn_kv": net.bus.vn_kv.at[int(element.number("bus"))], "step_dependency_table": False}
        for column, value in changes.items():
            net.shunt.at[element.index, column] = value
    else:
        pandapower.create_shunt(net, shunt.bus, name=str(shunt.id), **changes)


def _set_dc_line(net: Any, line: DcLine, sent: float, q: tuple[float, float], vm: dict[Id, float]) -> None:
    element = _element(net, line.id)
    if element and sent > -LEAST_FLOW_MW:
        direction = -1 if element.number("p_mw", 0) < 0 else 1
        changes = {"p_mw": direction * max(sent, LEAST_FLOW_MW)}
        changes |= {"loss_mw": line.loss_mw, "loss_percent": 100 * line.loss_share}
        changes |= {f"vm_{end}_pu": vm[int(element.number(f"{end}_bus"))] for end in ("from", "to")}
        for column, value in changes.items():
            net.dcline.at[element.index, column] = value
        return
    # pandapower's own lines have other losses when they are reversed.
    if element:
        net.dcline.at[element.index, "in_service"] = False
    arriving = (1 - line.loss_share) * sent - line.loss_mw
    pandapower.create_sgen(net, line.from_bus, -sent, q[0], name=f"{line.id} from")
    pandapower.create_sgen(net, line.to_bus, arriving, q[1], name=f"{line.id} to")
