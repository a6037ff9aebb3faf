"""Places buses in the plane: on their coordinates, or so that distances on the page follow those in the network."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import laplacian, shortest_path
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist

from instances.arrays import Floats, Indices
from instances.model.instance import Branch, DcLine, Id, Instance
from instances.physics.network import bus_positions

LEAST_PLACED = 0.25  # the share of the buses that need places of their own, for a drawing to follow coordinates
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


def bus_index(instance: Instance) -> dict[Id, int]:
    """The position of each bus, by its own id and by those that are merged into it."""
    return {key: k for k, bus in enumerate(instance.buses) for key in (bus.id, *bus.merged)}


def link_ends(instance: Instance) -> Indices:
    """A row for each branch and then each DC line, with the positions of its two buses."""
    position = bus_positions(instance)
    links: list[Branch | DcLine] = [*instance.branches, *instance.dc_lines]
    return np.array([(position[own.from_bus], position[own.to_bus]) for own in links], dtype=np.intp).reshape(-1, 2)


def bus_places(instance: Instance) -> tuple[Floats, bool]:
    """By bus, x to the right and y upward, on one scale; and whether they follow the buses' own coordinates."""
    buses = instance.buses
    fr, to = link_ends(instance).T
    stated = [bus.coordinates for bus in buses if bus.coordinates]
    if len(set(stated)) < max(2, len(buses) * LEAST_PLACED):
        return place(len(buses), fr, to), False
    points = np.array([bus.coordinates or (np.nan, np.nan) for bus in buses])
    if (np.abs(stated) <= (180, 90)).all():  # degrees of longitude shrink towards the poles
        points[:, 0] *= max(np.cos(np.radians(np.nanmean(points[:, 1]))), 0.2)
    return _between_neighbours(points - np.nanmean(points, axis=0), fr, to), True


def _between_neighbours(points: Floats, fr: Indices, to: Indices) -> Floats:
    """A bus without coordinates lies at the mean of its neighbours, or else in the middle, which is the origin."""
    missing = np.isnan(points[:, 0])
    if missing.any():
        graph = sparse.csr_array((np.ones(len(fr)), (fr, to)), shape=(len(points),) * 2)
        rows = sparse.csr_array(laplacian(graph + graph.T))[missing]
        among = rows[:, missing] + 1e-9 * sparse.eye_array(missing.sum())
        points[missing] = spsolve(sparse.csc_array(among), -rows[:, ~missing] @ points[~missing])
    return points
