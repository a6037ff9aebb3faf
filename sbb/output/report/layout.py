"""Places buses in the plane so that distances on the page follow distances in the network."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from instances.arrays import Floats, Indices

PIVOTS = 50
MOST_BUSES_REFINED = 1200
REFINEMENTS = 120


def place(size: int, fr: Indices, to: Indices) -> Floats:
    """Pivot MDS, then stress majorisation. The longer extent lies along x."""
    if size < 3:
        return np.column_stack([np.arange(size), np.zeros(size)])
    graph = sparse.csr_matrix((np.ones(len(fr)), (fr, to)), shape=(size, size))
    refined = size <= MOST_BUSES_REFINED
    pivots = np.arange(size) if refined else np.linspace(0, size - 1, PIVOTS).astype(int)
    hops = shortest_path(graph, directed=False, unweighted=True, indices=pivots).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1  # keeps islands apart, but in view
    squares = hops[:, :: max(1, len(pivots) // PIVOTS)] ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    left, scale, _ = np.linalg.svd(centred, full_matrices=False)
    points = left[:, :2] * np.sqrt(scale[:2])
    points += 1e-3 * np.ptp(points) * np.random.default_rng(0).standard_normal(points.shape)  # parts twin leaves
    if refined:
        points = _refine(points, hops)
    points -= points.mean(axis=0)
    return points @ np.linalg.svd(points, full_matrices=False)[2].T


def _refine(points: Floats, hops: Floats) -> Floats:
    weights = np.divide(1.0, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / len(points))
    pull = weights * hops
    for _ in range(REFINEMENTS):
        share = pull / np.maximum(cdist(points, points), 1e-9)
        points = inverse @ (share.sum(axis=1)[:, None] * points - share @ points)
    return points
