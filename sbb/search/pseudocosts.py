"""Branching rules that learn what a split gains: pseudocosts, and reliability branching.

A coordinate's pseudocost, down or up, is the mean rise of that child's bound for each unit of the parent's error there.
Reliability branching (Achterberg, Koch and Martin, 2005) does not trust a pseudocost until it has been measured a few
times, and meanwhile bounds the candidates' children, which is called strong branching.

Each process learns by itself, and a checkpoint does not keep what was learnt.
"""

import math
from itertools import product

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from relaxations.contracts import Goal, Relaxed
from sbb.search.branching import FAINTEST, BranchingSetting, Candidates, LargestError
from sbb.search.inferences import Origin

LEAST_SHARE = 0.05  # of the largest error; a candidate with less is not considered, so that every error shrinks
WEAKER_SIDE = 0.1  # a child counts as gaining at least this share of its sibling's gain
RELIABLE = 16  # measurements in each direction
LOOKS = 4  # candidates whose children are bounded at one node; the eight programs fill the kernel's lanes
NO_GAIN = 1e-3  # of the room under the target; rises under this say less than the errors do


class Pseudocosts(LargestError):
    def __init__(self, setting: BranchingSetting) -> None:
        space = setting.space
        super().__init__(space.problem, setting.continuous, setting.seed)
        self._sums = np.zeros((2, space.size))  # down and up, by coordinate
        self._counts = np.zeros((2, space.size))
        self._binary = np.isin(np.arange(space.size), space.x[space.problem.binary])
        self._target = math.inf  # the latest; a rise past it is worth nothing

    def choose(self, candidates: Candidates, box: Box, relaxed: Relaxed, goal: Goal) -> tuple[int, float]:
        self._target = goal.target
        kept = candidates.errors >= LEAST_SHARE * candidates.errors.max()
        candidates = Candidates(candidates.coordinates[kept], candidates.errors[kept], candidates.at[kept])
        best = np.argmax(_merit(self._gains(candidates, box, relaxed, goal)))
        return candidates.coordinates[best], candidates.at[best]

    def hear(self, origin: Origin, gain: float) -> None:
        units = origin.distance if self._binary[origin.coordinate] else origin.score
        self._learn(origin.coordinate, origin.upward, min(gain, self._target - origin.parent_bound), units)

    def _learn(self, coordinate: int, upward: bool, gain: float, units: float) -> None:
        if 0 <= gain < math.inf and units > FAINTEST:
            self._sums[int(upward), coordinate] += gain / units
            self._counts[int(upward), coordinate] += 1

    def _units(self, candidates: Candidates, relaxed: Relaxed) -> Floats:
        """Down and up, by candidate: how far a binary must move, or else the error."""
        assert relaxed.values is not None
        if not self._binary[candidates.coordinates[0]]:
            return np.array([candidates.errors, candidates.errors])
        values = relaxed.values[candidates.coordinates]
        return np.array([values, 1 - values])

    def _gains(self, candidates: Candidates, box: Box, relaxed: Relaxed, goal: Goal) -> Floats:
        """The expected rise of the bound: down and up, by candidate."""
        own = candidates.coordinates
        alike = self._binary == self._binary[own[0]]
        total = self._sums[:, alike].sum()
        usual = total / self._counts[:, alike].sum() if total > 0 else 1.0
        # The usual pseudocost counts as one measurement, so that one poor split does not rule a coordinate out.
        return self._units(candidates, relaxed) * (self._sums[:, own] + usual) / (self._counts[:, own] + 1)


class Reliability(Pseudocosts):
    def __init__(self, setting: BranchingSetting) -> None:
        super().__init__(setting)
        self._look_ahead = setting.look_ahead

    def _gains(self, candidates: Candidates, box: Box, relaxed: Relaxed, goal: Goal) -> Floats:
        expected = super()._gains(candidates, box, relaxed, goal)
        room = goal.target - relaxed.bound
        best = np.argsort(-_merit(expected), kind="stable")[:LOOKS]
        is_reliable = self._counts[:, candidates.coordinates[best]].min() >= RELIABLE
        if is_reliable or len(best) < 2 or not 0 < room < math.inf:
            return expected
        children = [child for k in best for child in self.children(box, candidates.coordinates[k], candidates.at[k])]
        measured = np.zeros_like(expected)
        rises = self._look_ahead(children, relaxed, goal) - relaxed.bound
        measured[:, best] = np.clip(rises, 0.0, room).reshape(-1, 2).T
        units = self._units(candidates, relaxed)
        for k, upward in product(best, (0, 1)):
            self._learn(candidates.coordinates[k], bool(upward), measured[upward, k], units[upward, k])
        return measured if measured.max() > NO_GAIN * room else expected


def _merit(gains: Floats) -> Floats:
    """The product of the two children's gains, which favours a split that raises both."""
    return np.maximum(gains.min(axis=0), WEAKER_SIDE * gains.max(axis=0)) * gains.max(axis=0)
