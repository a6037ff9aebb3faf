"""Caps on the current that a bus injects: |V|²·|I|² ≤ secant(P²) + secant(Q²), as for a branch in `cuts.loss_caps`.

Where the injection is fixed the secants are exact without any tightening, so false currents must obey Kirchhoff's law
there. |I|² is linear in W only if the bus shares a clique with all its neighbours.
"""

import numpy as np

from instances.arrays import Floats, Indices
from instances.box import Box
from relaxations.branch_flow.lifted import Lifted
from relaxations.branch_flow.scores import secant_gaps
from relaxations.conic.assembly import Cone, Form, Patch, Rows, stacked

# Without some leeway, a bus that injects nothing would leave the cones no interior.
LEEWAY = 1e-5  # on |I|²
VOLTAGE_LEEWAY = 1e-11  # on |I / Y|², which is what the cones feel next to a short line; it also covers rounding


class InjectionCaps:
    def __init__(self, lifted: Lifted, buses: Indices, squared_currents: Form) -> None:
        injection, size = lifted.widened(lifted.problem.injection_matrix)[buses], lifted.problem.size
        self._w, self._currents, fixed = lifted.space.w[buses], squared_currents, lifted.problem.fixed_injection[buses]
        self._forms = stacked([injection.real, injection.imag])[:, :size]
        self._magnitudes, self._constants = abs(self._forms), np.concatenate([fixed.real, fixed.imag])
        self._leeway = VOLTAGE_LEEWAY * (abs(lifted.grid.admittance[buses]) @ lifted.grid.vmax) ** 2
        terms = (injection.real, injection.imag, lifted.form((self._w, 1)), squared_currents)
        family = ("injection caps", {"buses": buses})
        self.rows = Rows(Cone.NONNEGATIVE, [stacked([term, term]) for term in terms], patch=self._patch, family=family)

    def worth(self, box: Box, values: Floats, multipliers: Floats) -> Floats:
        """By coordinate, the share of the false currents that is due to its width, at the caps' multipliers."""
        size, w = self._forms.shape[1], self._w
        squares = ((self._forms @ values[:size] + self._constants) ** 2).reshape(2, -1).sum(axis=0)
        current, (least, most) = self._currents @ values, self._ranges(box)[2:]
        excess = np.maximum(current - squares / np.maximum(values[w], 1e-2), 0.0)
        above, below = values[w] - box.lower[w], box.upper[w] - values[w]
        product = np.maximum(np.minimum(above * (current - least), below * (most - current)), 0.0)
        gaps, weights = secant_gaps(box.part(slice(size)), values[:size]), self._forms.power(2)
        share = excess * multipliers.reshape(2, -1).sum(axis=0)
        share /= (weights @ gaps).reshape(2, -1).sum(axis=0) + product + LEEWAY
        worth = np.zeros(len(box.lower))
        worth[:size], worth[w] = gaps * (np.tile(share, 2) @ weights), product * share
        return worth

    def _ranges(self, box: Box) -> tuple[Floats, Floats, Floats, Floats]:
        """The middles and half-widths of P and of Q, and limits on |I|²."""
        own = box.part(slice(self._forms.shape[1]))
        middle = (self._forms @ own.middle + self._constants).reshape(2, -1)
        half = (self._magnitudes @ (own.width / 2 + 1e-14 * np.abs(own.middle))).reshape(2, -1) + 1e-14 * np.abs(middle)
        least = (np.maximum(np.abs(middle) - half, 0.0) ** 2).sum(axis=0) / np.maximum(box.upper[self._w], 1e-30)
        most = ((np.abs(middle) + half) ** 2).sum(axis=0) / np.maximum(box.lower[self._w], 1e-30)
        return middle, half, least, most

    def _patch(self, box: Box) -> Patch:
        middle, half, least, most = self._ranges(box)
        # Without a real lower limit on |V| there is none above |I|, so the second cut repeats the first.
        limited = box.lower[self._w] > 1e-2
        w_at = np.array([box.lower[self._w], np.where(limited, box.upper[self._w], box.lower[self._w])])
        current_at = np.array([least, np.where(limited, most, least)])
        secants = (2 * middle * self._constants.reshape(2, -1) - middle**2 + half**2).sum(axis=0)
        offset = secants + w_at * (current_at + self._leeway) + LEEWAY + 1e-14 * (middle**2 + half**2).sum(axis=0)
        return [*np.tile(2 * middle, 2), -current_at.ravel(), -w_at.ravel()], offset.ravel()
