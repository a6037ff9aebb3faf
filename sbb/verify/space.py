"""The coordinates of a box, and the physics as linear forms in them.

A *scope* is one state, the whole `horizon`, or the `links`: all the problem's variables without the network. The
horizon has the network of each state. On an edge, U = V_fr / tap and I = (U − V_to) / z. In order:

    x           the problem's variables that belong to the scope
    w           |V|², by bus
    p_fr, q_fr  U·conj(I), by edge
    p_to, q_to  −V_to·conj(I)
    current     |I|²
    angle       the angle of V_fr / V_to, within ±π
    e, f        V = e + jf, by bus

With controls, the buses and edges are those of the `circuit`.
"""

from functools import cached_property
from typing import Any

import numpy as np

from .balls import Array, Ball, choose, down, joined, up
from .forms import Box, Form, stacked
from .grid import Grid
from .network import radians
from .problem import Problem
from .reading import require


class Space:
    def __init__(self, problem: Problem, scope: Any) -> None:
        self.problem = problem
        every = scope in ("horizon", "links")
        self.state = None if every else scope
        require(every or (type(scope) is int and 0 <= scope < problem.states), "it names no scope")
        self.name = f"the {scope}" if every else problem.names[scope]
        self.variables = np.arange(len(problem.state_of)) if every else problem.variables_in[scope]
        states = np.arange(problem.states) if every else np.array([scope])
        self.binary = np.flatnonzero(problem.binary[self.variables])
        self.linear = problem.linear[self.variables]
        self.quadratic = np.maximum(problem.quadratic[self.variables].lower, 0.0)
        self.constant = problem.constants[states].sum()
        own_rows = np.arange(len(problem.row_state)) if every else problem.rows_in[scope]
        rows = problem.rows[own_rows]
        self.rows = Form(rows.row, np.searchsorted(self.variables, rows.column), rows.weight, rows.count)
        self.sides = problem.sides.part(own_rows)

        self.states = states[:0] if scope == "links" else states  # those whose networks it has
        self.network = network = Grid([problem.networks[state] for state in self.states])
        self.buses = network.size
        self.edges = len(network.leads)
        self.lead = network.leads
        self.fr = network.fr[self.lead]
        self.to = network.to[self.lead]
        self.z = network.z[self.lead]
        self.tap = network.tap[self.lead]
        self.shift = radians(network.shift_deg[self.lead])

        counts = [len(self.variables), self.buses, *[self.edges] * 6, self.buses, self.buses]
        self.size = sum(counts)
        self._blocks = np.split(np.arange(self.size), np.cumsum(counts)[:-1])
        self.x, self.w, self.p_fr, self.q_fr, self.p_to, self.q_to, self.current, self.angle, self.e, self.f = (
            self._blocks
        )
        # By *end*, every edge's from end and then every to end: gain·w·current = p² + q².
        ratio = network.ratio[self.lead]
        self.end_bus = np.concatenate([self.fr, self.to])
        self.end_gain = joined([choose(ratio == 1, 1.0, (Ball.of(ratio) * ratio).inverse()), np.ones(self.edges)])
        self.end_w = self.w[self.end_bus]
        self.end_current = np.tile(self.current, 2)
        self.end_p = np.concatenate([self.p_fr, self.p_to])
        self.end_q = np.concatenate([self.q_fr, self.q_to])
        # By *terminal*, every branch's from end and then every to end.
        self.terminal_bus = np.concatenate([network.fr, network.to])
        self.rate, self.current_rate = network.rate, network.current_rate
        self.host, self.real = network.host, network.real

    def describe(self, coordinate: int) -> str:
        names = ("x", "w", "p_fr", "q_fr", "p_to", "q_to", "current", "angle", "e", "f")
        name, block = next(pair for pair in zip(names, self._blocks, strict=True) if coordinate in pair[1])
        return f"{name}[{coordinate - block[0]}]"

    def of_state(self, state: int) -> Array:
        """Where the coordinates of one state sit among the horizon's."""
        buses, edges = (slice(*own[state : state + 2]) for own in (self.network.first_bus, self.network.first_edge))
        blocks = [self.w[buses], *(block[edges] for block in self._blocks[2:-2]), self.e[buses], self.f[buses]]
        return np.concatenate([self.problem.variables_in[state], *blocks])

    def root(self) -> Box:
        """The stated limits, and |I| ≤ (|U| + |V_to|) / |z|."""
        network = self.network
        vmin, vmax = network.vmin, network.vmax
        inner = Ball.of(vmax[self.fr]) / network.ratio[self.lead]
        current = (inner + vmax[self.to]) * self.z.inverse().most
        near = (current * inner).upper
        far = (current * vmax[self.to]).upper
        box = self.problem.limits.part(self.variables).followed_by(
            Box(np.maximum(down(vmin * vmin), 0.0), up(vmax * vmax)),
            *(Box(-most, most) for most in (near, near, far, far)),
            Box(np.zeros(self.edges), (current * current).upper),
            network.angles,
            *[Box(-vmax, vmax)] * 2,
        )
        references = network.references
        box.lower[self.e[references]] = vmin[references]
        box.lower[self.f[references]] = box.upper[self.f[references]] = 0.0
        require(np.abs(box) < 1e100, "the instance leaves a quantity without a usable limit")
        return box

    @cached_property
    def terminals(self) -> tuple[Form, Form]:
        """The complex power into each terminal, and its |I|²."""
        network = self.network
        branch = np.tile(np.arange(len(network.fr)), 2)
        edge = np.tile(network.edge, 2)
        at_from = np.arange(len(branch)) < len(branch) // 2
        power, current = self.branch_ends(branch, edge, network.flipped[branch], at_from)
        turns = np.where(at_from, network.ratio[branch], 1.0)
        current = current * (Ball.of(turns) * turns).inverse()
        carries = network.carries[branch]
        return (power, current) if carries.all() else (power * carries, current * carries)

    def branch_ends(
        self, branch: Array, edge: Array, flipped: Array, at_from: Array, charged: bool = True
    ) -> tuple[Form, Form]:
        """For branches that are laid along edges: the power into one end, and |I|² there behind the tap.

        Let N and M be the voltages at the near and far side of the edge's impedance, and J = (N − M) / z_edge. The
        branch's own impedance has near·N and far·M at its sides, so it and the charging take the current a·N + b·J.
        """
        network = self.network
        lead = self.lead[edge]
        at_edge_from = at_from != flipped
        end = np.where(at_edge_from, edge, edge + self.edges)

        def ratio(edge_has_tap: Array, branch_has_tap: Array) -> Ball:
            """Equal taps cancel exactly, which matters behind a small impedance."""
            settings = network.ratio + 1j * network.shift_deg
            same = np.where(edge_has_tap, settings[lead], 1) == np.where(branch_has_tap, settings[branch], 1)
            quotient = choose(edge_has_tap, network.tap[lead], 1.0) / choose(branch_has_tap, network.tap[branch], 1.0)
            return choose(same, 1.0, quotient)

        near = ratio(at_edge_from, at_from)
        far = ratio(~at_edge_from, ~at_from)
        a = (near - far) / network.z[branch] + choose(np.array(charged), network.charging[branch] * near, 0.0)
        b = choose(branch == lead, 1.0, far * network.z[lead] / network.z[branch])
        square = Form.of(self.end_w[end], self.end_gain[end])
        flow = Form.of(self.end_p[end]) + Form.of(self.end_q[end], 1j)
        power = square * (near * a.conj()) + flow * choose(branch == lead, 1.0, near * b.conj())
        current = square * a.squared_modulus() + (flow * (2 * a * b.conj())).real
        current += Form.of(self.end_current[end], b.squared_modulus())
        return power, current

    @cached_property
    def injections(self) -> Form:
        """The complex power that the devices give to each bus."""
        problem = self.problem
        injects = np.flatnonzero((problem.bus[self.variables] >= 0) & (self.buses > 0))
        own = self.variables[injects]
        first = self.network.first_bus[problem.state_of[own] if self.state is None else 0]
        varying = Form(first + problem.bus[own], injects, problem.gain[own], self.buses)
        fixed = Form.constant(joined([problem.fixed_injection[state] for state in self.states]))
        return varying + fixed.summed(self.real, self.buses)

    @cached_property
    def balances(self) -> Form:
        """Zero: injection less withdrawal, active by real bus and then reactive."""
        surplus = self.injections - self.terminals[0].summed(self.terminal_bus, self.buses)
        surplus -= Form.of(self.w, self.network.shunt.conj())
        if len(self.real) < self.buses:  # what a copy takes, it takes from its host
            surplus = surplus.summed(np.searchsorted(self.real, self.host), len(self.real))
        return stacked([surplus.real, surplus.imag])

    @cached_property
    def losses(self) -> Form:
        """Zero: what enters an edge less z·|I|², active by edge and then reactive."""
        active = Form.of(self.p_fr) + Form.of(self.p_to) - Form.of(self.current, self.z.real)
        return stacked([active, Form.of(self.q_fr) + Form.of(self.q_to) - Form.of(self.current, self.z.imag)])

    @cached_property
    def drops(self) -> Form:
        """Zero: |V_to|² − |U − z·I|²."""
        drop = Form.of(self.w[self.to]) - Form.of(self.w[self.fr], self.end_gain[: self.edges])
        drop += Form.of(self.p_fr, 2 * self.z.real) + Form.of(self.q_fr, 2 * self.z.imag)
        return drop - Form.of(self.current, self.z.squared_modulus())

    @cached_property
    def island_balances(self) -> Form:
        """Zero: the balances summed over each island, less the multiples of `losses` that take out p_to and q_to."""
        island, islands = self.network.island, self.network.islands
        total = self.balances.summed(np.concatenate([island, islands + island]), 2 * islands).merged()
        taken = np.flatnonzero(np.isin(total.column, np.concatenate([self.p_to, self.q_to])))
        losses = self.losses[np.searchsorted(np.concatenate([self.p_to, self.q_to]), total.column[taken])]
        return total - (losses * total.weight.mid[taken]).summed(total.row[taken], 2 * islands)

    @cached_property
    def edge_products(self) -> Form:
        """V_fr·conj(V_to) = tap·U·conj(V_to), whose real part is (|U|² + |V_to|² − |z·I|²) / 2."""
        twice_real = Form.of(self.w[self.fr], self.end_gain[: self.edges]) + Form.of(self.w[self.to])
        twice_real -= Form.of(self.current, self.z.squared_modulus())
        imaginary = Form.of(self.p_fr, self.z.imag) - Form.of(self.q_fr, self.z.real)
        return twice_real * (self.tap * 0.5) + imaginary * (self.tap * 1j)
