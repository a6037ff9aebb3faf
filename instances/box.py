"""Boxes, and the space of quantities that they bound."""

from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats, Indices
from instances.problem import Point, Problem

NETWORK_BLOCKS = ("w", "p_fr", "q_fr", "p_to", "q_to", "current", "angle", "e", "f")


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
        return bool((self.lower > self.upper).any())

    def contains(self, values: Floats, slack: float = 0.0) -> bool:
        return bool((values >= self.lower - slack).all() and (values <= self.upper + slack).all())

    def part(self, coordinates: Indices | slice) -> "Box":
        return Box(self.lower[coordinates], self.upper[coordinates])

    def narrowed(self, coordinates: Indices | slice | int, lower: Floats | float, upper: Floats | float) -> "Box":
        new = Box(self.lower.copy(), self.upper.copy())
        new.lower[coordinates] = np.fmax(new.lower[coordinates], lower)
        new.upper[coordinates] = np.fmin(new.upper[coordinates], upper)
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
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.size = problem, 0
        buses, edges = problem.grid.size, len(problem.grid.edges)
        self.x = self._take(problem.size)
        self.w = self._take(buses)
        self.p_fr, self.q_fr, self.p_to, self.q_to, self.current, self.angle = (self._take(edges) for _ in range(6))
        self.e, self.f = self._take(buses), self._take(buses)

    def _take(self, count: int) -> Indices:
        self.size += count
        return np.arange(self.size - count, self.size)

    def coordinates(self, point: Point) -> Floats:
        grid, edges = self.problem.grid, self.problem.grid.edges
        voltage = grid.rotated(point.voltage)
        inner, far = voltage[edges.fr] / edges.tap, voltage[edges.to]
        current = (inner - far) / edges.z
        s_fr, s_to = inner * current.conj(), -far * current.conj()
        angle = np.angle(voltage[edges.fr] * far.conj())
        flows = [s_fr.real, s_fr.imag, s_to.real, s_to.imag, np.abs(current) ** 2, angle]
        return np.concatenate([point.x, np.abs(voltage) ** 2, *flows, voltage.real, voltage.imag])

    def whole(self) -> Box:
        """A box that holds every feasible point, from the stated limits and Ohm's law alone."""
        problem, grid, edges = self.problem, self.problem.grid, self.problem.grid.edges
        inner, far = grid.vmax[edges.fr] / np.abs(edges.tap), grid.vmax[edges.to]
        current = (inner + far) / np.abs(edges.z) * (1 + 1e-12)
        s_fr, s_to = inner * current, far * current
        flows = [s_fr, s_fr, s_to, s_to]
        lower = [problem.lower, grid.vmin**2, *(-s for s in flows), 0 * current, edges.angmin, -grid.vmax, -grid.vmax]
        upper = [problem.upper, grid.vmax**2, *flows, current**2, edges.angmax, grid.vmax, grid.vmax]
        box, references = Box(np.concatenate(lower), np.concatenate(upper)), grid.references
        return box.narrowed(self.e[references], grid.vmin[references], np.inf).narrowed(self.f[references], 0.0, 0.0)

    def in_period(self, period: int) -> Indices:
        """Where the coordinates of one period's own space sit in this one."""
        blocks = [getattr(self, kind).reshape(self.problem.periods, -1)[period] for kind in NETWORK_BLOCKS]
        return np.concatenate([self.problem.variables_in(period), *blocks])

    def name(self, coordinate: int) -> str:
        for kind in ("x", *NETWORK_BLOCKS):
            block = getattr(self, kind)
            if len(block) and coordinate <= block[-1]:
                return f"{kind}[{coordinate - block[0]}]"
        raise IndexError(coordinate)
