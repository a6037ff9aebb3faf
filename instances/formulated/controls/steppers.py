"""Controls that stand at one of several positions in each period: groups of tap changers, and switched shunts.

A position is stated by ordered binaries, the *levels*: level j is 1 if the position is above j. A branch on one level
therefore splits the range of positions, and a change of position is the sum of the changes of the levels.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from instances.arrays import Complexes, Floats, Indices, Mask

TIE_BREAK = 1e-6  # of two positions that are equally near a relaxed point, the one nearer to the usual position wins


@dataclass(frozen=True, eq=False)
class Stepper:
    levels: Indices  # among the problem's variables, by period and level
    moves: Indices  # |change of a level| on entering each of the last periods; no rows if moves are free
    initial: int | None
    max_moves: int | None
    move_cost: float
    leader: Indices | None = field(default=None, kw_only=True)  # after an outage, the levels that its own must equal

    @property
    def count(self) -> int:
        """Of its positions."""
        return int(self.levels.shape[1]) + 1

    def positions(self, x: Floats) -> Indices:
        return (x[self.levels if self.leader is None else self.leader] > 0.5).sum(axis=1)

    def place(self, positions: Indices, x: Floats) -> None:
        """Sets all of its variables in x."""
        path = np.append(positions[0] if self.initial is None else self.initial, positions)
        levels = (path[:, None] > np.arange(self.count - 1)).astype(float)
        x[self.levels] = levels[1:]
        x[self.moves] = np.abs(np.diff(levels, axis=0))[len(positions) - len(self.moves) :]

    def allowed(self, lower: Floats, upper: Floats) -> Mask:
        """By period and position, whether these limits on x hold it."""
        is_above = np.arange(self.count)[:, None] > np.arange(self.count - 1)
        fits = np.where(is_above, upper[self.levels][:, None] > 0.5, lower[self.levels][:, None] < 0.5)
        return np.asarray(fits.all(axis=2))

    def nearest(self, x: Floats, lower: Floats, upper: Floats) -> Indices | None:
        """The positions nearest to a relaxed x that keep the limit on moves and the limits on x, if there are any."""
        usual = (self.count - 1) // 2 if self.initial is None else self.initial
        distance = np.pad(np.cumsum(1 - 2 * x[self.levels], axis=1), ((0, 0), (1, 0)))
        distance += TIE_BREAK * np.abs(np.arange(self.count) - usual)
        return self.cheapest_path(np.where(self.allowed(lower, upper), distance, np.inf), move_cost=0.0)

    def cheapest_path(self, costs: Floats, move_cost: float) -> Indices | None:
        """The positions of least total cost within the limit on moves, given the cost by period and position."""
        path = costs.argmin(axis=1) if move_cost == 0 else _cheapest_path(costs, move_cost, self.initial, None)
        start = path[0] if self.initial is None else self.initial
        if self.max_moves is not None and np.abs(np.diff(path, prepend=start)).sum() > self.max_moves:
            path = _cheapest_path(costs, move_cost, self.initial, self.max_moves)
            if np.abs(np.diff(path, prepend=path[0] if self.initial is None else self.initial)).sum() > self.max_moves:
                return None
        return path if np.isfinite(costs[np.arange(len(path)), path]).all() else None

    def alone(self, row: int, variables: Indices) -> Self:
        """For the problem of the state in that row, which has these variables. Moves link states, so it has none."""
        levels = np.searchsorted(variables, self.levels[row : row + 1])
        return replace(self, levels=levels, moves=levels[:0], max_moves=None, move_cost=0.0, leader=None)


@dataclass(frozen=True, eq=False)
class TapGroup(Stepper):
    """Branches that move together. The other fields are by branch and position, as in `Network`."""

    branches: Indices
    z: Complexes
    charging: Complexes
    ratio: Floats
    turn: Complexes  # the phase shift, as a number of modulus 1

    @property
    def tap(self) -> Complexes:
        return self.ratio * self.turn


class BankPart(NamedTuple):
    """An admittance of unit·amounts[position]."""

    unit: complex
    amounts: Floats  # none is negative, and some are positive


@dataclass(frozen=True, eq=False)
class ShuntBank(Stepper):
    bus: int
    parts: tuple[BankPart, ...]

    @property
    def admittances(self) -> Complexes:
        """By position."""
        total = np.zeros(self.count, dtype=complex)
        for unit, amounts in self.parts:
            total += unit * amounts
        return total


def _cheapest_path(costs: Floats, move_cost: float, initial: int | None, budget: int | None) -> Indices:
    """Dynamic programming over the period, the position and the moves made so far. Arbitrary if no path exists."""
    periods, count = costs.shape
    spends = int(budget is not None)  # without a budget the last axis has one entry, which no move leaves
    before = np.full((count, spends * (budget or 0) + 1), np.inf)
    before[slice(None) if initial is None else initial, 0] = 0.0
    width = before.shape[1]
    tables = []
    for period in range(periods):
        best = before.copy()
        for sweep, step in ((range(1, count), 1), (range(count - 2, -1, -1), -1)):
            for position in sweep:
                arriving = best[position - step, : width - spends] + move_cost
                best[position, spends:] = np.minimum(best[position, spends:], arriving)
        before = best + costs[period][:, None]
        tables.append(before)

    path = np.zeros(periods, dtype=np.intp)
    path[-1], spent = np.unravel_index(np.argmin(tables[-1]), before.shape)
    for period in range(periods - 1, 0, -1):
        distance = np.abs(np.arange(count) - path[period])
        # The tables count a detour as moves too, so any smaller number of moves before is as good.
        earlier = np.minimum.accumulate(tables[period - 1], axis=1)
        left = spent - spends * distance
        totals = np.where(left >= 0, earlier[np.arange(count), np.maximum(left, 0)] + move_cost * distance, np.inf)
        path[period - 1] = np.argmin(totals)
        spent = np.maximum(left[path[period - 1]], 0)
    return path
