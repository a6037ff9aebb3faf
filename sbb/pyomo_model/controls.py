"""The decisions on tap changers, switched shunts and switches in Pyomo. `network` states what they do."""

from collections import defaultdict
from typing import Any

import networkx as nx
import pyomo.environ as pyo

from instances.model.instance import Id, Instance
from instances.schema.control_rules import MoveRules
from instances.schema.setting import branch_ids, tap_groups


def add_controls(model: pyo.ConcreteModel, instance: Instance) -> None:
    """Also adds `control_cost`."""
    names = branch_ids(instance)
    changers = {name: own.tap_changer for name, own in zip(names, instance.branches, strict=True) if own.tap_changer}
    switches = {name: own.switch for name, own in zip(names, instance.branches, strict=True) if own.switch}
    counts = {name: len(changer.positions) for name, changer in changers.items()}
    leader = {names[member]: names[members[0]] for members in tap_groups(instance) for member in members}
    leading: dict[Id, MoveRules] = {name: changer for name, changer in changers.items() if leader[name] == name}
    cost = _add_positions(model, "tap", counts, leading)
    followers = [(name, j) for name in changers if leader[name] != name for j in range(counts[name])]
    model.tap_group = pyo.Constraint(
        followers, model.periods, rule=lambda m, k, j, t: m.tap_position[k, j, t] == m.tap_position[leader[k], j, t]
    )
    shunts: dict[Id, MoveRules] = {shunt.id: shunt for shunt in instance.shunts}
    cost += _add_positions(model, "shunt", {shunt.id: shunt.last_position + 1 for shunt in instance.shunts}, shunts)

    model.closed = pyo.Var(list(switches), domain=pyo.Binary, initialize=lambda _, k: int(switches[k].closed))
    cost += sum(own.cost * (1 - model.closed[k] if own.closed else model.closed[k]) for k, own in switches.items())
    model.control_cost = pyo.Expression(expr=cost)
    if switches:
        _add_topology(model, instance)


def _add_positions(model: pyo.ConcreteModel, kind: str, counts: dict[Id, int], rules: dict[Id, MoveRules]) -> Any:
    """One binary for each position and period. Returns the cost of the moves."""
    choices = [(name, j) for name, count in counts.items() for j in range(count)]
    chosen = pyo.Var(choices, model.periods, domain=pyo.Binary)
    moves = pyo.Var(list(rules), model.periods, domain=pyo.NonNegativeReals)

    def position(name: Id, t: int) -> Any:
        if t < 0:
            return position(name, 0) if rules[name].initial is None else rules[name].initial
        return sum(j * chosen[name, j, t] for j in range(counts[name]))

    def one_position(_: Any, name: Id, t: int) -> Any:
        return sum(chosen[name, j, t] for j in range(counts[name])) == 1

    def counted(_: Any, name: Id, sign: int, t: int) -> Any:
        return moves[name, t] >= sign * (position(name, t) - position(name, t - 1))

    def limit(_: Any, name: Id) -> Any:
        most = rules[name].max_moves
        return pyo.Constraint.Skip if most is None else sum(moves[name, t] for t in model.periods) <= most

    model.add_component(f"{kind}_position", chosen)
    model.add_component(f"{kind}_moves", moves)
    model.add_component(f"{kind}_one_position", pyo.Constraint(list(counts), model.periods, rule=one_position))
    model.add_component(f"{kind}_moves_counted", pyo.Constraint(list(rules), [1, -1], model.periods, rule=counted))
    model.add_component(f"{kind}_max_moves", pyo.Constraint(list(rules), rule=limit))
    return sum(own.move_cost * moves[name, t] for name, own in rules.items() for t in model.periods)


def _add_topology(model: pyo.ConcreteModel, instance: Instance) -> None:
    """Sources send one fictitious unit to every other bus, through pairs of buses that a closed branch joins.

    If all are reached with as many pairs as there are such buses, the pairs form a forest with one source in each tree.
    """
    states = defaultdict(list)  # by pair, 1 or a switch for each of its branches
    for name, branch in zip(branch_ids(instance), instance.branches, strict=True):
        states[frozenset((branch.from_bus, branch.to_bus))].append(model.closed[name] if branch.switch else 1)
    order = {bus.id: k for k, bus in enumerate(instance.buses)}
    ends = [sorted(pair, key=order.__getitem__) for pair in states]
    branches = list(states.values())
    if instance.radial:
        sources = {bus.id for bus in instance.buses if bus.reference}
    else:
        graph = nx.Graph(ends)
        graph.add_nodes_from(order)
        sources = {min(island, key=order.__getitem__) for island in nx.connected_components(graph)}
    supplied = [bus for bus in order if bus not in sources]

    pairs = range(len(ends))
    model.joined = pyo.Var(pairs, bounds=(0, 1))
    model.supply = pyo.Var(pairs, bounds=(-len(supplied), len(supplied)))
    model.joined_only_if_closed = pyo.Constraint(pairs, rule=lambda m, i: m.joined[i] <= sum(branches[i]))
    model.joined_if_closed = pyo.Constraint(
        [(i, k) for i in pairs for k in range(len(branches[i]))], rule=lambda m, i, k: m.joined[i] >= branches[i][k]
    )
    model.supply_limit = pyo.Constraint(
        pairs, [1, -1], rule=lambda m, i, sign: sign * m.supply[i] <= len(supplied) * m.joined[i]
    )
    arriving = defaultdict(list)
    for i, (first, second) in enumerate(ends):
        arriving[first].append(-model.supply[i])
        arriving[second].append(model.supply[i])
    model.connected = pyo.Constraint(supplied, rule=lambda _, bus: sum(arriving[bus]) == 1)
    if instance.radial:
        model.radial = pyo.Constraint(expr=sum(model.joined.values()) == len(supplied))
