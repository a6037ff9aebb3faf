"""Which limits to tighten by SDP, on how large a subnetwork, and for how long."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from instances.arrays import Floats, Indices
from instances.box import Box
from relaxations.conic_relaxation import ConicRelaxation
from relaxations.contracts import Goal, Relaxed, Tightened
from relaxations.extremes import WHOLE, Sweep
from relaxations.lifted import Lifted

E = lambda k, d: float(os.environ.get(k, d))
COVERED = E("COV", 0.9)  # a round takes the coordinates that carry this share of the error
MOST_AT_ROOT, MOST_BELOW = int(E("MR", 12)), int(E("MB", 6))  # coordinates in a round
GAP_PROGRESS = E("GP", 0.15)  # a round paid if it closed this share of the gap,
WIDTH_PROGRESS = E("WP", 0.25)  # or took this share off the widths that it worked on
SUBNETWORKS_FROM = int(E("SUB", 50))  # buses
FIRST_RADIUS = E("RAD", 2)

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
        self._eligible = np.concatenate([space.w, space.p_fr, space.q_fr, space.p_to, space.q_to])

    def tighten(self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, memory: Round | None) -> Tightened | None:
        """`relaxed` is the SDP's own."""
        if relaxed.scores is None or relaxed.solution is None:
            return None
        room = goal.target - relaxed.bound
        radius = self._radius(room, memory)
        coordinates = _heaviest(relaxed.scores, self._eligible, MOST_BELOW if depth else MOST_AT_ROOT)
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


class GuestTightener:
    """The same for another relaxation: the SDP steers its own rounds, then narrows e and f if those are branched on."""

    def __init__(self, sdp: ConicRelaxation, rounds: CutoffTightener, voltages: bool) -> None:
        self._sdp, self._rounds, self._voltages = sdp, rounds, voltages

    def tighten(self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, memory: Round | None) -> Tightened | None:
        if memory and memory.final:
            return None
        for _ in range(GUEST_ROUNDS):
            own = self._sdp.bound(box, goal, None)
            if own.bound >= goal.target:
                return Tightened(None, None)
            box, tightened = own.box, self._rounds.tighten(own.box, goal, own, depth, memory)
            if tightened is None:
                return Tightened(self._narrow_voltages(goal, own, depth), Round(0.0, 0.0, WHOLE, final=True))
            if tightened.box is None:
                break
            box, memory = tightened.box, tightened.memory
        return tightened

    def _narrow_voltages(self, goal: Goal, own: Relaxed, depth: int) -> Box | None:
        if not self._voltages or own.scores is None or own.solution is None:
            return own.box
        space = self._sdp.model.lifted.space
        coordinates = np.concatenate([space.e, space.f])
        if depth:
            coordinates = _heaviest(own.scores, coordinates, MOST_BELOW)
        return self._rounds.sweeper(Sweep(own.box, goal, coordinates, WHOLE, goal.target - own.bound, *own.solution))


GUEST_ROUNDS = 8  # between two bounds by the other relaxation


def tighten_as_in_paper(lifted: Lifted, box: Box, sweeper: Sweeper, voltages: bool) -> Box | None:
    """Once and without a cutoff: the voltages, then the flows and losses of every link."""
    space = lifted.space
    blocks = [space.w, *([space.e, space.f] if voltages else [])]
    blocks += [space.p_fr, space.q_fr, space.p_to, space.q_to, space.current]
    return sweeper(Sweep(box, Goal(lifted.problem.linear, np.inf), np.concatenate(blocks), immovable=1e-3))


def _heaviest(scores: Floats, eligible: Indices, most: int) -> Indices:
    order = eligible[np.argsort(-scores[eligible], kind="stable")]
    running = np.cumsum(scores[order])
    count = np.searchsorted(running, COVERED * running[-1]) + 1 if running[-1] > 1e-10 else 0
    return order[: min(count, most)]
