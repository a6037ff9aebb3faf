"""The cliques of a chordal extension of the network, and a short path between any two buses of one."""

import heapq
from dataclasses import dataclass
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np

from instances.network import Network

ENCLOSURE_WORTH = 2.5  # in added pairs; an enclosed bus gets the cuts of `injection_caps`


@dataclass(frozen=True)
class ChordalExtension:
    cliques: list[list[int]]  # maximal; each starts with the bus that is electrically nearest to the others
    paths: dict[tuple[int, int], list[int]]  # the edges on a path, for each added pair (low bus, high bus)
    enclosed: list[int]  # the buses that share one clique with all of their two or more neighbours


_KNOWN: WeakKeyDictionary[Network, ChordalExtension] = WeakKeyDictionary()


def chordal_extension(network: Network, copies: int) -> ChordalExtension:
    """For `network.repeated(copies)`."""
    if network not in _KNOWN:
        _KNOWN[network] = _extend(network)
    one, shifts = _KNOWN[network], [(t * network.size, t * len(network.edges)) for t in range(copies)]
    return ChordalExtension(
        [[bus + buses for bus in clique] for buses, _ in shifts for clique in one.cliques],
        {
            (a + buses, b + buses): [edge + edges for edge in path]
            for buses, edges in shifts
            for (a, b), path in one.paths.items()
        },
        [bus + buses for buses, _ in shifts for bus in one.enclosed],
    )


def _extend(network: Network) -> ChordalExtension:
    edges, neighbours = network.edges, [set[int]() for _ in range(network.size)]
    routes: dict[tuple[int, int], tuple[float, list[int]]] = {}  # the length and the edges of a path
    for edge, (a, b, z) in enumerate(zip(edges.fr.tolist(), edges.to.tolist(), np.abs(edges.z).tolist(), strict=True)):
        neighbours[a].add(b)
        neighbours[b].add(a)
        routes[_pair(a, b)] = z, [edge]
    real, cliques, holding = set(routes), list[set[int]](), [list[set[int]]() for _ in neighbours]
    for bus, later in _eliminate(neighbours):
        for a, b in combinations(sorted(later), 2):
            (near, first), (far, second) = routes[_pair(a, bus)], routes[_pair(bus, b)]
            if (a, b) not in real and near + far < routes.get((a, b), (np.inf,))[0]:
                routes[a, b] = near + far, first + second
        if later and not any(later < clique for clique in holding[bus]):
            cliques.append(later | {bus})
            for member in cliques[-1]:
                holding[member].append(cliques[-1])

    def centred(clique: set[int]) -> list[int]:
        return sorted(clique, key=lambda a: (sum(routes[_pair(a, b)][0] for b in clique if b != a), a))

    return ChordalExtension(
        [centred(clique) for clique in cliques],
        {pair: path for pair, (_, path) in routes.items() if pair not in real},
        [bus for bus, own in enumerate(neighbours) if len(own) > 1 and any(own < clique for clique in holding[bus])],
    )


def _eliminate(original: list[set[int]]) -> list[tuple[int, set[int]]]:
    """Each bus with its remaining neighbours, least fill first.

    A bus that has lost no neighbour is preferred, because its clique then encloses it.
    """
    graph, order = [set(own) for own in original], []

    def rank(bus: int) -> tuple[float, ...]:
        own = graph[bus]
        fill = (len(own) * (len(own) - 1) - sum(len(own & graph[other]) for other in own)) // 2
        intact = original[bus] <= own
        return fill - ENCLOSURE_WORTH * intact, len(own), bus

    ranks = {bus: rank(bus) for bus in range(len(graph))}
    heap = sorted(ranks.values())
    while heap:
        bus = int((entry := heapq.heappop(heap))[-1])
        if ranks.get(bus) != entry:
            continue
        del ranks[bus]
        later = graph[bus]
        order.append((bus, later))
        for other in later:
            graph[other] = (graph[other] | later) - {bus, other}
        for other in later.union(*(graph[other] for other in later if len(later) > 1)):
            if (new := rank(other)) != ranks[other]:
                ranks[other] = new
                heapq.heappush(heap, new)
    return order


def _pair(a: int, b: int) -> tuple[int, int]:
    return (a, b) if a < b else (b, a)
