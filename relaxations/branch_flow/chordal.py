"""W = V·Vᴴ ⪰ 0, stated as one Hermitian block for each clique of a chordal extension.

A clique's block is y·yᴴ in the basis y = (V₀, κ₁·(V₁ − V₀), …), whose entries are of the size of a voltage and of
currents. Each difference is taken to the nearest earlier bus of the clique. Otherwise two buses at the ends of a very
short line would give two nearly equal entries, and a block that is nearly singular at every point.

With `voltages`, the constant 1 leads every basis, which brings in e and f.
"""

import numpy as np
from scipy import sparse

from instances.arrays import Complexes, Floats, Indices, for_products
from instances.formulated.box import Box
from relaxations.branch_flow.cliques import Enclosure, extension_of_grid
from relaxations.branch_flow.lifted import Lifted
from relaxations.conic.assembly import Form, Rows, select, stacked
from relaxations.conic.program import Cone

LARGEST_SCALE = 10  # κ is 1 / |z| up to this
WEAK_LINK = 5  # past this |z|, κ is 1: the rest of the network sets the voltage difference, and the current vanishes


class ChordalCones:
    """Adds two variables after those of the space for each added pair of buses: κ²·|V_a − V_b|² and κ·Im(V_a·V_b*)."""

    def __init__(self, lifted: Lifted, voltages: bool, enclosure: Enclosure = frozenset()) -> None:
        self._lifted = lifted
        edges = lifted.edges
        extension = extension_of_grid(lifted.problem.states, enclosure)
        self._added = np.array(list(extension.paths), dtype=np.intp).reshape(-1, 2)
        paths = list(extension.paths.values())
        steps = np.array([edge for path in paths for edge in path], dtype=np.intp)
        starts = np.cumsum([0, *map(len, paths)])
        self._paths = sparse.csr_array((np.ones(len(steps)), steps, starts), shape=(len(paths), len(edges)))
        self._along_paths = for_products(self._paths)
        impedances = np.concatenate([np.abs(edges.z), self._along_paths @ np.abs(edges.z)])
        self._impedances = impedances  # by edge, then by added pair
        self._tap_steps = np.abs(1 - 1 / edges.tap)
        self._scale = np.where(impedances > WEAK_LINK, 1.0, np.minimum(1 / impedances, LARGEST_SCALE))
        self.variables = lifted.space.size + 2 * len(paths)
        self._one = lifted.grid.size  # stands for the constant among the buses
        self._list_products()

        cliques = extension.cliques
        plain = np.array([clique for clique in cliques if len(clique) == 2 and not voltages], dtype=np.intp)
        blocks = [clique for clique in cliques if len(clique) > 2 or voltages]
        if voltages:
            lonely = np.setdiff1d(np.arange(lifted.grid.size), np.concatenate([edges.fr, edges.to]))
            blocks += [[bus] for bus in lonely.tolist()]
        self.rows = [lifted.edge_cones(self._find(*plain.reshape(-1, 2).T)[0])]
        if blocks:
            self.rows.append(self._blocks(blocks, voltages))
        leaves = np.flatnonzero(np.bincount(np.concatenate([edges.fr, edges.to])) == 1)
        hosts = np.delete(lifted.space.host, lifted.space.real)  # their copies take power too
        self.enclosed = np.setdiff1d(np.array(extension.enclosed, dtype=np.intp), hosts)
        self.leaves = np.setdiff1d(np.intersect1d(leaves, lifted.space.real), hosts)
        """The buses with one neighbour. They are enclosed too, but their edge's own caps mostly suffice."""

    def extended(self, box: Box) -> Box:
        """The box, with limits for the added variables."""
        if self.variables == len(box.lower):
            return box
        space, edges = self._lifted.space, self._lifted.edges
        vm = np.sqrt(box.upper[space.w])
        across = self._impedances[: len(edges)] * np.sqrt(box.upper[space.current]) + self._tap_steps * vm[edges.fr]
        difference = np.minimum(self._along_paths @ across, vm[self._added].sum(axis=1))
        difference *= self._scale[len(edges) :] * (1 + 1e-9)
        turn = difference * vm[self._added[:, 0]]
        return Box(np.concatenate([box.lower, 0 * turn, -turn]), np.concatenate([box.upper, difference**2, turn]))

    def _list_products(self) -> None:
        """Each known V_near·conj(V_far) as a form: by edge, by added pair, |V|², V, and last the constant."""
        lifted, space, size = self._lifted, self._lifted.space, self.variables
        scale = self._scale[len(lifted.edges) :]
        own = space.size + np.arange(len(self._added))
        added = select(space.w[self._added[:, 0]], size, 0.5) + select(space.w[self._added[:, 1]], size, 0.5)
        added = added + select(own, size, -0.5 / scale**2) + select(own + len(own), size, 1j / scale)
        on_edges = lifted.edge_products.copy()
        on_edges.resize((len(lifted.edges), size))
        voltage = select(space.e, size) + select(space.f, size, 1j)
        self._products = stacked([on_edges, added, select(space.w, size), voltage, sparse.csr_array((1, size))])
        buses = np.arange(self._one)
        self._near = np.concatenate([lifted.edges.fr, self._added[:, 0], buses, buses, [self._one]])
        far = np.concatenate([lifted.edges.to, self._added[:, 1], buses, np.full(self._one + 1, self._one)])
        self._keys = self._key(self._near, far)
        self._by_key = np.argsort(self._keys)

    def _key(self, near: Indices, far: Indices) -> Indices:
        return np.minimum(near, far) * (self._one + 1) + np.maximum(near, far)

    def _find(self, near: Indices, far: Indices) -> tuple[Indices, np.ndarray]:
        """The product of each pair of buses, and whether it is listed the other way round."""
        product = self._by_key[np.searchsorted(self._keys, self._key(near, far), sorter=self._by_key)]
        return product, self._near[product] != near

    def _real_sums(self, row: Indices, near: Indices, far: Indices, weight: Complexes) -> tuple[Form, Floats]:
        """The form and the offset of Σ Re(weight·V_near·conj(V_far)), row by row."""
        product, flipped = self._find(near, far)
        weight = np.where(flipped, weight.conj(), weight)
        picks = sparse.csr_array((weight, (row, product)), (row.max() + 1, len(self._keys)))
        return (picks @ self._products).real, picks[:, [-1]].toarray().ravel().real

    def _blocks(self, cliques: list[list[int]], voltages: bool) -> Rows:
        """Each entry of a basis is scale·(V_plus − V_minus), but the first is V_plus alone."""
        plus = np.concatenate([[self._one, *clique] if voltages else clique for clique in cliques])
        orders = np.array([len(clique) + voltages for clique in cliques])
        first = np.repeat(np.cumsum(orders) - orders, orders)
        place = np.arange(len(plus)) - first
        minus = plus[first]
        i, j = _all_pairs(orders)
        own, earlier = (side[(j < i) & (place[j] >= voltages)] for side in (i, j))
        by_distance = np.lexsort((self._impedances[self._find(plus[own], plus[earlier])[0]], own))
        nearest = by_distance[np.unique(own[by_distance], return_index=True)[1]]
        minus[own[nearest]] = plus[earlier[nearest]]
        scale = np.ones(len(plus))
        scale[place > voltages] = self._scale[self._find(plus, minus)[0][place > voltages]]
        terms = ((plus, scale), (minus, -scale * (place > 0)))

        weight = np.where(i == j, 1, np.where(i > j, np.sqrt(2), 1j * np.sqrt(2)))
        products = [(near[i], far[j], weight * left[i] * right[j]) for near, left in terms for far, right in terms]
        form, offset = self._real_sums(np.tile(np.arange(len(i)), 4), *map(np.concatenate, zip(*products, strict=True)))
        hints = {"orders": orders, "buses": np.array([plus, minus]), "weights": np.array([scale, terms[1][1]])}
        hints |= {
            "pairs": self._added.T,
            "path_edges": self._paths.indices,
            "path_lengths": np.diff(self._paths.indptr),
        }
        return Rows(Cone.HERMITIAN, [form], offset, sizes=orders.tolist(), family=("cliques", hints))

    def injected_currents(self, buses: Indices) -> Form:
        """|I|² into the network at some enclosed buses."""
        admittance = self._lifted.grid.admittance[buses]
        counts = np.diff(admittance.indptr).astype(np.intp)
        i, j = _all_pairs(counts)
        bus, value = admittance.indices.astype(np.intp), admittance.data
        row = np.repeat(np.arange(len(counts)), counts**2)
        return self._real_sums(row, bus[i], bus[j], value[i] * value[j].conj())[0]


def _all_pairs(sizes: Indices) -> tuple[Indices, Indices]:
    """For consecutive groups of these sizes, every (i, j) within one group, row by row."""
    squares = sizes**2
    within = np.arange(squares.sum()) - np.repeat(np.cumsum(squares) - squares, squares)
    first, size = np.repeat(np.cumsum(sizes) - sizes, squares), np.repeat(sizes, squares)
    return first + within // size, first + within % size
