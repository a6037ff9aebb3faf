"""The quadratic convex (QC) relaxation of Coffrin, Hijazi and Van Hentenryck (2016).

It is the second-order cone relaxation together with envelopes of the voltages in polar form, which make the angles add
up round loops. A product of three factors gets McCormick's envelope twice over, as in PGLib's baseline table.
"""

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from relaxations.branch_flow.lifted import Lifted
from relaxations.branch_flow.polar import PolarEnvelopes
from relaxations.forms.soc import SecondOrderModel


class QuadraticConvexModel(SecondOrderModel):
    def __init__(self, lifted: Lifted, voltages: bool, families: frozenset[str]) -> None:
        super().__init__(lifted, voltages, families)
        self._polar = lifted.shared(PolarEnvelopes, len(self._enforced))
        self._blocks += self._polar.rows
        self._enforced = np.append(self._enforced, self._polar.enforced)

    def extended(self, box: Box) -> Box:
        return self._polar.extended(super().extended(box))

    def scores(self, box: Box, values: Floats, dual: Floats) -> Floats:
        scores = super().scores(box, values, dual)
        return scores if self._products else scores + self._polar.scores(box, values)
