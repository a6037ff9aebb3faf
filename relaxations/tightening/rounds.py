"""Which limits to tighten by SDP, on how large a subnetwork, and for how long."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats, Indices
from instances.box import Box
from relaxations.contracts import Goal, Relaxed, Tightened
from relaxations.forms.conic_relaxation import ConicRelaxation
from relaxations.tightening.obbt import WHOLE, Sweep

COVERED = 0.9  # a round takes the coordinates that carry this share of the error,
MOST, MOST_IN_BROAD = 12, 128  # up to this many
GAP_PROGRESS = 0.15  # a round paid if it closed this share of the gap,
WIDTH_PROGRESS = 0.25  # or took this share off the widths that it worked on
PLATEAU = 0.03  # a root needs a broad round if the last one closed less than this share of the gap,
DIFFUSE = 0.55  # or if a narrow one would cover less than this share of the error
SUBNETWORKS_FROM = 50  # buses
FIRST_RADIUS, LAST_RADIUS = 2, 4

Sweeper = Callable[[Sweep], Box | None]


@dataclass(frozen=True)
class Round:
    """The last round on a node."""

    room: float  # the target less the bound, before it
    shrinkage: float
    radius: float
    broad: bool


class CutoffTightener:
    """Adds cost ≤ target to the SDP, and narrows the |V|², P and Q that carry most of its error.

    Rounds get dearer only when they have stopped paying: first broad, then on a larger subnetwork.
    """

    def __init__(self, sdp: ConicRelaxation, sweeper: Sweeper) -> None:
        self.sweeper, self._lifted, space = sweeper, sdp.model.lifted, sdp.model.lifted.space
        self._one_end = np.concatenate([space.w, space.p_fr, space.q_fr])
        self._eligible = np.concatenate([space.x, self._one_end, space.p_to, space.q_to])

    def tighten(self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, memory: Round | None) -> Tightened | None:
        """`relaxed` is the SDP's own."""
        scores, room = relaxed.scores, goal.target - relaxed.bound
        if scores is None or relaxed.solution is None:
            return None
        if not len(coordinates := heaviest(scores, self._eligible, MOST)):
            return None
        broad = False
        if memory is None:
            radius = FIRST_RADIUS if self._lifted.grid.size >= SUBNETWORKS_FROM else WHOLE
        elif room < (1 - GAP_PROGRESS) * memory.room or memory.shrinkage > WIDTH_PROGRESS:
            radius = memory.radius
        elif depth == 0 and self._needs_breadth(memory, room, scores[coordinates].sum() / scores.sum()):
            radius, broad, coordinates = memory.radius, True, self._broad(scores)
        elif memory.radius == WHOLE:
            return None
        else:
            radius = 2 * memory.radius if memory.radius < LAST_RADIUS else WHOLE
        narrowed = self.sweeper(Sweep(box, goal, coordinates, radius, room, *relaxed.solution))
        if narrowed is None:
            return Tightened(None, None)
        lost = 1 - (narrowed.width[coordinates] + 1e-12) / (box.width[coordinates] + 1e-12)
        return Tightened(
            narrowed, Round(room, np.average(lost, weights=None if broad else scores[coordinates]), radius, broad)
        )

    @staticmethod
    def _needs_breadth(last: Round, room: float, covered: float) -> bool:
        """Where false losses are everywhere, or free to move, neither a few limits nor a few splits gain anything."""
        return not last.broad and last.radius >= LAST_RADIUS and (room > (1 - PLATEAU) * last.room or covered < DIFFUSE)

    def _broad(self, scores: Floats) -> Indices:
        """Each |V|² and one end of each edge; propagation carries the limits to the other end."""
        space, scores = self._lifted.space, scores.copy()
        scores[space.p_fr] += scores[space.p_to]
        scores[space.q_fr] += scores[space.q_to]
        return self._one_end[np.argsort(-scores[self._one_end], kind="stable")[:MOST_IN_BROAD]]


def heaviest(scores: Floats, eligible: Indices, most: int) -> Indices:
    order = eligible[np.argsort(-scores[eligible], kind="stable")]
    running = np.cumsum(scores[order])
    count = np.searchsorted(running, COVERED * running[-1]) + 1 if running[-1] > 1e-10 else 0
    return order[: min(count, most)]
