"""Buses, lines, transformers and shunts, with the equations of PyPSA's power flow."""

import math
from collections import defaultdict
from typing import Any

import networkx as nx

from instances.model.instance import Branch, Bus
from instances.readers.pypsa_parts.components import Component, Components
from instances.readers.remarks import Remarks
from instances.readers.two_ports import Pi
from instances.readers.voltage_limits import completed_limits
from instances.schema.wording import listed, unknown

BASE_MVA = 100.0
CONTROLS = ("PQ", "PV", "Slack")


class Circuit:
    def __init__(self, components: Components, nameplate: bool, remarks: Remarks) -> None:
        self._components = components
        self._remarks = remarks
        passive = components.active("Line", "Transformer")
        self.branches = [self._branch(own) for own in passive]
        self._shunts: defaultdict[str, complex] = defaultdict(complex)  # in MVA at 1 p.u.
        for shunt in components.active("ShuntImpedance"):
            self._add_shunt(shunt)
        graph = nx.Graph((own.text("bus0"), own.text("bus1")) for own in passive)
        self.wired = {*graph, *self._shunts}  # the buses whose voltage matters
        graph.add_nodes_from(components.buses)
        self.slacks: set[str] = set()  # the names of the generators
        self._references: set[str] = set()
        self._choose_slacks(list(nx.connected_components(graph)))
        has_places = any(bus.number("x") or bus.number("y") for bus in components.buses.values())
        self.buses = [self._bus(bus, nameplate, has_places) for bus in components.buses.values()]

    def is_ac(self, bus: str) -> bool:
        """Only such a bus has reactive power."""
        return self._components.buses[bus].text("carrier") == "AC"

    def has_free_q(self, unit: Component) -> bool:
        control = unit.text("control") or "PQ"
        if control not in CONTROLS:
            raise unit.error(unknown("control", control, CONTROLS))
        is_slack = unit.kind == "Generator" and unit.name in self.slacks
        return self.is_ac(unit.text("bus")) and (is_slack or control != "PQ")

    def _choose_slacks(self, islands: list[set[str]]) -> None:
        """As PyPSA does: in each island the first generator that is Slack, or else the first of all."""
        island_of = {bus: number for number, island in enumerate(islands) for bus in island}
        units, buses = defaultdict(list), defaultdict(list)
        for unit in self._components.active("Generator"):
            units[island_of[unit.text("bus")]].append(unit)
        for bus in filter(self.is_ac, self._components.buses):
            buses[island_of[bus]].append(bus)
        for number, (first_bus, *others) in buses.items():
            marked = [unit for unit in units[number] if unit.text("control") == "Slack"]
            slack = next(iter(marked or units[number]), None)
            self._references.add(slack.text("bus") if slack else first_bus)
            if slack:
                self.slacks.add(slack.name)
                if slack.text("control") == "PQ":
                    self._remarks.add("No unit is Slack, so as in PyPSA an island's first is, with free Q", slack.id)
            elif others:
                self._remarks.assume("No generator supplies reactive power to the island of bus", first_bus)

    def _bus(self, bus: Component, nameplate: bool, has_places: bool) -> Bus:
        low, high = bus.number("v_mag_pu_min"), bus.number("v_mag_pu_max", finite=False)
        if not 0 <= low <= high:
            raise bus.error(f"v_mag_pu_min is {low:g}; it must lie between 0 and v_mag_pu_max, which is {high:g}")
        if bus.name in self.wired:
            low, high = completed_limits(low, high, nameplate, bus.name, self._remarks)
        elif not low or high == math.inf:  # nothing depends on its voltage, so any will do
            low = high = min(max(1.0, low), high)
        shunt = self._shunts.get(bus.name, 0j)
        return Bus(
            id=bus.name,
            vmin=low,
            vmax=high,
            reference=bus.name in self._references,
            gs_mw=shunt.real,
            bs_mvar=shunt.imag,
            coordinates=(bus.number("x"), bus.number("y")) if has_places else None,
        )

    def _add_shunt(self, shunt: Component) -> None:
        if shunt.number("sign") != -1:
            raise shunt.error("sign is not -1, and PyPSA's power flow does not apply it; put it into g and b")
        bus = self._components.buses[shunt.text("bus")]
        admittance = complex(shunt.number("g"), shunt.number("b") * self.is_ac(bus.name))
        self._shunts[bus.name] += admittance * bus.positive("v_nom") ** 2

    def _branch(self, own: Component) -> Branch:
        carriers = {self._components.buses[own.text(end)].text("carrier") for end in ("bus0", "bus1")}
        if carriers != {"AC"} and (carriers != {"DC"} or own.kind != "Line"):
            raise own.error(
                f"its buses have the carrier {listed(sorted(carriers))}, and PyPSA has a power flow only between two "
                "that are AC, or a line's two that are DC; correct the carrier, or use a Link"
            )
        model, size = self._line(own) if own.kind == "Line" else self._transformer(own)
        if carriers == {"DC"}:
            model = Pi(model.z.real, model.shunt_from.real, model.shunt_to.real)
        if not (rating := size * own.number("s_max_pu", finite=False)) > 0:
            raise own.error("s_nom times s_max_pu is not positive, so nothing may flow; give a rating, or inf for none")
        shunt = 2 * model.shunt_from
        fields: dict[str, Any] = {"r": model.z.real, "x": model.z.imag, "g": shunt.real, "b": shunt.imag}
        fields |= {"tap": model.tap, "shift_deg": model.shift_deg, "rate_mva": rating} | self._angle_limits(own)
        return Branch(id=own.id, from_bus=own.text("bus0"), to_bus=own.text("bus1"), **fields)

    def _angle_limits(self, own: Component) -> dict[str, float]:
        least, most = (own.number(name, finite=False) for name in ("v_ang_min", "v_ang_max"))
        if least > -180 and least != -most:
            self._remarks.assume("As in PyPSA, v_ang_max limits the angle both ways, and v_ang_min is unused", own.id)
        return {"angmin_deg": -most, "angmax_deg": most} if most < 180 else {}

    def _line(self, line: Component) -> tuple[Pi, float]:
        """With its s_nom. Its ohms are per unit of the v_nom of bus0, whatever that of bus1."""
        if line.text("type"):
            kind, length = self._components.standard_type(line), line.number("length")
            count = line.positive("num_parallel")
            z = complex(kind.number("r_per_length"), kind.number("x_per_length")) * length / count
            b = 2e-9 * math.pi * kind.number("f_nom") * kind.number("c_per_length") * length * count
        else:
            z, b = complex(line.number("r"), line.number("x")), line.number("b")
        ohms = self._components.buses[line.text("bus0")].positive("v_nom") ** 2 / BASE_MVA
        half = complex(line.number("g"), b) * ohms / 2
        return Pi(z / ohms, half, half), line.number("s_nom", finite=False)

    def _transformer(self, own: Component) -> tuple[Pi, float]:
        """With its s_nom, which for a type is that of one unit, whatever num_parallel is."""
        if own.number("phase_shift_min", 0.0) < own.number("phase_shift_max", 0.0):
            raise own.error("phase_shift_min and phase_shift_max make its angle a decision; give one phase_shift")
        stated = self._components.standard_type(own) if own.text("type") else own
        size = stated.positive("s_nom")
        if stated is own:
            z, y = complex(own.number("r"), own.number("x")), complex(own.number("g"), own.number("b"))
            ratio = own.number("tap_ratio") or 1.0
        else:
            z, y = _of_type(stated, own.positive("num_parallel"))
            ratio = 1 + (own.number("tap_position") - stated.number("tap_neutral")) * stated.number("tap_step") / 100
        if own.text("model") not in ("t", "pi"):
            raise own.error(unknown("model", own.text("model"), ("t", "pi")))
        if own.text("model") == "t":  # the star-delta transformation
            z, y = z * (1 + z * y / 4), y / (1 + z * y / 4)
        if (side := stated.number("tap_side")) not in (0, 1) or ratio <= 0:
            raise own.error(f"tap_side is {side:g} and the ratio {ratio:g}; give 0 or 1, and a positive ratio")
        if side == 1:  # our ratio stands at the from end
            z, y, ratio = z * ratio**2, y / ratio**2, 1 / ratio
        half = y * size / BASE_MVA / 2
        return Pi(z * BASE_MVA / size, half, half, ratio, stated.number("phase_shift")), size


def _of_type(kind: Component, count: float) -> tuple[complex, complex]:
    """The series impedance and the shunt admittance of parallel transformers, per unit of the type's s_nom."""
    z, r = kind.number("vsc") / 100, kind.number("vscr") / 100
    if r > z:
        raise kind.error("vscr exceeds vsc; correct one of them")
    y, g = kind.number("i0") / 100, kind.number("pfe") / 1000 / kind.number("s_nom")
    return complex(r, math.sqrt(z**2 - r**2)) / count, complex(g, -math.sqrt(max(y**2 - g**2, 0.0))) * count
