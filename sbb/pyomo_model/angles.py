"""The angles between held reference buses, and the limits on plain differences of angles, with quadratic constraints.

Phasors know an angle only up to whole turns. So where the angles could wind round a loop, each bus on it gets an
integer `quarter`: its angle lies between quarter·90° and (quarter + 1)·90°. Other networks get no integer from this.
"""

import cmath
import math
from typing import Any, NamedTuple

import networkx as nx
import pyomo.environ as pyo

from instances.model.instance import Branch, Bus, Id, Instance
from instances.schema.islands import islands
from instances.schema.setting import branch_ids
from sbb.pyomo_model.network import stated

QUADRANTS = range(4)


class _Link(NamedTuple):
    """low ≤ θ[fr] − θ[to] ≤ high, in degrees."""

    fr: Id
    to: Id
    low: float
    high: float
    reach: float  # the most that the difference can be in either direction, less any whole turns across a branch
    switch: Id | None = None  # the branch, if the limits hold only while it is closed


def add_angle_rules(model: pyo.ConcreteModel, instance: Instance) -> None:
    if instance.radial:  # no island has a loop, or two reference buses
        return
    holds: dict[Id, _Link] = {}
    for island in islands(instance.buses, instance.branches):
        held = [(bus.id, bus.va_deg) for bus in island if bus.va_deg is not None]
        for bus, angle in held[1:]:
            difference = held[0][1] - angle
            holds[bus] = _Link(held[0][0], bus, difference, difference, abs(difference))

    def turned(bus: Id, t: int) -> tuple[Any, Any]:
        return _turned_product(model, holds[bus].fr, bus, t, holds[bus].low)

    model.held_angle = pyo.Constraint(list(holds), model.periods, rule=lambda _, i, t: turned(i, t)[1] == 0)
    model.held_side = pyo.Constraint(list(holds), model.periods, rule=lambda _, i, t: turned(i, t)[0] >= 0)
    if instance.plain_angles and (links := _on_winding_loops(_limited_branches(instance), list(holds.values()))):
        _add_plain_limits(model, instance, links)


def _turned_product(model: pyo.ConcreteModel, fr: Id, to: Id, t: int, degrees: float) -> tuple[Any, Any]:
    """The real and the imaginary part of V_fr·conj(V_to), turned back by an angle."""
    real = model.e[fr, t] * model.e[to, t] + model.f[fr, t] * model.f[to, t]
    imaginary = model.f[fr, t] * model.e[to, t] - model.e[fr, t] * model.f[to, t]
    turn = cmath.rect(1.0, math.radians(degrees))
    return turn.real * real + turn.imag * imaginary, turn.real * imaginary - turn.imag * real


def _limited_branches(instance: Instance) -> list[_Link]:
    buses = {bus.id: bus for bus in instance.buses}
    links = []
    for name, branch in zip(branch_ids(instance), instance.branches, strict=True):
        low, high = stated(branch.angmin_deg, -math.inf), stated(branch.angmax_deg, math.inf)
        if math.isfinite(low) or math.isfinite(high):
            ends = buses[branch.from_bus], buses[branch.to_bus]
            rated = max(_rated_angle(own, *ends, instance.base_mva) for own in branch.at_each_position())
            reach = min(max(-low, high), rated, 180.0)
            links.append(_Link(branch.from_bus, branch.to_bus, low, high, reach, name if branch.switch else None))
    return links


def _rated_angle(branch: Branch, fr: Bus, to: Bus, base: float) -> float:
    """The widest angle that the rating allows, in degrees, since |z·I|² ≥ 4·|U|·|V_to|·sin²(φ/2) behind the tap."""
    near, far = stated(fr.vmin) / branch.tap, stated(to.vmin)
    if branch.rate_mva is None or to.vmax is None or min(near, far) <= 0:
        return math.inf
    current = branch.rate_mva / base / far + math.hypot(branch.g, branch.b) / 2 * to.vmax
    sine = math.hypot(branch.r, branch.x) * current / (2 * math.sqrt(near * far))
    return abs(branch.shift_deg) + 2 * math.degrees(math.asin(min(sine, 1.0)))


def _on_winding_loops(branches: list[_Link], holds: list[_Link]) -> list[_Link]:
    """The links of each meshed part in which the differences round some loop might add up to a full turn."""
    graph = nx.Graph()
    for link in sorted(branches, key=lambda link: link.reach):  # of parallel branches, the widest counts
        is_switched = link.switch is not None or graph.get_edge_data(link.fr, link.to, {}).get("switched", False)
        graph.add_edge(link.fr, link.to, weight=link.reach, switched=is_switched)
    for link in holds:  # through a node of its own, to tell it from a branch beside it
        nx.add_path(graph, [link.fr, link, link.to], weight=link.reach / 2, switched=False)
    parts = [part for part in nx.biconnected_components(graph) if len(part) > 2 and _may_wind(graph.subgraph(part))]
    return [link for link in branches + holds if any({link.fr, link.to} <= part for part in parts)]


def _may_wind(part: Any) -> bool:
    """No loop winds if all are sums of loops too short to wind. A switch can open those, so then each loop counts."""
    if any(switched for *_, switched in part.edges(data="switched")):
        return bool(sum(sorted(weight for *_, weight in part.edges(data="weight"))[-len(part) :]) >= 360)
    settled = nx.minimum_spanning_tree(part)
    left = [edge for edge in part.edges(data="weight") if not settled.has_edge(*edge[:2])]
    while left:
        too_long = []
        for one, other, weight in left:
            if weight + nx.bidirectional_dijkstra(settled, one, other)[0] < 360:
                settled.add_edge(one, other, weight=weight)
            else:
                too_long.append((one, other, weight))
        if len(too_long) == len(left):
            return True
        left = too_long
    return False


def _add_plain_limits(model: pyo.ConcreteModel, instance: Instance, links: list[_Link]) -> None:
    """Let d be the difference of two buses' quarters, and D the limit H in quarters, rounded up.

    If d ≤ D − 2, the angles differ by at most H. If d > D, by more. In between, the difference is within 180° of H, and
    so it is at most H just if the sine of what it exceeds H by is not positive. `near_limit` marks that case.
    """
    buses = list(dict.fromkeys(bus for link in links for bus in (link.fr, link.to)))
    vmax = {bus.id: stated(bus.vmax, math.inf) for bus in instance.buses}
    most_turns = math.ceil(sum(1 + _widest_limit(link) / 360 for link in links))
    model.turns = pyo.Var(buses, model.periods, domain=pyo.Integers, bounds=(-most_turns, most_turns), initialize=0)
    model.quadrant = pyo.Var(buses, model.periods, QUADRANTS, domain=pyo.Binary)
    model.quarter = pyo.Expression(
        buses, model.periods, rule=lambda m, i, t: 4 * m.turns[i, t] + sum(k * m.quadrant[i, t, k] for k in QUADRANTS)
    )
    model.one_quadrant = pyo.Constraint(
        buses, model.periods, rule=lambda m, i, t: sum(m.quadrant[i, t, k] for k in QUADRANTS) == 1
    )

    @model.Constraint(buses, model.periods, range(2))
    def in_quadrant(m: Any, i: Id, t: int, part: int) -> Any:
        signs = ((1, -1, -1, 1), (1, 1, -1, -1))[part]
        return (m.e, m.f)[part][i, t] * sum(sign * m.quadrant[i, t, k] for k, sign in enumerate(signs)) >= 0

    # A lower limit is an upper one on the opposite difference.
    sides = [(link.fr, link.to, link.high, link.switch) for link in links]
    sides += [(link.to, link.fr, -link.low, link.switch) for link in links]
    sides = [side for side in sides if math.isfinite(side[2])]
    index = range(len(sides)), model.periods
    model.near_limit = pyo.Var(*index, domain=pyo.Binary)
    model.limit_sine = pyo.Var(*index, bounds=lambda _, k, t: _either_sign(vmax[sides[k][0]] * vmax[sides[k][1]]))

    @model.Constraint(*index)
    def quarters_apart(m: Any, k: int, t: int) -> Any:
        fr, to, limit, switch = sides[k]
        excess = m.quarter[fr, t] - m.quarter[to, t] - (math.ceil(limit / 90) - 2 + 2 * m.near_limit[k, t])
        return excess * (1 if switch is None else m.closed[switch]) <= 0

    @model.Constraint(*index)
    def sine_at_limit(m: Any, k: int, t: int) -> Any:
        fr, to, limit, _ = sides[k]
        return m.limit_sine[k, t] == _turned_product(m, fr, to, t, limit)[1]

    model.within_limit = pyo.Constraint(*index, rule=lambda m, k, t: m.near_limit[k, t] * m.limit_sine[k, t] <= 0)


def _widest_limit(link: _Link) -> float:
    return max(abs(side) for side in (link.low, link.high) if math.isfinite(side))


def _either_sign(most: float) -> tuple[float, float]:
    return -most, most
