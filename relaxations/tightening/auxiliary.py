"""SDP tightening for the other relaxations: against the target, or once as in the paper."""

import numpy as np

from instances.formulated.box import Box
from relaxations.branch_flow.lifted import Lifted
from relaxations.contracts import Goal, Relaxed, Tightened
from relaxations.forms.conic_relaxation import ConicRelaxation
from relaxations.forms.enclosure import EnclosingSdp
from relaxations.forms.sdp import SemidefiniteModel
from relaxations.tightening.fbbt import NetworkPropagator
from relaxations.tightening.obbt import WHOLE, Obbt, Sweep
from relaxations.tightening.rounds import CutoffTightener, Round, Sweeper, heaviest
from relaxations.tightening.settings import TighteningSettings

MOST_ROUNDS = 8  # between two bounds by the other relaxation
MOST_VOLTAGES = 6  # coordinates narrowed before a split, below the root
FINISHED = "finished"


class AuxiliarySdpTightener:
    """The SDP steers its own rounds against the target, then narrows e and f if those are branched on.

    The SDP's bound counts too, or a run that is stopped early would know far less than it has proved.
    """

    def __init__(self, sdp: EnclosingSdp, sweeper: Sweeper, voltages: bool, settings: TighteningSettings) -> None:
        self._voltages = voltages
        self._settings = settings
        self._sdp = sdp
        self._plain_sdp: ConicRelaxation = sdp
        self._rounds = self._plain_rounds = CutoffTightener(sdp, sweeper, settings)
        if voltages:
            lifted, backend = sdp.model.lifted, sdp.backend
            self._plain_sdp = ConicRelaxation(SemidefiniteModel(lifted, voltages=False, families=sdp.families), backend)
            obbt = Obbt(self._plain_sdp, NetworkPropagator(lifted, voltages))
            self._plain_rounds = CutoffTightener(self._plain_sdp, obbt.sweep, settings)

    def tighten(
        self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, memory: Round | str | None
    ) -> Tightened | None:
        if isinstance(memory, str):
            return None
        bound = -np.inf
        for _ in range(MOST_ROUNDS):
            # The SDP without e and f takes half the time. One round with them carries a split over to the flows.
            after_split = depth > 0 and memory is None
            sdp, rounds = (self._sdp, self._rounds) if after_split else (self._plain_sdp, self._plain_rounds)
            own = sdp.bound(box, goal, None)
            if own.bound >= goal.target or own.box.is_empty():
                return Tightened(None, None)
            bound = max(bound, own.bound)
            if bound >= goal.aim:
                return Tightened(own.box, memory, bound=bound)
            tightened = rounds.tighten(own.box, goal, own, depth, memory)
            if tightened is None:
                return Tightened(self._narrow_voltages(own.box, goal, depth), FINISHED, bound=bound)
            if tightened.box is None:
                return tightened
            box, memory = tightened.box, tightened.memory
        return Tightened(box, memory, bound=bound)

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
            coordinates = heaviest(own.scores, coordinates, MOST_VOLTAGES, self._settings.error_share)
        return self._rounds.sweeper(Sweep(own.box, goal, coordinates, WHOLE, goal.target - own.bound, *own.solution))


def tighten_as_in_paper(lifted: Lifted, box: Box, sweeper: Sweeper, voltages: bool) -> Box | None:
    """Once and without a cutoff: the voltages, then the flows and losses of every link."""
    space = lifted.space
    blocks = [space.w, *([space.e, space.f] if voltages else [])]
    blocks += [space.p_fr, space.q_fr, space.p_to, space.q_to, space.current]
    return sweeper(Sweep(box, Goal(lifted.problem.linear, np.inf), np.concatenate(blocks), immovable=1e-3))
