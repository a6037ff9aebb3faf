"""The rows that tie the copies of a circuit to their hosts. The module `circuit` defines these terms."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from instances.arrays import Floats, Indices
from instances.formulated.box import Box
from instances.formulated.controls.circuit import ALWAYS, Sum, as_matrix
from instances.formulated.controls.decisions import ControlSet
from instances.formulated.controls.topology import ROOT
from relaxations.branch_flow.flows import BranchFlows
from relaxations.conic.assembly import Cone, Form, Patch, Rows, scaled, select, stacked

# The share of its terms by which a limit that is a sum is moved outward. The proof checker gives away 1.2e-7 of such a
# limit for rounding, and it could not confirm a tighter one.
ROOM = 3e-7
LEEWAY = 1e-8  # on |V|²; two opposite couplings can make an equation, which would leave no interior

Affine = tuple[Form, Floats]  # with a constant for each row


class Couplings:
    """Each family has the rows of the first set of controls, then those of the second, and so on."""

    def __init__(self, flows: BranchFlows) -> None:
        assert flows.space.problem.controls
        self._flows = flows
        self._sets = [_OfOneSet(flows, own) for own in flows.space.problem.controls.sets]
        self.chosen, self.chosen_offset = _joined(own.on_copies("chosen") for own in self._sets)
        """By bus, 1 unless it is a copy that is out of use."""
        self.live_w = np.concatenate([own.live_w() for own in self._sets])
        """By bus, the coordinate that equals its |V|² while it is in use."""

    @cached_property
    def rows(self) -> list[Rows]:
        partitions = stacked([own.on_squares(own.circuit.partitions) for own in self._sets])
        blocks = [Rows(Cone.ZERO, [partitions], family=("partitions", {})), self._brackets()]
        families = [dict(own.families()) for own in self._sets]
        for name in ("probes", "tapped current limits", "active feeds", "reactive feeds"):
            if parts := [own[name] for own in families if name in own]:
                form, offset = _joined(parts)
                blocks.append(
                    Rows(Cone.ZERO if name == "probes" else Cone.NONNEGATIVE, [form], offset, family=(name, {}))
                )
        return [block for block in blocks if len(block)]

    @cached_property
    def implied_rows(self) -> Rows:
        """They follow from the others, but intervals cannot see it."""
        return Rows(Cone.ZERO, [stacked([own.on_squares(own.circuit.implied_partitions) for own in self._sets])])

    def narrow(self, lower: Floats, upper: Floats) -> None:
        """A copy that is out of use has no voltage, and its branches carry nothing. See also `falling_voltages`."""
        space = self._flows.space
        rises, falls, offset = self._conditions
        dead = (rises @ upper + falls @ lower + offset < 0.5).reshape(2, -1).any(axis=0)
        edges = dead[self._flows.edges.fr]
        zero = [block[dead] for block in (space.w, space.e, space.f)]
        zero += [block[edges] for block in (space.p_fr, space.q_fr, space.p_to, space.q_to, space.current)]
        coordinates = np.concatenate(zero)
        lower[coordinates] = np.maximum(lower[coordinates], 0.0)
        upper[coordinates] = np.minimum(upper[coordinates], 0.0)
        for sources, fed in (own.falling_voltages for own in self._sets):
            if fed.size:
                upper[fed] = np.minimum(upper[fed], upper[sources].max(axis=1, keepdims=True))

    @cached_property
    def _conditions(self) -> tuple[Form, Form, Floats]:
        """`chosen` and then `closed` of each bus: their positive terms, negative terms and constants."""
        closed, closed_offset = _joined(own.on_copies("closed") for own in self._sets)
        both = stacked([self.chosen, closed])
        return both.maximum(0), both.minimum(0), np.concatenate([self.chosen_offset, closed_offset])

    def _brackets(self) -> Rows:
        """Each `Coupling`, with the box's limits on the host."""
        hosts, squares, lows, highs = zip(*(own.brackets() for own in self._sets), strict=True)
        host, (at_low, low_offset), (at_high, high_offset) = np.concatenate(hosts), _joined(lows), _joined(highs)

        def patch(box: Box) -> Patch:
            low, high = box.lower[host], box.upper[host]
            return [np.ones(len(host)), low, high], low * low_offset + high * high_offset + LEEWAY

        return Rows(Cone.NONNEGATIVE, [stacked(squares), at_low, at_high], patch=patch, family=("brackets", {}))


def _joined(parts: Iterable[Affine]) -> Affine:
    forms, offsets = zip(*parts, strict=True)
    return stacked(forms), np.concatenate(offsets)


class _OfOneSet:
    """Every form has the rows of the set's first state, then those of the second, and so on."""

    def __init__(self, flows: BranchFlows, controls: ControlSet) -> None:
        self._flows, self._space, self._controls, self._count = flows, flows.space, controls, len(controls.states)
        self._real = flows.space.problem.states[controls.states.start].network
        self.circuit = flows.space.problem.circuits[self._real]
        self._every_bus = self._buses(np.arange(self.circuit.network.size))

    def _buses(self, of_one_state: object, kind: str = "buses") -> Indices:
        firsts = self._flows.problem.states.starts[kind][self._controls.states, None]
        return (firsts + np.array(of_one_state, dtype=np.intp)).ravel()

    def _branches(self, of_one_state: object) -> Indices:
        return self._buses(of_one_state, "branches")

    def _each_state(self, matrix: sparse.csr_array, coordinates: Indices) -> Form:
        blocks = sparse.kron(sparse.eye_array(self._count), matrix, format="csr")
        return sparse.csr_array(blocks @ select(coordinates, self._space.size))

    def live_w(self) -> Indices:
        whole = [copy.host if copy.gain == ALWAYS else bus for bus, copy in enumerate(self.circuit.copies)]
        return self._space.w[self._buses(whole)]

    def on_copies(self, field: str) -> Affine:
        return self._on_binaries([getattr(copy, field) for copy in self.circuit.copies])

    def on_squares(self, sums: list[Sum]) -> Form:
        return self._each_state(as_matrix(sums, self.circuit.network.size), self._space.w[self._every_bus])

    def _on_binaries(self, sums: list[Sum]) -> Affine:
        binaries = self._controls.binaries
        matrix = as_matrix(sums, binaries.shape[1] + 1)
        constants = matrix[:, [-1]].toarray().ravel()
        return self._each_state(matrix[:, :-1], binaries.ravel()), np.tile(constants, self._count)

    def _on_free_binaries(self, matrix: sparse.csr_array) -> Affine:
        """Fixed binaries go into the constants. A control's rows are dense, but few moves leave few levels free."""
        problem, binaries = self._space.problem, self._controls.binaries
        lower = problem.lower[binaries]
        free = (lower < problem.upper[binaries]).any(axis=0)
        constants = matrix @ np.column_stack([lower * ~free, np.ones(self._count)]).T
        return self._each_state(matrix[:, np.flatnonzero(free)], binaries[:, free].ravel()), constants.T.ravel()

    def brackets(self) -> tuple[Indices, Form, Affine, Affine]:
        couplings = self.circuit.couplings
        at_low, at_high = map(self._on_free_binaries, self.circuit.coupling_matrices)
        host = self._space.w[self._buses([own.host for own in couplings])]
        return host, self.on_squares([own.squares for own in couplings]), at_low, at_high

    def families(self) -> Iterator[tuple[str, Affine]]:
        """Those that do not depend on the box, by name."""
        if self.circuit.probes:
            yield "probes", (differences := self._probes(), np.zeros(differences.shape[0]))
        if self.circuit.current_limits:
            branches, limits = zip(*self.circuit.current_limits, strict=True)
            limit, offset = self._on_binaries(list(limits))
            yield "tapped current limits", (limit - self._flows.terminals.current[self._branches(branches)], offset)
        if self.circuit.feeds:
            yield from self._feeds()

    def _probes(self) -> Form:
        """Imagine one more branch between a probe's buses, and the same between the copies of each variant.

        Its power and its squared current are linear in the products of the voltages. One variant has the hosts'
        voltages and the others have none, so the variants' values add up to the probe's.
        """
        probes, grid, network = self.circuit.probes, self._flows.grid, self.circuit.network
        members = [[probe, *variants] for probe, variants in probes]
        branches = self._branches([branch for own in members for branch in own])
        imagined = self._branches([own[1 + (len(own) - 1) // 2] for own in members for _ in own])
        host_fr = self._buses([self.circuit.host[network.fr[own[1]]] for own in members for _ in own])
        edge = self._flows.edges.of_branch[branches]
        flipped = self._space.host[self._flows.edges.fr[edge]] != host_fr
        at_from = np.ones(len(edge), dtype=bool)
        power, current = self._flows.branch_ends(edge, flipped, at_from, grid.tap[imagined], grid.z[imagined], 0j)
        starts = np.cumsum([0, *map(len, members * self._count)])
        signs = -np.ones(len(branches))
        signs[starts[:-1]] = 1.0
        sums = sparse.csr_array((signs, np.arange(len(branches)), starts))
        return stacked([sums @ form for form in (power.real, power.imag, current)])

    def _feeds(self) -> Iterator[tuple[str, Affine]]:
        """What a feed delivers is what its node and the nodes behind it consume, losses included.

        That is at least the least consumption of its own node, plus every negative least consumption elsewhere. The
        root is behind no feed. These rows keep power from flowing against a feed where there are only loads.
        """
        feeds, branches = self.circuit.feeds, len(self._flows.grid.fr)
        at_to = np.tile([not feed.towards_from for feed in feeds], self._count)
        terminals = self._branches([feed.branch for feed in feeds]) + branches * at_to
        delivered = -self._flows.terminals.power[terminals]
        chosen = self.on_copies("chosen")[0][self._flows.terminals.bus[terminals] - self._every_bus[0]]
        nodes = [feed.node for feed in feeds]
        parts = {"active feeds": delivered.real, "reactive feeds": delivered.imag}
        for name, by_bus, by_branch in zip(parts, *self._least_consumption, strict=True):
            spare = np.minimum(by_bus, 0.0).sum(axis=1) + by_branch
            own = (select(self._node, self._node.max() + 1).T @ np.maximum(by_bus, 0.0).T).T
            least = (own[:, nodes] * (1 - ROOM) + spare[:, None] * (1 + ROOM)).ravel()
            if np.isfinite(by_branch):
                yield name, (parts[name] - scaled(least, chosen), np.zeros(len(least)))

    @cached_property
    def _node(self) -> Indices:
        """By bus of the circuit."""
        assert self._controls.switching
        return self._controls.switching.topology.node[self.circuit.host]

    @cached_property
    def _behind_feeds(self) -> np.ndarray:
        """By branch of the circuit: it can carry power, and does not lie within the root."""
        network = self.circuit.network
        return np.asarray(network.closed & ((self._node[network.fr] != ROOT) | (self._node[network.to] != ROOT)))

    @cached_property
    def _least_consumption(self) -> tuple[Floats, Floats]:
        """Of active and of reactive power, outside the root: by state and bus, and of all branches together.

        The latter is not positive. It is −inf if some branch has a negative r, or x.
        """
        problem, network, kept = self._flows.problem, self.circuit.network, self._behind_feeds
        most_w = network.vmax**2
        both_ends = (most_w[network.fr] / np.abs(network.tap) ** 2 + most_w[network.to])[kept]
        by_bus, by_branch = [], []
        for part in (np.real, np.imag):
            gains = sparse.csr_array(part(problem.injection_matrix[self._every_bus]))
            most = gains.maximum(0) @ problem.upper + gains.minimum(0) @ problem.lower
            most += part(problem.fixed_injection[self._every_bus])
            least = np.minimum(part(network.shunt.conj()), 0.0) * most_w - most.reshape(self._count, -1)
            by_bus.append(least * (self._node != ROOT))
            charging = np.minimum(part(network.charging[kept].conj()), 0.0) @ both_ends
            by_branch.append(charging if (part(network.z[kept]) >= 0).all() else -np.inf)
        return np.array(by_bus), np.array(by_branch)

    @cached_property
    def falling_voltages(self) -> tuple[Indices, Indices]:
        """For the states in which no voltage outside the root can exceed the root's highest: |V|² in and outside it.

        Along a line |V|² falls by 2·(r·P + x·Q) + |z·I|², where P + jQ is what the line delivers. That is not negative
        in a radial network where nothing behind a feed can produce P or Q, and there are no taps or parallel branches.
        """
        network, switching = self.circuit.network, self._controls.switching
        nothing = np.zeros((0, 1), dtype=np.intp)
        if not self.circuit.feeds or not switching:
            return nothing, nothing
        real = self._real
        outside = (switching.topology.node[real.fr] != ROOT) | (switching.topology.node[real.to] != ROOT)
        has_parallels = (np.bincount(real.edges.of_branch)[real.edges.of_branch[outside]] > 1).any()
        has_taps = (network.tap[self._behind_feeds] != 1).any()
        if has_parallels or has_taps or any(outside[group.branches].any() for group in self._controls.tap_groups):
            return nothing, nothing
        by_bus, by_branch = self._least_consumption
        states = (by_bus >= 0).all(axis=(0, 2)) & (by_branch >= 0).all()
        w = self._space.w[self._every_bus].reshape(self._count, -1)[states]
        ends = np.unique(switching.topology.buses)
        return w[:, ends[self._node[ends] == ROOT]], w[:, np.flatnonzero(switching.topology.node != ROOT)]
