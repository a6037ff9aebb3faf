"""The chordal semidefinite relaxation (Lavaei and Low, 2012), with the cuts that make it converge on small boxes."""

import numpy as np

from instances.arrays import Floats, Indices
from instances.formulated.box import Box
from relaxations.branch_flow import cuts
from relaxations.branch_flow.chordal import ChordalCones
from relaxations.branch_flow.cliques import Enclosure
from relaxations.branch_flow.injection_caps import InjectionCaps
from relaxations.branch_flow.lifted import Lifted
from relaxations.branch_flow.products import blended
from relaxations.branch_flow.scores import (
    add_angle_scores,
    false_currents,
    flow_scores,
    violation_scores,
    voltage_scores,
)
from relaxations.branch_flow.shared_buses import CrossProducts, SharedBusCaps, shared_among
from relaxations.branch_flow.squares import NO_BINARY, CostSquares, binaries_of_squares
from relaxations.conic.assembly import Assembly

DUAL_SHARE = 0.7  # of the scores, which follows the caps' multipliers rather than the errors alone


class SemidefiniteModel:
    """With `voltages` it also holds e and f, and feels their box.

    With injection caps, an `enclosure` also brings in `CostSquares`, and the caps of `shared_buses`.
    """

    def __init__(
        self,
        lifted: Lifted,
        voltages: bool,
        families: frozenset[str],
        enclosure: Enclosure = frozenset(),
        shared_bus_caps: bool = True,
    ) -> None:
        self.lifted, self.voltages, space = lifted, voltages, lifted.space
        self._cones = lifted.shared(ChordalCones, voltages, enclosure)
        branch_rows = lifted.shared(cuts.branch_rows, families)
        self._caps = branch_rows.loss_caps
        self._blocks = [*lifted.linear_rows, *self._cones.rows, *branch_rows]
        self._enforced = np.zeros(self._cones.variables, dtype=bool)
        self._enforced[np.concatenate([space.x, space.w, space.p_fr, space.q_fr, space.p_to, space.q_to])] = True
        self._extensions = [self._cones.extended]
        self._injections: list[InjectionCaps | SharedBusCaps] = []
        has_caps = "injection-caps" in families
        capped = self._cones.enclosed if has_caps else self._cones.enclosed[:0]
        cappable = np.union1d(capped, self._cones.leaves) if enclosure and has_caps else capped[:0]
        if squares := self._add_squares(cappable, "perspectives" in families):
            capped = np.union1d(capped, np.intersect1d(cappable, lifted.problem.bus[squares.variables]))
        if enclosure and shared_bus_caps:
            capped = np.setdiff1d(capped, self._cap_shared_buses(cappable))
        if len(capped):
            self._injections.append(InjectionCaps(lifted, capped, self._cones.injected_currents(capped), squares))
        self._blocks += [caps.rows for caps in self._injections]
        if voltages:
            self._blocks.append(cuts.voltage_secants(lifted))
            self._enforced[space.e] = self._enforced[space.f] = True
        self.assembly = Assembly(self._blocks, self._enforced)

    def _add_squares(self, buses: Indices, perspectives: bool) -> CostSquares | None:
        """For the units at these buses, and for those that can be switched off."""
        problem = self.lifted.problem
        binaries = binaries_of_squares(problem) if perspectives else np.full(problem.size, NO_BINARY)
        priced = np.flatnonzero((problem.quadratic > 0) & (np.isin(problem.bus, buses) | (binaries != NO_BINARY)))
        if not len(priced):
            return None
        squares = CostSquares(priced, binaries[priced], len(self._enforced))
        self._blocks += squares.rows
        self._extensions.append(squares.extended)
        # With controls, `idle_rows` drops the cone of a unit that is off, and only its limits then hold its square.
        self._enforced = np.append(self._enforced, (binaries[priced] != NO_BINARY) & bool(self.lifted.couplings))
        return squares

    def _cap_shared_buses(self, buses: Indices) -> Indices:
        """Returns those of the buses that it has capped."""
        shared = shared_among(self.lifted.problem, buses)
        if len(shared):
            products = CrossProducts(self.lifted.problem, shared, len(self._enforced))
            self._injections.append(SharedBusCaps(self.lifted, shared, self._cones.injected_currents(shared), products))
            self._blocks.append(products.rows)
            self._extensions.append(products.extended)
            # Without their limits, the products at a bus whose cap is slack drift off, and the kernel loses precision.
            self._enforced = np.append(self._enforced, np.ones(len(products.variables), dtype=bool))
        return shared

    def extended(self, box: Box) -> Box:
        for extended in self._extensions:
            box = extended(box)
        return box

    def scores(self, box: Box, values: Floats, dual: Floats) -> Floats:
        lifted, count = self.lifted, len(self.lifted.edges)
        at_buses = np.zeros(lifted.space.size)
        for caps in self._injections:
            at_buses += caps.worth(box, values, dual[self.assembly.rows_of(caps.rows)])
        values = values[: lifted.space.size]
        excess = false_currents(lifted, values)
        errors = excess * np.abs(lifted.edges.z)
        if len(self._caps):
            # Where a cap binds, its multiplier tells what the false current is worth.
            worth = excess * dual[self.assembly.rows_of(self._caps)].reshape(4, count).sum(axis=0)
            total = worth.sum() + at_buses.sum()
            scale = DUAL_SHARE * errors.sum() / total if total > 1e-30 else 0.0
            scores = flow_scores(lifted, box, values, (1 - DUAL_SHARE) * errors + scale * worth) + scale * at_buses
        else:  # without the caps, a solution can be wrong even at a corner of the box
            scores = blended(violation_scores(lifted, box, values, voltages=False), at_buses)
        if self.voltages:
            scores += voltage_scores(lifted, box, values, errors)
        add_angle_scores(lifted, box, values, scores)
        return scores
