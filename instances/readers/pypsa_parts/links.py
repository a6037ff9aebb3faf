"""Links and processes. They carry no reactive power.

A link between two buses with constant terms is a DC line. Any other is a generator at bus0, which has its limits,
costs, commitment and ramps, and one more generator for each other port, which a constraint ties to the first.
"""

from typing import Any

import numpy as np

from instances.arrays import Floats, per_period
from instances.model.instance import Cost, DcLine, Generator
from instances.readers.pypsa_parts.assembly import Assembly
from instances.readers.pypsa_parts.attributes import RAMPS
from instances.readers.pypsa_parts.components import Component, compact, varies
from instances.readers.pypsa_parts.units import Unit


def port_id(link: Component, port: str) -> str:
    return link.id if port == "bus0" else f"{link.id} {port}"


def gain(link: Component, port: str) -> Floats:
    """By snapshot, what the port injects for each unit of PyPSA's variable p."""
    number = port.removeprefix("bus")
    if link.kind == "Process":
        return link.series(f"rate{number}", 1.0)
    return np.full(link.periods, -1.0) if number == "0" else link.series("efficiency" + number * (number != "1"), 1.0)


def add_link(assembly: Assembly, link: Component, may_be_dc_line: bool) -> None:
    if may_be_dc_line and (line := _as_dc_line(assembly, link)):
        assembly.dc_lines.append(line)
        return
    gains = gain(link, "bus0")
    if varies(gains) or not gains[0]:
        raise link.error("rate0 is 0, or varies by snapshot; give bus0 to a port with a constant rate")
    # Power that a link does not carry is not curtailed, and a link does not balance the network after an outage.
    fields: dict[str, Any] = {"qmin_mvar": 0.0, "qmax_mvar": 0.0, "renewable": False, "balancing": False}
    fields["grid"] = not assembly.with_costs
    first = Unit(assembly, link, gains[0]).add(bus=link.text("bus0"), **fields)
    low, high = per_period(first.pmin_mw, link.periods, -np.inf), per_period(first.pmax_mw, link.periods, np.inf)
    if first.commitment:
        low, high = np.minimum(low, 0.0), np.maximum(high, 0.0)
    for port in link.ports()[1:]:
        key, ratio = port_id(link, port), gain(link, port) / gains
        ends = np.sort([np.where(ratio == 0, 0.0, limit) * ratio for limit in (low, high)], axis=0)
        limits = {"pmin_mw": compact(ends[0]), "pmax_mw": compact(ends[1])}
        assembly.generators.append(Generator(id=key, bus=link.text(port), cost=Cost(), **limits, **fields))
        tie = [assembly.term("generators", key, "p_mw"), assembly.term("generators", link.id, "p_mw", -ratio)]
        assembly.limit(key, tie, 0.0, 0.0)
    assembly.remarks.add("These links are listed as generators, one for each port", link.id)


def _as_dc_line(assembly: Assembly, link: Component) -> DcLine | None:
    if link.kind != "Link" or len(link.ports()) > 2 or link.text("bus0") == link.text("bus1"):
        return None
    has_rules = link.flag("committable") or not all(np.isnan(link.optional(name)).all() for name in (*RAMPS, "p_set"))
    terms = [link.times(name, "p_nom") for name in ("p_min_pu", "p_max_pu")]
    terms += [gain(link, "bus1"), assembly.price(link, "marginal_cost")]
    if has_rules or any(map(varies, terms)) or assembly.price(link, "marginal_cost_quadratic").any():
        return None
    least, most, efficiency, price = (float(own[0]) for own in terms)
    if efficiency <= 0 or least > most:
        return None
    ends: dict[str, Any] = {"from_bus": link.text("bus0"), "to_bus": link.text("bus1")}
    return DcLine(id=link.id, pmin_mw=least, pmax_mw=most, loss_share=1 - efficiency, linear_cost=price, **ends)
