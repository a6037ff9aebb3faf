"""Which limits to tighten by SDP, on how large a subnetwork, and for how long."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats, Indices
from instances.formulated.box import Box
from relaxations.contracts import Goal, Relaxed, Tightened
from relaxations.forms.conic_relaxation import ConicRelaxation
from relaxations.tightening.obbt import WHOLE, Sweep
from relaxations.tightening.settings import TighteningSettings

FIRST_RADIUS, LAST_RADIUS = 2, 4  # of a subnetwork, in branches

Sweeper = Callable[[Sweep], Box | None]


@dataclass(frozen=True, eq=False)
class Round:
    """The last round on a node."""

    room: float  # the target less the bound, before it
    shrinkage: float  # the share that it took off the widths that it worked on
    radius: float = WHOLE
    broad: bool = False
    priority: Floats | None = None
    """By coordinate, from 0 to 1: a factor on its score, which is low if a recent round hardly narrowed it."""

    def paid(self, room: float, settings: TighteningSettings, factor: float = 1.0) -> bool:
        """Whether the round made `factor` times the usual progress, now that `room` is left."""
        has_closed_gap = room < (1 - factor * settings.gap_progress) * self.room
        return has_closed_gap or self.shrinkage > factor * settings.width_progress


class CutoffTightener:
    """Adds cost ≤ target to the SDP, and narrows the |V|², P and Q that carry most of its error.

    Rounds get dearer only when they have stopped paying: first on a larger subnetwork, and then, at a root, broad.
    """

    def __init__(
        self, sdp: ConicRelaxation, sweeper: Sweeper, settings: TighteningSettings, is_state: bool = False
    ) -> None:
        """A state's root is tightened again at other prices, so its limits are worth less than another root's."""
        self.sweeper = sweeper
        self._settings = settings
        self._lifted = sdp.model.lifted
        space = self._lifted.space
        self._most_at_root = settings.most_coordinates_at_root
        self._root_factor = settings.root_progress_factor
        if is_state:
            self._most_at_root = min(max(settings.most_coordinates, len(space.w) // 3), self._most_at_root)
            self._root_factor = 1.0
        self._one_end = np.concatenate([space.w, space.p_fr, space.q_fr])
        self._eligible = np.concatenate([space.x, self._one_end, space.p_to, space.q_to])

    def tighten(self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, memory: Round | None) -> Tightened | None:
        """`relaxed` is the SDP's own."""
        settings, room = self._settings, goal.target - relaxed.bound
        if relaxed.scores is None or relaxed.solution is None:
            return None
        priority = np.ones(len(box.lower))
        if memory and memory.priority is not None and settings.demotion:
            priority = memory.priority + settings.demotion_recovery * (1 - memory.priority)
        scores = relaxed.scores * priority
        most = settings.most_coordinates if depth else self._most_at_root
        if not len(coordinates := heaviest(scores, self._eligible, most, settings.error_share)):
            return None
        broad = False
        is_patient = depth == 0 and memory is not None and memory.radius == WHOLE and not memory.broad
        if memory is None:
            is_large = self._lifted.grid.size >= settings.subnetworks_from_buses and settings.subnetworks
            radius = FIRST_RADIUS if is_large else WHOLE
        elif memory.paid(room, settings, self._root_factor if is_patient else 1.0):
            radius = memory.radius
        elif memory.radius < WHOLE:
            radius = 2 * memory.radius if memory.radius < LAST_RADIUS else WHOLE
        elif depth == 0 and not memory.broad and settings.broad_rounds:
            # Where false losses are everywhere, or free to move, neither a few limits nor a few splits gain anything.
            radius, broad, coordinates = WHOLE, True, self._broad(scores)
        else:
            return None
        sweep = Sweep(box, goal, coordinates, radius, room, *relaxed.solution, state=relaxed.state)
        narrowed = self.sweeper(sweep)
        if narrowed is None:
            return Tightened(None, None)
        lost = lost_shares(box, narrowed, coordinates)
        priority[coordinates] = np.minimum(lost / settings.width_progress, 1.0)
        shrinkage = np.average(lost, weights=None if broad else scores[coordinates])
        return Tightened(narrowed, Round(room, shrinkage, radius, broad, priority))

    def _broad(self, scores: Floats) -> Indices:
        """Each |V|² and one end of each edge; propagation carries the limits to the other end."""
        space, scores = self._lifted.space, scores.copy()
        scores[space.p_fr] += scores[space.p_to]
        scores[space.q_fr] += scores[space.q_to]
        order = np.argsort(-scores[self._one_end], kind="stable")
        return self._one_end[order[: self._settings.most_coordinates_in_broad_round]]


def heaviest(scores: Floats, eligible: Indices, most: int, share: float) -> Indices:
    """The eligible coordinates that carry that share of their scores, but no more than `most`."""
    order = eligible[np.argsort(-scores[eligible], kind="stable")]
    running = np.cumsum(scores[order])
    count = np.searchsorted(running, share * running[-1]) + 1 if running[-1] > 1e-10 else 0
    return order[: min(count, most)]


def lost_shares(box: Box, narrowed: Box, coordinates: Indices) -> Floats:
    return 1 - (narrowed.width[coordinates] + 1e-12) / (box.width[coordinates] + 1e-12)
