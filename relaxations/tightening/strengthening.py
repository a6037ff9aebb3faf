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
    def __init__(self, sdp: EnclosingSdp, rounds: CutoffTightener, is_period: bool = False) -> None:
        """A period's tree starts again at other prices, and most close by rounds alone. So it encloses buses only once
        the rounds have stalled, and then goes over to branching sooner."""
        self._is_period = is_period
        self._sdp = sdp
        self._rounds = rounds

    def tighten(self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, memory: Progress | None) -> Tightened | None:
        progress = memory or Progress(declined=self._is_period)
        is_first = self._is_period and depth == 0 and memory is None
        if is_first and (whole := self._complete(box, relaxed, progress, CHEAP_GROWTH)):
            return whole
        if depth == 0 and goal.target < math.inf and not progress.declined:
            if step := self._step(box, goal, relaxed, progress):
                return step
            progress = replace(progress, trial=None, declined=True)
        if progress.stalled:
            return None
        if self._branching_is_cheaper(goal, relaxed, depth, progress.rounds):
            return self._complete(box, relaxed, progress, COMPLETION_GROWTH) if depth == 0 else None
        if tightened := self._rounds.tighten(box, goal, relaxed, depth, progress.rounds):
            return replace(tightened, memory=replace(progress, rounds=tightened.memory))
        return self._step(box, goal, relaxed, Progress(stalled=True)) if depth == 0 else None

    def _branching_is_cheaper(self, goal: Goal, relaxed: Relaxed, depth: int, last: Round | None) -> bool:
        """Once nearly every bus is enclosed, the error is due to the few injections that are free, and a split of one
        gains about as much as a round of dozens of dear solves. Only a root's first rounds gain more."""
        enclosure: Enclosure = relaxed.state or frozenset()
        if not self._is_period or len(enclosure) < NEARLY_ALL * self._sdp.model.lifted.problem.network.size:
            return False
        is_paying = depth == 0 and (last is None or last.paid(goal.target - relaxed.bound))
        return not is_paying and self._sdp.work(enclosure) >= DEAR_WORK

    def _complete(self, box: Box, relaxed: Relaxed, progress: Progress, most_growth: float) -> Tightened | None:
        """Encloses every bus, unless that is done already or too dear."""
        enclosure: Enclosure = relaxed.state or frozenset()
        network = self._sdp.model.lifted.problem.network
        every_bus = frozenset(range(network.size))
        is_radial = len(network.edges) < network.size  # its cones are far cheaper than the estimate of the work says
        if enclosure == every_bus or (is_radial and not enclosure):
            return None
        if self._sdp.work(every_bus) > most_growth * self._sdp.work(enclosure):
            return None
        return Tightened(box, replace(progress, rounds=None), state=every_bus)

    def _step(self, box: Box, goal: Goal, relaxed: Relaxed, progress: Progress) -> Tightened | None:
        """Judges the enclosure on trial, and moves to the next one or back. None stays with the present one."""
        enclosure: Enclosure = relaxed.state or frozenset()
        room = goal.target - relaxed.bound
        trial = Trial(enclosure, room)
        if last := progress.trial:
            power = STALLED_POWER if progress.stalled else EAGER_POWER
            if not relaxed.doubtful and room / last.room < (
                self._sdp.work(last.enclosure) / self._sdp.work(enclosure)
            ) ** (1 / power):
                if progress.stalled:
                    return self._resume(box, goal, relaxed)
            else:
                trial = replace(last, steps=last.steps + 1)
        larger = None
        if trial.steps <= TRIALS and relaxed.values is not None:
            larger = self._sdp.larger(enclosure, box, relaxed.values)
            if progress.stalled and (larger is None or trial.steps == TRIALS):
                larger = self._sdp.complete(enclosure) or larger
        if larger is not None:
            return Tightened(box, replace(progress, trial=trial), state=larger)
        if trial.enclosure == enclosure:
            return None
        return Tightened(box, replace(progress, trial=None, declined=True), state=trial.enclosure)

    def _resume(self, box: Box, goal: Goal, relaxed: Relaxed) -> Tightened | None:
        return self.tighten(box, goal, relaxed, 0, Progress(declined=True))
