"""Buses and branches. pandapower works out the topology and the impedances; ids and limits are ours."""

import cmath
import copy
import math
import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pandapower.converter.pypower import to_ppc
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus

from instances.errors import InputError
from instances.model import Branch, Bus, Id
from instances.readers.pandapower_parts.elements import BRANCH_TABLES, SHUNT_TABLES, Element, elements, empty_network
from instances.wording import listed

VM_RANGE = (0.0, 2.0)  # what runopp takes where a bus has no limits
_WINDINGS = ("hv", "mv", "lv")
_PASSIVE_TABLES = ("bus", "switch", *BRANCH_TABLES, *SHUNT_TABLES, "ext_grid", "gen")


@dataclass
class Node:
    """One electrical bus: several of pandapower's if switches join them, or the inside of an element."""

    ids: list[Id]
    shunt: complex  # MW and Mvar at 1 p.u., as G + jB
    name: str | None = None
    vmin: float = VM_RANGE[0]
    vmax: float = VM_RANGE[1]
    setpoints: dict[str, float] = field(default_factory=dict)  # by the element that holds the voltage
    ceilings: dict[str, float] = field(default_factory=dict)  # where an open branch's charging reaches its limit
    reference: bool = False

    def restrict(self, element: Element) -> None:
        low, high = element.optional("min_vm_pu"), element.optional("max_vm_pu")
        self.vmin, self.vmax = max(self.vmin, low or 0.0), min(self.vmax, math.inf if high is None else high)

    def bus(self) -> Bus:
        if len(set(self.setpoints.values())) > 1:
            raise InputError(f"{listed(self.setpoints)} hold bus {self.ids[0]} at different vm_pu; make them equal")
        vmin, vmax = [*self.setpoints.values()][:1] * 2 or (self.vmin, self.vmax)
        if vmin > vmax:
            raise InputError(f"bus {listed(self.ids)}: min_vm_pu {vmin:g} exceeds max_vm_pu {vmax:g}; correct one")
        for branch, ceiling in self.ceilings.items():
            if (vmax := min(vmax, ceiling)) < vmin:
                raise InputError(f"{branch}: its charging current alone exceeds its limit; raise the limit")
        shunt = {"gs_mw": self.shunt.real, "bs_mvar": self.shunt.imag}
        return Bus(
            id=self.ids[0], merged=self.ids[1:], vmin=vmin, vmax=vmax, reference=self.reference, name=self.name, **shunt
        )


class Circuit:
    def __init__(self, net: Any, notes: list[str]) -> None:
        self._net = net
        self._ppc, self._lookups = _pandapower_model(net)
        self._kv = dict(zip(net.bus.index.tolist(), net.bus.vn_kv.tolist(), strict=True))
        self.nodes: dict[int, Node] = {}  # by row of pandapower's model
        self.branches: list[Branch] = []
        self._remarks: dict[str, list[str]] = defaultdict(list)
        self._add_buses()
        self._add_branches()
        notes += [f"{text}: {listed(dict.fromkeys(ids))}." for text, ids in self._remarks.items()]

    def buses(self) -> list[Bus]:
        return [node.bus() for node in self.nodes.values()]

    def node(self, bus: int) -> Node | None:
        """None for a bus that is out of service or cut off from every slack."""
        return self.nodes.get(int(self._lookups["bus"][int(bus)]))

    def inner_node(self, table: str, position: int) -> Node | None:
        return self.node(self._lookups["aux"][table][position])

    def _is_live(self, row: int) -> bool:
        return bool(self._ppc["bus"][row, idx_bus.BUS_TYPE] != idx_bus.NONE)

    def _enter(self, bus: int, key: Id) -> Node | None:
        row = int(self._lookups["bus"][bus])
        if not self._is_live(row):
            return None
        shunt = complex(*self._ppc["bus"][row, [idx_bus.GS, idx_bus.BS]])
        if not cmath.isfinite(shunt):
            raise InputError(f"bus {key}: a shunt or ward there has a missing value; give its powers, vn_kv and step")
        node = self.nodes.setdefault(row, Node([], shunt))
        node.ids.append(key)
        return node

    def _add_buses(self) -> None:
        for bus in sorted(elements(self._net, "bus"), key=lambda bus: bus.index):
            if (node := self._enter(bus.index, bus.index)) is None:
                reason = "Cut off from every slack" if bus.flag("in_service") else "Out of service"
                self._remarks[f"{reason}, and left out with all that they connect"].append(bus.id)
                continue
            if len(node.ids) == 1:
                node.name, node.vmax = bus.name, math.inf
            else:
                self._remarks["Joined to another bus by closed switches, with the limits of both"].append(bus.id)
            node.restrict(bus)
        for node in self.nodes.values():
            node.vmax = VM_RANGE[1] if math.isinf(node.vmax) else node.vmax
        for table, label in (("trafo3w", "star"), ("xward", "source")):
            for index, bus in zip(self._net[table].index, self._lookups["aux"].get(table, ()), strict=False):
                self._enter(bus, f"{table} {index} {label}")

    def _add_branches(self) -> None:
        for table, (start, _) in self._lookups["branch"].items():
            rows = list(elements(self._net, table))
            if table == "switch":
                rows = [row for row, counts in zip(rows, self._lookups["switches"], strict=True) if counts]
            for position, element in enumerate(rows):
                if table != "trafo3w":
                    self._add_branch(element, element.id, start + position, self._ratings(element))
                    continue
                for block, winding in enumerate(_WINDINGS):
                    rating = self._winding_rating(element, winding, element.number(f"sn_{winding}_mva"))
                    ratings = (rating, None) if winding == "hv" else (None, rating)
                    self._add_branch(element, f"{element.id} {winding}", start + block * len(rows) + position, ratings)

    def _winding_rating(self, trafo: Element, winding: str, mva: float) -> float | None:
        """loading_percent compares the current with the winding's rated one, whatever the bus's nominal voltage."""
        if not (percent := trafo.optional("max_loading_percent")):
            return None
        ratio = self._kv[int(trafo.number(f"{winding}_bus"))] / trafo.positive(f"vn_{winding}_kv")
        if not math.isclose(ratio, 1):
            text = (
                "max_loading_percent limits loading_percent as runpp reports it; runopp would use the buses' vn_kv, for"
            )
            self._remarks[text].append(trafo.id)
        return percent / 100 * mva * ratio

    def _ratings(self, element: Element) -> tuple[float | None, float | None]:
        """The current limits at both ends, in MVA at 1 p.u."""
        if element.table == "impedance":
            self._remarks["As in runopp, sn_mva also limits the current of"].append(element.id)
            return (element.positive("sn_mva"),) * 2
        if element.table not in ("line", "trafo"):
            return None, None
        multiple = element.number("df", 1) * element.positive("parallel", 1)
        percent = element.optional("max_loading_percent")
        rated = element.optional("max_i_ka" if element.table == "line" else "sn_mva")
        if not percent or not rated or not multiple:
            if element.flag("in_service"):
                self._remarks["No max_loading_percent or no rating, and so no current limit"].append(element.id)
            return None, None
        if element.table == "trafo":
            return (
                self._winding_rating(element, "hv", rated * multiple),
                self._winding_rating(element, "lv", rated * multiple),
            )
        per_kv = percent / 100 * rated * multiple * math.sqrt(3)
        return per_kv * self._kv[int(element.number("from_bus"))], per_kv * self._kv[int(element.number("to_bus"))]

    def _add_branch(self, element: Element, key: str, row: int, ratings: tuple[float | None, float | None]) -> None:
        data = self._ppc["branch"][row].real
        rows = [int(data[idx_brch.F_BUS]), int(data[idx_brch.T_BUS])]
        ends = [self.nodes.get(end) for end in rows]
        if not data[idx_brch.BR_STATUS] or not all(map(self._is_live, rows)) or ends == [None, None]:
            self._remarks["Out of service or disconnected, and left out"].append(element.id)
            return
        z, shunt = complex(*data[[idx_brch.BR_R, idx_brch.BR_X]]), complex(*data[[idx_brch.BR_G, idx_brch.BR_B]])
        tap, shift = float(data[idx_brch.TAP]), float(data[idx_brch.SHIFT])
        if not (cmath.isfinite(z + shunt + shift) and abs(z) > 0 and 0 < tap < math.inf):
            raise element.error("its impedance or ratio is zero or missing; complete its data, or use a switch instead")
        if data[idx_brch.BR_R_ASYM] or data[idx_brch.BR_X_ASYM]:
            raise element.error("an impedance that depends on the direction is not modelled; make both equal")
        surplus = complex(*data[[idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM]]) / 2  # more shunt at the to end
        surplus = surplus if abs(surplus) > 1e-9 * abs(shunt) else 0j
        near, far = ends
        if near is None or far is None or near is far:
            self._fold(
                key, ends, 1 / z, (shunt / 2, shunt / 2 + surplus), cmath.rect(tap, math.radians(shift)), ratings
            )
            return
        if surplus and ratings[1] is not None:
            raise element.error(
                "a current limit with unequal shunts at the two ends is not modelled; "
                "use leakage ratios of 0.5, or move an impedance's shunts to shunt elements"
            )
        far.shunt += surplus * self._net.sn_mva
        if ratings[0] is not None and ratings[1] is None:  # only the to end can have a limit of its own, so turn it
            near, far, ratings = far, near, ratings[::-1]
            z, shunt, tap, shift = z * tap**2, shunt / tap**2, 1 / tap, -shift
        self.branches.append(
            Branch(
                id=key,
                name=element.name,
                from_bus=near.ids[0],
                to_bus=far.ids[0],
                r=z.real,
                x=z.imag,
                g=shunt.real,
                b=shunt.imag,
                tap=tap,
                shift_deg=shift,
                current_rate_mva=ratings[0],
                current_rate_to_mva=None if ratings[1] == ratings[0] else ratings[1],
            )
        )

    def _fold(
        self,
        key: str,
        ends: list[Node | None],
        series: complex,
        shunts: tuple[complex, complex],
        tap: complex,
        ratings: tuple[float | None, float | None],
    ) -> None:
        """A branch that is open at one end, or has both at one bus, is exactly a shunt at that bus."""
        own = [(series + shunts[0]) / abs(tap) ** 2, series + shunts[1]]
        mutual = [-series / tap.conjugate(), -series / tap]
        for side, node in enumerate(ends):
            if node is None:
                continue
            other = 1.0 if ends[1 - side] is node else -mutual[1 - side] / own[1 - side]  # its voltage, as a multiple
            admittance = (own[side] + mutual[side] * other) * self._net.sn_mva
            node.shunt += admittance
            if (rating := ratings[side]) is not None and admittance:
                node.ceilings[key] = rating / abs(admittance)
        self._remarks["Open at one end or bypassed, so only their charging remains, as a bus shunt"].append(key)


def _pandapower_model(net: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """pandapower's power-flow model of the passive network, which also covers tap changers and star points."""
    passive = empty_network()
    passive.update(sn_mva=net.sn_mva, f_hz=net.f_hz)
    for table in ("trafo", "trafo3w"):
        for trafo in elements(net, table):
            if trafo.flag("tap_dependent_impedance", False):
                raise trafo.error("spline characteristics are not read; use tap_dependency_table instead")
    passive.update({table: copy.deepcopy(net[table]) for table in net if table.endswith("_characteristic_table")})
    for table in _PASSIVE_TABLES:
        # Of the machines only the slacks matter here, since they decide what is supplied.
        frame = net[table][[gen.flag("slack", False) for gen in elements(net, table)]] if table == "gen" else net[table]
        if len(frame):
            passive[table] = frame.astype({"closed" if table == "switch" else "in_service": bool}).copy()
    passive.switch = passive.switch.assign(z_ohm=[row.number("z_ohm", 0) for row in elements(net, "switch")])
    passive.gen = passive.gen.assign(vm_pu=1.0, reactive_capability_curve=False)
    passive.ext_grid = passive.ext_grid.assign(vm_pu=1.0, va_degree=0.0)
    if not passive.ext_grid.in_service.any() and not passive.gen.in_service.any():
        raise InputError("no slack is in service; add an ext_grid, or a gen with slack=True")
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            # to_ppc sets the options, but its own result lacks rows and columns that the lookups refer to.
            to_ppc(passive, init="flat", mode="pf")
            model, _ = _pd2ppc(passive)
    except Exception as error:  # pandapower reports bad tables through many types, UserWarning among them
        raise InputError(
            f"pandapower cannot build this network ({type(error).__name__}: {error}); "
            "correct it until pandapower.runpp accepts it"
        ) from None
    return model, passive["_pd2ppc_lookups"] | {"switches": passive["_impedance_bb_switches"]}
