"""The cliques of a chordal extension of the network, and a short path between any two buses of one."""

from dataclasses import dataclass
from itertools import combinations, pairwise
from weakref import WeakKeyDictionary

import numpy as np

from instances.network import Network

LARGEST_FOR_MIN_FILL = 1000  # buses; the better ordering takes quadratic time


@dataclass(frozen=True)
class ChordalExtension:
    cliques: list[list[int]]  # maximal; each starts with the bus that is electrically nearest to the others
    paths: dict[tuple[int, int], list[int]]  # the edges on a path, for each added pair (low bus, high bus)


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
    )


def _extend(network: Network) -> ChordalExtension:
    edges = network.edges
    pairs = list(zip(edges.fr.tolist(), edges.to.tolist(), strict=True))
    if network.is_radial:
        return ChordalExtension([list(pair) for pair in pairs], {})
    import networkx as nx
    from networkx.algorithms.approximation import treewidth_min_degree, treewidth_min_fill_in

    graph = nx.Graph((a, b, {"edge": k, "weight": abs(edges.z[k])}) for k, (a, b) in enumerate(pairs))
    tree = (treewidth_min_fill_in if network.size <= LARGEST_FOR_MIN_FILL else treewidth_min_degree)(graph)[1]
    # A bag of the decomposition can span islands, and one that is not maximal lies within a neighbour.
    bags = [sorted(bag) for bag in tree if not any(bag < other for other in tree[bag])]
    pieces = {tuple(b for b in bag if network.island[b] == island) for bag in bags for island in network.island[bag]}
    cliques = sorted(piece for piece in pieces if len(piece) > 1)
    paths, length = {}, {}
    for a, b in sorted({pair for clique in cliques for pair in combinations(clique, 2)}):
        if graph.has_edge(a, b):
            length[a, b] = graph[a][b]["weight"]
        else:
            length[a, b], buses = nx.bidirectional_dijkstra(graph, a, b)
            paths[a, b] = [graph[near][far]["edge"] for near, far in pairwise(buses)]

    def centred(clique: tuple[int, ...]) -> list[int]:
        remoteness = [sum(length.get((min(a, b), max(a, b)), 0.0) for b in clique) for a in clique]
        return [clique[k] for k in np.argsort(remoteness, kind="stable")]

    return ChordalExtension([centred(clique) for clique in cliques], paths)
