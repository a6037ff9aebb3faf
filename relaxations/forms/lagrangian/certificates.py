"""Restates a value of the dual function as an ordinary certificate, for a saved proof.

The dualised rows keep their multipliers, on the box's own coordinates. Equations that expand |V|², P, Q and |I|² in
the voltages carry them over to the monomials. What the voltage subproblem proved, that (v − centre)ᵀ·H·(v − centre) is
not negative, is a semidefinite multiplier on (1, v)·(1, v)ᵀ. The limits on |V|² and the shell are left to the box.
"""

from collections.abc import Callable

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from relaxations.conic.assembly import Assembly, Family
from relaxations.conic.evidence import DualBound, DualLimits, Evidence, OutsidePrices
from relaxations.conic.program import sum_by
from relaxations.contracts import Goal
from relaxations.forms.lagrangian.dual import Dualisation, Evaluation

NUMBERS_IN_A_STEP = 2_000_000  # the limits of e and f are proved in steps of about this size,
MOST_IN_A_STEP = 64  # and of at most this many certificates


class Certificates:
    def __init__(self, dualisation: Dualisation) -> None:
        self._dualisation = dualisation
        self._space = space = dualisation.lifted.space
        self._named = [block for block in dualisation.assembly.blocks if block.family]
        unexpanded = list(dualisation.unexpanded.values())
        self._unexpanded = Assembly(unexpanded, np.zeros(dualisation.powers, dtype=bool))
        self._expanded = np.concatenate([space.w, space.p_fr, space.q_fr, space.p_to, space.q_to, space.current])
        own: list[Family] = [("expansions", {}), ("moments", {"coordinates": dualisation.monomials.coordinates})]
        unnamed = [
            block for block in dualisation.assembly.blocks if not block.family and block not in dualisation.box_rows
        ]
        self.families = [block.family for block in (*unnamed, *self._named)] + own
        self.entries = dualisation.monomials.shells * dualisation.monomials.order**2  # of the moments

    def bound(self, tell: Callable[[Evidence], None], box: Box, goal: Goal, value: Evaluation) -> None:
        dual = np.concatenate([self._on_rows(box, value), self._on_moments(value).ravel()])
        tell(DualBound(self._space, self, box, goal.linear, dual, value.bound))

    def limits(
        self, tell: Callable[[Evidence], None], box: Box, goal: Goal, value: Evaluation, shrunk: Box, narrowed: Box
    ) -> None:
        """`shrunk` follows from the reduced costs, and `narrowed` from the ellipsoid in which the voltages lie."""
        on_rows = self._on_rows(box, value)
        on_moments = self._on_moments(value)
        prices = OutsidePrices(box, np.append(on_rows, 0 * on_moments), np.ones(len(on_rows) + on_moments.size, bool))

        def step(before: Box, after: Box, matrices: Floats) -> None:
            duals = np.pad(matrices.reshape(len(matrices), -1), ((0, 0), (len(on_rows), 0)))
            tell(
                DualLimits(
                    self._space, self, before, goal.linear, goal.target, duals, np.ones(len(duals)), after, prices
                )
            )

        if shrunk is not box:
            step(box, shrunk, on_moments[None])
        own = self._dualisation.monomials.coordinates
        moved = np.argwhere([narrowed.lower[own] > shrunk.lower[own], narrowed.upper[own] < shrunk.upper[own]])
        room = goal.target - value.bound
        reach = value.voltage.reach(room)
        count = min(max(NUMBERS_IN_A_STEP // on_moments.size, 1), MOST_IN_A_STEP)
        for first in range(0, len(moved), count):
            side, shell, k = moved[first : first + count].T
            # Moving the centre to where the ellipsoid reaches furthest leaves its tangent plane there.
            slope = (2 * side - 1) * room / reach[shell, k]
            matrices = np.repeat(on_moments[None], len(side), axis=0)
            matrices[np.arange(len(side)), shell, 0, 0] += 2 * slope * value.voltage.centre[shell, k] + room
            matrices[np.arange(len(side)), shell, k + 1, 0] -= np.sqrt(2) * slope
            limits = np.array([shrunk.lower, shrunk.upper])
            limits[side, own[shell, k]] = np.array([narrowed.lower, narrowed.upper])[side, own[shell, k]]
            step(shrunk, shrunk := Box(*limits), matrices)
            if shrunk.is_empty():
                return

    def _on_rows(self, box: Box, value: Evaluation) -> Floats:
        dualisation = self._dualisation
        program = self._unexpanded.program(dualisation.products.extended(box), np.zeros(0))
        shape = program.shape
        dualised = np.zeros(shape.rows)
        for block, original in dualisation.unexpanded.items():
            dualised[self._unexpanded.rows_of(original)] = value.dual[dualisation.assembly.rows_of(block)]
        carried = -sum_by(shape.column, program.entries * dualised[shape.row], shape.variables)
        carried[self._space.w] += np.repeat(value.voltage.shift, len(self._space.w) // len(value.voltage.shift))
        kept = [value.dual[dualisation.assembly.rows_of(block)] for block in self._named]
        return np.concatenate([*kept, carried[self._expanded]])

    def _on_moments(self, value: Evaluation) -> Floats:
        """By shell, the matrix of (v − centre)ᵀ·H·(v − centre), stored like a Hermitian block."""
        assert value.power.slopes is not None
        monomials = self._dualisation.monomials
        curvature, slope = monomials.quadratic(value.power.slopes[self._dualisation.powers :])
        matrices = np.zeros((monomials.shells, monomials.order, monomials.order))
        matrices[:, 0, 0] = -(slope * value.voltage.centre).sum(axis=1)
        matrices[:, 1:, 0] = slope
        matrices[:, 1:, 1:] = curvature + value.voltage.shift[:, None, None] * np.eye(monomials.order - 1)
        return matrices * (np.eye(monomials.order) + np.sqrt(2) * np.tri(monomials.order, k=-1))
