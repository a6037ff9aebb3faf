"""Chooses, by local solves and screening, which outages to state, and finds those that no dispatch survives.

Outages *conflict* if a dispatch can survive each of them, but none was found that survives them all. Then one of them
is set aside: so as to set aside the fewest, and after that to leave the cheapest dispatch.
"""

from collections.abc import Callable
from itertools import islice, product
from typing import NamedTuple

from instances.deadline import Deadline
from instances.model.instance import Id, Instance, Outage
from sbb.analysis.records import Unsurvivable
from sbb.security.screening import Screener
from sbb.security.subsets import Dispatch, Subsets

STATED_AT_ONCE = 4  # outages; more would save rounds, but the worst often mend the others
CANDIDATES = 2  # of a conflict's outages, for being set aside
MOST_CHOICES = 8  # of what to set aside that are tried after a new conflict


class _Conflict(NamedTuple):
    """It may also be a single outage."""

    outages: list[Outage]  # the last to be stated, and then the others by their share in the conflict
    proved: bool


class Selection:
    def __init__(
        self,
        instance: Instance,
        subsets: Subsets,
        screener: Screener,
        deadline: Deadline,
        report: Callable[[str], None],
    ) -> None:
        self._instance, self._subsets, self._screener = instance, subsets, screener
        self._deadline, self._report = deadline, report
        self.stated: list[Outage] = []
        self.best: Dispatch | None = None  # it survives all that are not set aside
        self._conflicts: list[_Conflict] = []
        self._aside: list[Outage] = []  # one for each conflict
        self._undecided: list[Outage] = []
        self._suspects: set[Id | None] = set()  # those that a power flow alone did not settle last time

    @property
    def unsurvivable(self) -> list[Unsurvivable]:
        """The proved ones first."""
        rows = [
            Unsurvivable(id=key.id, together_with=[own.id for own in outages if own != key], proved=proved)
            for key, (outages, proved) in zip(self._aside, self._conflicts, strict=True)
        ]
        rows.sort(key=lambda own: (not own.proved, len(own.together_with)))
        return [own for k, own in enumerate(rows) if all(own.id != other.id for other in rows[:k])]

    def undercuts(self, cost: float, margin: float = 0.0) -> bool:
        return self.best is None or cost < self.best.cost - margin

    def secure(self, dispatch: Dispatch | None) -> None:
        """From one that survives the stated outages. It ends once one survives all, or the local solves fail."""
        while dispatch and (failing := self.screen(dispatch)):
            dispatch = self.state(failing, dispatch)

    def screen(self, dispatch: Dispatch) -> list[Outage] | None:
        """The worst outages that it fails, or None if the time ran out. Without any it may become the best."""
        self._report("screening outages")
        known = {own.id for own in (*self.stated, *self._aside)}
        others, solution = [own for own in self._instance.outages if own.id not in known], dispatch.solution
        turns = [[own for own in others if (own.id in self._suspects) == is_first] for is_first in (True, False)]
        for outages in filter(None, turns):
            if (screening := self._screener.screen(solution, outages, STATED_AT_ONCE)) is None:
                return None
            self._suspects = self._suspects - {own.id for own in outages} | screening.suspects
            if screening.failing:
                return screening.failing
            solution = screening.solution()
        if self.undercuts(dispatch.cost):
            self.best = Dispatch(solution, dispatch.cost)
        return []

    def state(self, failing: list[Outage], dispatch: Dispatch) -> Dispatch | None:
        """States those that can be survived. Returns a dispatch that survives the stated ones, if it finds one."""
        self._report("stating outages")
        if self.best or len(failing) > 1:
            found = self._subsets.local_optimum([*self.stated, *failing], dispatch.solution).dispatch
            if found or self.best:  # the best dispatch survives them all
                self.stated += failing
                return found
        for outage in failing:
            found, strained = self._subsets.local_optimum([*self.stated, outage], dispatch.solution)
            if found is None and (conflict := self._conflict(outage, strained, dispatch)):
                dispatch = self._set_aside(conflict, dispatch)
                continue
            self.stated.append(outage)
            if found is None:
                return None
            dispatch = found
        return dispatch

    def _conflict(self, outage: Outage, strained: list[Outage], seed: Dispatch) -> _Conflict | None:
        """A local solve has failed on it and the stated ones. None if a short search finds a point after all."""
        self._report("testing an outage")
        rivals = [own for own in strained if own != outage]
        everything = [outage, *rivals, *(own for own in self.stated if own not in rivals)]
        outages = everything
        for size in sorted({1, 1 + len(rivals)} - {len(everything)}):
            if not self._subsets.local_optimum(everything[:size], seed.solution).dispatch:
                outages = everything[:size]
                break
        if self._deadline.expired() or (outcome := self._subsets.decide(outages)) is None:
            return None
        if outcome.point or outcome.stopped_by in ("time_limit", "interrupt"):
            return None
        return _Conflict(outages, proved=outcome.status == "infeasible")

    def _set_aside(self, conflict: _Conflict, dispatch: Dispatch) -> Dispatch:
        """The dispatch at hand does without the conflict's last outage. Other choices may be better."""
        self._conflicts.append(conflict)
        self._aside.append(conflict.outages[0])
        if len(conflict.outages) == 1:
            return dispatch
        self._report("stating outages")
        every = list({own.id: own for own in (*self.stated, *self._aside)}.values())
        choices = product(*(own.outages[:CANDIDATES] for own in self._conflicts))
        for aside in islice((list(own) for own in choices if list(own) != self._aside), MOST_CHOICES):
            stated = [own for own in every if own not in aside]
            if len(stated) >= len(self.stated) and all(own in stated for own in self._undecided):
                found = self._subsets.local_optimum(stated, dispatch.solution).dispatch
                if found and (-len(stated), found.cost) < (-len(self.stated), dispatch.cost):
                    self.stated, self._aside, dispatch = stated, aside, found
        return dispatch

    def insist(self) -> bool:
        """States only the outages that seem to rule out every dispatch. Returns whether there are any."""
        if not self._conflicts:
            return False
        outages, proved = min(self._conflicts, key=lambda own: (not own.proved, len(own.outages)))
        if not proved:  # the search must decide. They stay stated, so that no short search fails on them again.
            self._undecided += [own for own in outages if own not in self._undecided]
            outages, self._conflicts, self._aside = self._undecided, [], []
        self.stated, self.best = list(outages), None
        return True
