"""The gap that a search works on: not the one that was asked for, but the next worthwhile one on the way there.

A search that aims at a gap out of its reach spends its time on steps that pay only at the very end, so its bound
stands still. Each *rung* of the ladder is a round number, from 5% on about half the one before. The rungs do not depend
on the gap that was asked for, so a run passes a looser gap at about the time when a run for that gap would end.
"""

import math

from sbb.outcome import allowed_gap

LEAST_STEP = 1.25  # a rung that is nearer than this factor to the present gap is not worth aiming at
LAST_STEP = 2.5  # and neither is one that is nearer than this factor to the gap that was asked for
WIDE = 0.05  # a wider gap tells a user little, and prices that suit it are of no use later,
WIDE_STEP = 10  # so above it the rungs lie this factor apart


def next_rung(gap: float) -> float:
    """The largest of …, 0.5, 0.2, 0.1, 0.05, … that lies clearly under a positive gap."""
    highest = min(gap / LEAST_STEP, max(gap / WIDE_STEP, WIDE))
    decade = 10.0 ** math.floor(math.log10(highest))
    return decade * max(digit for digit in (1, 2, 5) if digit == 1 or digit * decade <= highest)


class Ladder:
    def __init__(self, gap: float, abs_gap: float) -> None:
        self._asked = gap, abs_gap
        self._rung = math.inf  # as a share of the best point's cost

    def working_gap(self, objective: float, bound: float) -> float | None:
        """How far under the best point's cost the bound should lie next; None once only the last gap is left."""
        size = abs(objective) or 1.0
        gap = (objective - bound) / size
        if not 0 < gap < math.inf:
            return None
        if gap <= self._rung:
            self._rung = next_rung(gap)
        return self._rung * size if self._rung * size > LAST_STEP * allowed_gap(objective, *self._asked) else None
