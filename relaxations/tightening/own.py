"""Tightening against the target by a node's own relaxation, so that no other relaxation does part of the proof."""

from collections.abc import Callable

import numpy as np

from instances.arrays import Indices
from instances.formulated.box import Box
from relaxations.branch_flow.lifted import Lifted
from relaxations.branch_flow.scores import false_currents, flow_scores
from relaxations.contracts import Goal, Relaxation, Relaxed, Tightened, Tightener
from relaxations.forms.conic_relaxation import ConicRelaxation
from relaxations.parts import Setting
from relaxations.tightening.fbbt import NetworkPropagator
from relaxations.tightening.obbt import WHOLE, Obbt, Sweep
from relaxations.tightening.rounds import CutoffTightener, Round, heaviest, lost_shares
from relaxations.tightening.settings import TighteningSettings
from relaxations.tightening.shaving import Shaver

Narrow = Callable[[Box, Goal, Indices, Relaxed], Box | None]


def own_tightener(
    relaxation: Relaxation, setting: Setting, propagate: NetworkPropagator, settings: TighteningSettings
) -> Tightener:
    """By OBBT if the relaxation is one convex program, and otherwise by shaving."""
    if not isinstance(relaxation, ConicRelaxation):
        shaver = Shaver(relaxation, propagate, setting)
        return OwnRounds(setting.lifted, shaver.shave, settings, flows=not setting.voltages)
    obbt = Obbt(relaxation, propagate)
    if not setting.voltages:
        return CutoffTightener(relaxation, obbt.sweep, settings)

    def sweep(box: Box, goal: Goal, coordinates: Indices, relaxed: Relaxed) -> Box | None:
        assert relaxed.solution
        return obbt.sweep(Sweep(box, goal, coordinates, WHOLE, goal.target - relaxed.bound, *relaxed.solution))

    return OwnRounds(setting.lifted, sweep, settings, flows=True)


class OwnRounds:
    """Narrows the e and f that carry most of the error, for as long as that pays.

    With `flows` it also narrows |V|², P and Q where losses are false. That sharpens the loss caps far sooner than
    narrower voltages would.
    """

    def __init__(self, lifted: Lifted, narrow: Narrow, settings: TighteningSettings, flows: bool) -> None:
        space = lifted.space
        self._lifted = lifted
        self._narrow = narrow
        self._settings = settings
        self._voltages = np.concatenate([space.e, space.f])
        self._flows = np.concatenate([space.w, space.p_fr, space.q_fr, space.p_to, space.q_to]) if flows else None

    def tighten(self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, memory: Round | None) -> Tightened | None:
        room = goal.target - relaxed.bound
        if memory and not memory.paid(room, self._settings):
            return None
        coordinates = self._blamed(box, relaxed)
        if not len(coordinates):
            return None
        narrowed = self._narrow(box, goal, coordinates, relaxed)
        if narrowed is None:
            return Tightened(None, None)
        return Tightened(narrowed, Round(room, float(lost_shares(box, narrowed, coordinates).mean())))

    def _blamed(self, box: Box, relaxed: Relaxed) -> Indices:
        if relaxed.values is None or relaxed.scores is None:
            return self._voltages[:0]
        limits = self._settings.most_coordinates, self._settings.error_share
        voltages = heaviest(relaxed.scores, self._voltages, *limits)
        if self._flows is None:
            return voltages
        errors = false_currents(self._lifted, relaxed.values) * np.abs(self._lifted.edges.z)
        flows = heaviest(flow_scores(self._lifted, box, relaxed.values, errors), self._flows, *limits)
        return np.concatenate([flows, voltages])
