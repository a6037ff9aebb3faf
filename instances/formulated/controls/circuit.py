"""The network with its controls, as a fixed network of more buses: the form in which relaxations see them.

A controlled branch or shunt is detached from its buses, and put on *copies* of them. A copy has the voltage of its
*host* times a real factor, which the binaries decide, and the power that it takes counts in the host's balance.

- A branch has one *variant* for each way of being in use: each tap position, or each direction of feeding in a radial
  network. A variant lies between two copies, whose factor is 1 if it is chosen and 0 otherwise. Its cone
  |V|²·|I|² ≥ P² + Q² is then the perspective of the branch's, and together they give the convex hull of the choice.
- Where only the ratio changes and angles do not matter, one copy with the factor 1 / ratio serves all positions.
- A shunt at k of n steps is the whole bank, on a copy with the factor √(k / n). A table of unequal steps is a
  sum of up to four such banks, one for each sign of its conductance and of its susceptance.

So the physics of the larger network is the usual one, and the *couplings* between a copy's |V|² and its host's are
linear. They are exact whenever the binaries are 0 or 1.

Copies lose the angle between their hosts. That matters only on a loop, so there a *probe* keeps it: a branch between
the hosts which carries nothing, but whose flow coordinates describe the two voltages. They are the sum of those of the
variants, among which the open state of a switch then counts too. A radial network has no probes, and stays a forest.
"""

from collections import defaultdict
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from instances.arrays import Floats, Indices, Mask
from instances.formulated.controls.decisions import ControlSet
from instances.formulated.controls.steppers import ShuntBank, Stepper, TapGroup
from instances.formulated.controls.topology import NO_LINK, Graph
from instances.physics.graphs import components
from instances.physics.network import BUS_FIELDS, Network

Sum = dict[int, float]  # a weight for each of some buses, or for each of some of a state's binaries
CONSTANT = -1  # stands for the number 1 among the binaries
ALWAYS: Sum = {CONSTANT: 1.0}


def mixed(*terms: tuple[float, Sum]) -> Sum:
    total: Sum = defaultdict(float)
    for factor, own in terms:
        for key, weight in own.items():
            total[key] += factor * weight
    return {key: weight for key, weight in total.items() if weight}


def unless(choice: Sum) -> Sum:
    return mixed((1, ALWAYS), (-1, choice))


class Copy(NamedTuple):
    """|V|² here is gain·chosen·closed times the host's. The last two are 0 or 1. A real bus is its own copy."""

    host: int
    gain: Sum = ALWAYS
    chosen: Sum = ALWAYS
    closed: Sum = ALWAYS
    least_gain: float = 1.0


class Coupling(NamedTuple):
    """squares·|V|² + low·at_low + high·at_high ≥ 0, for any limits low ≤ |V|² ≤ high at the host."""

    host: int
    squares: Sum
    at_low: Sum
    at_high: Sum


class Feed(NamedTuple):
    """A variant through which one end supplies the other end's node, and all the nodes behind it."""

    branch: int
    towards_from: bool
    node: int


@dataclass(frozen=True, eq=False)
class CircuitNetwork(Network):
    """A branch that is not `closed` is a probe. It carries nothing, but it does tie the angles of its ends."""

    @cached_property
    def island(self) -> Indices:
        return components(self.size, self.fr, self.to)


@dataclass(eq=False)
class Circuit:
    """Of one state. The real buses come first, in their own order."""

    network: Network
    copies: list[Copy]  # by bus
    on_loop: Mask  # by real branch: it can be part of a loop, other than with a parallel one
    binaries: int  # how many there are
    couplings: list[Coupling] = field(default_factory=list)
    partitions: list[Sum] = field(default_factory=list)  # of |V|² by bus; each sum is zero
    implied_partitions: list[Sum] = field(default_factory=list)  # those that follow from a probe's rows
    probes: list[tuple[int, list[int]]] = field(default_factory=list)  # a probe, and the variants that add up to it
    current_limits: list[tuple[int, Sum]] = field(default_factory=list)  # a branch, and the most |I|² at its from end
    feeds: list[Feed] = field(default_factory=list)

    @cached_property
    def host(self) -> Indices:
        return np.array([copy.host for copy in self.copies])

    @cached_property
    def coupling_matrices(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The couplings' `at_low` and `at_high`, which all its states share."""
        at_low = as_matrix([own.at_low for own in self.couplings], self.binaries + 1)
        return at_low, as_matrix([own.at_high for own in self.couplings], self.binaries + 1)

    def gains(self, binaries: Floats) -> Floats:
        """By state and bus, its voltage over its host's, from the values of each state's binaries."""
        values = np.column_stack([binaries.round(), np.ones(len(binaries))]).T
        square = np.ones((len(self.copies), len(binaries)))
        for name in ("gain", "chosen", "closed"):
            square *= as_matrix([getattr(copy, name) for copy in self.copies], len(values)) @ values
        return np.sqrt(np.maximum(square.T, 0.0))


def as_matrix(sums: list[Sum], columns: int) -> sparse.csr_array:
    """A row for each sum. The constant takes the last column."""
    keys = np.array([key for own in sums for key in own], dtype=np.intp) % columns
    weights = np.array([weight for own in sums for weight in own.values()], dtype=float)
    return sparse.csr_array((weights, keys, np.cumsum([0, *map(len, sums)])), shape=(len(sums), columns))


def build_circuit(network: Network, controls: ControlSet) -> Circuit:
    return _Builder(network, controls).build()


@dataclass(eq=False)
class _Gate:
    """Parallel branches that the same controls act on."""

    fr: int
    to: int
    group: TapGroup | None
    switch: int | None  # its number among the switches, if it may be both open and closed
    branches: list[int] = field(default_factory=list)


class _Builder:
    def __init__(self, network: Network, controls: ControlSet) -> None:
        self._network = network
        self._controls = controls
        self._switching = controls.switching
        self._number = {variable: k for k, variable in enumerate(controls.binaries[0].tolist())}
        copies = [Copy(bus) for bus in range(network.size)]
        self._circuit = Circuit(network, copies, self._branches_on_loops(), controls.binaries.shape[1])
        self._fields: dict[str, list] = {own.name: [] for own in fields(Network)}
        for name in BUS_FIELDS:
            self._fields[name] = getattr(network, name).tolist()
        self._fed_copies: defaultdict[int, list[int]] = defaultdict(list)  # by node

    def build(self) -> Circuit:
        edge_of = self._network.edges.of_branch
        by_edge: defaultdict[int, list[_Gate]] = defaultdict(list)
        for gate in self._gates():
            by_edge[edge_of[gate.branches[0]]].append(gate)
        for gates in by_edge.values():
            fixed = [gate for gate in gates if gate.switch is None and (gate.group is None or gate.group.count == 1)]
            real = [self._add_variant(gate, 0, gate.fr, gate.to) for gate in fixed]
            controlled = [gate for gate in gates if gate not in fixed]
            if controlled and not real and (self._circuit.on_loop[gates[0].branches[0]] or len(gates) > 1):
                real.append(self._add_probe(gates[0], gates[0].fr, gates[0].to))
            for gate in controlled:
                self._add_gate(gate, real[0] if real else None)
        for bank in self._controls.shunt_banks:
            self._add_bank(bank)
        self._add_parents()
        dtypes = {name: getattr(self._network, name).dtype for name in self._fields}
        arrays = {name: np.array(values, dtype=dtypes[name]) for name, values in self._fields.items()}
        self._circuit.network = CircuitNetwork(**arrays).tied
        return self._circuit

    def _gates(self) -> list[_Gate]:
        """They hold every branch that can be closed."""
        network = self._network
        group_of = {branch: group for group in self._controls.tap_groups for branch in group.branches.tolist()}
        switch_of: dict[int, int] = {}
        never_closed: set[int] = set()
        if self._switching:
            topology = self._switching.topology
            switch_of = {int(topology.branches[k]): int(k) for k in np.flatnonzero(topology.may_open)}
            never_closed = set(topology.branches[~topology.may_close].tolist())
        gates: dict[tuple[object, ...], _Gate] = {}
        for branch, (fr, to) in enumerate(zip(network.fr.tolist(), network.to.tolist(), strict=True)):
            if branch not in never_closed:
                key = (fr, to, group_of.get(branch), switch_of.get(branch))
                gates.setdefault(key, _Gate(*key)).branches.append(branch)
        return list(gates.values())

    def _branches_on_loops(self) -> Mask:
        network, edges = self._network, self._network.edges
        if self._switching and self._switching.topology.radial:
            return np.zeros(len(network.fr), dtype=bool)
        # Bus k is node k + 1, and a link from the root to each island lets one tree span them all.
        # A tie closes a loop as a branch does.
        fr, to = np.append(edges.fr, network.holds.reference), np.append(edges.to, network.holds.bus)
        ends = [np.append(fr + 1, 0 * network.references), np.append(to, network.references) + 1]
        return ~Graph(network.size + 1, np.array(ends)).bridges()[edges.of_branch]

    def _binary(self, variable: int) -> Sum:
        return {self._number[variable]: 1.0}

    def _positions(self, stepper: Stepper | None) -> list[Sum]:
        """For each position, what is 1 if the stepper stands there, and 0 otherwise."""
        above = [ALWAYS, *map(self._binary, stepper.levels[0].tolist() if stepper else []), {}]
        return [mixed((1, above[k]), (-1, above[k + 1])) for k in range(len(above) - 1)]

    def _by_position(self, stepper: Stepper, values: Floats) -> Sum:
        """What equals values[position]: the first value, and each level times the rise above it."""
        keys = np.array([CONSTANT, *map(self._number.__getitem__, stepper.levels[0].tolist())])
        rises = np.diff(values, prepend=0.0)
        return dict(zip(keys[rises != 0].tolist(), rises[rises != 0].tolist(), strict=True))

    def _add_bus(self, copy: Copy, most_gain: float = 1.0, shunt: complex = 0j) -> int:
        always_live = copy.chosen == copy.closed == ALWAYS
        vmin = self._network.vmin[copy.host] * np.sqrt(copy.least_gain) * (1 - 1e-15) * always_live
        vmax = self._network.vmax[copy.host] * np.sqrt(most_gain) * (1 + 1e-15)
        for name, value in zip(BUS_FIELDS, (vmin, vmax, shunt, False, np.nan), strict=True):
            self._fields[name].append(value)
        self._circuit.copies.append(copy)
        return len(self._circuit.copies) - 1

    def _add_branch(self, like: int, group: TapGroup | None, position: int, **changes: object) -> int:
        if group:
            row = group.branches.tolist().index(like)
            changes = {name: getattr(group, name)[row, position] for name in ("z", "charging", "tap")} | changes
        for name, values in self._fields.items():
            if name not in BUS_FIELDS:
                values.append(changes.get(name, getattr(self._network, name)[like]))
        return len(self._fields["fr"]) - 1

    def _add_variant(self, gate: _Gate, position: int, fr: int, to: int) -> int:
        """Returns the first of its parallel branches."""
        return min(self._add_branch(branch, gate.group, position, fr=fr, to=to) for branch in gate.branches)

    def _add_probe(self, gate: _Gate, fr: int, to: int) -> int:
        limits = dict.fromkeys(("rate", "current_rate_fr", "current_rate_to"), np.inf)
        if gate.switch is not None:
            limits |= {"angmin": -np.pi, "angmax": np.pi}
        middle = gate.group.count // 2 if gate.group else 0
        return self._add_branch(gate.branches[0], gate.group, middle, fr=fr, to=to, closed=False, **limits)

    def _add_gate(self, gate: _Gate, probe: int | None) -> None:
        if probe is None and gate.switch is None and gate.group and _only_ratio_changes(gate.group, gate.branches):
            self._add_ratio_changer(gate, gate.group)
            return
        closed = ALWAYS
        choices = list(enumerate(self._positions(gate.group)))  # each variant's tap position, and when it is chosen
        link = NO_LINK
        if self._switching and gate.switch is not None:
            closed = self._binary(self._switching.closed[0, gate.switch])
            if self._switching.topology.radial and probe is None and len(choices) == 1:
                link = self._switching.topology.link[gate.switch]
                choices = [(0, self._binary(variable)) for variable in self._switching.feeds[0, :, link]]
            elif len(choices) == 1:
                choices = [(0, closed)]
        # A tap position is chosen whether or not the switch is closed.
        also = closed if gate.group and gate.group.count > 1 else ALWAYS
        hosts = gate.fr, gate.to
        copies = [[self._add_bus(Copy(host, chosen=chosen, closed=also)) for _, chosen in choices] for host in hosts]
        variants = [self._add_variant(gate, own[0], *ends) for own, *ends in zip(choices, *copies, strict=True)]
        if self._switching and link != NO_LINK:
            for side, variant in enumerate(variants):
                node = int(self._switching.topology.graph.ends[1 - side, link])
                self._circuit.feeds.append(Feed(variant, side == 1, node))
                self._fed_copies[node].append(copies[1 - side][side])
        rests: list[int | None] = [None, None]
        if probe is not None and gate.switch is not None:
            open_fr, open_to = (self._add_bus(Copy(host, chosen=unless(closed))) for host in hosts)
            variants.append(self._add_probe(gate, open_fr, open_to))
            rests = [open_fr, open_to]
        if probe is not None:
            self._circuit.probes.append((probe, variants))
        self._share(gate.fr, copies[0], closed, rests[0], implied=False)
        # Ohm's law carries the sum at a probe's from end over to its other end.
        self._share(gate.to, copies[1], closed, rests[1], implied=probe is not None)

    def _share(self, host: int, copies: list[int], closed: Sum, rest: int | None, implied: bool) -> None:
        """The host's |V|² is the sum of its copies' and of a rest, which has it all while the switch is open."""
        for copy in copies:
            own = self._circuit.copies[copy]
            self._bracket(host, {copy: 1.0}, own.chosen, from_below=own.closed == ALWAYS)
        in_use = dict.fromkeys(copies, 1.0)
        if self._circuit.copies[copies[0]].closed != ALWAYS:
            self._bracket(host, in_use, closed)
        remainder = mixed((1, {host: 1.0}), (-1, in_use))
        if rest is not None:
            self._bracket(host, {rest: 1.0}, unless(closed))
            remainder[rest] = -1.0
        elif closed != ALWAYS:
            self._bracket(host, remainder, unless(closed))
            return
        (self._circuit.implied_partitions if implied else self._circuit.partitions).append(remainder)

    def _bracket(self, host: int, squares: Sum, choice: Sum, from_below: bool = True) -> None:
        """low·choice ≤ squares ≤ high·choice"""
        if from_below:
            self._circuit.couplings.append(Coupling(host, squares, mixed((-1, choice)), {}))
        self._circuit.couplings.append(Coupling(host, mixed((-1, squares)), {}, choice))

    def _add_ratio_changer(self, gate: _Gate, group: TapGroup) -> None:
        rows = [group.branches.tolist().index(branch) for branch in gate.branches]
        ratio = group.ratio[rows[0]]
        inner = self._add_scaled_copy(gate.fr, group, 1 / ratio**2, -ratio)
        squared_ratio = self._by_position(group, ratio**2)
        for branch, row in zip(gate.branches, rows, strict=True):
            # Behind the tap the current is larger by the ratio, and so is its limit.
            limit = self._network.current_rate_fr[branch]
            changes = {"tap": group.turn[row, 0], "current_rate_fr": limit * ratio.max() * (1 + 1e-15)}
            added = self._add_branch(branch, group, 0, fr=inner, **changes)
            if np.isfinite(limit):
                self._circuit.current_limits.append((added, mixed((limit**2, squared_ratio))))

    def _add_bank(self, bank: ShuntBank) -> None:
        for unit, amounts in bank.parts:
            self._add_scaled_copy(bank.bus, bank, amounts / amounts.max(), amounts, amounts.max() * unit)

    def _add_scaled_copy(self, host: int, stepper: Stepper, gains: Floats, rank: Floats, shunt: complex = 0j) -> int:
        """A copy whose |V|² is gains[position] times its host's. The gains rise with the stated numbers in `rank`.

        For each position j, copy − gains[j]·host = (gains[position] − gains[j])·host, and the host's limits bound that
        from both sides. These couplings are the convex hull, and the pair for the actual position is an equation.
        """
        gain = self._by_position(stepper, gains)
        copy = self._add_bus(Copy(host, gain=gain, least_gain=gains.min()), gains.max(), shunt)
        for own in gains[np.unique(rank, return_index=True)[1]]:
            more = self._by_position(stepper, np.maximum(gains - own, 0.0))
            less = self._by_position(stepper, np.maximum(own - gains, 0.0))
            self._circuit.couplings.append(Coupling(host, {copy: 1.0, host: -own}, mixed((-1, more)), less))
            self._circuit.couplings.append(Coupling(host, {copy: -1.0, host: own}, mixed((-1, less)), more))
        return copy

    def _add_parents(self) -> None:
        """A node is fed exactly once. If all its feeds arrive at one bus, their copies add up to that bus."""
        for node, copies in self._fed_copies.items():
            assert self._switching
            hosts = {self._circuit.copies[copy].host for copy in copies}
            if node and len(hosts) == 1 and len(copies) == len(self._switching.topology.graph.leaving[node]):
                self._circuit.partitions.append(dict.fromkeys(copies, -1.0) | {hosts.pop(): 1.0})


def _only_ratio_changes(group: TapGroup, branches: list[int]) -> bool:
    rows = np.isin(group.branches, branches)
    is_constant = all((table[rows] == table[rows, :1]).all() for table in (group.z, group.charging, group.turn))
    return is_constant and bool((group.ratio[rows] == group.ratio[rows][0]).all())
