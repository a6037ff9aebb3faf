"""The range of each edge's angle: the box's own, narrowed to what its limits on the flows allow.

At the from end of an edge, U·conj(V_to) = |U|² − conj(z)·(P + jQ), so the box confines that product to a rectangle.
If the rectangle lies clear of zero, the directions of its corners span an *arc* that holds the product's direction.
The edge's angle is that direction plus the tap's phase shift, up to whole turns.

So an edge without angle limits has a range too, and a split of a flow narrows it.
"""

import numpy as np

from instances.arrays import Floats, Mask
from instances.formulated.box import Box
from instances.physics.angles import TURN
from relaxations.branch_flow.lifted import Lifted

WIDEST_ARC = 3.0  # in radians; the corners of a rectangle round zero span at least π
OUTWARD = 1e-13  # covers rounding: as a share of a sum's terms, and in radians


class AngleRanges:
    def __init__(self, lifted: Lifted) -> None:
        space, edges = lifted.space, lifted.edges
        self._angle, self._shift = space.angle, np.angle(edges.tap)
        self._coordinates = np.array([space.w[edges.fr], space.p_fr, space.q_fr])
        weights = np.array([1 / np.abs(edges.tap) ** 2, -edges.z.conj(), -1j * edges.z.conj()])
        self._weights = np.array([weights.real, weights.imag])

    def on(self, box: Box) -> tuple[Box, Mask]:
        """The ranges, and which are *torn*: their arc passes ±π, so only a split of the angle itself narrows them.

        A range runs from the least to the greatest angle of the box that lies on the arc. If there is none, the box
        has no point. Any range is then true, and this one contradicts the flows.
        """
        own = box.part(self._angle)
        start, end = self._arcs(box)
        has_arc = end - start < WIDEST_ARC
        first, last = np.ceil((own.lower - end) / TURN), np.floor((own.upper - start) / TURN)
        low = np.where(has_arc, np.clip(start + TURN * first, own.lower, own.upper), own.lower)
        high = np.where(has_arc, np.clip(end + TURN * last, low, own.upper), own.upper)
        return Box(low, high), has_arc & (first < last)

    def _arcs(self, box: Box) -> tuple[Floats, Floats]:
        own = box.part(self._coordinates)
        sizes = (np.abs(self._weights) * np.maximum(-own.lower, own.upper)).sum(axis=(0, 1))
        real, imaginary = (self._weights * own.middle).sum(axis=1)
        half = (np.abs(self._weights) * own.width).sum(axis=1) / 2 + OUTWARD * (1 + sizes)
        corners = real + 1j * imaginary + np.array([[1, 1j], [1, -1j], [-1, 1j], [-1, -1j]]) @ half
        centre = np.arctan2(imaginary, real)
        aside = np.angle(corners * np.exp(-1j * centre))
        return centre + self._shift + aside.min(axis=0) - OUTWARD, centre + self._shift + aside.max(axis=0) + OUTWARD
