"""What the switches of a network can change.

Buses that stay joined whatever is decided form a *node*. The nodes that hold reference buses count as one, the *root*.
A *link* is a pair of buses in different nodes, with the switched branches between them. The closed links must join
every node to the root, and in a radial network they must form a tree.
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, depth_first_order

from instances.arrays import Floats, Indices, Mask
from instances.physics.graphs import components
from instances.physics.network import Network

ROOT = 0
NO_LINK = -1
TIE_BREAK = 1e-6  # of two states that are equally near a relaxed point, the present one wins


@dataclass(frozen=True, eq=False)
class Tree:
    """Links that join nodes to the root. Arrays are by node."""

    order: list[int]  # the nodes reached, each after its parent
    parent: Indices
    link: Indices  # to the parent, or NO_LINK
    depth: Indices

    def paths(self, one: int, other: int) -> tuple[list[int], list[int]]:
        """The nodes from each of two up to their nearest common ancestor, which is left out."""
        sides: tuple[list[int], list[int]] = ([], [])
        while one != other:
            if self.depth[one] >= self.depth[other]:
                sides[0].append(one)
                one = int(self.parent[one])
            else:
                sides[1].append(other)
                other = int(self.parent[other])
        return sides


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes, and links between them."""

    size: int
    ends: Indices  # by side and link

    @cached_property
    def leaving(self) -> list[list[tuple[int, int]]]:
        """By node, each link at it with the side at which the node is."""
        leaving: list[list[tuple[int, int]]] = [[] for _ in range(self.size)]
        for (side, link), node in np.ndenumerate(self.ends):
            leaving[node].append((side, link))
        return leaving

    def grow(self, weight: Floats) -> Tree:
        """Prim's tree of greatest weight. `weight` is by the side that feeds a link and by link; −inf forbids that."""
        order = []
        parent = np.zeros(self.size, dtype=np.intp)
        link_up = np.full(self.size, NO_LINK)
        depth = np.full(self.size, -1)
        weights = weight.tolist()
        ends = self.ends.tolist()
        frontier = [(0.0, 0, NO_LINK, ROOT, ROOT)]
        while frontier:
            _, own_depth, link, above, node = heapq.heappop(frontier)
            if depth[node] >= 0:
                continue
            order.append(node)
            parent[node], link_up[node], depth[node] = above, link, own_depth
            for side, onward in self.leaving[node]:
                if weights[side][onward] > -np.inf:
                    entry = (-weights[side][onward], own_depth + 1, onward, node, ends[1 - side][onward])
                    heapq.heappush(frontier, entry)
        return Tree(order, parent, link_up, depth)

    def tree_of(self, usable: Mask) -> Tree:
        return self.grow(np.tile(np.where(usable, 0.0, -np.inf), (2, 1)))

    def bridges(self) -> Mask:
        """The links in the root's part that lie on no loop.

        Let the links of a depth-first tree point down, and all others up. Loops then make strongly connected parts.
        """
        ones, shape = np.ones(self.ends.shape[1]), (self.size, self.size)
        order, parent = depth_first_order(coo_array((ones, tuple(self.ends)), shape), ROOT, directed=False)
        rank = np.zeros(self.size)
        rank[order] = np.arange(len(order))
        upper, lower = arcs = np.where(rank[self.ends[0]] < rank[self.ends[1]], self.ends, self.ends[::-1])
        in_tree = np.zeros(len(ones), dtype=bool)
        to_parent = np.flatnonzero(parent[lower] == upper)
        in_tree[to_parent[np.unique(lower[to_parent], return_index=True)[1]]] = True  # one of any parallel links
        directed = coo_array((ones, tuple(np.where(in_tree, arcs, arcs[::-1]))), shape)
        part = connected_components(directed, connection="strong")[1]
        return np.asarray(in_tree & (part[upper] != part[lower]))


@dataclass(frozen=True, eq=False)
class Topology:
    radial: bool
    branches: Indices  # those with a switch; the next three are by switch
    may_open: Mask
    may_close: Mask
    link: Indices  # NO_LINK for a switch whose state changes no connection
    node: Indices  # by bus
    buses: Indices  # by side and link; side 0 is the from bus of the link's first branch

    @classmethod
    def of(cls, network: Network, switched: Indices, radial: bool) -> Self:
        """A switch that is the only way to some bus stays closed, and is treated like a branch without one."""
        first = cls._with(network, switched, np.ones(len(switched), dtype=bool), radial)
        return cls._with(network, switched, ~first.only_ways(first.may_open), radial)

    @classmethod
    def unconstrained(cls, network: Network, switched: Indices, may_open: Mask, may_close: Mask) -> Self:
        """With one node and no link, so that the switches may part the network."""
        node, buses = np.full(network.size, ROOT), np.zeros((2, 0), dtype=np.intp)
        return cls(False, switched, may_open, may_close, np.full(len(switched), NO_LINK), node, buses)

    @classmethod
    def _with(cls, network: Network, switched: Indices, may_open: Mask, radial: bool) -> Self:
        fixed = np.ones(len(network.fr), dtype=bool)
        fixed[switched[may_open]] = False
        roots = np.flatnonzero(network.wants_reference) if radial else network.references
        joined_fr = np.concatenate([network.fr[fixed], roots[:-1]])
        joined_to = np.concatenate([network.to[fixed], roots[1:]])
        part = components(network.size, joined_fr, joined_to)
        node = np.unique(np.where(part == part[roots[0]], -1, part), return_inverse=True)[1]

        pair = network.edges.of_branch[switched]
        joins = node[network.fr[switched]] != node[network.to[switched]]
        _, first, numbers = np.unique(pair[joins], return_index=True, return_inverse=True)
        link = np.full(len(switched), NO_LINK)
        link[joins] = numbers
        leads = switched[joins][first]
        # Within a node, a radial network can only close a branch beside one that is closed already.
        may_close = joins | np.isin(pair, network.edges.of_branch[fixed]) | (not radial)
        return cls(radial, switched, may_open, may_close, link, node, np.array([network.fr[leads], network.to[leads]]))

    @cached_property
    def graph(self) -> Graph:
        return Graph(int(self.node.max()) + 1, self.node[self.buses])

    @property
    def links(self) -> int:
        return int(self.buses.shape[1])

    def only_ways(self, closed: Mask) -> Mask:
        """By switch: it is closed, and opening it would cut some node off."""
        count = np.bincount(self.link[closed & (self.link != NO_LINK)], minlength=self.links)
        is_bridge = np.zeros(self.links, dtype=bool)
        is_bridge[count > 0] = Graph(self.graph.size, self.graph.ends[:, count > 0]).bridges()
        return np.asarray(closed & np.append(is_bridge & (count == 1), False)[self.link])

    def greatest_by_link(self, by_switch: Floats) -> Floats:
        greatest = np.full(self.links + 1, -np.inf)
        np.maximum.at(greatest, self.link, by_switch)
        return greatest[:-1]

    def tree(self, closed: Mask) -> Tree:
        """Through the closed switches, as far as they reach."""
        return self.graph.tree_of(self.greatest_by_link(closed.astype(float)) > 0)

    def connects(self, closed: Mask) -> bool:
        return len(self.tree(closed).order) == self.graph.size


@dataclass(frozen=True, eq=False)
class Switching:
    """Where the switches are among a problem's variables. Each period has its own copy of them all."""

    topology: Topology
    present: Mask  # by switch, whether it is closed now
    closed: Indices  # by period and switch
    feeds: Indices  # by period, side and link: binaries for "this side is the parent"; only in a radial network
    supply: Indices  # by period and link: a fictitious flow from side 0 to side 1, of which each node takes its share
    leaders: Indices  # by switch, the binary that decides it: that of the first state that has it, in any scenario

    def variables(self) -> Iterator[Indices]:
        yield from (self.closed, self.feeds, self.supply)

    def state(self, x: Floats) -> Mask:
        return x[self.leaders] > 0.5

    def place(self, closed: Mask, x: Floats) -> None:
        """Sets all of its variables in x."""
        graph = self.topology.graph
        tree = self.topology.tree(closed)
        feeds = np.zeros(graph.ends.shape)
        supply = np.zeros(self.topology.links)
        served = np.ones(graph.size)
        for node in reversed(tree.order[1:]):
            link = tree.link[node]
            side = int(graph.ends[0, link] == node)
            feeds[side, link] = 1.0
            supply[link] = (1 - 2 * side) * served[node] / graph.size
            served[tree.parent[node]] += served[node]
        x[self.closed] = closed
        x[self.supply] = supply
        if self.topology.radial:
            x[self.feeds] = feeds

    def nearest(self, x: Floats, lower: Floats, upper: Floats) -> Mask | None:
        """An allowed state near a relaxed x, or None if the limits on x leave some node without a way to the root."""
        topology = self.topology
        must_close = lower[self.closed].max(axis=0) > 0.5
        can_close = upper[self.closed].min(axis=0) > 0.5
        wish = x[self.closed].mean(axis=0) + TIE_BREAK * (2 * self.present - 1) + 2 * must_close
        wish[~can_close] = -np.inf
        strongest = topology.greatest_by_link(wish)
        weight = np.tile(strongest, (2, 1))
        if topology.radial:
            weight += np.where(upper[self.feeds].min(axis=0) > 0.5, x[self.feeds].mean(axis=0), -np.inf)
        tree = topology.graph.grow(weight)
        if len(tree.order) < topology.graph.size:
            return None
        closed = wish > 0.5
        in_tree = tree.link[tree.order[1:]]
        if topology.radial:
            closed &= (topology.link == NO_LINK) | np.isin(topology.link, in_tree)
        needed = np.flatnonzero(np.isin(topology.link, in_tree) & (wish == np.append(strongest, 0.0)[topology.link]))
        closed[needed] = True
        return closed

    def alone(self, row: int, variables: Indices) -> Self:
        """For the problem of the state in that row, which has these of the variables."""
        closed, feeds, supply = (np.searchsorted(variables, own[row : row + 1]) for own in self.variables())
        return replace(self, closed=closed, feeds=feeds, supply=supply, leaders=closed[0])
