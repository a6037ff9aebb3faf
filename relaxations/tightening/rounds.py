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
MOST, MOST_AT_ROOT, MOST_IN_BROAD = 12, 32, 128  # up to this many
GAP_PROGRESS = 0.15  # a round paid if it closed this share of the gap,
WIDTH_PROGRESS = 0.25  # or took this share off the widths that it worked on
ROOT_PATIENCE = 0.4  # at a root, whose limits serve the whole tree, this share of that progress is enough
RECOVERY = 0.15  # see `Round.promise`
SUBNETWORKS_FROM = 400  # buses
FIRST_RADIUS, LAST_RADIUS = 2, 4

Sweeper = Callable[[Sweep], Box | None]


@dataclass(frozen=True, eq=False)
class Round:
    """The last round on a node."""

    room: float  # the target less the bound, before it
    shrinkage: float
    radius: float
    broad: bool
    promise: Floats
    """By coordinate, from 0 to 1: how much a solve is likely to narrow it. A coordinate that hardly moved gives way to
    others, and wins back the share RECOVERY of its promise in each round."""

    def paid(self, room: float, patience: float = 1.0) -> bool:
        return room < (1 - patience * GAP_PROGRESS) * self.room or self.shrinkage > patience * WIDTH_PROGRESS


class CutoffTightener:
    """Adds cost ≤ target to the SDP, and narrows the |V|², P and Q that carry most of its error.

    Rounds get dearer only when they have stopped paying: first on a larger subnetwork, and then, at a root, broad.
    """

    def __init__(self, sdp: ConicRelaxation, sweeper: Sweeper, is_period: bool = False) -> None:
        """A period's root is tightened again at other prices, so its limits are worth less than another root's."""
        self.sweeper = sweeper
        self._lifted = sdp.model.lifted
        space = self._lifted.space
        self._patience = 1.0 if is_period else ROOT_PATIENCE
        self._most_at_root = min(max(MOST, len(space.w) // 3), MOST_AT_ROOT) if is_period else MOST_AT_ROOT
        self._one_end = np.concatenate([space.w, space.p_fr, space.q_fr])
        self._eligible = np.concatenate([space.x, self._one_end, space.p_to, space.q_to])

    def tighten(self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, memory: Round | None) -> Tightened | None:
        """`relaxed` is the SDP's own."""
        room = goal.target - relaxed.bound
        if relaxed.scores is None or relaxed.solution is None:
            return None
        promise = np.ones(len(box.lower)) if memory is None else memory.promise + RECOVERY * (1 - memory.promise)
        scores = relaxed.scores * promise
        if not len(coordinates := heaviest(scores, self._eligible, MOST if depth else self._most_at_root)):
            return None
        broad = False
        if memory is None:
            radius = FIRST_RADIUS if self._lifted.grid.size >= SUBNETWORKS_FROM else WHOLE
        elif memory.paid(room, self._patience if depth == 0 and memory.radius == WHOLE and not memory.broad else 1.0):
            radius = memory.radius
        elif memory.radius < WHOLE:
            radius = 2 * memory.radius if memory.radius < LAST_RADIUS else WHOLE
        elif depth == 0 and not memory.broad:
            # Where false losses are everywhere, or free to move, neither a few limits nor a few splits gain anything.
            radius, broad, coordinates = WHOLE, True, self._broad(scores)
        else:
            return None
        sweep = Sweep(box, goal, coordinates, radius, room, *relaxed.solution, state=relaxed.state)
        narrowed = self.sweeper(sweep)
        if narrowed is None:
            return Tightened(None, None)
        lost = 1 - (narrowed.width[coordinates] + 1e-12) / (box.width[coordinates] + 1e-12)
        promise[coordinates] = np.minimum(lost / WIDTH_PROGRESS, 1.0)
        shrinkage = np.average(lost, weights=None if broad else scores[coordinates])
        return Tightened(narrowed, Round(room, shrinkage, radius, broad, promise))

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
