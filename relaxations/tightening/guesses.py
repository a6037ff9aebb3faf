"""Guesses at the dual vectors of tightening programs, from those of earlier ones."""

from collections.abc import Hashable, Sequence
from itertools import compress

import numpy as np

from instances.arrays import Floats
from relaxations.conic.earlier_duals import EarlierDuals
from relaxations.conic.program import Answer, Shape

COMMON_SHARE = 0.3  # of a guess, that comes from the last batch
OUTLIER = 10  # times the median size in its batch


class DualGuesses:
    """A limit's last dual vector knows the rows that hold that limit. The last batch's mean knows the present box."""

    def __init__(self, earlier: EarlierDuals) -> None:
        self._earlier = earlier

    def for_limits(self, shape: Shape, limits: Sequence[Hashable]) -> list[Floats | None]:
        own = [self._earlier.latest(self, (shape.key, limit)) for limit in limits]
        common = self._earlier.latest(self, (shape.key, "mean"))
        if common is None:
            return own
        weighted = COMMON_SHARE * common
        return [common if dual is None else (1 - COMMON_SHARE) * dual + weighted for dual in own]

    def learn(self, shape: Shape, limits: Sequence[Hashable], answers: Sequence[Answer]) -> None:
        """A ray would mislead, and so would a dual vector that has run off along a direction that costs nothing."""
        solved = {
            limit: own.dual
            for limit, own in zip(limits, answers, strict=True)
            if own.x is not None and own.dual is not None and own.dual.shape == (shape.rows,)
        }
        if not solved:
            return
        duals = np.array(list(solved.values()))
        sizes = np.abs(duals).max(axis=1, initial=0.0)
        greatest = min(OUTLIER * float(np.sort(sizes)[len(sizes) // 2]), 1e100)
        is_typical = sizes <= greatest
        for limit, dual in compress(solved.items(), is_typical.tolist()):
            self._earlier.remember(self, (shape.key, limit), dual)
        if count := np.count_nonzero(is_typical):
            self._earlier.remember(self, (shape.key, "mean"), np.add.reduce(duals[is_typical]) / count)
