"""Splits a box: binaries first, then the coordinate that the relaxation blames most."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from instances.arrays import Indices
from instances.binaries import Binaries
from instances.box import Box, Space
from instances.problem import Problem
from relaxations.contracts import Relaxed

NARROWEST = 1e-7  # a narrower range is not split
FAINTEST = 1e-11  # a lower score is noise
TOWARDS_MIDDLE = 0.3  # moves the cut from the relaxed value, so that both sides shrink
TILT = 0.5  # a seed other than 0 raises each coordinate's score and TOWARDS_MIDDLE by up to this share


class BranchingRule(Protocol):
    """A rule that learns, as by pseudocosts, also has `hear(origin, gain)`: see `observers.reporting_gains`."""

    def split(self, box: Box, relaxed: Relaxed) -> list[Box]:
        """Boxes that together hold every point of the box; none if nothing is left to split."""


@dataclass(frozen=True, eq=False)
class BranchingSetting:
    """What a rule is built for."""

    space: Space
    continuous: Indices  # the coordinates that may be split besides the binaries
    seed: int


def largest_error(setting: BranchingSetting) -> BranchingRule:
    return LargestError(setting.space.problem, setting.continuous, setting.seed)


class LargestError:
    def __init__(self, problem: Problem, continuous: Indices, seed: int = 0) -> None:
        self._binaries, self._continuous = Binaries(problem), continuous
        self._tilt = 1 + TILT * (seed != 0) * np.random.default_rng(seed).random(len(continuous))
        # Of two equally fractional binaries, the dearer one moves the bound more.
        self._weight = np.abs(problem.linear[self._binaries.index]) + 1e-9

    def split(self, box: Box, relaxed: Relaxed) -> list[Box]:
        binaries, values = self._binaries.index, relaxed.values
        if values is not None and len(binaries):
            doubt = self._binaries.fractionality(values[: self._binaries.problem.size], box)
            if doubt.any():
                return _children(box, binaries[np.argmax(doubt * self._weight)], 0.0, 1.0)
        wide = box.width[self._continuous] > NARROWEST
        candidates = self._continuous[wide]
        if values is not None and relaxed.scores is not None and relaxed.scores[candidates].max(initial=0) > FAINTEST:
            best = np.argmax(relaxed.scores[candidates] * self._tilt[wide])
            chosen, tilt = candidates[best], self._tilt[wide][best]
            if len(switch := self._switches(chosen, box)):
                return _children(box, switch[0], 0.0, 1.0)
            at = np.clip(values[chosen], box.lower[chosen], box.upper[chosen])
            at += TOWARDS_MIDDLE * tilt * (box.middle[chosen] - at)
            return _children(box, chosen, at, at)
        if len(undecided := binaries[box.width[binaries] > 0]):
            return _children(box, undecided[0], 0.0, 1.0)
        if relaxed.doubtful and len(candidates):  # no guidance, but the solver may fare better on a smaller box
            chosen = candidates[np.argmax(box.width[candidates])]
            return _children(box, chosen, box.middle[chosen], box.middle[chosen])
        return []

    def _switches(self, coordinate: int, box: Box) -> Indices:
        """The undecided binaries that share a row with a variable. One of their values may fix it altogether."""
        problem, binaries = self._binaries.problem, self._binaries.index
        if coordinate >= problem.size:
            return binaries[:0]
        neighbours = problem.rows[problem.rows[:, [coordinate]].nonzero()[0]].indices
        return np.intersect1d(binaries[box.width[binaries] > 0], neighbours)


def _children(box: Box, coordinate: int, left_ends: float, right_starts: float) -> list[Box]:
    return [box.narrowed(coordinate, -np.inf, left_ends), box.narrowed(coordinate, right_starts, np.inf)]
