"""Boxes, and the space of quantities that they bound."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from instances.arrays import Complexes, Floats, Indices
from instances.formulated.problem import Point, Problem
from instances.formulated.tags import Label

_OF_EDGES = dict.fromkeys(("p_fr", "q_fr", "p_to", "q_to", "current", "angle"), "edges")
NETWORK_BLOCKS = {"w": "buses", **_OF_EDGES, "e": "buses", "f": "buses"}  # each with what it runs through


@dataclass(frozen=True, eq=False)
class Box:
    """Finite limits on the coordinates of a `Space`, or on its leading part x. Never changed in place."""

    lower: Floats
    upper: Floats

    @property
    def width(self) -> Floats:
        return self.upper - self.lower

    @property
    def middle(self) -> Floats:
        return (self.lower + self.upper) / 2

    def is_empty(self) -> bool:
        return bool(np.count_nonzero(self.lower > self.upper))

    def contains(self, values: Floats, slack: float = 0.0) -> bool:
        return bool((values >= self.lower - slack).all() and (values <= self.upper + slack).all())

    def part(self, coordinates: Indices | slice) -> "Box":
        return Box(self.lower[coordinates], self.upper[coordinates])

    def narrowed(self, coordinates: Indices | slice | int, lower: Floats | float, upper: Floats | float) -> "Box":
        new = Box(self.lower.copy(), self.upper.copy())
        new.lower[coordinates] = np.fmax(new.lower[coordinates], lower)
        new.upper[coordinates] = np.fmin(new.upper[coordinates], upper)
        return new

    def fixed(self, coordinates: Indices, values: Floats) -> "Box":
        """With some coordinates at their entries in `values`, whatever their limits were."""
        new = Box(self.lower.copy(), self.upper.copy())
        new.lower[coordinates] = new.upper[coordinates] = values[coordinates]
        return new

    def intersection(self, other: "Box") -> "Box":
        return Box(np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))


class Space:
    """Where each quantity sits in a box.

    x           the problem's variables, first
    w           |V|², by bus
    p_fr, q_fr  the power into the series impedance of an edge's lead branch, after its tap
    p_to, q_to  the same at the other end
    current     |I|² in that impedance
    angle       the angle of V_fr / V_to, within ±π
    e, f        the real and imaginary parts of V, with each island's reference angle at zero

    With controls, the buses and edges are those of the problem's circuits.
    """

    label: Callable[[int], Label]
    """A coordinate in the user's terms. Only the spaces of a search have it, since a problem knows no ids."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.size = problem, 0
        self.expanded = problem.on_circuit()
        self.grid = self.expanded.grid
        buses, edges = self.grid.size, len(self.grid.edges)
        firsts = self.expanded.states.starts["buses"][:-1]
        self.real = problem.states.buses_from(firsts)
        """The buses of the problem's own grid."""
        self.host = np.arange(buses)
        """By bus, the real one in whose balance it counts."""
        if circuits := problem.circuits:
            hosts = (circuits[state.network].host + first for state, first in zip(problem.states, firsts, strict=True))
            self.host = np.concatenate(list(hosts))
        self.x = self._take(problem.size)
        self.w = self._take(buses)
        self.p_fr, self.q_fr, self.p_to, self.q_to, self.current, self.angle = (self._take(edges) for _ in range(6))
        self.e, self.f = self._take(buses), self._take(buses)

    def _take(self, count: int) -> Indices:
        self.size += count
        return np.arange(self.size - count, self.size)

    def voltages(self, point: Point) -> Complexes:
        """At every bus of this space."""
        problem = self.problem
        if problem.controls is None:
            return point.voltage
        gains = [
            problem.circuits[problem.states[own.states.start].network].gains(point.x[own.binaries]).ravel()
            for own in problem.controls.sets
        ]
        return point.voltage[np.searchsorted(self.real, self.host)] * np.concatenate(gains)

    def coordinates(self, point: Point) -> Floats:
        grid, edges = self.grid, self.grid.edges
        voltage = grid.rotated(self.voltages(point))
        inner, far = voltage[edges.fr] / edges.tap, voltage[edges.to]
        current = (inner - far) / edges.z
        s_fr, s_to = inner * current.conj(), -far * current.conj()
        angle = np.angle(voltage[edges.fr] * far.conj())
        angle = np.where((inner == 0) & (far == 0), (edges.angmin + edges.angmax) / 2, angle)  # any would do
        flows = [s_fr.real, s_fr.imag, s_to.real, s_to.imag, np.abs(current) ** 2, angle]
        return np.concatenate([point.x, np.abs(voltage) ** 2, *flows, voltage.real, voltage.imag])

    def whole(self) -> Box:
        """A box that holds every feasible point, from the stated limits and Ohm's law alone."""
        problem, grid, edges = self.problem, self.grid, self.grid.edges
        inner, far = grid.vmax[edges.fr] / np.abs(edges.tap), grid.vmax[edges.to]
        current = (inner + far) / np.abs(edges.z) * (1 + 1e-12)
        s_fr, s_to = inner * current, far * current
        flows = [s_fr, s_fr, s_to, s_to]
        least_w = np.nextafter(grid.vmin**2, 0.0)  # the squares are rounded outward
        most_w = np.nextafter(grid.vmax**2, np.inf)
        lower = [problem.lower, least_w, *(-s for s in flows), 0 * current, edges.angmin, -grid.vmax, -grid.vmax]
        upper = [problem.upper, most_w, *flows, current**2, edges.angmax, grid.vmax, grid.vmax]
        box, references = Box(np.concatenate(lower), np.concatenate(upper)), grid.references
        return box.narrowed(self.e[references], grid.vmin[references], np.inf).narrowed(self.f[references], 0.0, 0.0)

    def of_state(self, state: int) -> Indices:
        """Where the coordinates of one state's own space sit in this one."""
        blocks = [getattr(self, name)[self.expanded.states.among(kind, state)] for name, kind in NETWORK_BLOCKS.items()]
        return np.concatenate([self.problem.variables_in(state), *blocks])

    def name(self, coordinate: int) -> str:
        for kind in ("x", *NETWORK_BLOCKS):
            block = getattr(self, kind)
            if len(block) and coordinate <= block[-1]:
                return f"{kind}[{coordinate - block[0]}]"
        raise IndexError(coordinate)
