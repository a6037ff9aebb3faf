"""When a root should enclose more buses (see `forms.enclosure`), and when it should tighten instead.

A trial of a larger enclosure costs one solve, which is little beside a round of tightening, and its bound is never
lost. But every later solve is dearer, so the root keeps the enclosure only if it closes enough of the gap.
"""

import math
from dataclasses import dataclass, replace

from instances.formulated.box import Box
from relaxations.branch_flow.cliques import Enclosure
from relaxations.contracts import Goal, Relaxed, Tightened
from relaxations.forms.enclosure import EnclosingSdp
from relaxations.tightening.emptiness import is_proved_empty
from relaxations.tightening.rounds import CutoffTightener, Round
from relaxations.tightening.settings import TighteningSettings


@dataclass(frozen=True)
class Fallback:
    """The enclosure to return to, if the larger ones on trial do not pay."""

    enclosure: Enclosure
    room: float  # the target less its bound
    steps: int = 1  # the larger ones that have been tried


@dataclass(frozen=True)
class Strengthening:
    """Where a node stands between rounds of tightening and trials of enclosures."""

    rounds: Round | None = None
    fallback: Fallback | None = None
    stalled: bool = False  # the rounds have stopped paying in the present enclosure
    declined: bool = False  # a larger enclosure did not pay, since they last stalled


class StrengtheningTightener:
    """A root tries larger enclosures first, and again each time that its rounds stall."""

    def __init__(
        self, sdp: EnclosingSdp, rounds: CutoffTightener, settings: TighteningSettings, is_state: bool
    ) -> None:
        self._sdp = sdp
        self._rounds = rounds
        self._settings = settings
        self._is_state = is_state
        self._tries_emptiness = settings.emptiness_trials  # until it has failed once; a state has many roots

    def tighten(
        self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, memory: Strengthening | None
    ) -> Tightened | None:
        state = memory or Strengthening(declined=self._is_state and self._settings.late_period_trials)
        is_new_root = depth == 0 and memory is None
        if is_new_root and (every_bus := self._full_enclosure_at_once(relaxed)):
            return Tightened(box, state, state=every_bus)
        if is_new_root and goal.target == math.inf and self._tries_emptiness:
            if is_proved_empty(self._sdp, box, goal, relaxed):
                return Tightened(None, None)
            self._tries_emptiness = False
        if depth == 0 and goal.target < math.inf and not state.declined:
            if step := self._step(box, goal, relaxed, state):
                return step
            state = replace(state, fallback=None, declined=True)
        return None if state.stalled else self._round(box, goal, relaxed, depth, state)

    def _full_enclosure_at_once(self, relaxed: Relaxed) -> Enclosure | None:
        """A state's tree is searched again at other prices, so it saves the trials that would lead there anyway."""
        network = self._sdp.model.lifted.grid
        is_radial = len(network.edges) < network.size  # its cones are far cheaper than the estimate of the work says
        if not (self._is_state and self._settings.full_enclosure_in_periods) or is_radial:
            return None
        return self._sdp.complete(_enclosure(relaxed), self._settings.full_enclosure_growth)

    def _round(self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, state: Strengthening) -> Tightened | None:
        if tightened := self._rounds.tighten(box, goal, relaxed, depth, state.rounds):
            return replace(tightened, memory=replace(state, rounds=tightened.memory))
        return self._step(box, goal, relaxed, Strengthening(stalled=True)) if depth == 0 else None

    def _step(self, box: Box, goal: Goal, relaxed: Relaxed, state: Strengthening) -> Tightened | None:
        """Judges the enclosure on trial, and moves to the next one or back. None stays with the present one."""
        settings = self._settings
        if not settings.enclosure_trials:
            return None
        enclosure = _enclosure(relaxed)
        fallback = Fallback(enclosure, goal.target - relaxed.bound)
        if last := state.fallback:
            exponent = settings.enclosure_exponent_after_stall if state.stalled else settings.enclosure_exponent
            if relaxed.doubtful or not self._pays(last, fallback, exponent):
                fallback = replace(last, steps=last.steps + 1)
            elif state.stalled:
                return self._round(box, goal, relaxed, 0, Strengthening(declined=True))
        larger = None
        if fallback.steps <= settings.enclosure_trial_steps and relaxed.values is not None:
            larger = self._sdp.larger(enclosure, box, relaxed.values)
            if state.stalled and (larger is None or fallback.steps == settings.enclosure_trial_steps):
                larger = self._sdp.complete(enclosure, settings.full_enclosure_growth_after_stall) or larger
        if larger is not None:
            return Tightened(box, replace(state, fallback=fallback), state=larger)
        if fallback.enclosure == enclosure:
            return None
        return Tightened(box, replace(state, fallback=None, declined=True), state=fallback.enclosure)

    def _pays(self, before: Fallback, after: Fallback, exponent: float) -> bool:
        growth = self._sdp.work(after.enclosure) / self._sdp.work(before.enclosure)
        return after.room / before.room < growth ** (-1 / exponent)


def _enclosure(relaxed: Relaxed) -> Enclosure:
    return relaxed.state or frozenset()
