"""Chooses, by local solves and screening, which outages to state, and finds those that no dispatch survives.

Outages *conflict* if a dispatch can survive each of them, but none was found that survives them all. Then one of them
is set aside: so as to set aside the fewest, and after that to leave the cheapest dispatch.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from instances.deadline import Deadline
from instances.model.instance import Id, Instance, Outage
from sbb.analysis.records import Unsurvivable
from sbb.security.screening import Screener
from sbb.security.subsets import Dispatch, Subsets

STATED_AT_ONCE = 4  # outages; more would save rounds, but the worst often mend the others
CANDIDATES = 3  # of a conflict's outages, for being set aside
MOST_CHOICES = 8  # of what to set aside that are tried after a new conflict


class _Conflict(NamedTuple):
    """It may also be a single outage."""

    outages: list[Outage]  # the likeliest culprit first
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
        self._aside: list[Outage] = []  # at least one of each conflict
        self._pinned: list[Outage] = []  # these are never set aside
        self._suspects: set[Id | None] = set()  # those that a power flow alone did not settle last time

    @property
    def unsurvivable(self) -> list[Unsurvivable]:
        """The proved ones first."""
        rows = [self._described(outage) for outage in self._aside]
        return sorted(rows, key=lambda own: (not own.proved, len(own.together_with)))

    @property
    def sets_any_aside(self) -> bool:
        return bool(self._aside)

    def _described(self, outage: Outage) -> Unsurvivable:
        """By a conflict that nothing else mends, if there is one."""
        outages, proved = min(
            (own for own in self._conflicts if outage in own.outages),
            key=lambda own: (sum(other in self._aside for other in own.outages), not own.proved, len(own.outages)),
        )
        return Unsurvivable(id=outage.key, together_with=[own.key for own in outages if own != outage], proved=proved)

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
            if self._deadline.expired():
                return None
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
        if self.stated and self._subsets.local_optimum([outage], seed.solution).dispatch:
            outages = self._narrowed(
                [*self.stated, outage], list({o.id: o for o in (outage, *strained)}.values()), seed
            )
        else:
            outages = [outage]
        if self._deadline.expired() or (outcome := self._subsets.decide(outages)) is None:
            return None
        if outcome.point or outcome.stopped_by in ("time_limit", "interrupt"):
            return None
        return _Conflict(outages, proved=outcome.status == "infeasible")

    def _narrowed(self, failed: list[Outage], strained: list[Outage], seed: Dispatch) -> list[Outage]:
        """The strained outages if a local solve fails on those alone, and else all, with the strained ones first."""
        rest = [own for own in failed if own not in strained]
        suffice = strained and not (rest and self._subsets.local_optimum(strained, seed.solution).dispatch)
        return strained if suffice else strained + rest

    def _set_aside(self, conflict: _Conflict, dispatch: Dispatch) -> Dispatch:
        """The dispatch at hand does without the conflict's first outage. Other choices may be better."""
        self._conflicts.append(conflict)
        self._aside.append(conflict.outages[0])
        if len(conflict.outages) == 1:
            return dispatch
        self._report("stating outages")
        every, tried = [*self.stated, *self._aside], [{own.id for own in self._aside}]
        choices: deque[list[Outage]] = deque([[own.outages[0] for own in self._conflicts if len(own.outages) == 1]])
        while choices and len(tried) <= MOST_CHOICES and not self._deadline.expired():
            aside = choices.popleft()
            ids = {own.id for own in aside}
            if len(aside) > len(self._aside) or ids in tried:
                continue
            if left := next((own for own in self._conflicts if all(o.id not in ids for o in own.outages)), None):
                choices += ([*aside, own] for own in left.outages[:CANDIDATES] if own not in self._pinned)
                continue
            tried.append(ids)
            stated = [own for own in every if own.id not in ids]
            found, strained = self._subsets.local_optimum(stated, dispatch.solution)
            if found and (len(aside), found.cost) < (len(self._aside), dispatch.cost):
                self.stated, self._aside, dispatch = stated, aside, found
            elif not found and len(aside) < len(self._aside):  # it has met a further conflict
                self._conflicts.append(_Conflict(self._narrowed(stated, strained, dispatch), proved=False))
                choices += ([*aside, own] for own in strained[:CANDIDATES] if own not in self._pinned)
        return dispatch

    def pin(self) -> None:
        """A bound is about to rest on the stated outages, and would not hold without one of them."""
        self._pinned += [own for own in self.stated if own not in self._pinned]

    def insist(self) -> bool:
        """States only the outages that seem to rule out every dispatch. Returns whether there are any."""
        if not self._conflicts:
            return False
        outages, proved = min(self._conflicts, key=lambda own: (not own.proved, len(own.outages)))
        if not proved:  # the search must decide. Pinned ones stay stated, so that no conflict comes up twice.
            outages = [*self._pinned, *(own for own in outages if own not in self._pinned)]
            self._conflicts, self._aside = [], []
        self.stated, self.best = list(outages), None
        return True
