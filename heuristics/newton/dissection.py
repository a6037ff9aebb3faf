"""An order of elimination that takes each state alone, and then joins them through a small *separator*.

An order that only looks at the fill of its next step would begin with the links, which have few neighbours. That joins
the states at every linked bus, and the work grows much faster than their number.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from instances.arrays import Indices, Mask
from instances.formulated.problem import NO_STATE

Order = Callable[[sparse.csr_array], Indices]  # the columns by least fill, where those of each row are all joined
MOST_SPREAD = 1.5  # storage that ends the day as it began touches the first and the last state, and stays under this


def elimination_ranks(state: Indices, one: Indices, other: Indices, order: Order) -> Indices:
    """By vertex, its turn. The graph has an edge from each of `one` to its `other`, and `state` is by vertex."""
    state = _spread(state, one, other)
    is_separator = _separator(state, one, other)
    inner = ~(is_separator[one] | is_separator[other])
    first = order(_cliques(np.tile(np.arange(inner.sum()), 2), np.append(one[inner], other[inner]), len(state)))
    last = _separator_order(state, is_separator, one[~inner], other[~inner], order)
    ranks = np.zeros(len(state), dtype=np.intp)
    ranks[np.append(first[~is_separator[first]], last)] = np.arange(len(state))
    return ranks


def _spread(state: Indices, one: Indices, other: Indices) -> Indices:
    """Gives each link and shared variable the last of the states that are nearest to it."""
    state = state.copy()
    source, target = np.append(one, other), np.append(other, one)
    while True:
        is_open = state[target] == NO_STATE
        source, target = source[is_open], target[is_open]
        if (state[source] == NO_STATE).all():
            return np.maximum(state, 0)
        np.maximum.at(state, target, state[source])


def _separator(state: Indices, one: Indices, other: Indices) -> Mask:
    """One end of each edge between two states: the end with more such edges, or else the first vertex."""
    crosses = state[one] != state[other]
    first, second = np.sort([one[crosses], other[crosses]], axis=0)
    crossings = np.bincount(np.append(first, second), minlength=len(state))
    is_separator = np.zeros(len(state), dtype=bool)
    is_separator[np.where(crossings[first] >= crossings[second], first, second)] = True
    return is_separator


def _separator_order(state: Indices, is_separator: Mask, one: Indices, other: Indices, order: Order) -> Indices:
    """Eliminating a state joins all vertices that touch it. Those that touch the same states leave together."""
    vertices = np.flatnonzero(is_separator)
    if not len(vertices):
        return vertices
    source, target = np.append(one, other), np.append(other, one)
    source, target = source[is_separator[source]], target[is_separator[source]]
    touched = _cliques(np.searchsorted(vertices, source), state[target], int(state.max()) + 1)
    keys: dict[bytes, int] = {}
    rows = np.split(touched.indices, touched.indptr[1:-1])
    twins = np.array([keys.setdefault(states.tobytes(), len(keys)) for states in rows])
    turns = _from_both_ends(touched)
    if turns is None:
        turns = np.argsort(order(_cliques(state[target], twins[np.searchsorted(vertices, source)], len(keys))))[twins]
    return vertices[np.lexsort((twins, turns))]


def _from_both_ends(touched: sparse.csr_array) -> Indices | None:
    """By vertex, its turn. None unless the states that each one touches are nearly consecutive, as in one scenario.

    Going through time then adds no fill. Going from both ends to the middle lets two threads work side by side.
    """
    states = touched.shape[1]
    first, last = touched.indices[touched.indptr[:-1]], touched.indices[touched.indptr[1:] - 1]
    if (last - first + 1).sum() > MOST_SPREAD * touched.nnz:
        return None
    return np.select([2 * last < states, 2 * first >= states], [last, states - 1 - first], states).astype(np.intp)


def _cliques(clique: Indices, member: Indices, size: int) -> sparse.csr_array:
    shape = int(clique.max(initial=-1)) + 1, size
    return sparse.csr_array((np.ones(len(clique), dtype=bool), (clique, member)), shape=shape)
