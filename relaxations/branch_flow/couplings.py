"""The rows that tie the copies of a circuit to their hosts. The module `circuit` defines these terms."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from instances.arrays import Floats, Indices
from instances.formulated.box import Box
from instances.formulated.controls.circuit import ALWAYS, Circuit, Sum, as_matrix
from instances.formulated.controls.topology import ROOT
from relaxations.conic.assembly import Cone, Form, Patch, Rows, scaled, select, stacked

if TYPE_CHECKING:
    from relaxations.branch_flow.lifted import Lifted

# The share of its terms by which a limit that is a sum is moved outward. The proof checker gives away 1.2e-7 of such a
# limit for rounding, and it could not confirm a tighter one.
ROOM = 3e-7
LEEWAY = 1e-8  # on |V|²; two opposite couplings can make an equation, which would leave no interior


class Couplings:
    """Every block has the rows of the first period, then those of the second, and so on."""

    def __init__(self, lifted: Lifted, circuit: Circuit) -> None:
        controls = lifted.space.problem.controls
        assert controls
        self._lifted = lifted
        self._space = lifted.space
        self._circuit = circuit
        self._controls = controls
        self._periods = lifted.problem.periods
        self.chosen, self.chosen_offset = self._on_binaries([copy.chosen for copy in circuit.copies])
        """By bus, 1 unless it is a copy that is out of use."""
        whole = [copy.host if copy.gain == ALWAYS else bus for bus, copy in enumerate(circuit.copies)]
        self.live_w = lifted.space.w[self._buses(whole)]
        """By bus, the coordinate that equals its |V|² while it is in use."""

    @cached_property
    def rows(self) -> list[Rows]:
        partitions = Rows(Cone.ZERO, [self._on_squares(self._circuit.partitions)], family=("partitions", {}))
        blocks = [partitions, self._brackets(), *self._probes(), *self._current_limits(), *self._feeds()]
        return [block for block in blocks if len(block)]

    @cached_property
    def implied_rows(self) -> Rows:
        """They follow from the others, but intervals cannot see it."""
        return Rows(Cone.ZERO, [self._on_squares(self._circuit.implied_partitions)])

    def narrow(self, lower: Floats, upper: Floats) -> None:
        """A copy that is out of use has no voltage, and its branches carry nothing. See also `_falling_voltages`."""
        space = self._space
        rises, falls, offset = self._conditions
        dead = (rises @ upper + falls @ lower + offset < 0.5).reshape(2, -1).any(axis=0)
        edges = dead[self._lifted.edges.fr]
        zero = [block[dead] for block in (space.w, space.e, space.f)]
        zero += [block[edges] for block in (space.p_fr, space.q_fr, space.p_to, space.q_to, space.current)]
        coordinates = np.concatenate(zero)
        lower[coordinates] = np.maximum(lower[coordinates], 0.0)
        upper[coordinates] = np.minimum(upper[coordinates], 0.0)
        sources, fed = self._falling_voltages
        if fed.size:
            upper[fed] = np.minimum(upper[fed], upper[sources].max(axis=1, keepdims=True))

    @cached_property
    def _conditions(self) -> tuple[Form, Form, Floats]:
        """`chosen` and then `closed` of each bus: their positive terms, negative terms and constants."""
        closed, closed_offset = self._on_binaries([copy.closed for copy in self._circuit.copies])
        both = stacked([self.chosen, closed])
        return both.maximum(0), both.minimum(0), np.concatenate([self.chosen_offset, closed_offset])

    def _buses(self, of_one_period: object) -> Indices:
        return self._repeated(of_one_period, self._circuit.network.size)

    def _branches(self, of_one_period: object) -> Indices:
        return self._repeated(of_one_period, len(self._circuit.network.fr))

    def _repeated(self, of_one_period: object, stride: int) -> Indices:
        return (stride * np.arange(self._periods)[:, None] + np.array(of_one_period, dtype=np.intp)).ravel()

    def _each_period(self, matrix: sparse.csr_array, coordinates: Indices) -> Form:
        blocks = sparse.kron(sparse.eye_array(self._periods), matrix, format="csr")
        return sparse.csr_array(blocks @ select(coordinates, self._space.size))

    def _on_squares(self, sums: list[Sum]) -> Form:
        return self._each_period(as_matrix(sums, self._circuit.network.size), self._space.w)

    def _on_binaries(self, sums: list[Sum]) -> tuple[Form, Floats]:
        binaries = self._controls.binaries
        matrix = as_matrix(sums, binaries.shape[1] + 1)
        constants = matrix[:, [-1]].toarray().ravel()
        return self._each_period(matrix[:, :-1], binaries.ravel()), np.tile(constants, self._periods)

    def _on_free_binaries(self, matrix: sparse.csr_array) -> tuple[Form, Floats]:
        """Fixed binaries go into the constants. A control's rows are dense, but few moves leave few levels free."""
        problem, binaries = self._space.problem, self._controls.binaries
        lower = problem.lower[binaries]
        free = (lower < problem.upper[binaries]).any(axis=0)
        constants = matrix @ np.column_stack([lower * ~free, np.ones(self._periods)]).T
        return self._each_period(matrix[:, np.flatnonzero(free)], binaries[:, free].ravel()), constants.T.ravel()

    def _brackets(self) -> Rows:
        """Each `Coupling`, with the box's limits on the host."""
        couplings = self._circuit.couplings
        host = self._space.w[self._buses([own.host for own in couplings])]
        (at_low, low_offset), (at_high, high_offset) = map(self._on_free_binaries, self._circuit.coupling_matrices)

        def patch(box: Box) -> Patch:
            low, high = box.lower[host], box.upper[host]
            return [np.ones(len(host)), low, high], low * low_offset + high * high_offset + LEEWAY

        terms = [self._on_squares([own.squares for own in couplings]), at_low, at_high]
        return Rows(Cone.NONNEGATIVE, terms, patch=patch, family=("brackets", {}))

    def _probes(self) -> list[Rows]:
        """Imagine one more branch between a probe's buses, and the same between the copies of each variant.

        Its power and its squared current are linear in the products of the voltages. One variant has the hosts'
        voltages and the others have none, so the variants' values add up to the probe's.
        """
        probes, grid, network = self._circuit.probes, self._lifted.grid, self._circuit.network
        if not probes:
            return []
        members = [[probe, *variants] for probe, variants in probes]
        branches = self._branches([branch for own in members for branch in own])
        imagined = self._branches([own[1 + (len(own) - 1) // 2] for own in members for _ in own])
        host_fr = self._buses([self._circuit.host[network.fr[own[1]]] for own in members for _ in own])
        edge = self._lifted.edges.of_branch[branches]
        flipped = self._space.host[self._lifted.edges.fr[edge]] != host_fr
        at_from = np.ones(len(edge), dtype=bool)
        power, current = self._lifted.branch_ends(edge, flipped, at_from, grid.tap[imagined], grid.z[imagined], 0j)
        starts = np.cumsum([0, *map(len, members * self._periods)])
        signs = -np.ones(len(branches))
        signs[starts[:-1]] = 1.0
        sums = sparse.csr_array((signs, np.arange(len(branches)), starts))
        differences = stacked([sums @ form for form in (power.real, power.imag, current)])
        return [Rows(Cone.ZERO, [differences], family=("probes", {}))]

    def _current_limits(self) -> list[Rows]:
        if not self._circuit.current_limits:
            return []
        branches, limits = zip(*self._circuit.current_limits, strict=True)
        limit, offset = self._on_binaries(list(limits))
        room = limit - self._lifted.terminals.current[self._branches(branches)]
        return [Rows(Cone.NONNEGATIVE, [room], offset, family=("tapped current limits", {}))]

    def _feeds(self) -> list[Rows]:
        """What a feed delivers is what its node and the nodes behind it consume, losses included.

        That is at least the least consumption of its own node, plus every negative least consumption elsewhere. The
        root is behind no feed. These rows keep power from flowing against a feed where there are only loads.
        """
        feeds, branches = self._circuit.feeds, len(self._lifted.grid.fr)
        if not feeds:
            return []
        at_to = np.tile([not feed.towards_from for feed in feeds], self._periods)
        terminals = self._branches([feed.branch for feed in feeds]) + branches * at_to
        delivered = -self._lifted.terminals.power[terminals]
        chosen = self.chosen[self._lifted.terminals.bus[terminals]]
        nodes = [feed.node for feed in feeds]
        rows = []
        parts = {"active feeds": delivered.real, "reactive feeds": delivered.imag}
        for name, by_bus, by_branch in zip(parts, *self._least_consumption, strict=True):
            spare = np.minimum(by_bus, 0.0).sum(axis=1) + by_branch
            own = (select(self._node, self._node.max() + 1).T @ np.maximum(by_bus, 0.0).T).T
            least = (own[:, nodes] * (1 - ROOM) + spare[:, None] * (1 + ROOM)).ravel()
            if np.isfinite(by_branch):
                rows.append(Rows(Cone.NONNEGATIVE, [parts[name] - scaled(least, chosen)], family=(name, {})))
        return rows

    @cached_property
    def _node(self) -> Indices:
        """By bus of the circuit."""
        assert self._controls.switching
        return self._controls.switching.topology.node[self._circuit.host]

    @cached_property
    def _behind_feeds(self) -> np.ndarray:
        """By branch of the circuit: it can carry power, and does not lie within the root."""
        network = self._circuit.network
        return np.asarray(network.closed & ((self._node[network.fr] != ROOT) | (self._node[network.to] != ROOT)))

    @cached_property
    def _least_consumption(self) -> tuple[Floats, Floats]:
        """Of active and of reactive power, outside the root: by period and bus, and of all branches together.

        The latter is not positive. It is −inf if some branch has a negative r, or x.
        """
        problem, network, kept = self._lifted.problem, self._circuit.network, self._behind_feeds
        most_w = network.vmax**2
        both_ends = (most_w[network.fr] / np.abs(network.tap) ** 2 + most_w[network.to])[kept]
        by_bus, by_branch = [], []
        for part in (np.real, np.imag):
            gains = sparse.csr_array(part(problem.injection_matrix))
            most = gains.maximum(0) @ problem.upper + gains.minimum(0) @ problem.lower + part(problem.fixed_injection)
            least = np.minimum(part(network.shunt.conj()), 0.0) * most_w - most.reshape(self._periods, -1)
            by_bus.append(least * (self._node != ROOT))
            charging = np.minimum(part(network.charging[kept].conj()), 0.0) @ both_ends
            by_branch.append(charging if (part(network.z[kept]) >= 0).all() else -np.inf)
        return np.array(by_bus), np.array(by_branch)

    @cached_property
    def _falling_voltages(self) -> tuple[Indices, Indices]:
        """For the periods in which no voltage outside the root can exceed the root's highest: |V|² in and outside it.

        Along a line |V|² falls by 2·(r·P + x·Q) + |z·I|², where P + jQ is what the line delivers. That is not negative
        in a radial network where nothing behind a feed can produce P or Q, and there are no taps or parallel branches.
        """
        network, switching = self._circuit.network, self._controls.switching
        nothing = np.zeros((0, 1), dtype=np.intp)
        if not self._circuit.feeds or not switching:
            return nothing, nothing
        real = self._space.problem.network
        outside = (switching.topology.node[real.fr] != ROOT) | (switching.topology.node[real.to] != ROOT)
        has_parallels = (np.bincount(real.edges.of_branch)[real.edges.of_branch[outside]] > 1).any()
        has_taps = (network.tap[self._behind_feeds] != 1).any()
        if has_parallels or has_taps or any(outside[group.branches].any() for group in self._controls.tap_groups):
            return nothing, nothing
        by_bus, by_branch = self._least_consumption
        periods = (by_bus >= 0).all(axis=(0, 2)) & (by_branch >= 0).all()
        w = self._space.w.reshape(self._periods, -1)[periods]
        ends = np.unique(switching.topology.buses)
        return w[:, ends[self._node[ends] == ROOT]], w[:, np.flatnonzero(switching.topology.node != ROOT)]
