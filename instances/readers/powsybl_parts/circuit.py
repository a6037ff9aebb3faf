"""The buses, branches and shunts of the instance."""

import cmath
import math
from dataclasses import dataclass, field
from typing import Any

import networkx as nx

from instances.model.instance import Branch, Bus, Shunt, ShuntPosition, Switch, TapChanger, TapPosition
from instances.readers.controls import Controls
from instances.readers.powsybl_parts.links import Link, Taps, links_of
from instances.readers.powsybl_parts.marks import moving
from instances.readers.powsybl_parts.ratings import Limits, Ratings
from instances.readers.powsybl_parts.tables import BASE_MVA, End, Row, Tables, limit, name_of, or_zero
from instances.readers.powsybl_parts.topology import Breakers, Supply, Switchgear, buses_of, switches_of
from instances.readers.remarks import Remarks
from instances.readers.two_ports import Pi, second_half
from instances.readers.voltage_limits import NAMEPLATE_VM, OPEN_VM, completed_limits

NO_IMPEDANCE = 1e-8  # per unit; pypowsybl's load flow takes any less as none
TOKEN_DROP = 1e-7  # per unit of voltage, across what stands for no impedance, at all of the network's power
LEFT_OUT = "Disconnected or not supplied, and left out"


@dataclass
class Node:
    """One electrical bus: several of pypowsybl's if switches join them, or a point inside an element."""

    ids: list[str] = field(default_factory=list)
    shunt: complex = 0j  # G + jB, in MW and Mvar at 1 p.u.
    reference: bool = False
    held_vm: float | None = None

    @property
    def id(self) -> str:
        return self.ids[0]


class Circuit:
    def __init__(self, tables: Tables, controls: Controls, nameplate: bool, remarks: Remarks) -> None:
        self._tables, self._nameplate, self._remarks = tables, nameplate, remarks
        links = links_of(tables)
        self._supply = Supply(tables, links)
        demand = sum(math.hypot(or_zero(load.p0), or_zero(load.q0)) for load in tables["loads"])
        self._token = max(TOKEN_DROP * BASE_MVA / (demand or BASE_MVA), NO_IMPEDANCE / 10) * 1j
        gear = Switchgear(tables, links)
        switched = self._switched_links(gear, links) if "switches" in controls else {}
        couplers = gear.couplers(self._supply, switched) if "switches" in controls else []
        links = self._energised(links, switched)
        limits = Limits(tables, nameplate)
        ratings = {link.id: limits.ratings(link, remarks) for link in links}
        self._nodes: dict[str, Node] = {}  # by each id that it has
        self._join(links, [link for link in links if _is_ideal(link) and not ratings[link.id]], couplers, gear)
        self.slacks = set(self._supply.references)
        for bus in self._supply.references.values():
            self._nodes[bus].reference = True
        self.branches: list[Branch] = []
        self.shunts: list[Shunt] = []
        self._add_links(links, ratings, switched, controls)
        self._add_couplers(couplers, "switches" in controls)
        self._add_shunts(controls)

    def node(self, end: End) -> Node | None:
        """None for a terminal that is open, or at a bus without supply."""
        return self._nodes.get(end.bus) if end.connected else None

    def add_node(self, key: str) -> Node:
        return self._nodes.setdefault(key, Node([key]))

    def buses(self) -> list[Bus]:
        """To be called once the devices have added their inner buses."""
        places = {row.id: (row.longitude, row.latitude) for row in self._tables.extension("substationPosition")}
        buses = []
        for key, node in self._nodes.items():
            if key != node.id:
                continue
            fields: dict[str, Any] = {"gs_mw": node.shunt.real, "bs_mvar": node.shunt.imag}
            if row := self._tables.buses.get(key):
                level = self._tables.level(key)
                fields["name"] = name_of(row) or (name_of(level) if level.topology_kind == "NODE_BREAKER" else None)
                fields["coordinates"] = places.get(level.substation_id)
            fields["vmin"], fields["vmax"] = (node.held_vm,) * 2 if node.held_vm else self._voltage_limits(node)
            buses.append(Bus(id=key, merged=[*node.ids[1:]], reference=node.reference, **fields))
        return buses

    def _voltage_limits(self, node: Node) -> tuple[float, float]:
        if not (levels := [self._tables.level(bus) for bus in node.ids if bus in self._tables.buses]):
            return OPEN_VM
        low = max(or_zero(level.low_voltage_limit) / level.nominal_v for level in levels)
        high = min((limit(level.high_voltage_limit) or math.inf) / level.nominal_v for level in levels)
        return completed_limits(low, high, self._nameplate, node.id, self._remarks)

    def _switched_links(self, gear: Switchgear, links: list[Link]) -> dict[str, Breakers]:
        switched = {}
        for link in links:
            breakers = gear.breakers(link)
            is_whole = all(pi.is_even() for pi in (link.pi, *(link.taps.models if link.taps else ())))
            if breakers and is_whole and not _is_ideal(link) and all(bus in self._supply for bus in breakers.buses):
                switched[link.id] = breakers
            else:
                text = "These cannot be switched, as each is not one branch with a breaker and supply at both ends"
                self._remarks.assume(text, link.id)
        return switched

    def _energised(self, links: list[Link], switched: dict[str, Breakers]) -> list[Link]:
        kept = []
        for link in links:
            if link.id in switched or any(end.connected and end.bus in self._supply for end in link.ends):
                kept.append(link)
            else:
                self._remarks.add(LEFT_OUT, link.id)
        return kept

    def _join(self, links: list[Link], ideal: list[Link], couplers: list[Row], gear: Switchgear) -> None:
        """A node goes by the id of a busbar if it has one, and else by that of its first bus."""
        joined, parted = nx.utils.UnionFind(), {switch.id for switch in couplers}
        for switch in switches_of(self._tables):
            if not switch.open and switch.id not in parted:
                joined.union(*buses_of(switch))
        for link in ideal:
            joined.union(*(end.bus for end in link.ends))
            self._remarks.add("These have no impedance and no rating, so they join their buses", link.id)
        busbars = {row.bus_breaker_bus_id for row in self._tables["busbar_sections"]}
        inner = [link.ends[1].bus for link in links if link.terminals[1] is None]
        groups: dict[str, Node] = {}
        for bus in sorted(dict.fromkeys([*self._tables.buses, *inner]), key=lambda bus: bus not in busbars):
            if bus in self._supply:
                self._nodes[bus] = groups.setdefault(joined[bus], Node())
                self._nodes[bus].ids.append(bus)
            elif bus not in gear.bays:
                self._remarks.add("Cut off from every source, and left out with all that they connect", bus)

    def _add_links(
        self, links: list[Link], ratings: dict[str, Ratings], switched: dict[str, Breakers], controls: Controls
    ) -> None:
        whole = []
        for link in links:
            if abs(link.pi.z) < NO_IMPEDANCE and (link.pi.shunt_from or link.pi.shunt_to):
                self._remarks.assume("As in pypowsybl's load flow, what has no impedance has no charging", link.id)
            ends = [End(bus) for bus in switched[link.id].buses] if link.id in switched else link.ends
            near, far = map(self.node, ends)
            if near and far and near is not far:
                whole.append((link, near, far))
            else:
                self._fold(link, ratings[link.id])
        marks = {link.id: link.taps.is_marked for link, _, _ in whole if link.taps}
        tapped = moving("taps", marks, controls, self._remarks)
        for link, near, far in whole:
            branches = self._branches(link, near, far, ratings[link.id], link.taps if link.id in tapped else None)
            if link.id in switched:
                branches[0] = self._with_switch(branches[0], all(end.connected for end in link.ends))
            self.branches += branches

    def _fold(self, link: Link, ratings: Ratings) -> None:
        """A link that is open at one end, or has both at one bus, is exactly a shunt at that bus."""
        nodes, pi = [self.node(end) for end in link.ends], self._with_impedance(link.pi)
        side = int(nodes[0] is None)
        if (node := nodes[side]) is None:
            self._remarks.add(LEFT_OUT, link.id)
            return
        rows = [self._tables.buses.get(end.bus) for end in link.ends]
        if nodes[0] is nodes[1] and rows[0] and rows[1] and rows[0].bus_id == rows[1].bus_id:
            self._remarks.assume("Both ends are at one bus, so as in pypowsybl's load flow these are left out", link.id)
            return
        admittance = BASE_MVA * (pi.bypassed() if nodes[0] is nodes[1] else pi.seen_from(side))
        node.shunt += admittance
        if not _is_ideal(link):
            self._remarks.add("Open at one end or bypassed, so only their charging remains, as a bus shunt", link.id)
        if abs(admittance) * NAMEPLATE_VM[1] ** 2 > ratings.at(side):
            self._remarks.assume("Open at one end or bypassed, so their ratings are not enforced", link.id)

    def _with_impedance(self, pi: Pi) -> Pi:
        return pi if abs(pi.z) >= NO_IMPEDANCE else Pi(self._token, tap=pi.tap, shift_deg=pi.shift_deg)

    def _branches(self, link: Link, near: Node, far: Node, ratings: Ratings, taps: Taps | None) -> list[Branch]:
        """Our branches have equal shunts at both ends, and a rating must count the shunt at its own end."""
        if abs(link.pi.z) < NO_IMPEDANCE:
            text = f"These have no impedance, and get a reactance of {self._token.imag:.1g} p.u."
            self._remarks.add(text, link.id)
        models = [self._with_impedance(pi) for pi in (link.pi, *(taps.models if taps else ()))]
        if taps and taps.has_twin:
            self._remarks.assume(f"Only the {taps.kind} tap changer moves, and the other stays, in", link.id)
        surplus = 0j if all(pi.is_even() for pi in models) else models[0].surplus()
        if all(pi.is_even() for pi in models) or (
            ratings.at(0) == math.inf and all(cmath.isclose(pi.surplus(), surplus) for pi in models)
        ):
            near.shunt += surplus * BASE_MVA
            return [_branch(link.id, near, far, models, taps, name=link.name, **ratings.fields())]
        self._remarks.add("Listed as two halves with a bus between them, since their two ends differ", link.id)
        middle = self.add_node(f"{link.id} middle")
        firsts, seconds = zip(*(pi.halves() for pi in models), strict=True)
        group = link.id if len(set(seconds)) > 1 else None
        first = _branch(link.id, near, middle, [*firsts], taps, group, name=link.name, **ratings.fields((0,)))
        taps = taps if group else None
        return [first, _branch(second_half(link.id), middle, far, [*seconds], taps, group, **ratings.fields((1,)))]

    def _with_switch(self, branch: Branch, closed: bool) -> Branch:
        self._remarks.add("These may open or close, at both ends, so an open one has no charging", str(branch.id))
        if not closed:
            self._remarks.add("Open at present", str(branch.id))
        return branch.model_copy(update={"switch": Switch(closed=closed)})

    def _add_couplers(self, couplers: list[Row], is_switching: bool) -> None:
        for switch in couplers:
            near, far = (self._nodes[bus] for bus in buses_of(switch))
            if near is not far:
                self._remarks.add(f"Switches that may move get a reactance of {self._token.imag:.1g} p.u.", switch.id)
                branch = _branch(switch.id, near, far, [Pi(self._token)], None, name=name_of(switch))
                self.branches.append(self._with_switch(branch, not switch.open))
        for switch in () if is_switching else switches_of(self._tables):
            if switch.open:
                self._remarks.add("Switches stay as they are without --controls switches; open are", switch.id)

    def _add_shunts(self, controls: Controls) -> None:
        placed = []
        for row in self._tables["shunt_compensators"]:
            if node := self.node(End.of(row)):
                placed.append((row, node))
            else:
                self._remarks.add(LEFT_OUT, row.id)
        marks = {row.id: bool(row.regulating) for row, _ in placed if row.max_section_count}
        switched = moving("shunts", marks, controls, self._remarks)
        equal = self._tables.by_id("linear_shunt_compensator_sections")
        unequal = self._tables.grouped("non_linear_shunt_compensator_sections", "id")
        for row, node in placed:
            scale = self._tables.kv(End.of(row).bus) ** 2
            if row.id not in switched:
                node.shunt += complex(or_zero(row.g), row.b) * scale
                continue
            if step := equal.get(row.id):
                sizes = {"gs_mw": or_zero(step.g_per_section) * scale, "bs_mvar": step.b_per_section * scale}
                sizes["steps"] = row.max_section_count
            else:
                sections = [ShuntPosition(gs_mw=or_zero(s.g) * scale, bs_mvar=s.b * scale) for s in unequal[row.id,]]
                sizes = {"positions": [ShuntPosition(bs_mvar=0.0), *sections]}
            self.shunts.append(Shunt(id=row.id, name=name_of(row), bus=node.id, initial=row.section_count, **sizes))


def _is_ideal(link: Link) -> bool:
    """Whether it holds its two buses at one voltage."""
    pi, is_closed = link.pi, all(end.connected for end in link.ends)
    return is_closed and abs(pi.z) < NO_IMPEDANCE and (pi.tap, pi.shift_deg) == (1, 0) and not link.taps


def _branch(
    key: str, near: Node, far: Node, models: list[Pi], taps: Taps | None, group: str | None = None, **fields: Any
) -> Branch:
    """`models` has the present one first, and then one for each position of `taps`."""
    present, *positions = (
        {"r": pi.z.real, "x": pi.z.imag, "g": 2 * pi.shunt_to.real, "b": 2 * pi.shunt_to.imag}
        | {"tap": pi.tap, "shift_deg": pi.shift_deg}
        for pi in models
    )
    if taps:
        changing = [name for name in present if any(own[name] != present[name] for own in positions)] or ["tap"]
        fields["tap_changer"] = TapChanger(
            positions=[TapPosition(**{name: own[name] for name in changing}) for own in positions],
            initial=taps.row.tap - taps.row.low_tap,
            group=group,
            first_number=taps.row.low_tap,
        )
    fields.update(present)
    return Branch(id=key, from_bus=near.id, to_bus=far.id, **fields)
