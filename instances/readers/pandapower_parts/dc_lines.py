"""pandapower's DC lines, with the losses of its power flow and the limits of its OPF."""

from typing import Any

from instances.model import DcLine
from instances.readers.pandapower_parts.circuit import Circuit
from instances.readers.pandapower_parts.elements import Element, Remarks


def dc_line(element: Element, circuit: Circuit, linear_cost: float, remarks: Remarks) -> DcLine | None:
    """As in runopp, power flows one way only: from the to bus if p_mw is negative."""
    reverse = element.number("p_mw", 0) < 0
    ends = ("to", "from") if reverse else ("from", "to")
    sender, receiver = (circuit.node(int(element.number(f"{end}_bus"))) for end in ends)
    if sender is None or receiver is None or not element.flag("in_service"):
        remarks.add("Out of service or not supplied, and left out", element.id)
        return None
    if sender is receiver:
        raise element.error("closed switches join its two ends; open one, or take the line out of service")
    remarks.add("Dispatched from 0 to max_p_mw in the direction of p_mw, without its voltage setpoints", element.id)
    if element.optional("max_p_mw") is None:
        remarks.warn("Without max_p_mw, the flow is unlimited, in", element.id)
    q_limits: dict[str, Any] = {
        f"q{side}_{ours}_mvar": element.optional(f"{side}_q_{theirs}_mvar")
        for side in ("min", "max")
        for ours, theirs in zip(("from", "to"), ends, strict=True)
    }
    if None in q_limits.values():
        remarks.warn("Without its four limits on Q, reactive power is unlimited on that side, in", element.id)
    return DcLine(
        id=element.id,
        name=element.name,
        from_bus=sender.ids[0],
        to_bus=receiver.ids[0],
        pmin_mw=0.0,
        pmax_mw=element.optional("max_p_mw"),
        loss_mw=element.number("loss_mw", 0),
        loss_share=element.number("loss_percent", 0) / 100,
        linear_cost=-linear_cost if reverse else linear_cost,
        **q_limits,
    )
