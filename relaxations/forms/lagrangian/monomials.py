"""The network's quantities as quadratic functions of each shell's vector v = (e, f).

Each state's voltages lie on a spherical shell of their own. If the states' networks differ, all share one shell.
"""

import numpy as np
from scipy import sparse

from instances.arrays import Complexes, Floats
from relaxations.branch_flow.products import VoltageProducts
from relaxations.conic.assembly import Form, scaled, select, stacked
from relaxations.conic.program import sum_by


class Monomials:
    """The entries of (1, v)·(1, v)ᵀ that the physics uses: e, f and their products. A reference bus has no f in v."""

    def __init__(self, products: VoltageProducts) -> None:
        self._products, space, problem = products, products.lifted.space, products.lifted.problem
        networks = problem.states.networks
        self._network, self.shells = next(iter(networks.items())) if len(networks) == 1 else (problem.grid, 1)
        self._has_f = np.setdiff1d(np.arange(self._network.size), self._network.references)
        by_shell = space.e.reshape(self.shells, -1), space.f.reshape(self.shells, -1)[:, self._has_f]
        self.coordinates = np.hstack(by_shell)  # of the space, for each shell and entry of v
        self.order = self.coordinates.shape[1] + 1

        shell, place = np.full((2, space.size), -1)
        shell[self.coordinates], place[self.coordinates] = np.arange(self.shells)[:, None], np.arange(1, self.order)
        plain = self.coordinates.ravel()
        kept = np.flatnonzero((place[products.first] > 0) & (place[products.second] > 0))
        self._stands_for = np.concatenate([plain, products.columns[kept]])
        self.shell = shell[np.concatenate([plain, products.first[kept]])]
        self._left = np.concatenate([0 * plain, place[products.first[kept]]])
        self._right = place[np.concatenate([plain, products.second[kept]])]
        self._entry = (self.shell * self.order + self._left) * self.order + self._right

    def __len__(self) -> int:
        return len(self.shell)

    def expansion(self) -> Form:
        """Each of the space's coordinates and products as a form on the monomials; zero for x and the angles."""
        products, space, edges = self._products, self._products.lifted.space, self._products.lifted.edges
        w, inner = products.magnitudes, scaled(1 / edges.tap, products.across)
        w_fr, w_to, y = scaled(1 / np.abs(edges.tap) ** 2, w[edges.fr]), w[edges.to], 1 / edges.z.conj()
        s_fr, s_to = scaled(y, w_fr - inner), scaled(y, w_to - inner.conj())
        current = scaled(np.abs(y) ** 2, w_fr + w_to - 2 * inner.real)
        derived = np.concatenate([space.w, space.p_fr, space.q_fr, space.p_to, space.q_to, space.current])
        forms = stacked([w, s_fr.real, s_fr.imag, s_to.real, s_to.imag, current])
        every = select(derived, products.variables).T @ forms + sparse.eye_array(products.variables)
        return sparse.csr_array(every)[:, self._stands_for]

    def quadratic(self, weights: Floats) -> tuple[Floats, Floats]:
        """Each shell's A and b in Σ weights·monomials = vᵀ·A·v + 2·bᵀ·v."""
        half = sum_by(self._entry, weights / 2, self.shells * self.order**2).reshape(self.shells, self.order, -1)
        return half[:, 1:, 1:] + half[:, 1:, 1:].transpose(0, 2, 1), half[:, 0, 1:]

    def bilinear(self, one: Floats, other: Floats) -> Floats:
        """By monomial and column k, its entry of the symmetric part of one[t, :, k]·other[t, :, k]ᵀ."""
        left, right = (self.shell, self._left), (self.shell, self._right)
        return (one[left] * other[right] + one[right] * other[left]) / 2

    def vector(self, voltage: Complexes) -> Floats:
        """v by shell, from voltages with any reference angle."""
        voltage, network = voltage.reshape(self.shells, -1), self._network
        voltage = network.rotated(voltage)
        return np.hstack([voltage.real, voltage.imag[:, self._has_f]])

    def leading_voltage(self, factors: Floats) -> Complexes:
        """The voltages nearest to the aggregate Σ V·Vᴴ of the columns of `factors`, in which V and −V do not cancel."""
        network = self._network
        columns = factors[:, 1 : network.size + 1].astype(complex)
        columns[:, self._has_f] += 1j * factors[:, network.size + 1 :]
        voltage = np.zeros((self.shells, network.size), dtype=complex)
        for island in range(len(network.references)):
            vectors, lengths, _ = np.linalg.svd(columns[:, network.island == island], full_matrices=False)
            voltage[:, network.island == island] = vectors[:, :, 0] * lengths[:, :1]
        return network.rotated(voltage).ravel()
