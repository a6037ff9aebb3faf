"""The AC network in Pyomo, with quadratic constraints only. `w` is |V|², and `wr` + j·`wi` is V_fr·conj(V_to)."""

import cmath
import math
from collections import defaultdict
from typing import Any, Literal

import networkx as nx
import pyomo.environ as pyo

from instances.model import Branch, Id, Instance
from instances.setting import branch_ids
from sbb.pyomo_model.devices import Range, at

Form = Literal["rectangular", "lifted"]
Branches = dict[Id, Branch]
ENDS = ("from", "to")


def add_network(model: pyo.ConcreteModel, instance: Instance, form: Form) -> None:
    branches = dict(zip(branch_ids(instance), instance.branches, strict=True))
    model.buses = pyo.Set(initialize=[bus.id for bus in instance.buses])
    model.branches = pyo.Set(initialize=list(branches))
    model.ends = pyo.Set(initialize=ENDS)
    limits = {bus.id: (max(at(bus.vmin, 0), 0.0), at(bus.vmax, 0, math.inf)) for bus in instance.buses}
    _add_voltages(model, instance, limits, form)
    _add_flows(model, branches, limits, instance.base_mva)
    if form == "rectangular":
        _add_rectangular_physics(model, branches)
    else:
        _add_lifted_physics(model, branches, limits)
    _add_angle_limits(model, branches, limits)
    _add_balances(model, instance, branches)


def _add_voltages(model: pyo.ConcreteModel, instance: Instance, limits: dict[Id, Range], form: Form) -> None:
    graph = nx.Graph((branch.from_bus, branch.to_bus) for branch in instance.branches)
    graph.add_nodes_from(limits)
    references, phased = set(), set()
    for island in nx.connected_components(graph):
        members = [bus for bus in instance.buses if bus.id in island]
        references.add(next((bus for bus in members if bus.reference), members[0]).id)
        # Without a cycle any angle differences add up to angles, so the lifted form needs no phasors.
        if form == "rectangular" or not nx.is_tree(graph.subgraph(island)):
            phased |= island

    def flat(bus: Id) -> float:
        return min(max(1.0, limits[bus][0]), limits[bus][1])

    def either_sign(bus: Id) -> Range:
        return -limits[bus][1], limits[bus][1]

    model.w = pyo.Var(
        model.buses,
        model.periods,
        bounds=lambda _, i, t: (limits[i][0] ** 2, limits[i][1] ** 2),
        initialize=lambda _, i, t: flat(i) ** 2,
    )
    model.phasor_buses = pyo.Set(initialize=[bus for bus in limits if bus in phased])
    index = model.phasor_buses, model.periods
    model.e = pyo.Var(
        *index,
        bounds=lambda _, i, t: limits[i] if i in references else either_sign(i),
        initialize=lambda _, i, t: flat(i),
    )
    model.f = pyo.Var(*index, bounds=lambda _, i, t: (0.0, 0.0) if i in references else either_sign(i), initialize=0.0)
    model.magnitude = pyo.Constraint(*index, rule=lambda m, i, t: m.w[i, t] == m.e[i, t] ** 2 + m.f[i, t] ** 2)


def _bus_at(branch: Branch, end: str) -> Id:
    return branch.from_bus if end == "from" else branch.to_bus


def _tap(branch: Branch) -> complex:
    return cmath.rect(branch.tap, math.radians(branch.shift_deg))


def _inner_w(model: pyo.ConcreteModel, branch: Branch, end: str, t: int) -> Any:
    """|V|² at one end of the series impedance: behind the tap, at the from end."""
    return model.w[branch.from_bus, t] / branch.tap**2 if end == "from" else model.w[branch.to_bus, t]


def _inner_vmax(branch: Branch, end: str, limits: dict[Id, Range]) -> float:
    return limits[_bus_at(branch, end)][1] / (abs(branch.tap) if end == "from" else 1.0)


def _most_series_current(branch: Branch, limits: dict[Id, Range]) -> float:
    return sum(_inner_vmax(branch, end, limits) for end in ENDS) / math.hypot(branch.r, branch.x)


def _times(factor: complex, real: Any, imaginary: Any) -> tuple[Any, Any]:
    return factor.real * real - factor.imag * imaginary, factor.imag * real + factor.real * imaginary


def _add_flows(model: pyo.ConcreteModel, branches: Branches, limits: dict[Id, Range], base: float) -> None:
    """The power into each end of each branch, with its ratings."""

    def current_rate(branch: Branch, end: str) -> float:
        both = at(branch.current_rate_mva, 0, math.inf)
        return (both if end == "from" else at(branch.current_rate_to_mva, 0, both)) / base

    def flow_range(_: Any, k: Id, end: str, t: int) -> Range:
        branch = branches[k]
        most, voltage = at(branch.rate_mva, 0, math.inf) / base, _inner_vmax(branch, end, limits)
        if math.isfinite(voltage):
            current = _most_series_current(branch, limits) + math.hypot(branch.g, branch.b) / 2 * voltage
            most = min(most, voltage * current, limits[_bus_at(branch, end)][1] * current_rate(branch, end))
        return -most, most

    index = model.branches, model.ends, model.periods
    model.flow_p = pyo.Var(*index, bounds=flow_range, initialize=0.0)
    model.flow_q = pyo.Var(*index, bounds=flow_range, initialize=0.0)

    @model.Constraint(*index)
    def rating(m: Any, k: Id, end: str, t: int) -> Any:
        if (rate := branches[k].rate_mva) is None:
            return pyo.Constraint.Skip
        return m.flow_p[k, end, t] ** 2 + m.flow_q[k, end, t] ** 2 <= (rate / base) ** 2

    @model.Constraint(*index)
    def current_rating(m: Any, k: Id, end: str, t: int) -> Any:
        if math.isinf(rate := current_rate(branches[k], end)):
            return pyo.Constraint.Skip
        return m.flow_p[k, end, t] ** 2 + m.flow_q[k, end, t] ** 2 <= rate**2 * m.w[_bus_at(branches[k], end), t]


def _voltage_product(model: pyo.ConcreteModel, branch: Branch, t: int) -> tuple[Any, Any]:
    (e_fr, f_fr), (e_to, f_to) = ((model.e[i, t], model.f[i, t]) for i in (branch.from_bus, branch.to_bus))
    return e_fr * e_to + f_fr * f_to, f_fr * e_to - e_fr * f_to


def _add_rectangular_physics(model: pyo.ConcreteModel, branches: Branches) -> None:
    """S = conj(y + y_shunt)·|V_near|² − conj(y)·V_near·conj(V_far), with the from end taken behind its tap."""
    index = model.branches, model.periods
    model.wr = pyo.Expression(*index, rule=lambda m, k, t: _voltage_product(m, branches[k], t)[0])
    model.wi = pyo.Expression(*index, rule=lambda m, k, t: _voltage_product(m, branches[k], t)[1])

    def flow(k: Id, end: str, t: int) -> tuple[Any, Any]:
        branch, wr, wi = branches[k], model.wr[k, t], model.wi[k, t]
        y, tap, w = 1 / complex(branch.r, branch.x), _tap(branch), _inner_w(model, branch, end, t)
        p, q = _times(y.conjugate() / tap, wr, wi) if end == "from" else _times((y / tap).conjugate(), wr, -wi)
        return (y.real + branch.g / 2) * w - p, -(y.imag + branch.b / 2) * w - q

    ends = model.branches, model.ends, model.periods
    model.ohm_p = pyo.Constraint(*ends, rule=lambda m, *key: m.flow_p[key] == flow(*key)[0])
    model.ohm_q = pyo.Constraint(*ends, rule=lambda m, *key: m.flow_q[key] == flow(*key)[1])


def _add_lifted_physics(model: pyo.ConcreteModel, branches: Branches, limits: dict[Id, Range]) -> None:
    """The branch flow model, in the power S that enters the series impedance z and its squared current ℓ.

    S + S_far = z·ℓ,  |V_far|² = |V|² − 2·Re(conj(z)·S) + |z|²·ℓ,  V·conj(V_far) = |V|² − conj(z)·S,  |S|² = |V|²·ℓ.
    """

    def product_range(_: Any, k: Id, t: int) -> Range:
        most = limits[branches[k].from_bus][1] * limits[branches[k].to_bus][1]
        return -most, most

    index, ends = (model.branches, model.periods), (model.branches, model.ends, model.periods)
    model.wr = pyo.Var(*index, bounds=product_range)
    model.wi = pyo.Var(*index, bounds=product_range)
    model.squared_current = pyo.Var(*index, bounds=lambda _, k, t: (0, _most_series_current(branches[k], limits) ** 2))
    model.series_p, model.series_q = pyo.Var(*ends), pyo.Var(*ends)
    _tie_voltage_products(model, branches)

    @model.Constraint(*ends)
    def shunt_p(m: Any, k: Id, end: str, t: int) -> Any:
        return m.flow_p[k, end, t] == m.series_p[k, end, t] + branches[k].g / 2 * _inner_w(m, branches[k], end, t)

    @model.Constraint(*ends)
    def shunt_q(m: Any, k: Id, end: str, t: int) -> Any:
        return m.flow_q[k, end, t] == m.series_q[k, end, t] - branches[k].b / 2 * _inner_w(m, branches[k], end, t)

    @model.Constraint(*index)
    def loss_p(m: Any, k: Id, t: int) -> Any:
        return m.series_p[k, "from", t] + m.series_p[k, "to", t] == branches[k].r * m.squared_current[k, t]

    @model.Constraint(*index)
    def loss_q(m: Any, k: Id, t: int) -> Any:
        return m.series_q[k, "from", t] + m.series_q[k, "to", t] == branches[k].x * m.squared_current[k, t]

    def drop(k: Id, t: int) -> tuple[Any, Any]:
        return _times(
            complex(branches[k].r, -branches[k].x), model.series_p[k, "from", t], model.series_q[k, "from", t]
        )

    @model.Constraint(*index)
    def voltage_drop(m: Any, k: Id, t: int) -> Any:
        branch = branches[k]
        rise = (branch.r**2 + branch.x**2) * m.squared_current[k, t]
        return _inner_w(m, branch, "to", t) == _inner_w(m, branch, "from", t) - 2 * drop(k, t)[0] + rise

    @model.Constraint(*index)
    def apparent_power(m: Any, k: Id, t: int) -> Any:
        squared = m.series_p[k, "from", t] ** 2 + m.series_q[k, "from", t] ** 2
        excess = squared - _inner_w(m, branches[k], "from", t) * m.squared_current[k, t]
        # A tie implies the equation. Stating it twice defeats local solvers, so only its convex half is kept.
        return excess <= 0 if (k, t) in m.tie_wr else excess == 0

    def product(k: Id, t: int) -> tuple[Any, Any]:
        real, imaginary = drop(k, t)
        return _times(_tap(branches[k]), _inner_w(model, branches[k], "from", t) - real, -imaginary)

    model.ohm_wr = pyo.Constraint(*index, rule=lambda m, k, t: m.wr[k, t] == product(k, t)[0])
    model.ohm_wi = pyo.Constraint(*index, rule=lambda m, k, t: m.wi[k, t] == product(k, t)[1])


def _tie_voltage_products(model: pyo.ConcreteModel, branches: Branches) -> None:
    """Parallel branches share one product, and in a meshed island the products come from phasors."""
    first: dict[frozenset[Id], Id] = {}
    leader = {k: first.setdefault(frozenset((b.from_bus, b.to_bus)), k) for k, b in branches.items()}
    tied = [k for k, branch in branches.items() if leader[k] != k or branch.from_bus in model.phasor_buses]

    def source(k: Id, t: int) -> tuple[Any, Any]:
        if leader[k] == k:
            return _voltage_product(model, branches[k], t)
        sign = 1 if branches[k].from_bus == branches[leader[k]].from_bus else -1
        return model.wr[leader[k], t], sign * model.wi[leader[k], t]

    model.tie_wr = pyo.Constraint(tied, model.periods, rule=lambda m, k, t: m.wr[k, t] == source(k, t)[0])
    model.tie_wi = pyo.Constraint(tied, model.periods, rule=lambda m, k, t: m.wi[k, t] == source(k, t)[1])


def _add_angle_limits(model: pyo.ConcreteModel, branches: Branches, limits: dict[Id, Range]) -> None:
    """A range of up to 180° is a wedge between half-planes. A wider one is cos(angle − middle) ≥ cos(width / 2)."""
    ranges = {
        k: (math.radians(max(at(b.angmin_deg, 0, -180), -180)), math.radians(min(at(b.angmax_deg, 0, 180), 180)))
        for k, b in branches.items()
    }
    half = {k: (high - low) / 2 for k, (low, high) in ranges.items()}
    narrow, wide = [k for k in half if half[k] <= math.pi / 2], [k for k in half if math.pi / 2 < half[k] < math.pi]

    def turned(k: Id, t: int, angle: float) -> tuple[Any, Any]:
        return _times(cmath.rect(1.0, -angle), model.wr[k, t], model.wi[k, t])

    def along_middle(k: Id, t: int) -> Any:
        return turned(k, t, sum(ranges[k]) / 2)[0]

    def vm_product(k: Id, side: int) -> float:
        return limits[branches[k].from_bus][side] * limits[branches[k].to_bus][side]

    model.angle_min = pyo.Constraint(narrow, model.periods, rule=lambda _, k, t: turned(k, t, ranges[k][0])[1] >= 0)
    model.angle_max = pyo.Constraint(narrow, model.periods, rule=lambda _, k, t: turned(k, t, ranges[k][1])[1] <= 0)
    # Tightens the wedge, and keeps a range of no width from admitting the opposite direction.
    model.angle_chord = pyo.Constraint(
        narrow, model.periods, rule=lambda _, k, t: along_middle(k, t) >= math.cos(half[k]) * vm_product(k, 0)
    )
    model.vm_product = pyo.Var(wide, model.periods, bounds=lambda _, k, t: (vm_product(k, 0), vm_product(k, 1)))

    @model.Constraint(wide, model.periods)
    def vm_product_squared(m: Any, k: Id, t: int) -> Any:
        return m.vm_product[k, t] ** 2 == m.w[branches[k].from_bus, t] * m.w[branches[k].to_bus, t]

    @model.Constraint(wide, model.periods)
    def angle_wide(m: Any, k: Id, t: int) -> Any:
        return along_middle(k, t) >= math.cos(half[k]) * m.vm_product[k, t]


def _add_balances(model: pyo.ConcreteModel, instance: Instance, branches: Branches) -> None:
    p_terms, q_terms = defaultdict(list), defaultdict(list)  # injections, by bus and period
    for t in model.periods:
        for devices, sign, p, q in (
            (instance.generators, 1, model.generator_p, model.generator_q),
            (instance.storage, 1, model.storage_p, model.storage_q),
            (instance.loads, -1, model.load_p, model.load_q),
        ):
            for device in devices:
                p_terms[device.bus, t].append(sign * p[device.id, t])
                q_terms[device.bus, t].append(sign * q[device.id, t])
        for line in instance.dc_lines:
            p_terms[line.from_bus, t].append(-model.dc_p_from[line.id, t])
            p_terms[line.to_bus, t].append(model.dc_p_to[line.id, t])
            q_terms[line.from_bus, t].append(model.dc_q_from[line.id, t])
            q_terms[line.to_bus, t].append(model.dc_q_to[line.id, t])
        for k, branch in branches.items():
            for end in ENDS:
                p_terms[_bus_at(branch, end), t].append(-model.flow_p[k, end, t])
                q_terms[_bus_at(branch, end), t].append(-model.flow_q[k, end, t])
        for bus in instance.buses:
            p_terms[bus.id, t].append(-bus.gs_mw / instance.base_mva * model.w[bus.id, t])
            q_terms[bus.id, t].append(bus.bs_mvar / instance.base_mva * model.w[bus.id, t])
    model.balance_p = pyo.Constraint(model.buses, model.periods, rule=lambda _, i, t: sum(p_terms[i, t]) == 0)
    model.balance_q = pyo.Constraint(model.buses, model.periods, rule=lambda _, i, t: sum(q_terms[i, t]) == 0)
