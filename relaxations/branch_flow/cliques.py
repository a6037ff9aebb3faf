"""The cliques of a chordal extension of the network, and a short path between any two buses of one.

A bus is *enclosed* if one clique holds it and all its neighbours. Only then can the SDP cap the current that the bus
injects (see `injection_caps`). Enclosing more buses makes the bound stronger and the cliques larger.
"""

import heapq
from dataclasses import dataclass
from itertools import accumulate, combinations
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from instances.formulated.states import States
from instances.physics.network import Network

ENCLOSURE_WORTH = 2.5  # in added pairs, when the order of elimination is chosen
REMEMBERED = 16  # extensions of one network

Enclosure: TypeAlias = frozenset[int]  # the buses that must be enclosed, numbered as by `first_buses`
Pair: TypeAlias = tuple[int, int]  # low bus, high bus


@dataclass(frozen=True)
class ChordalExtension:
    cliques: list[list[int]]  # maximal; each starts with the bus that is electrically nearest to the others
    paths: dict[Pair, list[int]]  # the edges on a path, for each added pair
    enclosed: list[int]  # without the buses that have fewer than two neighbours
    work: float  # an estimate of the multiplications in one iteration of an interior-point method


_KNOWN: WeakKeyDictionary[Network, dict[Enclosure, ChordalExtension]] = WeakKeyDictionary()


def first_buses(states: States) -> dict[Network, int]:
    """States with one network are enclosed alike. So an enclosure counts through the distinct networks' buses."""
    return dict(zip(states.networks, accumulate((own.size for own in states.networks), initial=0), strict=False))


def chordal_extension(network: Network, enclosure: Enclosure = frozenset()) -> ChordalExtension:
    known = _KNOWN.setdefault(network, {})
    extension = known[enclosure] = known.pop(enclosure) if enclosure in known else _extend(network, enclosure)
    if len(known) > REMEMBERED:
        del known[next(iter(known))]
    return extension


def extensions(states: States, enclosure: Enclosure) -> dict[Network, ChordalExtension]:
    return {
        network: chordal_extension(network, frozenset(bus for bus in range(network.size) if first + bus in enclosure))
        for network, first in first_buses(states).items()
    }


def extension_of_grid(states: States, enclosure: Enclosure) -> ChordalExtension:
    of = extensions(states, enclosure)
    starts = (states.starts[kind].tolist() for kind in ("buses", "edges"))
    parts = list(zip((of[state.network] for state in states), *starts, strict=False))
    return ChordalExtension(
        [[bus + buses for bus in clique] for one, buses, _ in parts for clique in one.cliques],
        {
            (a + buses, b + buses): [edge + edges for edge in path]
            for one, buses, edges in parts
            for (a, b), path in one.paths.items()
        },
        [bus + buses for one, buses, _ in parts for bus in one.enclosed],
        sum(one.work for one, *_ in parts),
    )


class _Routes:
    """The shortest known path between pairs of buses, by impedance. A pair with an edge keeps that edge."""

    def __init__(self, network: Network) -> None:
        edges = network.edges
        pairs = map(_pair, edges.fr.tolist(), edges.to.tolist())
        self.length = dict(zip(pairs, np.abs(edges.z).tolist(), strict=True))
        self._edges = {pair: [edge] for edge, pair in enumerate(self.length)}
        self.added: dict[Pair, list[int]] = {}

    def join(self, buses: set[int], through: int) -> None:
        """Offers each pair of the buses the path through another bus, to which they all have a route."""
        legs = {bus: _pair(bus, through) for bus in sorted(buses)}
        for pair in combinations(legs, 2):
            first, second = legs[pair[0]], legs[pair[1]]
            length = self.length[first] + self.length[second]
            if pair not in self._edges and length < self.length.get(pair, np.inf):
                self.length[pair] = length
                self.added[pair] = self._path(first) + self._path(second)

    def _path(self, pair: Pair) -> list[int]:
        return self._edges.get(pair) or self.added[pair]


def _extend(network: Network, enclosure: Enclosure) -> ChordalExtension:
    routes = _Routes(network)
    neighbours = [set[int]() for _ in range(network.size)]
    for a, b in routes.length:
        neighbours[a].add(b)
        neighbours[b].add(a)
    graph = [set(own) for own in neighbours]
    for bus in sorted(enclosure):
        routes.join(neighbours[bus], bus)
        for other in neighbours[bus]:
            graph[other] |= neighbours[bus] - {other}
    order = _eliminate(graph, neighbours)
    for bus, later in order:
        routes.join(later, bus)
    cliques, work = _merged_cliques(order, routes)
    holding: list[list[set[int]]] = [[] for _ in neighbours]
    for clique in cliques:
        for member in clique:
            holding[member].append(clique)

    def centred(clique: set[int]) -> list[int]:
        return sorted(clique, key=lambda a: (sum(routes.length[_pair(a, b)] for b in clique if b != a), a))

    return ChordalExtension(
        [centred(clique) for clique in cliques],
        routes.added,
        [bus for bus, own in enumerate(neighbours) if len(own) > 1 and any(own < clique for clique in holding[bus])],
        work,
    )


def _merged_cliques(order: list[tuple[int, set[int]]], routes: _Routes) -> tuple[list[set[int]], float]:
    """Walks the clique tree from its roots, and merges a clique into its parent where that saves work."""
    position = {bus: index for index, (bus, _) in enumerate(order)}
    cliques: list[set[int]] = []
    separators: list[int] = []  # by clique, how many buses it shares with its parent
    owner: dict[int, int] = {}  # by bus, the clique that holds it and its later neighbours
    for bus, later in reversed(order):
        parent = owner[min(later, key=position.__getitem__)] if later else -1
        if later and len(later) == len(cliques[parent]):
            cliques[parent].add(bus)
            owner[bus] = parent
        else:
            owner[bus] = len(cliques)
            cliques.append(later | {bus})
            separators.append(len(later))
    parents: dict[int, int] = {}
    for bus, later in order:
        if later and (above := owner[min(later, key=position.__getitem__)]) != owner[bus]:
            parents[owner[bus]] = above
    home = list(range(len(cliques)))  # the clique that each has been merged into
    for child, parent in sorted(parents.items()):
        own, host = cliques[child], cliques[home[parent]]
        shared = separators[home[parent]]
        if _work(len(own | host), shared) < _work(len(own), separators[child]) + _work(len(host), shared):
            for through in sorted(own & host):
                routes.join((own | host) - {through}, through)
            host |= own
            home[child] = home[parent]
    kept = [index for index, clique in enumerate(cliques) if home[index] == index and len(clique) > 1]
    return [cliques[index] for index in kept], sum(_work(len(cliques[index]), separators[index]) for index in kept)


def _work(order: int, separator: int) -> float:
    """Of one block: scaling its order² rows, and eliminating the variables that it does not share with its parent."""
    return 10 * order**4 + 0.1 * (order**6 - separator**6)


def _eliminate(start: list[set[int]], neighbours: list[set[int]]) -> list[tuple[int, set[int]]]:
    """Each bus with its remaining neighbours in the graph, least fill first.

    A bus that has lost none of its neighbours in the network is preferred, because its clique then encloses it.
    """
    graph = [set(own) for own in start]
    fill = [_missing_pairs(graph, own) for own in graph]
    intact = [True] * len(graph)

    def rank(bus: int) -> tuple[float, int, int]:
        return fill[bus] - ENCLOSURE_WORTH * intact[bus], len(graph[bus]), bus

    heap = sorted(map(rank, range(len(graph))))
    order: dict[int, set[int]] = {}
    while heap:
        entry = heapq.heappop(heap)
        bus = entry[-1]
        if bus in order or rank(bus) != entry:
            continue
        later = order[bus] = graph[bus]
        changed = set(later)
        for a, b in combinations(later, 2):
            if b not in graph[a]:
                common = graph[a] & graph[b]
                for other in common:
                    fill[other] -= 1
                changed |= common
                for one, other in ((a, b), (b, a)):
                    fill[one] += len(graph[one]) - len(common)
                    graph[one].add(other)
        for other in later:
            graph[other].remove(bus)
            fill[other] -= len(graph[other]) - (len(later) - 1)
            intact[other] &= other not in neighbours[bus]
        for other in changed - {bus}:
            heapq.heappush(heap, rank(other))
    return list(order.items())


def _missing_pairs(graph: list[set[int]], buses: set[int]) -> int:
    return (len(buses) * (len(buses) - 1) - sum(len(buses & graph[other]) for other in buses)) // 2


def _pair(a: int, b: int) -> Pair:
    return (a, b) if a < b else (b, a)
