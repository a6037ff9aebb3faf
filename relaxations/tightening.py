"""Which limits to tighten by SDP, on how large a subnetwork, and for how long."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats, Indices
from instances.box import Box
from relaxations.conic_relaxation import ConicRelaxation
from relaxations.contracts import Goal, Relaxed, Tightened
from relaxations.extremes import WHOLE, Sweep

COVERED = 0.9  # a round takes the coordinates that carry this share of the error
MOST_AT_ROOT, MOST_BELOW = 12, 6  # coordinates in a round
GAP_PROGRESS = 0.15  # a round paid if it closed this share of the gap,
WIDTH_PROGRESS = 0.25  # or took this share off the widths that it worked on
SUBNETWORKS_FROM = 50  # buses
FIRST_RADIUS = 2

Sweeper = Callable[[Sweep], Box | None]


@dataclass(frozen=True)
class Round:
    """The last round on a node."""

    room: float  # the target less the bound, before it
    shrinkage: float
    radius: float
    final: bool = False


class CutoffTightener:
    """Adds cost ≤ target to the SDP, and narrows the |V|², P and Q that carry most of its error."""

    def __init__(self, sdp: ConicRelaxation, sweeper: Sweeper) -> None:
        self._sdp, self.sweeper, self._lifted = sdp, sweeper, sdp.model.lifted
        space = self._lifted.space
        self._eligible = np.concatenate([space.x, space.w, space.p_fr, space.q_fr, space.p_to, space.q_to])

    def tighten(self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, memory: Round | None) -> Tightened | None:
        """`relaxed` is the SDP's own."""
        if relaxed.scores is None or relaxed.solution is None:
            return None
        room = goal.target - relaxed.bound
        radius = self._radius(room, memory)
        coordinates = heaviest(relaxed.scores, self._eligible, MOST_BELOW if depth else MOST_AT_ROOT)
        if radius is None or not len(coordinates):
            return None
        narrowed = self.sweeper(Sweep(box, goal, coordinates, radius, room, *relaxed.solution))
        if narrowed is None:
            return Tightened(None, None)
        kept = narrowed.width[coordinates] / np.maximum(box.width[coordinates], 1e-12)
        return Tightened(narrowed, Round(room, 1 - np.average(kept, weights=relaxed.scores[coordinates]), radius))

    def _radius(self, room: float, last: Round | None) -> float | None:
        """The subnetwork grows only when its present size has stopped paying; None once the whole has."""
        if last is None:
            return FIRST_RADIUS if self._lifted.grid.size >= SUBNETWORKS_FROM else WHOLE
        if room < (1 - GAP_PROGRESS) * last.room or last.shrinkage > WIDTH_PROGRESS:
            return last.radius
        if last.radius == WHOLE:
            return None
        return 2 * last.radius if last.radius < 2 * FIRST_RADIUS else WHOLE


def heaviest(scores: Floats, eligible: Indices, most: int) -> Indices:
    order = eligible[np.argsort(-scores[eligible], kind="stable")]
    running = np.cumsum(scores[order])
    count = np.searchsorted(running, COVERED * running[-1]) + 1 if running[-1] > 1e-10 else 0
    return order[: min(count, most)]
