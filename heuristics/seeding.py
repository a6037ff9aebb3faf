"""Seeds for IPOPT that need no relaxation."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from instances.arrays import Floats
from instances.problem import Point, Problem


def flat_start(problem: Problem) -> Point:
    """Voltages near 1, turned by the phase shifts met on the way from each reference bus."""
    network, edges = problem.network, problem.network.edges
    va, shift = np.zeros(network.size), np.angle(edges.tap)
    if shift.any():
        step = dict(zip(zip(edges.fr, edges.to, strict=True), -shift, strict=True))
        step |= dict(zip(zip(edges.to, edges.fr, strict=True), shift, strict=True))
        links = coo_array((np.ones(len(edges)), (edges.fr, edges.to)), shape=(network.size, network.size)).tocsr()
        for reference in network.references:
            order, parent = breadth_first_order(links, reference, directed=False)
            for bus in order[1:]:
                va[bus] = va[parent[bus]] + step[parent[bus], bus]
    voltage = np.clip(1.0, network.vmin, network.vmax) * np.exp(1j * va)
    x = np.where(problem.upper - problem.lower < 100, (problem.lower + problem.upper) / 2, 0.0)
    return Point(np.clip(x, problem.lower, problem.upper), np.tile(voltage, problem.periods))


def joined(problem: Problem, x: Floats, periods: Sequence[Point]) -> Point:
    """One point per period as a point of the horizon; `x` supplies the variables that belong to no period."""
    x = x.copy()
    for period, point in enumerate(periods):
        x[problem.variables_in(period)] = point.x
    return Point(x, np.concatenate([point.voltage for point in periods]))
