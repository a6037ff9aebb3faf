"""A network with controls, as a fixed network with more buses.

A *copy* of a bus, its *host*, has the host's voltage times a real factor that the binaries decide. A controlled branch
is replaced by *variants* between copies. At any feasible point the one variant that is in use has the hosts' voltages,
and the others have none. So the variants take what the branch takes, and keep its limits. A *probe* is a branch that
carries nothing; its coordinates only describe the voltages at its ends. The proof says where probes go.
"""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from .balls import Array, Ball, choose, down, up
from .controls import ROOT, Controls, bank_parts
from .forms import Form, stacked
from .network import Network
from .problem import Builder
from .reading import Fields, column
from .records import Record

ALWAYS = Form.constant([1.0])
NEVER = Form.constant([0.0])
RATINGS = ("rate_mva", "current_rate_mva", "current_rate_to_mva")
BESIDES_RATIO = ("r", "x", "g", "b", "shift_deg")
ANGLES = ("angmin_deg", "angmax_deg")


@dataclass(frozen=True, eq=False)
class Gate:
    """Parallel branches, all one way round, that the same controls act on."""

    fr: int
    to: int
    branches: list[int]


class Circuit(Network):
    """Of one scenario. The columns of a form are either its buses, or the columns of `binaries`."""

    def __init__(self, model: Builder, instance: Fields, controls: Controls, header: Record) -> None:
        self.controls = controls
        self.real = real = model.network
        self._binaries: list[Array] = []
        self._lone_feeds = {link.branches[0]: link.feeds for link in controls.links if len(link.branches) == 1}
        self._buses = [bus.values | {"id": k} for k, bus in enumerate(instance.table("buses"))]
        self._branches: list[dict[str, Any]] = []
        self._carries: list[bool] = []
        # By bus. A copy is in use if `chosen` and `closed` are both 1; then its |V|² is that at the bus `live`.
        self._hosts = list(range(real.size))
        self.live = list(range(real.size))
        self.chosen = [ALWAYS] * real.size
        self.closed = [ALWAYS] * real.size
        self._vmin = real.vmin.tolist()
        self._vmax = real.vmax.tolist()
        # squares + low·at_low + high·at_high ≥ 0, for any limits on |V|² at a host.
        self.brackets: list[tuple[int, Form, Form, Form]] = []
        self.partitions: list[Form] = []  # of |V|²; each is zero
        self.implied_partitions: list[Form] = []  # likewise, but the solver uses these only to propagate
        self.probes: list[list[int]] = []  # a branch between two real buses, and then all variants of a gate there
        self.current_limits: list[tuple[int, Form]] = []  # a branch behind a ratio, and the square of that ratio
        self.feeds: list[tuple[int, int, int]] = []  # a variant, the side that it feeds, and that side's node
        self._largest_ratios: list[float] = []  # of each current limit
        self._fed: dict[int, list[int]] = {}  # by node, the copies at which its feeds arrive

        self._add_branches(header.indices(f"on_loop{model.suffix}", len(real.fr)))
        shunts = [part for own in controls.shunts for part in self._add_shunt(*own, model.base)]
        links_at = Counter(node for link in controls.links for node in controls.node[link.buses].tolist())
        for node, copies in self._fed.items():  # a node is fed exactly once
            if node != ROOT and len({self._hosts[copy] for copy in copies}) == 1 and len(copies) == links_at[node]:
                self.partitions.append(_buses([self._hosts[copies[0]]]) - _buses(copies))

        for tie in real.ties():
            self._add_branch(tie, tie["from"], tie["to"], carries=False)

        tables = instance.values | {"buses": self._buses, "branches": self._branches}
        super().__init__(Fields("instance", tables), model.base, header.indices(f"leads{model.suffix}", None))
        self.real = real
        self.host = np.array(self._hosts)
        self.vmin = np.array(self._vmin)
        self.vmax = np.array(self._vmax)
        self.carries = np.array(self._carries, dtype=bool)
        for copy, admittance in shunts:
            self.shunt[copy] = admittance
        tapped = [branch for branch, _ in self.current_limits]
        self.tapped_rates = self.current_rate[tapped]
        self.current_rate[tapped] = up(self.tapped_rates * self._largest_ratios)
        self.binaries = np.array(self._binaries, dtype=np.intp).reshape(-1, model.periods).T

    def _binary(self, variables: Array) -> Form:
        self._binaries.append(variables)
        return Form.of(np.array([len(self._binaries) - 1]))

    def _at_positions(self, levels: Array) -> list[Form]:
        """For each position, what is 1 there and 0 elsewhere."""
        above = [ALWAYS, *map(self._binary, levels.T), NEVER]
        return [above[k] - above[k + 1] for k in range(len(above) - 1)]

    def _add_branches(self, on_loop: Array) -> None:
        controls, real = self.controls, self.real
        by_edge: dict[int, dict[Any, Gate]] = {}
        for k in sorted(set(range(len(real.fr))) - controls.never_closed):
            key = (real.fr[k], controls.group.get(k), k if k in controls.closed else None)
            gate = Gate(int(real.fr[k]), int(real.to[k]), [])
            by_edge.setdefault(real.edge[k], {}).setdefault(key, gate).branches.append(k)
        for gates in (list(own.values()) for own in by_edge.values()):
            fixed = [g for g in gates if g.branches[0] not in controls.closed and self._count(g) == 1]
            between = [self._add_variant(gate, 0, gate.fr, gate.to) for gate in fixed]
            if not between and (on_loop[gates[0].branches[0]] or len(gates) > 1):
                between.append(self._add_probe(gates[0], gates[0].fr, gates[0].to))
            for gate in gates:
                if gate not in fixed:
                    self._add_gate(gate, between[0] if between else None)

    def _count(self, gate: Gate) -> int:
        return len(self.controls.options[gate.branches[0]])

    def _add_copy(self, host: int, chosen: Form = ALWAYS, closed: Form = ALWAYS) -> int:
        self._buses.append({"id": len(self._buses)})
        self._vmin.append(0.0)
        self._vmax.append(self._vmax[host])
        self._hosts.append(host)
        self.live.append(host)
        self.chosen.append(chosen)
        self.closed.append(closed)
        return len(self._buses) - 1

    def _add_branch(self, fields: dict[str, Any], fr: int, to: int, carries: bool = True) -> int:
        self._branches.append(fields | {"from": fr, "to": to})
        self._carries.append(carries)
        return len(self._branches) - 1

    def _add_variant(self, gate: Gate, position: int, fr: int, to: int) -> int:
        return min(self._add_branch(self.controls.options[k][position], fr, to) for k in gate.branches)

    def _add_probe(self, gate: Gate, fr: int, to: int) -> int:
        first = gate.branches[0]
        dropped = RATINGS + ANGLES * (first in self.controls.closed)
        fields = self.controls.options[first][self._count(gate) // 2]
        return self._add_branch({name: fields[name] for name in fields if name not in dropped}, fr, to, carries=False)

    def _add_gate(self, gate: Gate, probe: int | None) -> None:
        controls, first = self.controls, gate.branches[0]
        closed = self._binary(controls.closed[first]) if first in controls.closed else ALWAYS
        has_taps = self._count(gate) > 1
        choices = self._at_positions(controls.levels[controls.group[first]]) if has_taps else [closed]
        if probe is None and closed is ALWAYS and self._add_ratio_changer(gate, choices):
            return
        feeds = self._lone_feeds.get(first)
        is_directed = feeds is not None and probe is None and not has_taps
        if feeds is not None and is_directed:
            choices = [self._binary(own) for own in feeds.T]
        hosts = gate.fr, gate.to
        copies = [[self._add_copy(host, own, closed if has_taps else ALWAYS) for own in choices] for host in hosts]
        variants = [self._add_variant(gate, k * has_taps, *ends) for k, ends in enumerate(zip(*copies, strict=True))]
        for side, variant in enumerate(variants if is_directed else []):
            node = int(controls.node[hosts[1 - side]])
            self.feeds.append((variant, 1 - side, node))
            self._fed.setdefault(node, []).append(copies[1 - side][side])
        rests = []  # the copies that have the hosts' voltages while the switch is open
        if probe is not None and closed is not ALWAYS:
            rests = [self._add_copy(host, ALWAYS - closed) for host in hosts]
            variants.append(self._add_probe(gate, rests[0], rests[1]))
        if probe is not None:
            self.probes.append([probe, *variants])
        for side, host in enumerate(hosts):
            both = has_taps and closed is not ALWAYS
            for copy in copies[side]:
                self._bracket(host, _buses([copy]), self.chosen[copy], from_below=not both)
            if both:
                self._bracket(host, _buses(copies[side]), closed)
            remainder = _buses([host]) - _buses(copies[side])
            if closed is not ALWAYS:
                self._bracket(host, _buses([rests[side]]) if rests else remainder, ALWAYS - closed)
            if rests or closed is ALWAYS:
                partitions = self.implied_partitions if side and probe is not None else self.partitions
                partitions.append(remainder - _buses(rests[side : side + 1]))

    def _bracket(self, host: int, squares: Form, choice: Form, from_below: bool = True) -> None:
        """`squares` is the host's |V|² if `choice` is 1, and 0 if it is 0. Without `from_below`, it may be less."""
        if from_below:
            self.brackets.append((host, squares, -choice, NEVER))
        self.brackets.append((host, -squares, NEVER, choice))

    def _add_ratio_changer(self, gate: Gate, positions: list[Form]) -> bool:
        """If nothing but one ratio changes, the branches start at one copy, with the voltage behind that ratio."""
        options = [[Fields("branches", own) for own in self.controls.options[k]] for k in gate.branches]
        ratios = np.array([column(branch, "tap", 1.0) for branch in options])
        others = np.array([[column(branch, name, 0.0) for name in BESIDES_RATIO] for branch in options])
        if (ratios != ratios[0]).any() or (others != others[..., :1]).any() or (ratios <= 0).any():
            return False
        squares = Ball.of(ratios[0]) * ratios[0]
        inner = self._add_scaled_copy(gate.fr, positions, squares.inverse(), -ratios[0], (ratios == 1).all())
        for branch in options:
            added = self._add_branch(branch[0].values | {"tap": 1.0}, inner, gate.to)
            if branch[0].has("current_rate_mva"):
                self.current_limits.append((added, _weighted(positions, squares)))
                self._largest_ratios.append(ratios.max())
        return True

    def _add_shunt(self, shunt: Fields, levels: Array, base: float) -> list[tuple[int, Ball]]:
        """Each of its parts is a copy that carries the part's largest admittance."""
        host = self.real.position(shunt.values["bus"])
        positions = self._at_positions(levels)
        copies = []
        for unit, amounts in bank_parts(shunt, base):
            most = amounts.max()
            copy = self._add_scaled_copy(host, positions, Ball.of(amounts) / most, amounts, (amounts == most).all())
            copies.append((copy, unit * most))
        return copies

    def _add_scaled_copy(self, host: int, positions: list[Form], gains: Ball, rank: Array, all_one: Any) -> int:
        """Its |V|² is gains[position] times the host's w. The gains rise with the exact numbers in `rank`.

        For each j, |V|² − gains[j]·w = (gains[position] − gains[j])·w, which the limits on w bound from both sides.
        """
        copy = self._add_copy(host)
        self.live[copy] = host if all_one else copy
        factors = gains.sqrt()
        self._vmin[copy] = max(down(self._vmin[host] * factors.lower.min()), 0.0)
        self._vmax[copy] = up(self._vmax[host] * factors.upper.max())
        for j in np.unique(rank, return_index=True)[1]:
            more = _weighted(positions, choose(rank > rank[j], gains - gains[j], 0.0))
            less = _weighted(positions, choose(rank < rank[j], gains[j] - gains, 0.0))
            excess = _buses([copy]) - _buses([host]) * gains[j]
            self.brackets += [(host, excess, -more, less), (host, -excess, -less, more)]
        return copy


def _buses(buses: list[int]) -> Form:
    """The sum of their |V|²."""
    return Form.of(np.array(buses, dtype=np.intp)).summed(np.zeros(len(buses), dtype=np.intp), 1)


def _weighted(forms: list[Form], weights: Ball) -> Form:
    return (stacked(forms) * weights).summed(np.zeros(len(forms), dtype=np.intp), 1).merged()
