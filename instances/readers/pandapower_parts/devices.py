"""Generators, loads and storage, as pandapower's OPF treats each table."""

import math
from typing import Any

from instances.model.instance import Assumption, Commitment, Cost, DcLine, Generator, Load, Storage
from instances.readers.pandapower_parts.capability import curve_of
from instances.readers.pandapower_parts.circuit import Circuit, Node
from instances.readers.pandapower_parts.costs import CONSUMERS, read_costs
from instances.readers.pandapower_parts.dc_lines import dc_line
from instances.readers.pandapower_parts.elements import DEVICE_TABLES, Element, elements
from instances.readers.pandapower_parts.technology import technology
from instances.readers.remarks import Remarks
from instances.schema.wording import listed

Range = tuple[float | None, float | None]


class Devices:
    def __init__(
        self, net: Any, circuit: Circuit, multi_period: bool, default_costs: bool, commits: bool, notes: list[str]
    ) -> None:
        self.generators: list[Generator] = []
        self.loads: list[Load] = []
        self.storage: list[Storage] = []
        self.dc_lines: list[DcLine] = []
        self._net = net
        self._commits = commits
        self._costs, self._multi_period = read_costs(net), multi_period
        self._remarks = Remarks()
        self._costless = default_costs and not len(net.poly_cost) and not len(net.pwl_cost)
        for table in (*DEVICE_TABLES, "ward", "xward"):
            for element in elements(net, table):
                node = circuit.node(int(element.number("bus")))
                if not element.flag("in_service"):
                    self._remarks.add("Out of service, and left out", element.id)
                elif node is None and table.endswith(("gen", "storage", "ext_grid")):
                    self._remarks.assume("These units are in service, but cut off and left out", element.id)
                elif node is None:
                    self._remarks.add("Not supplied, and left out", element.id)
                elif table in ("ext_grid", "gen"):
                    self._add_machine(element, node)
                elif table in ("sgen", *CONSUMERS) and element.flag("controllable", False):
                    self._add_controllable(element, node)
                else:
                    self._add_fixed(element, node)
                    if table == "xward" and (source := circuit.node(f"{element.id} source")):
                        self._add_source(element, source)
        for element in elements(net, "dcline"):
            cost = self._linear_cost(element) if element.flag("in_service") else 0.0
            self.dc_lines += filter(None, [dc_line(element, circuit, cost, self._remarks)])
        if self._costless:
            notes.append(
                Assumption("The network has no costs, so each controllable MWh costs 1, as in runopp.", "costs")
            )
        if self._costs:
            notes.append(f"Absent or left out, so their costs do not count: {listed(self._costs)}.")
        self._remarks.write(notes)

    def _add_generator(self, element: Element, node: Node, p: Range, q: Range, *, priced: bool, grid: bool) -> None:
        costs = self._costs.pop(element.id, {}) if priced else {}
        if element.table in CONSUMERS and any(c.quadratic or c.constant or c.points for c in costs.values()):
            text = "Costs count as written, in the power consumed; runopp reverses some signs for"
            self._remarks.add(text, element.id)
        self.generators.append(
            Generator(
                id=element.id,
                name=element.name,
                bus=node.ids[0],
                pmin_mw=p[0],
                pmax_mw=p[1],
                qmin_mvar=q[0],
                qmax_mvar=q[1],
                cost=Cost(linear=1.0) if priced and self._costless else costs.get("p"),
                q_cost=costs.get("q"),
                grid=grid,
                balancing=element.table not in CONSUMERS,
                ramp_mw_per_hour=element.optional("ramp_mw_per_hour"),
                commitment=self._commitment(element, p, q, costs.get("p"), grid) if priced else None,
                renewable=_is_renewable(element, grid),
                baseline_mw=_baseline_mw(element),
            )
        )

    def _commitment(self, element: Element, p: Range, q: Range, cost: Cost | None, grid: bool) -> Commitment | None:
        """For a unit that could gain by being off, or that has one of these columns, which pandapower lacks."""
        terms: dict[str, Any] = {
            name: element.optional(name) for name in ("startup_cost", "shutdown_cost", "min_up_hours", "min_down_hours")
        }
        terms["initially_on"] = None if element.get("initially_on") is None else element.flag("initially_on")
        terms = {name: value for name, value in terms.items() if value is not None}
        if not self._commits:
            if terms:
                self._remarks.assume("Without --controls commitment these stay on, whatever their terms", element.id)
            return None
        if grid and (element.table != "load" or not terms):
            if terms:
                self._remarks.assume("Slacks and storage stay on, whatever their terms", element.id)
            return None
        must_act = any((low or 0) > 0 or (high or 0) < 0 for low, high in (p, q))
        costs_to_idle = cost is not None and bool(cost.constant or cost.points)
        if terms and not element.flag("controllable", True):
            self._remarks.assume("Units that are not controllable stay on, whatever their terms", element.id)
        if not element.flag("controllable", True) or not (terms or must_act or costs_to_idle):
            return None
        self._remarks.add("These units may be switched off and on", element.id)
        return Commitment(**terms)

    def _linear_cost(self, element: Element) -> float:
        """Per MWh of the power that `read_costs` takes as its argument."""
        costs = self._costs.pop(element.id, {})
        cost = costs.pop("p", Cost())
        if costs or cost.quadratic or cost.constant or cost.points or isinstance(cost.linear, list):
            over_time = " with an energy balance" * (element.table == "storage")
            raise element.error(f"{element.table}{over_time} can have no cost but cp1_eur_per_mw; remove the others")
        return cost.linear

    def _add_machine(self, element: Element, node: Node) -> None:
        is_grid = element.table == "ext_grid"
        p = _limits(element, "p_mw")
        is_slack = is_grid or element.flag("slack", False)
        node.reference |= is_slack
        if not is_grid:
            node.restrict(element)
        else:
            node.angles[element.id] = element.number("va_degree", 0)
        if not element.flag("controllable", not is_grid):
            node.setpoints[element.id] = element.positive("vm_pu")
            if node.vmin <= node.setpoints[element.id] <= node.vmax:
                self._remarks.add("Not controllable, so the voltage is held at the vm_pu of", element.id)
            else:
                self._remarks.assume("vm_pu is held, though it lies outside the bus's voltage limits, by", element.id)
            if not is_grid:
                p = (element.number("p_mw") * element.number("scaling", 1),) * 2
                if element.number("scaling", 1) != 1:
                    self._remarks.add("scaling applies as in runpp, though runopp omits it, to", element.id)
        elif not is_grid:
            self._note_unscaled(element)
        q = self._reactive_limits(element)
        if not is_slack:
            self._note_unlimited(element, p, q)
        self._add_generator(element, node, p, q, priced=True, grid=is_slack)

    def _reactive_limits(self, element: Element, p: float | None = None) -> Range:
        """As in runopp, a capability curve replaces the columns. Without `p`, this is the box around the curve."""
        if (curve := curve_of(self._net, element)) is None:
            return _limits(element, "q_mvar")
        self._remarks.add("The capability curve replaces min_q_mvar and max_q_mvar, in", element.id)
        return curve.extremes() if p is None else curve.at(p)

    def _add_source(self, xward: Element, source: Node) -> None:
        source.setpoints[xward.id] = xward.positive("vm_pu")
        self._remarks.add("The inner source keeps vm_pu, as in runpp, in", xward.id)
        self._add_generator(xward, source, (0.0, 0.0), (None, None), priced=False, grid=False)

    def _note_unscaled(self, element: Element) -> None:
        if element.number("scaling", 1) != 1:
            self._remarks.assume("As in runopp, scaling does not apply to the limits of controllable", element.id)

    def _note_unlimited(self, element: Element, p: Range, q: Range) -> None:
        if None in p:
            self._remarks.assume("Without min_p_mw or max_p_mw, active power is unlimited on that side, in", element.id)
        if None in q:
            text = "Without min_q_mvar or max_q_mvar, reactive power is unlimited on that side, whatever sn_mva, in"
            self._remarks.assume(text, element.id)

    def _range_without_balance(self, store: Element, p: Range) -> Range:
        """One period has no length, so only an empty or a full unit is limited by its energy."""
        self._remarks.assume("As in runopp, one period has no energy balance for", store.id, "yielding")
        ceiling = store.optional("max_e_mwh")
        percent = store.optional("soc_percent")
        if ceiling is None or percent is None:
            return p
        is_empty, is_full = percent / 100 * ceiling <= store.number("min_e_mwh", 0), percent >= 100
        if not is_empty and not is_full:
            return p
        self._remarks.add("Storage cannot discharge when empty, nor charge when full, by the soc_percent of", store.id)
        possible = (0.0 if is_empty else None, 0.0 if is_full else None)
        low, high = (own if limit is None else _clip(limit, possible) for limit, own in zip(p, possible, strict=True))
        return low, high

    def _add_controllable(self, element: Element, node: Node) -> None:
        self._note_unscaled(element)
        p, q = _limits(element, "p_mw"), self._reactive_limits(element)
        self._note_unlimited(element, p, q)
        if element.table == "sgen":
            self._add_generator(element, node, p, q, priced=True, grid=False)
        elif element.table == "storage" and self._multi_period:
            self._add_storage(element, node, p, _reversed(q))
        else:
            if element.table == "storage":
                p = self._range_without_balance(element, p)
            self._remarks.add("Listed among the generators, with consumption negative", element.id)
            # Marked as grid, since what a consumer draws is no curtailment.
            self._add_generator(element, node, _reversed(p), _reversed(q), priced=True, grid=True)

    def _add_storage(self, element: Element, node: Node, p: Range, q: Range) -> None:
        if linear_cost := self._linear_cost(element):
            self._remarks.add("cp1_eur_per_mw is paid in charging and earned in discharging, in", element.id)
        if (p[0] or 0) > 0 or (p[1] or 0) < 0:
            raise element.error("storage must be able to rest; give min_p_mw ≤ 0 ≤ max_p_mw")
        floor, ceiling = element.number("min_e_mwh", 0), element.number("max_e_mwh")
        initial, final = element.number("soc_percent") / 100 * ceiling, element.optional("final_e_mwh")
        if not floor - 1e-12 <= initial <= ceiling:
            raise element.error(f"soc_percent means {initial:g} MWh, outside min_e_mwh to max_e_mwh; correct it")
        if final is None:
            self._remarks.assume(
                "No final_e_mwh, so at least the initial energy must be left in", element.id, "yielding"
            )
        if floor:
            self._remarks.add("Energies are counted above min_e_mwh in", element.id)
        if element.get("charge_efficiency") is None and element.get("discharge_efficiency") is None:
            self._remarks.assume(
                "Without charge_efficiency or discharge_efficiency, storage is lossless", element.id, "yielding"
            )
        self.storage.append(
            Storage(
                id=element.id,
                name=element.name,
                bus=node.ids[0],
                charge_mw=p[1],
                discharge_mw=_reversed(p)[1],
                capacity_mwh=ceiling - floor,
                initial_mwh=max(initial - floor, 0.0),
                final_mwh=None if final is None else max(final - floor, 0.0),
                charge_efficiency=element.number("charge_efficiency", 1),
                discharge_efficiency=element.number("discharge_efficiency", 1),
                qmin_mvar=q[0],
                qmax_mvar=q[1],
                linear_cost=linear_cost,
            )
        )

    def _add_fixed(self, element: Element, node: Node) -> None:
        p, q = _setpoint(element)
        if element.table == "sgen":
            clipped = _clip(p, _limits(element, "p_mw")), _clip(q, self._reactive_limits(element, p))
            if clipped != (p, q):
                self._remarks.assume("As in runopp, the setpoint is moved inside the limits of", element.id)
            p, q = clipped
        if self._costs.pop(element.id, None):
            self._remarks.assume("As in runopp, costs do not count for what is not controllable", element.id, "costs")
        scaling = element.number("scaling", 1)
        p, q = p * scaling, q * scaling
        if element.table.startswith("asymmetric"):
            self._remarks.add("The three phases are summed, as in runpp, for", element.id)
        if any(element.optional(column) for column in element.values if str(column).startswith("const_")):
            self._remarks.assume(
                "As in runopp, power does not depend on voltage, despite const_z or const_i, for", element.id
            )
        if element.table.endswith("sgen"):
            self._add_generator(element, node, (p, p), (q, q), priced=False, grid=False)
            return
        if element.table == "storage":
            self._remarks.add("Not controllable, and so listed as a fixed load", element.id)
        self.loads.append(Load(id=element.id, name=element.name, bus=node.ids[0], p_mw=p, q_mvar=q))


def _setpoint(element: Element) -> tuple[float, float]:
    """Before scaling, in the element's own sign."""
    if element.table.endswith("ward"):
        return element.number("ps_mw"), element.number("qs_mvar")
    if element.table.startswith("asymmetric"):
        return sum(element.number(f"p_{x}_mw") for x in "abc"), sum(element.number(f"q_{x}_mvar") for x in "abc")
    if element.table == "motor":
        p = element.number("pn_mech_mw") * element.number("loading_percent") / element.positive("efficiency_percent")
        return p, abs(p) * math.tan(math.acos(min(element.positive("cos_phi"), 1)))
    return element.number("p_mw"), element.number("q_mvar")


def _limits(element: Element, quantity: str) -> Range:
    return element.optional(f"min_{quantity}"), element.optional(f"max_{quantity}")


def stated_mw(element: Element) -> float:
    """In the element's own sign."""
    return _setpoint(element)[0] * element.number("scaling", 1)


def _baseline_mw(element: Element) -> float | None:
    """What a controllable consumer produces when it is left alone."""
    if element.table not in CONSUMERS:
        return None
    return 0.0 if element.table == "storage" else 0.0 - element.number("p_mw", 0) * element.number("scaling", 1)


def _is_renewable(element: Element, grid: bool) -> bool | None:
    """None where neither its type nor its name says so. A gen's name may call its bus a PV bus."""
    if grid:
        return None
    found = {technology(element.get(column)) for column in ("type", "name")}
    is_pv_bus = element.table == "gen" and technology(element.get("type")) is None and "wind" not in found
    return True if any(found) and not is_pv_bus else None


def _reversed(limits: Range) -> Range:
    low, high = (None if limit is None else 0.0 - limit for limit in limits)
    return high, low


def _clip(value: float, limits: Range) -> float:
    low, high = limits
    return min(max(value, -math.inf if low is None else low), math.inf if high is None else high)
