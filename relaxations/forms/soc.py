"""The second-order cone relaxation (Jabr, 2006): |V|²·|I|² ≥ P² + Q² on each edge.

It ignores that angles must add up round a cycle. With `voltages`, McCormick envelopes tie every edge to the box on
(e, f), which restores that as the box shrinks.
"""

from functools import cached_property

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from relaxations.branch_flow import cuts
from relaxations.branch_flow.lifted import Lifted
from relaxations.branch_flow.products import VoltageProducts, blended
from relaxations.branch_flow.scores import add_angle_scores, false_currents, flow_scores, violation_scores
from relaxations.conic.assembly import Assembly, Cone, Rows, interleaved


class SecondOrderModel:
    def __init__(self, lifted: Lifted, voltages: bool, families: frozenset[str]) -> None:
        self.lifted, space, edges = lifted, lifted.space, np.arange(len(lifted.edges))
        self._products = VoltageProducts(lifted) if voltages else None
        branch_rows = lifted.shared(cuts.branch_rows, families)
        self._caps = branch_rows.loss_caps
        self._blocks = [*lifted.linear_rows, lifted.edge_cones(edges), *branch_rows]
        self._enforced = np.zeros(self._products.variables if self._products else space.size, dtype=bool)
        self._enforced[np.concatenate([space.x, space.w, space.p_fr, space.q_fr, space.p_to, space.q_to])] = True
        if self._products:
            self._blocks += [self._products.links, self._products.envelopes, _voltage_cones(lifted)]
            self._enforced[space.e] = self._enforced[space.f] = True

    @cached_property
    def assembly(self) -> Assembly:
        return Assembly(self._blocks, self._enforced)

    def extended(self, box: Box) -> Box:
        return self._products.extended(box) if self._products else box

    def scores(self, box: Box, values: Floats, dual: Floats) -> Floats:
        lifted, own = self.lifted, values[: self.lifted.space.size]
        if self._products:
            scores = self._products.scores(box, values, dual[self.assembly.rows_of(self._products.links)])
        elif len(self._caps):
            excess = false_currents(lifted, own)
            worth = excess * dual[self.assembly.rows_of(self._caps)].reshape(4, len(excess)).sum(axis=0)
            scores = flow_scores(lifted, box, own, blended(excess * np.abs(lifted.edges.z), worth))
        else:  # without the caps, a solution can be wrong even at a corner of the box
            return violation_scores(lifted, box, own, voltages=False)
        add_angle_scores(lifted, box, own, scores)
        return scores


def _voltage_cones(lifted: Lifted) -> Rows:
    """|V|² ≥ e² + f², as ‖(|V|² − 1, 2e, 2f)‖ ≤ |V|² + 1."""
    space, buses = lifted.space, lifted.grid.size
    rows = [lifted.form(term) for term in ((space.w, 1), (space.w, 1), (space.e, 2), (space.f, 2))]
    offset = np.tile([1.0, -1.0, 0.0, 0.0], buses)
    return Rows(Cone.SECOND_ORDER, [interleaved(rows)], offset, sizes=[4] * buses, family=("voltage cones", {}))
