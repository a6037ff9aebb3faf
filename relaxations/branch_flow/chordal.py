"""W = V·Vᴴ ⪰ 0, stated on the cliques of a chordal extension.

A clique is written in the basis y = (V₀, κ₁·(V₁ − V₀), …), whose entries are of the size of a voltage and of
currents. Taking y₀ as real turns the Hermitian block y·yᴴ of order k into a real one of order 2k − 1, on
(Re y₀, Re y₁, …, Im y₁, …). With `voltages`, the constant 1 leads every basis, which brings in e and f.
"""

import numpy as np
from scipy import sparse

from instances.arrays import Floats
from instances.box import Box
from relaxations.branch_flow.cliques import chordal_extension
from relaxations.branch_flow.lifted import Lifted
from relaxations.conic.assembly import Cone, Form, Rows, select, stacked

LARGEST_SCALE = 10  # κ is 1 / |z| up to this
WEAK_LINK = 5  # past this |z|, κ is 1: the rest of the network sets the voltage difference, and the current vanishes
ONE = -1  # stands for the constant among the buses

Combination = list[tuple[int, complex]]  # (bus, weight)


class ChordalCones:
    """Adds variables after those of the space: two for each added pair of buses, then the real blocks' free parts."""

    def __init__(self, lifted: Lifted, voltages: bool) -> None:
        self._lifted, space, edges = lifted, lifted.space, lifted.edges
        extension = chordal_extension(lifted.problem.network, lifted.problem.periods)
        self._added = np.array(list(extension.paths), dtype=np.intp).reshape(-1, 2)
        paths = list(extension.paths.values())
        steps = np.array([edge for path in paths for edge in path], dtype=np.intp)
        starts = np.cumsum([0, *map(len, paths)])
        self._paths = sparse.csr_array((np.ones(len(steps)), steps, starts), shape=(len(paths), len(edges)))
        self._ends = np.concatenate([np.column_stack([edges.fr, edges.to]), self._added])
        self._pair = {(a, b): k for k, (a, b) in enumerate(self._ends.tolist())}
        impedances = np.concatenate([np.abs(edges.z), self._paths @ np.abs(edges.z)])
        self._scale = np.where(impedances > WEAK_LINK, 1.0, np.minimum(1 / impedances, LARGEST_SCALE))
        self._first_free = space.size + 2 * len(paths)
        self._free: list[tuple[int, int]] = []  # for each, the two basis entries whose magnitudes limit it
        self._products: list[tuple[int, int, complex]] = []  # (row, row of the products, weight)
        self._free_terms: list[tuple[int, int, float]] = []
        self._rows = 0

        plain, orders = [], []
        for clique in extension.cliques:
            edge = self._pair_index(*clique[:2])
            if len(clique) == 2 and edge < len(edges) and not voltages:
                plain.append(edge)
            else:
                orders.append(self._add_block(clique, voltages))
        if voltages:
            lonely = np.setdiff1d(np.arange(lifted.grid.size), self._ends)
            orders += [self._add_block([bus], voltages) for bus in lonely.tolist()]
        self.variables = self._first_free + len(self._free)
        self._free_entries = np.array(self._free, dtype=np.intp).reshape(-1, 2)
        self.rows = [lifted.edge_cones(np.array(plain, dtype=np.intp))]
        if orders:
            self.rows.append(Rows(Cone.SEMIDEFINITE, *self._take_rows(), sizes=orders))
        self.enclosed = np.array(extension.enclosed, dtype=np.intp)
        self.injected_currents = self._injected_currents() if extension.enclosed else None
        """|I|² into the network at each enclosed bus."""
        del self._products, self._free_terms, self._free, self._pair

    def extended(self, box: Box) -> Box:
        """The box, with limits for the added variables."""
        if self.variables == len(box.lower):
            return box
        space, edges = self._lifted.space, self._lifted.edges
        vm = np.sqrt(box.upper[space.w])
        drop = np.abs(edges.z) * np.sqrt(box.upper[space.current])
        across = drop + np.abs(1 - 1 / edges.tap) * vm[edges.fr]
        added = np.minimum(self._paths @ across, vm[self._added].sum(axis=1))
        differences = self._scale * np.concatenate([across, added]) * (1 + 1e-9)
        added = differences[len(edges) :]
        turn, free = (
            added * vm[self._added[:, 0]],
            np.concatenate([differences, vm + 1])[self._free_entries].prod(axis=1) / 2,
        )
        return Box(
            np.concatenate([box.lower, 0 * added, -turn, -free]), np.concatenate([box.upper, added**2, turn, free])
        )

    def _pair_index(self, a: int, b: int) -> int:
        return self._pair[a, b] if (a, b) in self._pair else self._pair[b, a]

    def _add_block(self, clique: list[int], voltages: bool) -> int:
        hub, pairs = clique[0], [self._pair_index(clique[0], bus) for bus in clique[1:]]
        basis: list[Combination] = [[(ONE, 1)], [(hub, 1), (ONE, -1)]] if voltages else [[(hub, 1)]]
        basis += [[(bus, self._scale[k]), (hub, -self._scale[k])] for bus, k in zip(clique[1:], pairs, strict=True)]
        limits = [0, len(self._ends) + hub, *pairs] if voltages else [0, *pairs]
        parts = [(a, False) for a in range(len(basis))] + [(a, True) for a in range(1, len(basis))]
        free: dict[tuple[int, int, bool], int] = {}
        for j, (b, b_imaginary) in enumerate(parts):
            for i, (a, a_imaginary) in enumerate(parts[: j + 1]):
                # y_a·conj(y_b) fixes the sum of two of the four real products and the difference of the others.
                weight, mixed = 1.0 if i == j else np.sqrt(2), a_imaginary != b_imaginary
                share = weight * (1j if mixed else 1) * (1 if a == 0 else 0.5)
                for near, left in basis[a]:
                    for far, right in basis[b]:
                        self._add_product(near, far, share * left * right)
                if a != 0:
                    key = (min(a, b), max(a, b), mixed)
                    if key not in free:
                        free[key] = self._first_free + len(self._free)
                        self._free.append((limits[a], limits[b]))
                    self._free_terms.append((self._rows, free[key], -weight if a_imaginary else weight))
                self._rows += 1
        return len(parts)

    def _add_product(self, a: int, b: int, weight: complex) -> None:
        """Adds Re(weight·V_a·conj(V_b)) to the current row. The products are listed as pairs, |V|², V, then 1."""
        pairs, buses = len(self._ends), self._lifted.grid.size
        if a == b:
            product = pairs + (2 * buses if a == ONE else a)
        elif ONE in (a, b):
            product, weight = pairs + buses + max(a, b), weight if b == ONE else weight.conjugate()
        else:
            product, weight = self._pair_index(a, b), weight if (a, b) in self._pair else weight.conjugate()
        self._products.append((self._rows, product, weight))

    def _injected_currents(self) -> Form:
        admittance = self._lifted.grid.admittance
        for bus in self.enclosed:
            own = slice(*admittance.indptr[bus : bus + 2])
            current = list(zip(admittance.indices[own].tolist(), admittance.data[own].tolist(), strict=True))
            for near, left in current:
                for far, right in current:
                    self._add_product(near, far, left * right.conjugate())
            self._rows += 1
        return self._take_rows()[0][0]

    def _take_rows(self) -> tuple[list[Form], Floats]:
        """The terms and offsets of the rows that have been added since the last call."""
        lifted, space, count = self._lifted, self._lifted.space, len(self._added)
        size, scale, own = self.variables, self._scale[len(lifted.edges) :], space.size + np.arange(count)
        # An added pair has the variables κ²·|V_a − V_b|² and κ·Im(V_a·conj(V_b)).
        added = select(space.w[self._added[:, 0]], size, 0.5) + select(space.w[self._added[:, 1]], size, 0.5)
        added = added + select(own, size, -0.5 / scale**2) + select(own + count, size, 1j / scale)
        on_edges = lifted.edge_products.copy()
        on_edges.resize((len(lifted.edges), size))
        products = stacked([on_edges, added, select(space.w, size), select(space.e, size) + select(space.f, size, 1j)])
        row, product, weight = zip(*self._products, strict=True)
        picks = sparse.csr_array((np.array(weight, dtype=complex), (row, product)), (self._rows, products.shape[0] + 1))
        form = (picks[:, :-1] @ products).real
        if self._free_terms:
            row, variable, weight = zip(*self._free_terms, strict=True)
            form = form + sparse.csr_array((weight, (row, variable)), shape=form.shape)
        self._products, self._free_terms, self._rows = [], [], 0
        return [form], picks[:, [-1]].toarray().ravel().real
