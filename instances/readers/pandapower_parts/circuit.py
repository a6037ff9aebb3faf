"""A network's buses and branches, with our ids and their limits."""

import cmath
import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from instances.errors import InputError
from instances.model.instance import Assumption, Branch, Bus, Id, Shunt
from instances.readers.controls import NO_CONTROLS, Controls
from instances.readers.pandapower_parts.controls import movable_taps, tap_group
from instances.readers.pandapower_parts.elements import SHUNT_TABLES, Element, elements
from instances.readers.pandapower_parts.geodata import coordinates
from instances.readers.pandapower_parts.marks import note_controllers
from instances.readers.pandapower_parts.pi_models import Pi
from instances.readers.pandapower_parts.shunts import shunt_power, switched_shunt, switched_shunts
from instances.readers.pandapower_parts.topology import Link, Topology
from instances.readers.remarks import Remarks
from instances.readers.voltage_limits import NAMEPLATE_VM
from instances.schema.islands import islands
from instances.schema.wording import listed

VM_RANGE = (0.0, 2.0)  # what runopp takes where a bus has no limits, and what create_bus fills in for missing ones

Ratings = tuple[float | None, float | None]  # the current limits at both ends, in MVA at 1 p.u.


@dataclass
class Node:
    """One electrical bus: several of pandapower's if switches join them, or the inside of an element."""

    ids: list[Id]
    shunt: complex = 0j  # MW and Mvar at 1 p.u., as G + jB
    name: str | None = None
    coordinates: tuple[float, float] | None = None
    vmin: float = VM_RANGE[0]
    vmax: float = VM_RANGE[1]
    setpoints: dict[str, float] = field(default_factory=dict)  # by the element that holds the voltage
    ceilings: dict[str, float] = field(default_factory=dict)  # where an open branch's charging reaches its limit
    reference: bool = False
    angles: dict[str, float] = field(default_factory=dict)  # va_degree, by ext_grid; a gen that is a slack holds 0

    def restrict(self, element: Element) -> None:
        low, high = element.optional("min_vm_pu"), element.optional("max_vm_pu")
        self.vmin, self.vmax = max(self.vmin, low or 0.0), min(self.vmax, math.inf if high is None else high)

    def is_loose(self) -> bool:
        """Whether it is a bus of the user's that lacks a voltage limit."""
        is_open = self.vmin == VM_RANGE[0] or self.vmax == VM_RANGE[1]
        return is_open and not self.setpoints and isinstance(self.ids[0], int)

    def take_nameplate_limits(self) -> None:
        """A side stays open where the other side's stated limit lies beyond the default."""
        if self.vmin == VM_RANGE[0] and self.vmax > NAMEPLATE_VM[0]:
            self.vmin = NAMEPLATE_VM[0]
        if self.vmax == VM_RANGE[1] and self.vmin < NAMEPLATE_VM[1]:
            self.vmax = NAMEPLATE_VM[1]

    def angle(self) -> float:
        if len(set(self.angles.values())) > 1:
            raise InputError(f"{listed(self.angles)} hold bus {self.ids[0]} at different va_degree; make them equal")
        return next(iter(self.angles.values()), 0.0)

    def bus(self) -> Bus:
        if len(set(self.setpoints.values())) > 1:
            raise InputError(f"{listed(self.setpoints)} hold bus {self.ids[0]} at different vm_pu; make them equal")
        vmin, vmax = [*self.setpoints.values()][:1] * 2 or (self.vmin, self.vmax)
        if vmin > vmax:
            raise InputError(f"bus {listed(self.ids)}: min_vm_pu {vmin:g} exceeds max_vm_pu {vmax:g}; correct one")
        for branch, ceiling in self.ceilings.items():
            if (vmax := min(vmax, ceiling)) < vmin:
                raise InputError(f"{branch}: its charging current alone exceeds its limit; raise the limit")
        fields: dict[str, Any] = {
            "gs_mw": self.shunt.real,
            "bs_mvar": self.shunt.imag,
            "name": self.name,
            "coordinates": self.coordinates,
        }
        return Bus(id=self.ids[0], merged=self.ids[1:], vmin=vmin, vmax=vmax, reference=self.reference, **fields)


@dataclass(frozen=True)
class Pieces:
    """What stands for one link."""

    branches: list[Branch]
    shunt: complex  # at the middle bus, or else at the far one
    middle: Node | None = None


class Circuit:
    def __init__(self, net: Any, notes: list[str], controls: Controls = NO_CONTROLS, nameplate: bool = False) -> None:
        """With `nameplate`, the limits that the network leaves out get their defaults."""
        self._net = net
        self._nameplate = nameplate
        self._remarks = Remarks()
        self._topology = Topology(net, self._remarks)
        self._kv = dict(zip(net.bus.index.tolist(), net.bus.vn_kv.tolist(), strict=True))
        self._nodes: dict[Id | None, Node] = {}  # by group of joined buses
        self.branches: list[Branch] = []
        self.uneven: set[str] = set()  # the links that leave a part of their shunt at a bus
        self.shunts: list[Shunt] = []
        self._taps = movable_taps(net, controls, self._remarks)
        self._add_buses()
        self._add_shunts(switched_shunts(net, controls, self._remarks))
        for link in self._topology.links:
            self._add_link(link)
        note_controllers(net, self._remarks)
        self._drop_lone_groups()
        if "switches" not in controls:
            for switch in (own for own in elements(net, "switch") if not own.flag("closed")):
                self._remarks.add("Switches stay as they are without --controls switches; open are", switch.id)
        self._remarks.write(notes)

    def buses(self, notes: list[str]) -> list[Bus]:
        """To be called once the devices have set their limits and setpoints."""
        loose = [node for node in self._nodes.values() if node.is_loose()]
        places = listed(node.ids[0] for node in loose)
        if loose and self._nameplate:
            notes.append(
                Assumption(f"Missing voltage limits are taken as 0.9 to 1.1 p.u., at bus {places}.", "voltage limits")
            )
            for node in loose:
                node.take_nameplate_limits()
        elif loose:
            notes.append(Assumption(f"Missing voltage limits are 0 and 2 p.u., as in runopp, at bus {places}."))
        return self._with_slack_angles([node.bus() for node in self._nodes.values()], notes)

    def _with_slack_angles(self, buses: list[Bus], notes: list[str]) -> list[Bus]:
        """As in runpp, connected slacks each hold their own angle. One alone is the origin of its island's angles."""
        angles = {node.ids[0]: node.angle() for node in self._nodes.values() if node.reference}
        slacks = [[bus.id for bus in island if bus.reference] for island in islands(buses, self.branches)]
        held = {key for own in slacks if len(own) > 1 for key in own}
        if turned := [key for key, angle in angles.items() if angle and key not in held]:
            notes.append(f"Angles are counted from the slack, without its va_degree, at bus {listed(turned)}.")
        return [bus.model_copy(update={"va_deg": angles[bus.id]}) if bus.id in held else bus for bus in buses]

    def node(self, bus: Id | None) -> Node | None:
        """None for a bus that is out of service or cut off from every slack."""
        return self._nodes.get(self._topology.group(bus))

    def _enter(self, bus: Id) -> Node | None:
        if (group := self._topology.group(bus)) is None:
            return None
        node = self._nodes.setdefault(group, Node([]))
        node.ids.append(bus)
        return node

    def _add_buses(self) -> None:
        for bus in sorted(elements(self._net, "bus"), key=lambda bus: bus.index):
            if (node := self._enter(bus.index)) is None:
                reason = "Cut off from every slack" if bus.flag("in_service") else "Out of service"
                self._remarks.add(f"{reason}, and left out with all that they connect", bus.id)
                continue
            if len(node.ids) == 1:
                node.name = bus.name
                node.vmax = math.inf
            else:
                self._remarks.add("Joined to another bus by closed switches, with the limits of both", bus.id)
            node.restrict(bus)
            node.coordinates = node.coordinates or coordinates(bus, self._remarks)
        for node in self._nodes.values():
            node.vmax = VM_RANGE[1] if math.isinf(node.vmax) else node.vmax
        for table, label in (("trafo3w", "star"), ("xward", "source")):
            for index in self._net[table].index:
                self._enter(f"{table} {index} {label}")

    def _add_shunts(self, switched: set[str]) -> None:
        for table in SHUNT_TABLES:
            for element in elements(self._net, table):
                node = self.node(int(element.number("bus")))
                if node and element.id in switched:
                    self.shunts.append(switched_shunt(self._net, element, node.ids[0]))
                elif node and element.flag("in_service"):
                    node.shunt += shunt_power(self._net, element)
                elif table == "shunt":
                    self._remarks.add("Out of service or disconnected, and left out", element.id)

    def _loading_percent(self, element: Element) -> float | None:
        """The share of its rating that a branch may carry. As in runopp, 0 states no limit."""
        if percent := element.optional("max_loading_percent"):
            return None if math.isinf(percent) else percent
        if self._nameplate:
            self._remarks.assume("A missing max_loading_percent is taken as 100, in", element.id, "ratings")
            return 100.0
        self._remarks.assume(
            "Without max_loading_percent the current is unlimited, as in runopp, in", element.id, "missing ratings"
        )
        return None

    def _winding_rating(self, trafo: Element, winding: str, mva: float) -> float | None:
        """loading_percent compares the current with the winding's rated one, whatever the bus's nominal voltage."""
        if not (percent := self._loading_percent(trafo)):
            return None
        ratio = self._kv[int(trafo.number(f"{winding}_bus"))] / trafo.positive(f"vn_{winding}_kv")
        if not math.isclose(ratio, 1):
            text = (
                "max_loading_percent limits loading_percent as runpp reports it; runopp would use the buses' vn_kv, for"
            )
            self._remarks.add(text, trafo.id)
        return percent / 100 * mva * ratio

    def _ratings(self, link: Link) -> Ratings:
        element = link.element
        if link.winding:
            rating = self._winding_rating(element, link.winding, element.number(f"sn_{link.winding}_mva"))
            return (rating, None) if link.winding == "hv" else (None, rating)
        if element.table == "impedance":
            if percent := element.optional("max_loading_percent"):  # a column that the user may add
                return (percent / 100 * element.positive("sn_mva"),) * 2
            self._remarks.assume(
                "sn_mva is no rating without a max_loading_percent, so nothing limits", element.id, "missing ratings"
            )
            return None, None
        if element.table == "switch" and self._nameplate and (ka := element.optional("in_ka")):
            self._remarks.assume("in_ka limits the current of", element.id, "ratings")
            return (ka * math.sqrt(3) * self._kv[element.whole("bus")],) * 2
        if element.table not in ("line", "trafo"):
            return None, None
        multiple = element.number("df", 1) * element.positive("parallel", 1)
        rated = element.optional("max_i_ka" if element.table == "line" else "sn_mva")
        if not rated or not multiple or math.isinf(rated):
            self._remarks.assume("Without a rating the current is unlimited, in", element.id, "missing ratings")
            return None, None
        if not (percent := self._loading_percent(element)):
            return None, None
        if element.table == "trafo":
            return (
                self._winding_rating(element, "hv", rated * multiple),
                self._winding_rating(element, "lv", rated * multiple),
            )
        per_kv = percent / 100 * rated * multiple * math.sqrt(3)
        return per_kv * self._kv[int(element.number("from_bus"))], per_kv * self._kv[int(element.number("to_bus"))]

    def _add_link(self, link: Link) -> None:
        near, far = (self.node(end) for end in link.ends)
        is_cut_off = any(end is not None and self.node(end) is None for end in link.ends)
        if link.pi is None or is_cut_off or (near is None and far is None):
            self._remarks.add("Out of service or disconnected, and left out", link.element.id)
            return
        pi = link.pi
        pi.check(link.element, self._remarks)
        ratings = self._ratings(link)
        if near is None or far is None or near is far:
            self._fold(link.id, [near, far], pi, ratings)
            if link.id in self._taps:
                self._remarks.add("Open at one end or bypassed, so the tap stays at tap_pos, in", link.id)
            return
        pieces = self._pieces(link, near, far, pi, ratings)
        if pieces.middle:
            self._nodes[pieces.middle.ids[0]] = pieces.middle
            self._remarks.add("Listed as two halves with a bus between them, since their two ends differ", link.id)
        (pieces.middle or far).shunt += pieces.shunt
        if pieces.shunt:
            self.uneven.add(link.id)
        self.branches += self._with_taps(link, near, far, ratings, pieces) if link.id in self._taps else pieces.branches

    def _with_taps(self, link: Link, near: Node, far: Node, ratings: Ratings, present: Pieces) -> list[Branch]:
        tap = self._taps[link.id]
        for pi in tap.models:
            pi.check(link.element, self._remarks)
        by_position = [self._pieces(link, near, far, pi, ratings) for pi in tap.models]
        if not all(cmath.isclose(own.shunt, present.shunt, abs_tol=1e-12) for own in by_position):
            raise link.element.error(
                "its tap changes a magnetising branch that is split unevenly, which cannot be a decision; "
                "set its leakage ratios to 0.5, or controllable to False"
            )
        group = tap_group(link.element, (near.ids[0], far.ids[0]))
        return [
            branch.model_copy(update={"tap_changer": tap.changer([own.branches[k] for own in by_position], group)})
            for k, branch in enumerate(present.branches)
        ]

    def _drop_lone_groups(self) -> None:
        sizes = Counter(branch.tap_changer.group for branch in self.branches if branch.tap_changer)
        for k, branch in enumerate(self.branches):
            if changer := branch.tap_changer:
                if sizes[changer.group] > 1:
                    self._remarks.add(f"These taps move together ({changer.group})", str(branch.id))
                else:
                    alone = changer.model_copy(update={"group": None})
                    self.branches[k] = branch.model_copy(update={"tap_changer": alone})

    def _pieces(self, link: Link, near: Node, far: Node, pi: Pi, ratings: Ratings) -> Pieces:
        """Our branches have equal shunts at both ends, and a current limit must count the shunt at its own end.

        So a rated link with unequal ones is cut in the middle of its series impedance. Each half has its own end's
        shunt on both sides, and a shunt at the new bus cancels the two inner ones. That is exact.
        """
        if pi.shunt_from == pi.shunt_to or ratings[1] is None:
            whole = self._branch(link.id, link.element, near, far, pi, ratings)
            return Pieces([whole], (pi.shunt_to - pi.shunt_from) * self._net.sn_mva)
        middle = Node([f"{link.id} middle"])
        first = Pi(pi.z / 2, pi.shunt_from, pi.shunt_from, pi.tap, pi.shift_deg)
        second = Pi(pi.z / 2, pi.shunt_to, pi.shunt_to)
        sides = ("hv", "lv") if link.element.table == "trafo" else ("from", "to")
        halves = [
            self._branch(f"{link.id} {sides[0]}", link.element, near, middle, first, (ratings[0], None)),
            self._branch(f"{link.id} {sides[1]}", link.element, middle, far, second, (None, ratings[1])),
        ]
        return Pieces(halves, -(pi.shunt_from + pi.shunt_to) * self._net.sn_mva, middle)

    def _branch(self, key: str, element: Element, near: Node, far: Node, pi: Pi, ratings: Ratings) -> Branch:
        if ratings[0] is not None and ratings[1] is None:  # only the to end can have a limit of its own, so turn it
            near, far = far, near
            ratings = ratings[::-1]
            pi = Pi(pi.z * pi.tap**2, pi.shunt_from / pi.tap**2, tap=1 / pi.tap, shift_deg=-pi.shift_deg)
        return Branch(
            id=key,
            name=element.name,
            from_bus=near.ids[0],
            to_bus=far.ids[0],
            r=pi.z.real,
            x=pi.z.imag,
            g=2 * pi.shunt_from.real,
            b=2 * pi.shunt_from.imag,
            tap=pi.tap,
            shift_deg=pi.shift_deg,
            current_rate_mva=ratings[0],
            current_rate_to_mva=None if ratings[1] == ratings[0] else ratings[1],
        )

    def _fold(self, key: str, ends: list[Node | None], pi: Pi, ratings: Ratings) -> None:
        """A branch that is open at one end, or has both at one bus, is exactly a shunt at that bus."""
        series = 1 / pi.z
        tap = cmath.rect(pi.tap, math.radians(pi.shift_deg))
        own = [(series + pi.shunt_from) / abs(tap) ** 2, series + pi.shunt_to]
        mutual = [-series / tap.conjugate(), -series / tap]
        for side, node in enumerate(ends):
            if node is None:
                continue
            other = 1.0 if ends[1 - side] is node else -mutual[1 - side] / own[1 - side]  # its voltage, as a multiple
            admittance = (own[side] + mutual[side] * other) * self._net.sn_mva
            node.shunt += admittance
            if (rating := ratings[side]) is not None and admittance:
                node.ceilings[key] = rating / abs(admittance)
        self._remarks.add("Open at one end or bypassed, so only their charging remains, as a bus shunt", key)
