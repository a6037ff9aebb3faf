"""States a flexible load's power as two variables, one for each direction, where that gives stronger bounds.

Where losses are rewarded, a period's cost is concave in the loads. A relaxation then gains by averaging a high and a
low power, and a load that is not activated can do so for free, since the average is its baseline. So the power P
becomes `raised` − `shed`, with raised ≥ baseline and shed ≥ 0, and the activation z limits each of them:

    raised ≤ baseline + z·(pmax − baseline)        shed ≤ z·(baseline − pmin)

With z = 0 both are at their lower limits, where no average hides anything. The problem keeps its feasible powers and
their costs. `raised` takes the place of P and the rows keep their numbers, so only the `shed` variables are new.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from instances.arrays import Floats
from instances.formulated.problem import Point, Problem
from instances.formulated.tags import Tag


@dataclass(frozen=True, eq=False)
class Shift:
    """A power that stays at its baseline unless a binary lets it move, in either direction."""

    power: Tag
    baseline: Floats  # within the power's limits
    floors: Sequence[Tag]  # rows P + … ≥ baseline, whose other terms are never negative
    ceiling: Tag  # the rows P + z·(baseline − pmax) ≤ baseline


def rewards_losses(problem: Problem) -> bool:
    """Whether some device is paid to inject active power, as one is whose curtailment costs more than losses do."""
    return bool((problem.linear * problem.gain.real < 0).any())


class Disaggregation:
    def __init__(self, stated: Problem, shifts: Sequence[Shift]) -> None:
        self._size = stated.size
        self._powers = powers = np.concatenate([shift.power.index for shift in shifts])
        self._floors = np.concatenate([rows.index for shift in shifts for rows in shift.floors])
        self._floored = np.concatenate([shift.power.index for shift in shifts for _ in shift.floors])
        self._ceilings = np.concatenate([shift.ceiling.index for shift in shifts])
        self._baseline = np.concatenate([shift.baseline for shift in shifts])
        sheds = np.split(stated.size + np.arange(len(powers)), len(shifts))
        self.tags = [replace(shift.power, rule="shed", index=own) for shift, own in zip(shifts, sheds, strict=True)]
        lower = np.append(stated.lower, np.zeros(len(powers)))
        lower[powers] = self._baseline
        row_lower = stated.row_lower.copy()
        row_lower[self._floors] = 0.0
        self.problem = replace(
            stated,
            lower=lower,
            upper=np.append(stated.upper, self._baseline - stated.lower[powers]),
            binary=np.append(stated.binary, stated.binary[powers]),
            state_of=np.append(stated.state_of, stated.state_of[powers]),
            bus=np.append(stated.bus, stated.bus[powers]),
            gain=np.append(stated.gain, -stated.gain[powers]),
            quadratic=np.append(stated.quadratic, np.zeros(len(powers))),
            linear=np.append(stated.linear, -stated.linear[powers]),
            rows=self._rows(stated),
            row_lower=row_lower,
        )

    def _rows(self, stated: Problem) -> sparse.csr_array:
        """A floor holds −shed alone, and a ceiling `raised` alone. Every other row holds raised − shed."""
        entries = stated.rows.tocoo()
        shed_of = np.full(stated.size, -1)
        shed_of[self._powers] = stated.size + np.arange(len(self._powers))
        is_power = shed_of[entries.col] >= 0
        in_floor = np.isin(entries.row, self._floors)
        kept, mirrored = ~(is_power & in_floor), is_power & ~np.isin(entries.row, self._ceilings)
        values = np.append(entries.data[kept], -entries.data[mirrored])
        rows = np.append(entries.row[kept], entries.row[mirrored])
        columns = np.append(entries.col[kept], shed_of[entries.col[mirrored]])
        return sparse.csr_array((values, (rows, columns)), shape=(entries.shape[0], stated.size + len(self._powers)))

    def with_inner_limits(self, widened: Problem) -> Problem:
        """Takes back the widening of the limits at the baseline. It would let P miss its band by twice as much."""
        lower = widened.lower.copy()
        lower[self._powers], lower[self._size :] = self._baseline, 0.0
        return replace(widened, lower=lower)

    def parted(self, point: Point) -> Point:
        """A point of the stated problem as one of this, without its multipliers."""
        x = np.append(point.x, np.maximum(self._baseline - point.x[self._powers], 0.0))
        x[self._powers] = np.maximum(x[self._powers], self._baseline)
        return Point(x, point.voltage)

    def joined(self, point: Point) -> Point:
        """The reverse. A floor now holds P too, so the multiplier on P's own limits gives way to that of its floor."""
        x = point.x[: self._size].copy()
        x[self._powers] -= point.x[self._size :]
        if (multipliers := point.multipliers) is not None:
            on_x = multipliers.x[: self._size].copy()
            np.subtract.at(on_x, self._floored, multipliers.rows[self._floors])
            multipliers = replace(multipliers, x=on_x)
        return Point(x, point.voltage, multipliers)
