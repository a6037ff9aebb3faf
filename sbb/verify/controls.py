"""Tap changers, switched shunts and switches as variables and rows. `circuit` states what they do to the network."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from .balls import GROW, TINY, Array, Ball
from .network import Network, components
from .problem import Builder, Variables
from .reading import Fields, column, require

MOST_POSITIONS = 10_000
ROOT = 0


def add_steps(model: Builder, rules: Fields, positions: int) -> Array:
    """By period, the binaries [position > j]. Each move variable is the absolute change of one of them."""
    require(0 < positions <= MOST_POSITIONS, f"a control has no position, or more than {MOST_POSITIONS:,}")
    periods = model.periods
    level = np.arange(positions - 1)
    if positions == 1:
        return np.zeros((periods, 0), dtype=np.intp)
    initial = rules.number("initial", np.nan)
    most = rules.number("max_moves", np.inf)
    require(not rules.has("initial") or initial in range(positions), "a control starts at no position")
    limits = np.tile(level < initial - most, periods), np.tile(~(level >= initial + most), periods)
    levels = model.add("level", *limits, count=periods * len(level), binary=True).index.reshape(periods, -1)
    order = [(levels[:, :-1].ravel(), 1.0), (levels[:, 1:].ravel(), -1.0)]
    model.constrain("order", order, lower=0.0, count=levels[:, 1:].size)

    entered = np.arange(0 if rules.has("initial") else 1, periods)
    cost = rules.number("move_cost", 0.0)
    if len(entered) and (cost or most < np.inf):
        count = len(entered) * len(level)
        moves = model.add("move", 0.0, 1.0, cost, count).index
        follows = np.repeat(entered > 0, len(level)) * 1.0
        start = (1 - follows) * np.tile(level < initial, len(entered))
        for rule, sign in (("move up", 1.0), ("move down", -1.0)):
            terms = [(moves, 1.0), (levels[entered].ravel(), -sign), (levels[entered - 1].ravel(), sign * follows)]
            model.constrain(rule, terms, lower=-sign * start, count=count)
        if most < np.inf:
            model.constrain("max moves", [(moves[None, :], 1.0)], upper=most, count=1)
    return levels


@dataclass(frozen=True, eq=False)
class Link:
    """The switched branches between two buses in different nodes. Side 0 is the first one's from end."""

    branches: list[int]
    buses: Array
    feeds: Array | None  # in a radial network, by period and side: that side is nearer to the root


class Controls:
    """Buses that stay joined whatever is decided form a *node*; all those with a source count as one, the *root*."""

    def __init__(self, model: Builder, instance: Fields) -> None:
        self.radial = instance.flag("radial")
        self.branches = instance.table("branches")
        self.options = [_options(branch) for branch in self.branches]  # by branch and position, its fields
        self.shunts: list[tuple[Fields, Array]] = []  # each with its levels
        self.group: dict[int, int] = {}  # by branch with a tap changer, the first branch of its group
        self.levels: dict[int, Array] = {}  # by the first branch of a group
        self.closed: dict[int, Array] = {}  # by branch whose switch may be open, the binary of each period
        self.never_closed: set[int] = set()
        self.links: list[Link] = []
        self.node = np.zeros(model.network.size, dtype=np.intp)
        self._model = model
        self._instance = instance
        for position, shunt in enumerate(instance.table("shunts")):
            model.owner = ("shunts", position)
            steps = len(shunt.values["positions"]) - 1 if shunt.has("positions") else shunt.number("steps")
            require(steps >= 1 and steps == int(steps), "a shunt's steps are no positive whole number")
            self.shunts.append((shunt, self._add_steps(shunt, int(steps) + 1)))
        self._add_tap_changers()
        self._switched = [k for k, branch in enumerate(self.branches) if branch.has("switch")]
        if self._switched:
            self._add_switches(np.array([bus.flag("reference") for bus in instance.table("buses")]))

    def __bool__(self) -> bool:
        return bool(self.shunts or self.group or self._switched)

    def touched_buses(self) -> Array:
        """Those whose row of the admittance matrix depends on a decision."""
        network = self._model.network
        branches = np.array([*self.group, *self.closed], dtype=np.intp)
        at_shunts = np.array([network.position(shunt.values["bus"]) for shunt, _ in self.shunts], dtype=np.intp)
        return np.concatenate([network.fr[branches], network.to[branches], at_shunts])

    @cached_property
    def most_withdrawals(self) -> Array:
        """By bus, a limit on the power that the network takes at any setting."""
        base, real = self._model.base, self._model.network
        tables = self._instance.values | {"branches": [own for options in self.options for own in options]}
        every = Network(Fields("instance", tables), base, None)
        branch = np.repeat(np.arange(len(real.fr)), [len(own) for own in self.options])
        inner, far = real.vmax[every.fr] / every.ratio, real.vmax[every.to]
        admittance = real.shunt.most
        for shunt, _ in self.shunts:
            sizes = sum(unit.most * amounts for unit, amounts in bank_parts(shunt, base))
            admittance[real.position(shunt.values["bus"])] += np.max(sizes)
        limits = admittance * real.vmax**2
        for buses, near in ((real.fr, inner), (real.to, far)):
            most = np.zeros(len(buses))
            np.maximum.at(most, branch, near * (every.z.inverse().most * (inner + far) + every.charging.most * near))
            np.add.at(limits, buses, most)
        return GROW * limits + TINY

    def family(self, table: str, position: int, rule: str) -> Variables:
        return self._model.families[table, position, rule]

    def _add_steps(self, rules: Fields, positions: int) -> Array:
        return add_steps(self._model, rules, positions)

    def _add_tap_changers(self) -> None:
        firsts: dict[Any, int] = {}
        for k, branch in enumerate(self.branches):
            if branch.has("tap_changer"):
                changer = branch.part("tap_changer")
                first = self.group[k] = firsts.setdefault(changer.values["group"], k) if changer.has("group") else k
                require(len(self.options[k]) == len(self.options[first]), "a group's tap changers differ in length")
                if first == k:
                    self._model.owner = ("branches", k)
                    self.levels[k] = self._add_steps(changer, len(self.options[k]))

    def _add_switches(self, is_reference: Array) -> None:
        network = self._model.network
        sources = np.flatnonzero(is_reference) if self.radial else network.references
        require(len(sources) > 0, "a radial network has no reference bus")

        def nodes_without(branches: list[int]) -> Array:
            fr, to = (np.delete(ends, branches) for ends in (network.fr, network.to))
            part = components(network.size, np.append(fr, sources[:-1]), np.append(to, sources[1:]))
            return np.unique(np.where(part == part[sources[0]], -1, part), return_inverse=True)[1]

        require(not nodes_without([]).any(), "a part of the radial network has no reference bus")
        only_way = _bridges(network.size, np.append(network.fr, sources[:-1]), np.append(network.to, sources[1:]))
        may_open = [k for k in self._switched if not only_way[k]]
        self.node = node = nodes_without(may_open)
        always_joined = set(np.delete(network.edge, may_open).tolist())
        between: dict[int, list[int]] = {}
        for k in self._switched:
            joins = node[network.fr[k]] != node[network.to[k]]
            if self.radial and not joins and network.edge[k] not in always_joined:
                self.never_closed.add(k)  # it would make a loop, or join two sources
            if joins:
                between.setdefault(network.edge[k], []).append(k)
            self._add_switch(k, not only_way[k])
        self._connect(list(between.values()))

    def _add_switch(self, branch: int, may_open: bool) -> None:
        model = self._model
        model.owner = ("branches", branch)
        switch = self.branches[branch].part("switch")
        cost = model.fee(switch.number("cost", 0.0)) / model.periods
        if switch.flag("closed", True):
            model.constants += cost
            cost = -cost
        may_close = branch not in self.never_closed
        closed = model.add_copied_decision("closed", not may_open, may_close, cost)
        if may_open:
            self.closed[branch] = closed
        if may_open and may_close and model.is_first_to_state("same state"):
            self._hold("same state", closed)

    def _hold(self, rule: str, copies: Array) -> None:
        if len(copies) > 1:
            self._model.constrain(rule, [(copies[1:], 1.0), (copies[:-1], -1.0)], 0.0, 0.0, len(copies) - 1)

    def _connect(self, groups: list[list[int]]) -> None:
        """Take a tree of closed links that reaches every node from the root; in a radial network it is all of them.

        Each of its links feeds away from the root, and supplies 1 / nodes for each node behind it.
        """
        model, network = self._model, self._model.network
        nodes = int(self.node.max()) + 1
        supplies: list[list[tuple[Array, float]]] = [[] for _ in range(nodes)]
        fed_by: list[list[tuple[Array, float]]] = [[] for _ in range(nodes)]
        for branches in groups:
            model.owner = ("branches", branches[0])
            buses = np.array([network.fr[branches[0]], network.to[branches[0]]])
            closed = np.column_stack([self.closed[k] for k in branches])
            supply = model.add("supply", -1.0, 1.0).index
            feeds = self._add_directions(closed, self.node[buses]) if self.radial else None
            self.links.append(Link(branches, buses, feeds))
            for side, (rule, sign) in enumerate((("supply forward", 1.0), ("supply backward", -1.0))):
                model.constrain(rule, [(closed if feeds is None else feeds[:, side], 1.0), (supply, -sign)], lower=0.0)
                supplies[self.node[buses[1 - side]]].append((supply, sign))
                fed_by[self.node[buses[1 - side]]] += [] if feeds is None else [(feeds[:, side], 1.0)]
        share = Ball.of(1.0) / nodes
        first_buses = np.unique(self.node, return_index=True)[1].tolist()
        for node in range(ROOT + 1, nodes):
            model.owner = ("buses", first_buses[node])
            model.constrain("supplied", supplies[node], share, share)
            if self.radial:
                model.constrain("fed once", fed_by[node], 1.0, 1.0)

    def _add_directions(self, closed: Array, nodes: Array) -> Array:
        model = self._model
        rules = zip(("feeds forward", "feeds backward"), nodes[::-1], strict=True)
        feeds = np.column_stack([model.add(rule, 0.0, fed != ROOT, binary=True).index for rule, fed in rules])
        if ROOT not in nodes:
            self._hold("same direction", feeds[:, 0])
        if closed.shape[1] == 1:
            model.constrain("fed if closed", [(feeds, 1.0), (closed, -1.0)], 0.0, 0.0)
            return feeds
        model.constrain("one direction", [(feeds, 1.0)], upper=1.0)
        model.constrain("closed if fed", [(feeds, 1.0), (closed, -1.0)], upper=0.0)
        for parallel in closed.T:
            model.constrain("fed if closed", [(feeds, 1.0), (parallel, -1.0)], lower=0.0)
        return feeds


def _bridges(size: int, fr: Array, to: Array) -> Array:
    """By edge of a connected graph, whether the graph falls apart without it.

    In a depth-first tree every edge joins a bus to one of its ancestors. So a subtree is left by as many edges as have
    their lower end in it, less those that have their upper end in it too.
    """
    graph = sparse.csr_array((np.ones(len(fr)), (fr, to)), shape=(size, size))
    order, parent = depth_first_order(graph, 0, directed=False)
    rank = np.argsort(order)
    lower, upper = np.where(rank[fr] > rank[to], (fr, to), (to, fr))
    leaving = np.bincount(lower, minlength=size) - np.bincount(upper, minlength=size)
    for bus in order[:0:-1].tolist():
        leaving[parent[bus]] += leaving[bus]
    return (parent[lower] == upper) & (leaving[lower] == 1)


def bank_parts(shunt: Fields, base: float) -> list[tuple[Ball, Array]]:
    """A shunt's admittance is the sum of unit·amounts[position] over these pairs. No amount is negative."""
    if not shunt.has("positions"):
        step = Ball.of(shunt.number("gs_mw", 0.0) + 1j * shunt.number("bs_mvar"))
        return [(step / base, np.arange(shunt.number("steps") + 1))]
    is_alone = not (shunt.has("steps") or shunt.has("bs_mvar") or shunt.number("gs_mw", 0.0))
    require(is_alone, "a shunt has both positions and equal steps")
    rows = shunt.table("positions", "shunt positions")
    gs, bs = column(rows, "gs_mw", 0.0), column(rows, "bs_mvar")
    signed = ((1 + 0j, gs), (-1 + 0j, -gs), (1j, bs), (-1j, -bs))
    return [(Ball.of(unit) / base, np.maximum(own, 0.0)) for unit, own in signed if own.max() > 0]


def _options(branch: Fields) -> list[dict[str, Any]]:
    if not branch.has("tap_changer"):
        return [branch.values]
    positions = branch.part("tap_changer").table("positions")
    return [branch.values | {name: own.values[name] for name in own.values if own.has(name)} for own in positions]
