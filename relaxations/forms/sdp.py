"""The chordal semidefinite relaxation (Lavaei and Low, 2012), with the cuts that make it converge on small boxes."""

import numpy as np

from instances.arrays import Floats
from instances.box import Box
from relaxations.branch_flow import cuts
from relaxations.branch_flow.chordal import ChordalCones
from relaxations.branch_flow.cliques import Enclosure
from relaxations.branch_flow.injection_caps import InjectionCaps
from relaxations.branch_flow.lifted import Lifted
from relaxations.branch_flow.scores import add_angle_scores, false_currents, flow_scores, voltage_scores
from relaxations.branch_flow.squares import CostSquares
from relaxations.conic.assembly import Assembly

DUAL_SHARE = 0.7  # of the scores, which follows the caps' multipliers rather than the errors alone


class SemidefiniteModel:
    """With `voltages` it also holds e and f, and feels their box. An `enclosure` also brings in `CostSquares`."""

    def __init__(self, lifted: Lifted, voltages: bool, enclosure: Enclosure = frozenset()) -> None:
        self.lifted, self.voltages, space = lifted, voltages, lifted.space
        self._cones = lifted.shared(ChordalCones, voltages, enclosure)
        self._caps, *other_cuts = lifted.shared(cuts.branch_cuts)
        blocks = [*lifted.linear_rows, *self._cones.rows, self._caps, *other_cuts]
        capped = self._cones.enclosed
        self._squares = None
        if enclosure:
            problem = lifted.problem
            priced = (problem.quadratic > 0) & np.isin(problem.bus, np.concatenate([capped, self._cones.leaves]))
            if priced.any():
                self._squares = CostSquares(np.flatnonzero(priced), self._cones.variables)
                capped = np.union1d(capped, problem.bus[priced])
                blocks += self._squares.rows
        self._injections = None
        if len(capped):
            self._injections = InjectionCaps(lifted, capped, self._cones.injected_currents(capped), self._squares)
            blocks.append(self._injections.rows)
        enforced = np.zeros(self._cones.variables + (len(self._squares.columns) if self._squares else 0), dtype=bool)
        enforced[np.concatenate([space.x, space.w, space.p_fr, space.q_fr, space.p_to, space.q_to])] = True
        if voltages:
            blocks.append(cuts.voltage_secants(lifted))
            enforced[space.e] = enforced[space.f] = True
        self.assembly = Assembly(blocks, enforced)

    def extended(self, box: Box) -> Box:
        box = self._cones.extended(box)
        return self._squares.extended(box) if self._squares else box

    def scores(self, box: Box, values: Floats, dual: Floats) -> Floats:
        lifted, count = self.lifted, len(self.lifted.edges)
        at_buses = np.zeros(lifted.space.size)
        if self._injections:
            at_buses = self._injections.worth(box, values, dual[self.assembly.rows_of(self._injections.rows)])
        values = values[: lifted.space.size]
        excess = false_currents(lifted, values)
        errors = excess * np.abs(lifted.edges.z)
        # Where a cap binds, its multiplier tells what the false current is worth.
        worth = excess * dual[self.assembly.rows_of(self._caps)].reshape(4, count).sum(axis=0)
        total = worth.sum() + at_buses.sum()
        scale = DUAL_SHARE * errors.sum() / total if total > 1e-30 else 0.0
        scores = flow_scores(lifted, box, values, (1 - DUAL_SHARE) * errors + scale * worth) + scale * at_buses
        if self.voltages:
            scores += voltage_scores(lifted, box, values, errors)
        add_angle_scores(lifted, box, values, scores)
        return scores
