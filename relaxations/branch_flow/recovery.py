"""Voltages from a relaxed solution."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from instances.arrays import Floats, for_products
from instances.formulated.problem import Point
from relaxations.branch_flow.lifted import Lifted
from relaxations.conic.assembly import scaled, select

FAINT = 1e-6  # a pull of every angle towards zero, which settles those of an island that switches have cut off


class VoltageRecovery:
    """Magnitudes from |V|²; angles that fit those of the edges best, with stiff edges weighing most.

    With controls, an edge joins the hosts of its buses, and weighs as much as it is in use.
    """

    def __init__(self, lifted: Lifted) -> None:
        self._lifted = lifted
        space, edges = lifted.space, lifted.edges
        incidence = select(space.host[edges.fr], space.grid.size) - select(space.host[edges.to], space.grid.size)
        self._incidence = incidence[:, space.real]
        self._stiffness = 1 / np.abs(edges.z)
        self._pins = np.zeros(len(space.real))
        self._pins[space.problem.grid.references] = 1.0
        if lifted.couplings:
            self._stiffness *= np.isin(np.arange(len(edges)), edges.of_branch[lifted.grid.closed])
            self._pins += FAINT
        self._fixed_fit = None if lifted.couplings else self._fit(self._stiffness)

    def _fit(self, weights: Floats) -> Callable[[Floats], Floats]:
        weighted = scaled(weights, self._incidence).T.tocsr()
        laplacian = splu(sparse.csc_matrix(weighted @ self._incidence + sparse.diags_array(self._pins)))
        gather = for_products(weighted)
        return lambda across: laplacian.solve(gather @ across)

    def point(self, values: Floats) -> Point:
        space, tap = self._lifted.space, self._lifted.edges.tap
        products = self._lifted.products_at(values) / tap
        fit = self._fixed_fit or self._fit(self._stiffness * np.abs(products))
        angle = fit(np.angle(products) + np.angle(tap))
        return Point(values[space.x], np.sqrt(np.maximum(values[space.w[space.real]], 0.0)) * np.exp(1j * angle))
