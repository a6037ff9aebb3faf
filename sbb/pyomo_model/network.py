"""The AC network in Pyomo, with quadratic constraints only. `w` is |V|², and `wr` + j·`wi` is V_fr·conj(V_to).

An open branch sees no voltage: its `wr`, `wi` and `inner_w` are zero, and so its usual equations give it no flow.
"""

import cmath
import math
from collections import Counter
from collections.abc import Callable
from typing import Any, Literal

import pyomo.environ as pyo

from instances.model.instance import Branch, Id, Instance
from instances.schema.islands import islands
from instances.schema.setting import branch_ids

Form = Literal["rectangular", "lifted"]
Branches = dict[Id, Branch]
Injections = dict[tuple[Id, int], tuple[Any, Any]]  # P and Q, by bus and period
Range = tuple[float, float]
ENDS = ("from", "to")


def stated(limit: float | None, missing: float = 0.0) -> float:
    return missing if limit is None else limit


def add_network(model: pyo.ConcreteModel, instance: Instance, form: Form, injected: Injections) -> None:
    branches = dict(zip(branch_ids(instance), instance.branches, strict=True))
    model.buses = pyo.Set(initialize=[bus.id for bus in instance.buses])
    model.branches = pyo.Set(initialize=list(branches))
    model.ends = pyo.Set(initialize=ENDS)
    limits = {bus.id: (max(stated(bus.vmin), 0.0), stated(bus.vmax, math.inf)) for bus in instance.buses}
    _add_voltages(model, instance, limits, form)
    _add_inner_voltages(model, branches, limits)
    _add_flows(model, branches, limits, instance.base_mva)
    if form == "rectangular":
        _add_rectangular_physics(model, branches)
    else:
        _add_lifted_physics(model, branches, limits)
    _add_angle_limits(model, branches, limits)
    _add_balances(model, instance, branches, injected)


def _add_voltages(model: pyo.ConcreteModel, instance: Instance, limits: dict[Id, Range], form: Form) -> None:
    references, phased = set(), set()
    parallels = Counter(frozenset((branch.from_bus, branch.to_bus)) for branch in instance.branches)
    switched = [frozenset((branch.from_bus, branch.to_bus)) for branch in instance.branches if branch.switch]
    for members in islands(instance.buses, instance.branches):
        island = {bus.id for bus in members}
        references.add(next((bus for bus in members if bus.reference), members[0]).id)
        # Without a cycle any angle differences add up to angles, so the lifted form needs no phasors.
        # Parallel branches share one product instead, unless a switch can take it away.
        has_cycle = not instance.radial and sum(pair <= island for pair in parallels) >= len(island)
        has_cycle |= not instance.radial and sum(bus.va_deg is not None for bus in members) > 1  # through a hold
        if form == "rectangular" or has_cycle or any(pair <= island and parallels[pair] > 1 for pair in switched):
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


def _closed(model: pyo.ConcreteModel, k: Id) -> Any:
    return model.closed[k] if k in model.closed else 1  # noqa: SIM401 (a Pyomo variable has no `get`)


def _as_tapped(
    model: pyo.ConcreteModel, k: Id, branch: Branch, t: int, fields: str, state: Callable[[Branch], Any]
) -> Any:
    """An expression in some `fields` of a branch, at the position that its tap changer has in a period."""
    choices = branch.at_each_position()
    if len({tuple(getattr(own, field) for field in fields.split()) for own in choices}) == 1:
        return state(choices[0])
    return sum(model.tap_position[k, j, t] * state(own) for j, own in enumerate(choices))


def _add_inner_voltages(model: pyo.ConcreteModel, branches: Branches, limits: dict[Id, Range]) -> None:
    """`inner_w` is |V|² at one end of the series impedance: behind the tap, at the from end."""

    def at_switch(k: Id, end: str, t: int) -> Any:
        return model.switched_w[k, end, t] if branches[k].switch else model.w[_bus_at(branches[k], end), t]

    def behind_tap(k: Id, t: int) -> Any:
        return _as_tapped(model, k, branches[k], t, "tap", lambda own: at_switch(k, "from", t) / own.tap**2)

    def inner(m: Any, k: Id, end: str, t: int) -> Any:
        if end == "to":
            return at_switch(k, end, t)
        return m.tapped_w[k, t] if branches[k].tap_changer else behind_tap(k, t)

    switched = list(model.closed), model.ends, model.periods
    model.switched_w = pyo.Var(*switched, bounds=lambda _, k, end, t: (0, limits[_bus_at(branches[k], end)][1] ** 2))
    model.switch_voltage = pyo.Constraint(
        *switched, rule=lambda m, k, end, t: m.switched_w[k, end, t] == m.closed[k] * m.w[_bus_at(branches[k], end), t]
    )
    tapped = [k for k, branch in branches.items() if branch.tap_changer], model.periods
    model.tapped_w = pyo.Var(*tapped, bounds=lambda _, k, t: (0, _inner_vmax(branches[k], "from", limits) ** 2))
    model.tap_voltage = pyo.Constraint(*tapped, rule=lambda m, k, t: m.tapped_w[k, t] == behind_tap(k, t))
    model.inner_w = pyo.Expression(model.branches, model.ends, model.periods, rule=inner)


def _inner_vmax(branch: Branch, end: str, limits: dict[Id, Range]) -> float:
    ratio = min(own.tap for own in branch.at_each_position()) if end == "from" else 1.0
    return limits[_bus_at(branch, end)][1] / ratio


def _most_series_current(branch: Branch, limits: dict[Id, Range]) -> float:
    impedance = min(math.hypot(own.r, own.x) for own in branch.at_each_position())
    return sum(_inner_vmax(branch, end, limits) for end in ENDS) / impedance


def _times(factor: complex, real: Any, imaginary: Any) -> tuple[Any, Any]:
    return factor.real * real - factor.imag * imaginary, factor.imag * real + factor.real * imaginary


def _add_flows(model: pyo.ConcreteModel, branches: Branches, limits: dict[Id, Range], base: float) -> None:
    """The power into each end of each branch, with its ratings."""

    def current_rate(branch: Branch, end: str) -> float:
        both = stated(branch.current_rate_mva, math.inf)
        return (both if end == "from" else stated(branch.current_rate_to_mva, both)) / base

    def flow_range(_: Any, k: Id, end: str, t: int) -> Range:
        branch = branches[k]
        most, voltage = stated(branch.rate_mva, math.inf) / base, _inner_vmax(branch, end, limits)
        if math.isfinite(voltage):
            charging = max(math.hypot(own.g, own.b) for own in branch.at_each_position()) / 2
            current = _most_series_current(branch, limits) + charging * voltage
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


def _add_controlled_products(model: pyo.ConcreteModel, branches: Branches, names: list[Id]) -> None:
    """Variables for the products of some branches' phasors, so that a binary may multiply them."""

    def product_range(_: Any, k: Id, part: int, t: int) -> Range:
        most = math.sqrt(math.prod(model.w[_bus_at(branches[k], end), t].ub or math.inf for end in ENDS))
        return -most, most

    index = names, [0, 1], model.periods  # the real part, then the imaginary
    model.phasor_product = pyo.Var(*index, bounds=product_range)
    model.seen_product = pyo.Var(*index, bounds=product_range)

    @model.Constraint(*index)
    def product_of_phasors(m: Any, k: Id, part: int, t: int) -> Any:
        return m.phasor_product[k, part, t] == _voltage_product(m, branches[k], t)[part]

    @model.Constraint(*index)
    def product_if_closed(m: Any, k: Id, part: int, t: int) -> Any:
        return m.seen_product[k, part, t] == _closed(m, k) * m.phasor_product[k, part, t]


def _seen_product(model: pyo.ConcreteModel, k: Id, branch: Branch, t: int) -> tuple[Any, Any]:
    if (k, 0, t) in model.seen_product:
        return model.seen_product[k, 0, t], model.seen_product[k, 1, t]
    return _voltage_product(model, branch, t)


def _add_rectangular_physics(model: pyo.ConcreteModel, branches: Branches) -> None:
    """S = conj(y + y_shunt)·|V_near|² − conj(y)·V_near·conj(V_far), with the from end taken behind its tap."""
    _add_controlled_products(model, branches, [k for k, own in branches.items() if own.switch or own.tap_changer])
    index = model.branches, model.periods
    model.wr = pyo.Expression(*index, rule=lambda m, k, t: _seen_product(m, k, branches[k], t)[0])
    model.wi = pyo.Expression(*index, rule=lambda m, k, t: _seen_product(m, k, branches[k], t)[1])

    def flow(branch: Branch, k: Id, end: str, t: int) -> tuple[Any, Any]:
        wr, wi = model.wr[k, t], model.wi[k, t]
        y, tap, w = 1 / complex(branch.r, branch.x), _tap(branch), model.inner_w[k, end, t]
        p, q = _times(y.conjugate() / tap, wr, wi) if end == "from" else _times((y / tap).conjugate(), wr, -wi)
        return (y.real + branch.g / 2) * w - p, -(y.imag + branch.b / 2) * w - q

    def tapped_flow(part: int, k: Id, end: str, t: int) -> Any:
        return _as_tapped(model, k, branches[k], t, "r x g b tap shift_deg", lambda own: flow(own, k, end, t)[part])

    ends = model.branches, model.ends, model.periods
    model.ohm_p = pyo.Constraint(*ends, rule=lambda m, *key: m.flow_p[key] == tapped_flow(0, *key))
    model.ohm_q = pyo.Constraint(*ends, rule=lambda m, *key: m.flow_q[key] == tapped_flow(1, *key))


def _add_lifted_physics(model: pyo.ConcreteModel, branches: Branches, limits: dict[Id, Range]) -> None:
    """The branch flow model, in the power S that enters the series impedance z and its squared current ℓ.

    S + S_far = z·ℓ,  |V_far|² = |V|² − 2·Re(conj(z)·S) + |z|²·ℓ,  V·conj(V_far) = |V|² − conj(z)·S,  |S|² = |V|²·ℓ.
    """

    def product_range(_: Any, k: Id, t: int) -> Range:
        most = limits[branches[k].from_bus][1] * limits[branches[k].to_bus][1]
        return -most, most

    def tapped(k: Id, t: int, fields: str, state: Callable[[Branch], Any]) -> Any:
        return _as_tapped(model, k, branches[k], t, fields, state)

    index, ends = (model.branches, model.periods), (model.branches, model.ends, model.periods)
    model.wr = pyo.Var(*index, bounds=product_range)
    model.wi = pyo.Var(*index, bounds=product_range)
    model.squared_current = pyo.Var(*index, bounds=lambda _, k, t: (0, _most_series_current(branches[k], limits) ** 2))
    model.series_p, model.series_q = pyo.Var(*ends), pyo.Var(*ends)
    _tie_voltage_products(model, branches)

    @model.Constraint(*ends)
    def shunt_p(m: Any, k: Id, end: str, t: int) -> Any:
        taken = tapped(k, t, "g", lambda own: own.g / 2) * m.inner_w[k, end, t]
        return m.flow_p[k, end, t] == m.series_p[k, end, t] + taken

    @model.Constraint(*ends)
    def shunt_q(m: Any, k: Id, end: str, t: int) -> Any:
        given = tapped(k, t, "b", lambda own: own.b / 2) * m.inner_w[k, end, t]
        return m.flow_q[k, end, t] == m.series_q[k, end, t] - given

    @model.Constraint(*index)
    def loss_p(m: Any, k: Id, t: int) -> Any:
        loss = tapped(k, t, "r", lambda own: own.r) * m.squared_current[k, t]
        return m.series_p[k, "from", t] + m.series_p[k, "to", t] == loss

    @model.Constraint(*index)
    def loss_q(m: Any, k: Id, t: int) -> Any:
        loss = tapped(k, t, "x", lambda own: own.x) * m.squared_current[k, t]
        return m.series_q[k, "from", t] + m.series_q[k, "to", t] == loss

    def drop(branch: Branch, k: Id, t: int) -> tuple[Any, Any]:
        return _times(complex(branch.r, -branch.x), model.series_p[k, "from", t], model.series_q[k, "from", t])

    @model.Constraint(*index)
    def voltage_drop(m: Any, k: Id, t: int) -> Any:
        def rise(own: Branch) -> Any:
            return (own.r**2 + own.x**2) * m.squared_current[k, t] - 2 * drop(own, k, t)[0]

        return m.inner_w[k, "to", t] == m.inner_w[k, "from", t] + tapped(k, t, "r x", rise)

    @model.Constraint(*index)
    def apparent_power(m: Any, k: Id, t: int) -> Any:
        squared = m.series_p[k, "from", t] ** 2 + m.series_q[k, "from", t] ** 2
        excess = squared - m.inner_w[k, "from", t] * m.squared_current[k, t]
        # A tie implies the equation. Stating it twice defeats local solvers, so only its convex half is kept.
        return excess <= 0 if (k, t) in m.tie_wr else excess == 0

    def product(part: int, k: Id, t: int) -> Any:
        def at_position(own: Branch) -> Any:
            real, imaginary = drop(own, k, t)
            return _times(_tap(own), model.inner_w[k, "from", t] - real, -imaginary)[part]

        return tapped(k, t, "r x tap shift_deg", at_position)

    model.ohm_wr = pyo.Constraint(*index, rule=lambda m, k, t: m.wr[k, t] == product(0, k, t))
    model.ohm_wi = pyo.Constraint(*index, rule=lambda m, k, t: m.wi[k, t] == product(1, k, t))
    # The cone says so too, but only to within the square root of a solver's tolerance.
    switched = list(model.closed), model.periods
    model.open_current = pyo.Constraint(
        *switched, rule=lambda m, k, t: m.squared_current[k, t] * (1 - m.closed[k]) <= 0
    )


def _tie_voltage_products(model: pyo.ConcreteModel, branches: Branches) -> None:
    """Parallel branches without a switch share one product, and in a meshed island the products come from phasors."""
    first: dict[frozenset[Id], Id] = {}
    leader = {k: k if b.switch else first.setdefault(frozenset((b.from_bus, b.to_bus)), k) for k, b in branches.items()}
    tied = [k for k, branch in branches.items() if leader[k] != k or branch.from_bus in model.phasor_buses]
    _add_controlled_products(model, branches, [k for k in tied if branches[k].switch])

    def source(k: Id, t: int) -> tuple[Any, Any]:
        if leader[k] == k:
            return _seen_product(model, k, branches[k], t)
        sign = 1 if branches[k].from_bus == branches[leader[k]].from_bus else -1
        return model.wr[leader[k], t], sign * model.wi[leader[k], t]

    model.tie_wr = pyo.Constraint(tied, model.periods, rule=lambda m, k, t: m.wr[k, t] == source(k, t)[0])
    model.tie_wi = pyo.Constraint(tied, model.periods, rule=lambda m, k, t: m.wi[k, t] == source(k, t)[1])


def _add_angle_limits(model: pyo.ConcreteModel, branches: Branches, limits: dict[Id, Range]) -> None:
    """A range of up to 180° is a wedge between half-planes. A wider one is cos(angle − middle) ≥ cos(width / 2)."""
    ranges = {
        k: (math.radians(max(stated(b.angmin_deg, -180), -180)), math.radians(min(stated(b.angmax_deg, 180), 180)))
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

    @model.Constraint(narrow, model.periods)
    def angle_chord(m: Any, k: Id, t: int) -> Any:
        return along_middle(k, t) >= math.cos(half[k]) * vm_product(k, 0) * _closed(m, k)

    model.vm_product = pyo.Var(wide, model.periods, bounds=lambda _, k, t: (vm_product(k, 0), vm_product(k, 1)))

    @model.Constraint(wide, model.periods)
    def vm_product_squared(m: Any, k: Id, t: int) -> Any:
        return m.vm_product[k, t] ** 2 == m.w[branches[k].from_bus, t] * m.w[branches[k].to_bus, t]

    @model.Constraint(wide, model.periods)
    def angle_wide(m: Any, k: Id, t: int) -> Any:
        return along_middle(k, t) >= math.cos(half[k]) * m.vm_product[k, t] * _closed(m, k)


def _add_balances(model: pyo.ConcreteModel, instance: Instance, branches: Branches, injected: Injections) -> None:
    p_terms, q_terms = ({key: [power[part]] for key, power in injected.items()} for part in (0, 1))
    for t in model.periods:
        for k, branch in branches.items():
            for end in ENDS:
                p_terms[_bus_at(branch, end), t].append(-model.flow_p[k, end, t])
                q_terms[_bus_at(branch, end), t].append(-model.flow_q[k, end, t])
        for bus in instance.buses:
            p_terms[bus.id, t].append(-bus.gs_mw / instance.base_mva * model.w[bus.id, t])
            q_terms[bus.id, t].append(bus.bs_mvar / instance.base_mva * model.w[bus.id, t])
        for shunt in instance.shunts:
            for j, own in enumerate((shunt.admittances() / instance.base_mva).tolist()):
                square = model.shunt_position[shunt.id, j, t] * model.w[shunt.bus, t]
                p_terms[shunt.bus, t].append(-own.real * square)
                q_terms[shunt.bus, t].append(own.imag * square)
    model.balance_p = pyo.Constraint(model.buses, model.periods, rule=lambda _, i, t: sum(p_terms[i, t]) == 0)
    model.balance_q = pyo.Constraint(model.buses, model.periods, rule=lambda _, i, t: sum(q_terms[i, t]) == 0)
