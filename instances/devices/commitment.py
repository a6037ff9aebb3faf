"""Unit commitment. The binary u says that a unit is on, and the binary s that it starts in that period.

With minimum up and down times of L and ℓ periods, each at least 1, and u = `initially_on` before the horizon:

    s(t) ≥ u(t) − u(t−1)        s(t−L+1) + … + s(t) ≤ u(t)        s(t−ℓ+1) + … + s(t) ≤ 1 − u(t−ℓ)

These are the turn-on and turn-off inequalities of Rajan and Takriti, and the convex hull of a unit's schedules.
A stop is s(t) − u(t) + u(t−1), so there are as many stops as starts, plus `initially_on`, less the last u.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from instances.arrays import Floats, Indices, Mask
from instances.devices.contract import Schedule
from instances.formulated.linear_model import LinearModel, Rows, Values, Variables
from instances.formulated.tags import Owner
from instances.schema.fields import Flag, Number
from instances.schema.record import Stated
from instances.schema.requirements import require_not_negative


class Commitment(Stated):
    startup_cost: Number = 0.0
    min_up_hours: Number = 0.0
    min_down_hours: Number = 0.0
    initially_on: Flag = True
    shutdown_cost: Number = 0.0


def check_commitment(commitment: Commitment) -> None:
    require_not_negative(commitment, "min_up_hours", "min_down_hours")


class OnOff(Schedule):
    """One unit's binaries: u for each period, and then s for each period."""

    is_rank = False  # they stand for a rank in a fleet, which keeps the minimum times; see `instances.devices.fleet`

    def __init__(self, owner: Owner, commitment: Commitment, available: Mask, model: LinearModel) -> None:
        """The unit is off wherever it is not `available`."""
        self._owner = owner
        self._commitment = commitment
        self._periods = model.periods
        self._hours = model.setting.period_hours
        self.initial = int(commitment.initially_on)
        self._least_up = self._span(commitment.min_up_hours)
        self._least_down = self._span(commitment.min_down_hours)
        on = Variables("on", 0.0, available.astype(float), binary=True, decided_once=True)
        [self.on] = model.add_variables(owner, on)
        share = model.share_of_fees(owner)
        per_start = (commitment.startup_cost + commitment.shutdown_cost) * share
        starts = Variables("startup", 0.0, 1.0, shared=True, binary=True, linear=per_start, decided_once=True)
        [self.startup] = model.add_variables(owner, starts)
        last = (np.arange(model.periods) == model.periods - 1) * share
        model.add_cost(self.on, -commitment.shutdown_cost * last)
        model.constants += commitment.shutdown_cost * self.initial * last
        self.index = np.append(self.on.index, self.startup.index)

    def _span(self, hours: float) -> int:
        return min(max(math.ceil(hours / self._hours - 1e-9), 1), self._periods)

    def constrain(self, model: LinearModel) -> None:
        before, initial = self._earlier_state(1)
        startup = Rows(
            "startup", [(self.startup.index, 1.0), (self.on.index, -1.0), before], lower=-initial, decided_once=True
        )
        model.add_rows(self._owner, startup, *(self._spells(1, 1) if self.is_rank else self.minimum_times()))

    def minimum_times(self) -> tuple[Rows, Rows]:
        return self._spells(self._least_up, self._least_down)

    def _spells(self, least_up: int, least_down: int) -> tuple[Rows, Rows]:
        """The turn-on and the turn-off inequalities, for these numbers of periods."""
        before, initial = self._earlier_state(least_down)
        return (
            Rows("minimum up time", [self._recent_starts(least_up), (self.on.index, -1.0)], upper=0.0),
            Rows("minimum down time", [self._recent_starts(least_down), before], upper=1 - initial),
        )

    def _recent_starts(self, span: int) -> tuple[Indices, Floats]:
        window = np.arange(self._periods)[:, None] - np.arange(span)
        return self.startup.index[np.maximum(window, 0)], np.where(window >= 0, 1.0, 0.0)

    def _earlier_state(self, lag: int) -> tuple[tuple[Indices, Floats], Floats]:
        """u(t − lag), as a term and a constant."""
        t = np.arange(self._periods)
        term = self.on.index[np.maximum(t - lag, 0)], np.where(t >= lag, 1.0, 0.0)
        return term, np.where(t < lag, float(self.initial), 0.0)

    def transitions(self, stays: Values, starts: Values, stops: Values) -> list[tuple[Indices, Values]]:
        """The terms of a sum that, from the second period on, is `stays` between two periods on, `starts` at a
        start, `stops` at a stop, and 0 between two periods off. A stop is s(t) − u(t) + u(t−1)."""
        u = self.on.index
        return [(u[1:], stays - stops), (self.startup.index[1:], starts + stops - stays), (u[:-1], stops)]

    def values(self, on: Mask) -> Floats:
        before = np.append(bool(self.initial), on[:-1])
        return np.append(on, on & ~before).astype(float)

    def cheapest(self, cost: Floats) -> Floats:
        """By dynamic programming, backwards over the moments at which the unit is free to change its state."""
        count = self._periods
        running, starting = np.split(cost, 2)
        run_until = np.append(0.0, np.cumsum(running)).tolist()
        start_cost = starting.tolist()
        best = [[0.0] * (count + 1), [0.0] * (count + 1)]  # by the state before a period: the cost from there on
        changes = [[False] * count, [False] * count]
        for t in reversed(range(count)):
            up_until = min(t + self._least_up, count)
            stay = (best[0][t + 1], run_until[t + 1] - run_until[t] + best[1][t + 1])
            start = start_cost[t] + run_until[up_until] - run_until[t] + best[1][up_until]
            stop = best[0][min(t + self._least_down, count)]
            for state, change in enumerate((start, stop)):
                changes[state][t] = change < stay[state]
                best[state][t] = min(change, stay[state])
        on: list[int] = []
        state = self.initial
        while len(on) < count:
            if changes[state][len(on)]:
                state = 1 - state
                on += [state] * (self._least_up if state else self._least_down)
            else:
                on.append(state)
        return self.values(np.array(on[:count], dtype=bool))

    def shortfalls(self, on: Mask) -> Iterator[tuple[str, float, list[int]]]:
        """Each minimum time that `on` breaks, the hours that it does keep, and where its short spells begin."""
        changes = np.flatnonzero(np.diff(on, prepend=bool(self.initial))).tolist()
        for state, field, least in (
            (True, "min_up_hours", self._least_up),
            (False, "min_down_hours", self._least_down),
        ):
            spells = {start: end - start for start, end in pairwise(changes) if on[start] == state}
            if short := [start for start, length in spells.items() if length < least]:
                yield field, min(spells.values()) * self._hours, short
