"""SDP tightening for the other relaxations: against the target, or once as in the paper."""

from dataclasses import replace

import numpy as np

from instances.box import Box
from relaxations.branch_flow.lifted import Lifted
from relaxations.contracts import Goal, Relaxed, Tightened
from relaxations.forms.conic_relaxation import ConicRelaxation
from relaxations.forms.sdp import SemidefiniteModel
from relaxations.tightening.fbbt import NetworkPropagator
from relaxations.tightening.obbt import WHOLE, Obbt, Sweep
from relaxations.tightening.rounds import CutoffTightener, Round, Sweeper, heaviest

MOST_ROUNDS = 8  # between two bounds by the other relaxation
# A split of e or f gains far less than one of a flow, so rounds go on for less progress than in the SDP's own tree.
GAP_PROGRESS, WIDTH_PROGRESS = 0.02, 0.04
MOST_VOLTAGES = 6  # coordinates narrowed before a split, below the root
FINISHED = "finished"


class AuxiliarySdpTightener:
    """The SDP steers its own rounds against the target, then narrows e and f if those are branched on.

    It only narrows or empties the box. The SDP's bound never becomes the node's.
    """

    def __init__(self, sdp: ConicRelaxation, rounds: CutoffTightener, voltages: bool) -> None:
        self._sdp, self._rounds, self._voltages = sdp, rounds, voltages
        self._plain_sdp, self._plain_rounds = sdp, rounds
        if voltages:
            lifted, backend = sdp.model.lifted, sdp.backend
            self._plain_sdp = ConicRelaxation(SemidefiniteModel(lifted, voltages=False), backend)
            obbt = Obbt(self._plain_sdp, NetworkPropagator(lifted, voltages))
            self._plain_rounds = CutoffTightener(self._plain_sdp, obbt.sweep)

    def tighten(
        self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, memory: Round | str | None
    ) -> Tightened | None:
        if isinstance(memory, str):
            return None
        for _ in range(MOST_ROUNDS):
            # The SDP without e and f takes half the time. One round with them carries a split over to the flows.
            after_split = depth > 0 and memory is None
            sdp, rounds = (self._sdp, self._rounds) if after_split else (self._plain_sdp, self._plain_rounds)
            own = sdp.bound(box, goal, None)
            if own.bound >= goal.target or own.box.is_empty():
                return Tightened(None, None)
            tightened = rounds.tighten(own.box, goal, own, depth, _generous(memory, goal.target - own.bound))
            if tightened is None:
                return Tightened(self._narrow_voltages(own.box, goal, depth), FINISHED)
            if tightened.box is None:
                return tightened
            box, memory = tightened.box, tightened.memory
        return Tightened(box, memory)

    def _narrow_voltages(self, box: Box, goal: Goal, depth: int) -> Box | None:
        if not self._voltages:
            return box
        own, space = self._sdp.bound(box, goal, None), self._sdp.model.lifted.space
        if own.bound >= goal.target or own.box.is_empty():
            return None
        if own.scores is None or own.solution is None:
            return own.box
        coordinates = np.concatenate([space.e, space.f])
        if depth:
            coordinates = heaviest(own.scores, coordinates, MOST_VOLTAGES)
        return self._rounds.sweeper(Sweep(own.box, goal, coordinates, WHOLE, goal.target - own.bound, *own.solution))


def _generous(last: Round | None, room: float) -> Round | None:
    """Marks a round on the whole network as one that paid, if it made even slight progress."""
    if last and last.radius == WHOLE and (room < (1 - GAP_PROGRESS) * last.room or last.shrinkage > WIDTH_PROGRESS):
        return replace(last, shrinkage=1.0)
    return last


def tighten_as_in_paper(lifted: Lifted, box: Box, sweeper: Sweeper, voltages: bool) -> Box | None:
    """Once and without a cutoff: the voltages, then the flows and losses of every link."""
    space = lifted.space
    blocks = [space.w, *([space.e, space.f] if voltages else [])]
    blocks += [space.p_fr, space.q_fr, space.p_to, space.q_to, space.current]
    return sweeper(Sweep(box, Goal(lifted.problem.linear, np.inf), np.concatenate(blocks), immovable=1e-3))
