"""SDP tightening for the other relaxations: against the target, or once as in the paper."""

import numpy as np

from instances.box import Box
from relaxations.conic_relaxation import ConicRelaxation
from relaxations.contracts import Goal, Relaxed, Tightened
from relaxations.extremes import WHOLE, Sweep
from relaxations.lifted import Lifted
from relaxations.tightening import MOST_BELOW, CutoffTightener, Round, Sweeper, heaviest

GUEST_ROUNDS = 8  # between two bounds by the other relaxation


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
            coordinates = heaviest(own.scores, coordinates, MOST_BELOW)
        return self._rounds.sweeper(Sweep(own.box, goal, coordinates, WHOLE, goal.target - own.bound, *own.solution))


def tighten_as_in_paper(lifted: Lifted, box: Box, sweeper: Sweeper, voltages: bool) -> Box | None:
    """Once and without a cutoff: the voltages, then the flows and losses of every link."""
    space = lifted.space
    blocks = [space.w, *([space.e, space.f] if voltages else [])]
    blocks += [space.p_fr, space.q_fr, space.p_to, space.q_to, space.current]
    return sweeper(Sweep(box, Goal(lifted.problem.linear, np.inf), np.concatenate(blocks), immovable=1e-3))
