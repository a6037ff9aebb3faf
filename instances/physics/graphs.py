"""Connected parts and spanning trees of links between numbered buses."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from instances.arrays import Floats, Indices


def components(size: int, fr: Indices, to: Indices) -> Indices:
    """For each of `size` buses, the number of the connected part that these links put it in."""
    links = sparse.coo_array((np.ones(len(fr)), (fr, to)), shape=(size, size))
    return connected_components(links, directed=False)[1].astype(np.intp)


class Forest:
    """A tree through each connected part of some links. It starts at the first of the `roots` in that part, if any."""

    def __init__(self, size: int, fr: Indices, to: Indices, roots: Indices) -> None:
        candidates = np.concatenate([roots, np.arange(size)])
        roots = candidates[np.unique(components(size, fr, to)[candidates], return_index=True)[1]]
        ends = np.concatenate([fr, roots]), np.concatenate([to, np.full(len(roots), size)])
        graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(size + 1, size + 1))
        parent = breadth_first_order(graph, size, directed=False)[1][:size].astype(np.intp)
        parent[roots] = roots
        self._parent = parent
        # By bus, a link to its parent, and the sign with which that link's difference counts; 0 at a root.
        self._link, self._sign = np.zeros(size, dtype=np.intp), np.zeros(size)
        for near, far, sign in ((fr, to, 1.0), (to, fr, -1.0)):
            links = np.flatnonzero(parent[near] == far)
            self._link[near[links]], self._sign[near[links]] = links, sign

    def sums(self, across: Floats) -> Floats:
        """Values by bus that are 0 at the roots, and differ by `across` along the trees. Leading axes are kept."""
        total, above = self._sign * across[..., self._link], self._parent
        while (above[above] != above).any():  # each round doubles the stretch of the path that is added up
            total, above = total + total[..., above], above[above]
        return total
