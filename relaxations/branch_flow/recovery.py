"""Voltages from a relaxed solution."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from instances.arrays import Floats
from instances.problem import Point
from relaxations.branch_flow.lifted import Lifted
from relaxations.conic.assembly import scaled, select


class VoltageRecovery:
    """Magnitudes from |V|²; angles that fit those of the edges best, with stiff edges weighing most."""

    def __init__(self, lifted: Lifted) -> None:
        self._lifted, grid, edges = lifted, lifted.grid, lifted.edges
        self._incidence = select(edges.fr, grid.size) - select(edges.to, grid.size)
        self._weighted = scaled(1 / np.abs(edges.z), self._incidence).T.tocsr()
        pins = np.zeros(grid.size)
        pins[grid.references] = 1.0
        self._laplacian = splu(sparse.csc_matrix(self._weighted @ self._incidence + sparse.diags_array(pins)))

    def point(self, values: Floats) -> Point:
        space, tap = self._lifted.space, self._lifted.edges.tap
        across = np.angle(self._lifted.edge_products @ values[: space.size] / tap) + np.angle(tap)
        angle = self._laplacian.solve(self._weighted @ across)
        return Point(values[space.x], np.sqrt(np.maximum(values[space.w], 0.0)) * np.exp(1j * angle))
