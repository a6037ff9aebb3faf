"""The power and the current at each end of a branch, as linear forms. The module `lifted` defines the coordinates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from instances.arrays import Complexes, Floats, Indices, Mask
from instances.formulated.box import Space
from relaxations.conic.assembly import Form, scaled


@dataclass(frozen=True, eq=False)
class SeriesEnds:
    """The coordinates in gain·w·current = p² + q², for every edge's from end and then every to end."""

    w: Indices
    gain: Floats
    current: Indices
    p: Indices
    q: Indices


@dataclass(frozen=True, eq=False)
class Terminals:
    """Every branch's from end, then every to end."""

    bus: Indices
    power: Form  # complex, into the branch
    current: Form  # |I|²
    rate: Floats
    current_rate: Floats


class BranchFlows:
    def __init__(self, space: Space) -> None:
        self.space, self.problem, self.grid, self.edges = space, space.expanded, space.grid, space.grid.edges
        self.ends = SeriesEnds(
            w=space.w[np.concatenate([self.edges.fr, self.edges.to])],
            gain=np.concatenate([1 / np.abs(self.edges.tap) ** 2, np.ones(len(self.edges))]),
            current=np.tile(space.current, 2),
            p=np.concatenate([space.p_fr, space.p_to]),
            q=np.concatenate([space.q_fr, space.q_to]),
        )

    def form(self, *terms: tuple[Indices, object]) -> Form:
        """Row k is Σ weights[k]·x[coordinates[k]] over the (coordinates, weights) given."""
        count = len(terms[0][0])
        columns = np.column_stack([coordinates for coordinates, _ in terms])
        weights = np.column_stack([np.multiply(weights, np.ones(count)) for _, weights in terms])  # type: ignore[call-overload]
        starts = np.arange(count + 1) * len(terms)
        return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(count, self.space.size))

    @cached_property
    def terminals(self) -> Terminals:
        grid, edges = self.grid, self.edges
        edge, flipped, closed = np.tile(edges.of_branch, 2), np.tile(edges.flipped, 2), np.tile(grid.closed, 2)
        tap, z, charging = np.tile(grid.tap, 2), np.tile(grid.z, 2), np.tile(grid.charging, 2)
        at_from = np.repeat([True, False], len(grid.fr))
        power, current = self.branch_ends(edge, flipped, at_from, tap, z, charging)
        return Terminals(
            bus=np.concatenate([grid.fr, grid.to]),
            power=scaled(closed, power),
            current=scaled(closed * np.where(at_from, 1 / np.abs(tap) ** 2, 1.0), current),
            rate=np.tile(grid.rate, 2),
            current_rate=np.concatenate([grid.current_rate_fr, grid.current_rate_to]),
        )

    def branch_ends(
        self, edge: Indices, flipped: Mask, at_from: Mask, tap: Complexes, z: Complexes, charging: Complexes | complex
    ) -> tuple[Form, Form]:
        """The power into one end of each of some branches along edges, and the squared current behind its tap."""
        edges, ends = self.edges, self.ends
        at_edge_from = at_from != flipped
        end = np.where(at_edge_from, edge, edge + len(edges))

        def ratio(edge_has_tap: np.ndarray, branch_has_tap: np.ndarray) -> np.ndarray:
            over, under = np.where(edge_has_tap, edges.tap[edge], 1), np.where(branch_has_tap, tap, 1)
            return np.where(over == under, 1, over / under)

        # The branch's own current, behind its tap, is a·N + b·J in the edge's near voltage N and series current J.
        near, far = ratio(at_edge_from, at_from), ratio(~at_edge_from, ~at_from)
        a, b = (near - far) / z + charging * near, far * np.where(edges.z[edge] == z, 1, edges.z[edge] / z)
        w, gain, p, q = ends.w[end], ends.gain[end], ends.p[end], ends.q[end]
        power = self.form((w, near * a.conj() * gain), (p, near * b.conj()), (q, 1j * near * b.conj()))
        cross = 2 * a * b.conj()
        current = self.form(
            (w, np.abs(a) ** 2 * gain), (p, cross.real), (q, -cross.imag), (ends.current[end], np.abs(b) ** 2)
        )
        return power, current
