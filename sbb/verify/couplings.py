"""What ties the copies of a circuit to their hosts, as rows and rules on one space. Rows come scenario by scenario."""

from functools import cached_property
from itertools import groupby

import numpy as np

from .balls import GROW, TINY, Array, Ball, joined, up
from .circuit import Circuit
from .controls import ROOT
from .forms import ONE, THE_ONE, Box, Form, stacked
from .reading import require
from .space import Space


def couplings_of(space: Space) -> "Couplings | None":
    networks = [space.problem.networks[state] for state in space.states]
    if not any(isinstance(own, Circuit) for own in networks):
        return None
    require(all(isinstance(own, Circuit) for own in networks), "the proof gives only some scenarios a circuit")
    runs = groupby(range(len(networks)), networks.__getitem__)
    return Couplings([_OfScenario(space, own, np.array(list(run))) for own, run in runs if isinstance(own, Circuit)])


class Couplings:
    """Each family is those of the scenarios, one after another."""

    def __init__(self, scenarios: list["_OfScenario"]) -> None:
        self._scenarios = scenarios
        self.chosen = stacked([own.chosen for own in scenarios])
        self.live_w = np.concatenate([own.live_w for own in scenarios])

    def stacked(self, family: str) -> Form:
        return stacked([getattr(own, family) for own in self._scenarios])

    @cached_property
    def brackets(self) -> tuple[Array, list[Form]]:
        hosts, terms = zip(*(own.brackets for own in self._scenarios), strict=True)
        return np.concatenate(hosts), list(map(stacked, zip(*terms, strict=True)))

    def feeds(self, reactive: bool) -> Form:
        return stacked([own.feeds(reactive) for own in self._scenarios])

    def linear_rows(self, root: Box) -> list[Form]:
        """Forms that are not negative at any feasible point."""
        hosts, (squares, at_low, at_high) = self.brackets
        zero = stacked(list(map(self.stacked, ("partitions", "implied_partitions", "probes"))))
        brackets = squares + at_low * root.lower[hosts] + at_high * root.upper[hosts]
        return [zero, -zero, brackets, self.stacked("current_limits"), self.feeds(False), self.feeds(True)]

    def narrow(self, box: Box) -> None:
        for own in self._scenarios:
            own.narrow(box)


class _OfScenario:
    """Rows come period by period."""

    def __init__(self, space: Space, circuit: Circuit, places: Array) -> None:
        """`places` are those of its states among the space's."""
        self._space, self._circuit, self._places, self._count = space, circuit, places, len(places)
        states = space.states[places]
        binaries = circuit.binaries[states % space.problem.periods]
        require(space.problem.state_of[binaries] == states[:, None], "the proof moves a control to another period")
        self._binaries = np.searchsorted(space.variables, binaries)
        self._every_bus = self._buses(np.arange(circuit.size))
        self._w = space.w[self._every_bus].reshape(-1, circuit.size)
        self.chosen = self._on_binaries(circuit.chosen)
        self.live_w = space.w[self._buses(circuit.live)]
        self.partitions = self._on_squares(circuit.partitions)
        self.implied_partitions = self._on_squares(circuit.implied_partitions)

    def _repeated(self, positions: object, firsts: Array) -> Array:
        return (firsts[self._places, None] + np.array(positions, dtype=np.intp)).ravel()

    def _buses(self, buses: object) -> Array:
        return self._repeated(buses, self._space.network.first_bus)

    def _branches(self, branches: object) -> Array:
        return self._repeated(branches, self._space.network.first_branch)

    def _each_period(self, forms: list[Form], columns: Array) -> Form:
        form = stacked(forms).merged()
        tables = (np.append(own, ONE) for own in columns)
        return stacked([Form(form.row, table[form.column], form.weight, form.count) for table in tables])

    def _on_binaries(self, forms: list[Form]) -> Form:
        return self._each_period(forms, self._binaries)

    def _on_squares(self, forms: list[Form]) -> Form:
        return self._each_period(forms, self._w)

    @cached_property
    def brackets(self) -> tuple[Array, list[Form]]:
        """Each row's host, and its terms for the coefficients 1, and the host's lower and upper limit."""
        brackets = self._circuit.brackets
        terms = [
            self._on_squares([squares for _, squares, _, _ in brackets]),
            self._on_binaries([at_low for _, _, at_low, _ in brackets]),
            self._on_binaries([at_high for _, _, _, at_high in brackets]),
        ]
        return self._space.w[self._buses([host for host, *_ in brackets])], terms

    @cached_property
    def probes(self) -> Form:
        """Zero. Imagine one more branch between a probe's buses, and the same between each variant's.

        One variant has the hosts' voltages and the others have none, so its P, Q and |I|² add up to the probe's.
        """
        space, network, probes = self._space, self._circuit, self._circuit.probes
        host = network.host
        members = np.array([branch for own in probes for branch in own], dtype=np.intp)
        imagined = np.array([own[1 + (len(own) - 1) // 2] for own in probes for _ in own], dtype=np.intp)
        flipped = host[network.fr[network.leads[network.edge[members]]]] != host[network.fr[imagined]]
        edge = self._repeated(network.edge[members], space.network.first_edge)
        imagined, flipped = self._branches(imagined), np.tile(flipped, self._count)
        power, current = space.branch_ends(imagined, edge, flipped, np.ones(len(edge), dtype=bool), charged=False)
        sizes = np.tile(np.array([len(own) for own in probes], dtype=np.intp), self._count)
        group = np.repeat(np.arange(len(sizes)), sizes)
        signs = np.where(np.diff(group, prepend=-1), 1.0, -1.0)
        return stacked([(form * signs).summed(group, len(sizes)) for form in (power.real, power.imag, current)])

    @cached_property
    def current_limits(self) -> Form:
        """Not negative: behind a ratio, the limit on the current is larger by that ratio."""
        circuit = self._circuit
        rates = np.tile(circuit.tapped_rates, self._count)
        limits = self._on_binaries([square for _, square in circuit.current_limits]) * up(rates * rates)
        return limits - self._space.terminals[1][self._branches([branch for branch, _ in circuit.current_limits])]

    @cached_property
    def _node(self) -> Array:
        return self._circuit.controls.node[self._circuit.host]

    @cached_property
    def _outside(self) -> Array:
        """By branch: it may carry power, and does not lie within the root."""
        network = self._circuit
        return network.carries & ((self._node[network.fr] != ROOT) | (self._node[network.to] != ROOT))

    def _consumption(self, reactive: bool) -> tuple[Array, Array]:
        """Outside the root: by period and bus, the least that is consumed; and by period, the most that can be made.

        The latter is infinite if a branch has a negative r, or x. Otherwise only its charging can make anything.
        """
        space, network, kept = self._space, self._circuit, self._outside

        def part(values: Ball) -> Ball:
            return values.imag if reactive else values.real

        injections = space.injections[self._every_bus]
        injections = injections.imag if reactive else injections.real
        limits = space.problem.limits.part(space.variables).followed_by(THE_ONE)
        corners = [injections.weight * side[injections.column] for side in limits]
        most = Ball.of(np.maximum(corners[0].upper, corners[1].upper)).sum_by(injections.row, injections.count)
        squares = up(network.vmax**2)
        least = joined([Ball.of(np.minimum(part(network.shunt.conj()).lower, 0.0)) * squares] * self._count) - most
        by_bus = np.where(self._node != ROOT, least.lower.reshape(-1, network.size), 0.0)
        ends = (squares[network.fr] / network.ratio**2 + squares[network.to])[kept]
        made = np.maximum(-part(network.charging[kept].conj()).lower, 0.0) @ ends + np.maximum(-by_bus, 0.0).sum(axis=1)
        is_passive = (part(network.z[kept]).mid >= 0).all()  # a product of floats keeps the sign
        return by_bus, GROW * made + TINY if is_passive else np.full(self._count, np.inf)

    def feeds(self, reactive: bool) -> Form:
        """Not negative. A feed delivers what its node, and some others outside the root, consume with their losses."""
        space, feeds = self._space, self._circuit.feeds
        by_bus, made = self._consumption(reactive)
        if not feeds or not np.isfinite(made).all():
            return stacked([])
        branch, side, node = np.array(feeds).T
        terminals = self._branches(branch) + np.tile(side, self._count) * len(space.network.fr)
        own = np.array([np.bincount(self._node, np.maximum(row, 0.0)) for row in by_bus]) / GROW
        least = (Ball.of(own[:, node]) - made[:, None]).lower.ravel()
        taken = space.terminals[0][terminals]
        return (
            -(taken.imag if reactive else taken.real)
            - self.chosen[space.terminal_bus[terminals] - self._every_bus[0]] * least
        )

    def narrow(self, box: Box) -> None:
        """A copy that is out of use has no voltage, and its edges carry nothing. See also `_rises`."""
        space = self._space
        conditions = self._conditions
        best = np.where(conditions.weight.mid > 0, box.upper[conditions.column], box.lower[conditions.column])
        # Each condition is 0 or 1, with small whole weights, so rounding cannot matter.
        most = np.bincount(conditions.row, conditions.weight.mid * best, conditions.count)
        dead = np.zeros(space.buses, dtype=bool)
        dead[self._every_bus] = most.reshape(2, -1).min(axis=0) < 0.5
        zero = [block[dead] for block in (space.w, space.e, space.f)]
        zero += [block[dead[space.fr]] for block in (space.p_fr, space.q_fr, space.p_to, space.q_to, space.current)]
        coordinates = np.concatenate(zero)
        box.lower[coordinates] = np.maximum(box.lower[coordinates], 0.0)
        box.upper[coordinates] = np.minimum(box.upper[coordinates], 0.0)
        if self._rises is not None:
            sources, fed, rise = self._rises
            box.upper[fed] = np.fmin(box.upper[fed], up(box.upper[sources].max(axis=1) + rise)[:, None])

    @cached_property
    def _conditions(self) -> Form:
        return stacked([self.chosen, self._on_binaries(self._circuit.closed)])

    @cached_property
    def _rises(self) -> tuple[Array, Array, Array] | None:
        """By period: |V|² where links leave the root, |V|² outside it, and how far that can lie above their highest.

        Along a line without a tap, |V|² falls by 2·(r·P + x·Q) + |z·I|², where P + jQ is what it delivers. In a radial
        network without parallel branches, that is no less than minus all that can be made outside the root.
        """
        circuit, real, kept = self._circuit, self._circuit.real, self._outside
        node = circuit.controls.node
        outside = np.flatnonzero((node[real.fr] != ROOT) | (node[real.to] != ROOT))
        has_taps = (circuit.ratio[kept] != 1).any() or np.isin(outside, list(circuit.controls.group)).any()
        if not circuit.feeds or has_taps or (np.bincount(real.edge)[real.edge[outside]] > 1).any():
            return None
        rise = circuit.z[kept].most.sum() * (self._consumption(False)[1] + self._consumption(True)[1])
        ends = np.unique([link.buses for link in circuit.controls.links])
        w = self._w
        return w[:, ends[node[ends] == ROOT]], w[:, np.flatnonzero(node != ROOT)], 2 * GROW * rise + TINY
