"""What is connected to what: the buses that switches join, the ends of each branch, and what the slacks supply."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import networkx as nx

from instances.errors import InputError
from instances.model.instance import Id
from instances.readers.pandapower_parts.elements import Element, elements
from instances.readers.pandapower_parts.pi_models import TERMINALS, WINDINGS, Pi, pi_models
from instances.readers.remarks import Remarks

_SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_SWITCH_R_TO_X = 2.0  # runpp's default for a switch with z_ohm


@dataclass(frozen=True)
class Link:
    """One branch of the circuit, between two of pandapower's buses or points inside an element."""

    id: str
    element: Element
    ends: tuple[Id | None, Id | None]  # None for an open end
    pi: Pi | None  # None if it is out of service
    winding: str | None = None  # of a three-winding transformer


def slack_buses(net: Any) -> set[int]:
    machines = [*elements(net, "ext_grid"), *(gen for gen in elements(net, "gen") if gen.flag("slack", False))]
    return {machine.whole("bus") for machine in machines if machine.flag("in_service")}


class Topology:
    def __init__(self, net: Any, remarks: Remarks) -> None:
        self._net = net
        self._in_service = {bus.index for bus in elements(net, "bus") if bus.flag("in_service")}
        self._joined = nx.utils.UnionFind()
        self._open_ends: set[tuple[str, int]] = set()  # an element's id, and the bus
        resistive_switches = self._read_switches()
        self.links = [*self._branches(pi_models(net, remarks)), *self._xwards(), *resistive_switches]
        self._supplied = self._reached_from_slacks()

    def group(self, bus: Id | None) -> Id | None:
        """The same for all buses that closed switches join. None for one that is out of service or not supplied."""
        return self._joined[bus] if self._joined[bus] in self._supplied else None

    def _impedance_base(self, element: Element) -> float:
        return float(self._net.bus.vn_kv.at[int(element.number("bus"))] ** 2 / self._net.sn_mva)

    def _read_switches(self) -> list[Link]:
        links = []
        for switch in elements(self._net, "switch"):
            bus = int(switch.number("bus"))
            other = int(switch.number("element"))
            if table := _SWITCHED_TABLES.get(switch.get("et")):
                if not switch.flag("closed"):
                    self._open_ends.add((f"{table} {other}", bus))
            elif switch.flag("closed") and {bus, other} <= self._in_service:
                if (size := switch.number("z_ohm", 0) / self._impedance_base(switch)) > 0:
                    z = size * complex(_SWITCH_R_TO_X, 1) / math.hypot(_SWITCH_R_TO_X, 1)
                    links.append(Link(switch.id, switch, (bus, other), Pi(z)))
                else:
                    self._joined.union(bus, other)
        return links

    def _end(self, element: Element, terminal: str) -> int | None:
        """As in runpp, a line stays charged if the bus at its far end is out of service, and a transformer does not."""
        bus = int(element.number(terminal))
        is_open = (element.id, bus) in self._open_ends or (element.table == "line" and bus not in self._in_service)
        return None if is_open else bus

    def _branches(self, models: dict[str, Pi]) -> Iterator[Link]:
        for table, terminals in TERMINALS.items():
            for element in elements(self._net, table):
                ends = [self._end(element, terminal) for terminal in terminals]
                if table != "trafo3w":
                    yield Link(element.id, element, (ends[0], ends[1]), models.get(element.id))
                    continue
                star = f"{element.id} star"
                for winding, end in zip(WINDINGS, ends, strict=True):
                    key = f"{element.id} {winding}"
                    yield Link(key, element, (end, star) if winding == "hv" else (star, end), models.get(key), winding)

    def _xwards(self) -> Iterator[Link]:
        for xward in elements(self._net, "xward"):
            pi = None
            if xward.flag("in_service"):
                pi = Pi(complex(xward.number("r_ohm"), xward.number("x_ohm")) / self._impedance_base(xward))
            yield Link(xward.id, xward, (int(xward.number("bus")), f"{xward.id} source"), pi)

    def _reached_from_slacks(self) -> set[Id]:
        slacks = slack_buses(self._net) & self._in_service
        if not slacks:
            raise InputError("no slack is in service; add an ext_grid, or a gen with slack=True")
        graph = nx.Graph([("grid", self._joined[bus]) for bus in slacks])
        for link in self.links:
            if link.pi and all(isinstance(end, str) or end in self._in_service for end in link.ends):
                graph.add_edge(*(self._joined[end] for end in link.ends))
        return set(nx.node_connected_component(graph, "grid"))
