"""When a root should enclose more buses (see `forms.enclosure`), and when it should tighten instead.

A trial of a larger enclosure costs one solve, which is little beside a round of tightening, and its bound is never
lost. But every later solve is dearer, so the root keeps the enclosure only if it closes enough of the gap.
"""

import math
from dataclasses import dataclass, replace

from instances.box import Box
from relaxations.branch_flow.cliques import Enclosure
from relaxations.contracts import Goal, Relaxed, Tightened
from relaxations.forms.enclosure import EnclosingSdp
from relaxations.tightening.rounds import CutoffTightener, Round

# A step is kept if gap^power × work falls. Once tightening has stalled, a smaller gap is worth more.
EAGER_POWER = 1.2
STALLED_POWER = 8.0
NEARLY_ALL = 0.7  # of the buses
DEAR_WORK = 4e5  # from here on a solve outweighs all else that a node costs
# Every bus is enclosed if that multiplies the work by no more than
STALLED_GROWTH = 8  # this, as the last trial of a root whose rounds have stalled,
CHEAP_GROWTH = 1.7  # this, from the start of a period's tree,
COMPLETION_GROWTH = 3  # or this, before it branches: or else the false currents would move to the last few buses
TRIALS = 2  # steps that may be taken before one of them has to pay


@dataclass(frozen=True)
class Trial:
    """The enclosure to return to, if the larger ones do not pay."""

    enclosure: Enclosure
    room: float  # the target less its bound
    steps: int = 1


@dataclass(frozen=True)
class Progress:
    rounds: Round | None = None
    trial: Trial | None = None
    stalled: bool = False  # the rounds have stopped paying in the present enclosure
    declined: bool = False  # a larger enclosure did not pay, since they last stalled


class StrengtheningTightener:
    """A root tries larger enclosures first, and again each time that its rounds stall."""

    def __init__(self, sdp: EnclosingSdp, rounds: CutoffTightener) -> None:
        self._sdp = sdp
        self._rounds = rounds

    def tighten(self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, memory: Progress | None) -> Tightened | None:
        progress = memory or Progress()
        if depth == 0 and goal.target < math.inf and not progress.declined:
            if step := self._step(box, goal, relaxed, progress):
                return step
            progress = replace(progress, trial=None, declined=True)
        return None if progress.stalled else self._round(box, goal, relaxed, depth, progress)

    def _round(self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, progress: Progress) -> Tightened | None:
        if tightened := self._rounds.tighten(box, goal, relaxed, depth, progress.rounds):
            return replace(tightened, memory=replace(progress, rounds=tightened.memory))
        return self._step(box, goal, relaxed, Progress(stalled=True)) if depth == 0 else None

    def _step(self, box: Box, goal: Goal, relaxed: Relaxed, progress: Progress) -> Tightened | None:
        """Judges the enclosure on trial, and moves to the next one or back. None stays with the present one."""
        enclosure = _enclosure(relaxed)
        trial = Trial(enclosure, goal.target - relaxed.bound)
        if last := progress.trial:
            if relaxed.doubtful or not self._pays(last, trial, STALLED_POWER if progress.stalled else EAGER_POWER):
                trial = replace(last, steps=last.steps + 1)
            elif progress.stalled:
                return self._round(box, goal, relaxed, 0, Progress(declined=True))
        larger = None
        if trial.steps <= TRIALS and relaxed.values is not None:
            larger = self._sdp.larger(enclosure, box, relaxed.values)
            if progress.stalled and (larger is None or trial.steps == TRIALS):
                larger = self._sdp.complete(enclosure, STALLED_GROWTH) or larger
        if larger is not None:
            return Tightened(box, replace(progress, trial=trial), state=larger)
        if trial.enclosure == enclosure:
            return None
        return Tightened(box, replace(progress, trial=None, declined=True), state=trial.enclosure)

    def _pays(self, before: Trial, after: Trial, power: float) -> bool:
        growth = self._sdp.work(after.enclosure) / self._sdp.work(before.enclosure)
        return after.room / before.room < growth ** (-1 / power)


class PeriodTightener(StrengtheningTightener):
    """A period's tree starts again at other prices, and most close by rounds alone.

    So it tries larger enclosures only once its rounds have stalled, and then goes over to branching sooner.
    """

    def tighten(self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, memory: Progress | None) -> Tightened | None:
        progress = memory or Progress(declined=True)
        if depth == 0 and memory is None and (complete := self._complete(box, relaxed, progress, CHEAP_GROWTH)):
            return complete
        return super().tighten(box, goal, relaxed, depth, progress)

    def _round(self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, progress: Progress) -> Tightened | None:
        if not self._branching_is_cheaper(goal, relaxed, depth, progress.rounds):
            return super()._round(box, goal, relaxed, depth, progress)
        return self._complete(box, relaxed, progress, COMPLETION_GROWTH) if depth == 0 else None

    def _branching_is_cheaper(self, goal: Goal, relaxed: Relaxed, depth: int, last: Round | None) -> bool:
        """Once nearly every bus is enclosed, the error is due to the few injections that are free, and a split of one
        gains about as much as a round of dozens of dear solves. Only a root's first rounds gain more."""
        enclosure = _enclosure(relaxed)
        if len(enclosure) < NEARLY_ALL * self._sdp.model.lifted.problem.network.size:
            return False
        is_paying = depth == 0 and (last is None or last.paid(goal.target - relaxed.bound))
        return not is_paying and self._sdp.work(enclosure) >= DEAR_WORK

    def _complete(self, box: Box, relaxed: Relaxed, progress: Progress, most_growth: float) -> Tightened | None:
        enclosure = _enclosure(relaxed)
        network = self._sdp.model.lifted.problem.network
        if len(network.edges) < network.size and not enclosure:
            return None  # a radial network's cones are far cheaper than the estimate of the work says
        every_bus = self._sdp.complete(enclosure, most_growth)
        return Tightened(box, replace(progress, rounds=None), state=every_bus) if every_bus else None


def _enclosure(relaxed: Relaxed) -> Enclosure:
    return relaxed.state or frozenset()
