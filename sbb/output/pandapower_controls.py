"""Sets a pandapower network's taps, shunts, switches and DC lines as in one period of a solution."""

import re
from typing import Any

import numpy as np
import pandapower

from instances.check.feasibility import match_rows, operation_of
from instances.errors import InputError
from instances.model.instance import Branch, DcLine, Id, Instance, Shunt
from instances.model.solution import Solution
from instances.readers.pandapower_parts.controls import SWITCHED_TABLES, tap_range
from instances.readers.pandapower_parts.dc_lines import is_reversed, turned
from instances.readers.pandapower_parts.elements import Element
from instances.readers.pandapower_parts.shunts import powers_by_step
from instances.readers.pandapower_parts.tap_changers import lacks_changer_type, set_columns
from sbb.output.pandapower_candidates import build

_ELEMENT_ID = re.compile(r"(line|trafo|trafo3w|impedance|switch|shunt|dcline) (\d+)( \w+)*")
LEAST_FLOW_MW = 1e-12  # pandapower takes a DC line's direction from the sign of p_mw, and counts 0 as reversed


def set_controls(net: Any, instance: Instance, solution: Solution, period: int) -> None:
    """Changes `net`. `period` counts from 0."""
    operation = operation_of(instance, solution)
    for index, branch in enumerate(instance.branches):
        if branch.switch and not branch.switch.candidate:
            _set_switch(net, branch, bool(operation.closed[index]))
    positions = {index: int(own[period]) for index, own in operation.taps.items() if operation.closed[index]}
    for index, branch in enumerate(instance.branches):
        if branch.switch and branch.switch.candidate and operation.closed[index]:
            build(net, branch.at_position(positions.pop(index, 0)), instance.base_mva)
    for index, position in positions.items():
        _set_tap(net, instance.branches[index], position)
    for shunt, steps in zip(instance.shunts, operation.shunts, strict=True):
        _set_shunt(net, shunt, int(steps[period]))
    vm = {row.id: row.vm[period] for row in solution.buses}
    joined = {bus.id: [bus.id, *bus.merged] for bus in instance.buses}
    for line, row in zip(instance.dc_lines, match_rows(instance, solution, "dc_lines"), strict=True):
        q = row.q_from_mvar[period], row.q_to_mvar[period]
        _set_dc_line(net, line, row.p_from_mw[period], q, vm, joined[line.from_bus])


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
        raise InputError(
            f"the positions that were solved for {branch.id} are not those of the network's tap changer; "
            "state them in the network, and solve with --controls taps"
        )
    net[trafo.table].at[trafo.index, "tap_pos"] = steps[position]
    if lacks_changer_type(trafo):
        set_columns(net[trafo.table], trafo.index, {"tap_changer_type": "Ratio"})


def _set_shunt(net: Any, shunt: Shunt, step: int) -> None:
    """Positions that are not the network's own become one step, with the power of the one that was chosen."""
    element = _element(net, shunt.id)
    if element and _has_same_steps(net, element, shunt):
        net.shunt.at[element.index, "step"] = step
        if step == 0 and not shunt.admittances()[0]:  # pandapower needs a row for each step that it looks up
            net.shunt.at[element.index, "step_dependency_table"] = False
        return
    each = shunt.admittances()[step if shunt.positions else 1]
    changes: dict[str, Any] = {"p_mw": each.real, "q_mvar": -each.imag}
    changes |= {"step": 1, "max_step": 1} if shunt.positions else {"step": step, "max_step": shunt.steps}
    if element:
        # The powers are those at the bus's nominal voltage, and a table may have changed them.
        changes |= {"vn_kv": net.bus.vn_kv.at[int(element.number("bus"))], "step_dependency_table": False}
        for column, value in changes.items():
            net.shunt.at[element.index, column] = value
    else:
        pandapower.create_shunt(net, shunt.bus, name=str(shunt.id), **changes)


def _has_same_steps(net: Any, element: Element, shunt: Shunt) -> bool:
    if element.optional("max_step") != shunt.last_position:
        return False
    return bool(np.allclose(powers_by_step(net, element), shunt.admittances(), rtol=1e-9, atol=0))


def _set_dc_line(
    net: Any, line: DcLine, sent: float, q: tuple[float, float], vm: dict[Id, float], from_buses: list[Id]
) -> None:
    """`from_buses` are those that switches join to the line's from bus."""
    element = _element(net, line.id)
    arriving = (1 - line.loss_share) * sent - line.loss_mw
    if element and is_reversed(element) and element.whole("from_bus") in from_buses:
        line, sent, arriving, q = turned(line), -arriving, -sent, (q[1], q[0])  # so that it starts at the sending end
    if element and sent > -LEAST_FLOW_MW:
        changes = {"p_mw": (-1 if is_reversed(element) else 1) * max(sent, LEAST_FLOW_MW)}
        changes |= {"loss_mw": line.loss_mw, "loss_percent": 100 * line.loss_share}
        changes |= {f"vm_{end}_pu": vm[int(element.number(f"{end}_bus"))] for end in ("from", "to")}
        for column, value in changes.items():
            net.dcline.at[element.index, column] = value
        return
    # pandapower's own lines have other losses when they are reversed.
    if element:
        net.dcline.at[element.index, "in_service"] = False
    pandapower.create_sgen(net, line.from_bus, -sent, q[0], name=f"{line.id} from")
    pandapower.create_sgen(net, line.to_bus, arriving, q[1], name=f"{line.id} to")
