"""pandapower's DC lines, with the losses of its power flow and the limits of its OPF."""

from typing import Any

from instances.model.instance import DcLine
from instances.readers.pandapower_parts.circuit import Circuit
from instances.readers.pandapower_parts.elements import Element
from instances.readers.remarks import Remarks


def dc_line(element: Element, circuit: Circuit, linear_cost: float, remarks: Remarks) -> DcLine | None:
    """As in runopp, power flows one way only: from the from bus if p_mw is positive, and else from the to bus."""
    reverse = is_reversed(element)
    ends = ("to", "from") if reverse else ("from", "to")
    sender, receiver = (circuit.node(int(element.number(f"{end}_bus"))) for end in ends)
    if sender is None or receiver is None or not element.flag("in_service"):
        remarks.add("Out of service or not supplied, and left out", element.id)
        return None
    if sender is receiver:
        raise element.error("closed switches join its two ends; open one, or take the line out of service")
    if not element.number("p_mw", 0):
        remarks.assume("As in runopp, a p_mw of 0 lets power flow only from to_bus to from_bus, in", element.id)
    remarks.add("Dispatched from 0 to max_p_mw in the direction of p_mw, without its voltage setpoints", element.id)
    if element.optional("max_p_mw") is None:
        remarks.assume("Without max_p_mw, the flow is unlimited, in", element.id)
    if element.number("loss_percent", 0) >= 100:
        raise element.error("loss_percent is 100 or more, so nothing arrives; correct it")
    q_limits: dict[str, Any] = {
        f"q{side}_{ours}_mvar": element.optional(f"{side}_q_{theirs}_mvar")
        for side in ("min", "max")
        for ours, theirs in zip(("from", "to"), ends, strict=True)
    }
    if None in q_limits.values():
        remarks.assume("Without its four limits on Q, reactive power is unlimited on that side, in", element.id)
    line = DcLine(
        id=element.id,
        name=element.name,
        from_bus=sender.ids[0],
        to_bus=receiver.ids[0],
        pmin_mw=0.0,
        pmax_mw=element.optional("max_p_mw"),
        loss_mw=element.number("loss_mw", 0),
        loss_share=element.number("loss_percent", 0) / 100,
        **q_limits,
    )
    # The cost is on the power taken at pandapower's from bus, which in a reversed line is minus what arrives.
    return (turned(line) if reverse and linear_cost else line).model_copy(update={"linear_cost": linear_cost})


def is_reversed(element: Element) -> bool:
    return element.number("p_mw", 0) <= 0


def turned(line: DcLine) -> DcLine:
    """The same line stated from its other end, where the power taken is minus what arrived. It has no cost."""
    kept = 1 - line.loss_share
    low, high = (None if sent is None else line.loss_mw - kept * sent for sent in (line.pmax_mw, line.pmin_mw))
    changes: dict[str, Any] = {"from_bus": line.to_bus, "to_bus": line.from_bus, "pmin_mw": low, "pmax_mw": high}
    changes |= {"loss_mw": line.loss_mw / kept, "loss_share": 1 - 1 / kept, "linear_cost": 0.0}
    for side in ("min", "max"):
        at_from, at_to = f"q{side}_from_mvar", f"q{side}_to_mvar"
        changes |= {at_from: getattr(line, at_to), at_to: getattr(line, at_from)}
    return line.model_copy(update=changes)
