"""Splits a box: binaries first, then the coordinate that the relaxation blames most."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from instances.arrays import Floats, Indices
from instances.formulated.binaries import Binaries
from instances.formulated.box import Box, Space
from instances.formulated.problem import Problem
from relaxations.contracts import Goal, Relaxed

NARROWEST = 1e-7  # a narrower range is not split
FAINTEST = 1e-11  # a lower score is noise
TOWARDS_MIDDLE = 0.3  # moves the cut from the relaxed value, so that both sides shrink
TILT = 0.5  # a seed other than 0 raises each coordinate's score and TOWARDS_MIDDLE by up to this share


class BranchingRule(Protocol):
    """A rule that learns, as by pseudocosts, also has `hear(origin, gain)`: see `observers.reporting_gains`."""

    def split(self, box: Box, relaxed: Relaxed, goal: Goal) -> list[Box]:
        """Boxes that together hold every point of the box; none if nothing is left to split."""


@dataclass(frozen=True, eq=False)
class BranchingSetting:
    """What a rule is built for."""

    space: Space
    continuous: Indices  # the coordinates that may be split besides the binaries
    seed: int
    look_ahead: Callable[[Sequence[Box], Relaxed, Goal], Floats]  # the bounds that these children would get


@dataclass(frozen=True, eq=False)
class Candidates:
    """Splits that promise a gain, as arrays of one length. They are either all of binaries or all continuous."""

    coordinates: Indices
    errors: Floats  # a binary's distance from 0 or 1, weighted by its cost; or else the relaxation's score
    at: Floats  # where each would be cut

    def __len__(self) -> int:
        return len(self.coordinates)


class LargestError:
    """Other rules keep its candidates and its last resorts, and only `choose` differently."""

    def __init__(self, problem: Problem, continuous: Indices, seed: int = 0) -> None:
        self._binaries = Binaries(problem)
        self._continuous = continuous
        self._tilt = 1 + TILT * (seed != 0) * np.random.default_rng(seed).random(len(continuous))
        # Of two equally fractional binaries, the dearer one moves the bound more.
        self._weight = np.abs(problem.linear[self._binaries.index]) + 1e-9

    def split(self, box: Box, relaxed: Relaxed, goal: Goal) -> list[Box]:
        candidates = self._fractional(box, relaxed) or self._blamed(box, relaxed)
        if not candidates:
            return self._last_resort(box, relaxed)
        chosen, at = self.choose(candidates, box, relaxed, goal)
        switches = self._switches(chosen, box)
        return self.children(box, switches[0], 0.5) if len(switches) else self.children(box, chosen, at)

    def choose(self, candidates: Candidates, box: Box, relaxed: Relaxed, goal: Goal) -> tuple[int, float]:
        """A coordinate, and where to cut it."""
        best = np.argmax(candidates.errors)
        return candidates.coordinates[best], candidates.at[best]

    def children(self, box: Box, coordinate: int, at: float) -> list[Box]:
        """The lower part, then the upper."""
        left_ends, right_starts = (0.0, 1.0) if self.is_binary(coordinate) else (at, at)
        return [box.narrowed(coordinate, -np.inf, left_ends), box.narrowed(coordinate, right_starts, np.inf)]

    def is_binary(self, coordinate: int) -> bool:
        problem = self._binaries.problem
        return coordinate < problem.size and bool(problem.binary[coordinate])

    def _fractional(self, box: Box, relaxed: Relaxed) -> Candidates | None:
        binaries = self._binaries.index
        if relaxed.values is None or not len(binaries):
            return None
        doubt = self._binaries.fractionality(relaxed.values[: self._binaries.problem.size], box)
        kept = doubt > 0
        return Candidates(binaries[kept], (doubt * self._weight)[kept], np.full(kept.sum(), 0.5))

    def _blamed(self, box: Box, relaxed: Relaxed) -> Candidates | None:
        if relaxed.values is None or relaxed.scores is None:
            return None
        kept = (box.width[self._continuous] > NARROWEST) & (relaxed.scores[self._continuous] > FAINTEST)
        coordinates = self._continuous[kept]
        tilt = self._tilt[kept]
        at = np.clip(relaxed.values[coordinates], box.lower[coordinates], box.upper[coordinates])
        at += TOWARDS_MIDDLE * tilt * (box.middle[coordinates] - at)
        return Candidates(coordinates, relaxed.scores[coordinates] * tilt, at)

    def _last_resort(self, box: Box, relaxed: Relaxed) -> list[Box]:
        binaries = self._binaries.index
        undecided = binaries[box.width[binaries] > 0]
        if len(undecided):
            return self.children(box, undecided[0], 0.5)
        wide = self._continuous[box.width[self._continuous] > NARROWEST]
        if relaxed.doubtful and len(wide):  # no guidance, but the solver may fare better on a smaller box
            widest = wide[np.argmax(box.width[wide])]
            return self.children(box, widest, box.middle[widest])
        return []

    def _switches(self, coordinate: int, box: Box) -> Indices:
        """The undecided binaries that share a row with a continuous variable. One of their values may fix it."""
        problem, binaries = self._binaries.problem, self._binaries.index
        if coordinate >= problem.size or self.is_binary(coordinate):
            return binaries[:0]
        neighbours = problem.rows[problem.rows[:, [coordinate]].nonzero()[0]].indices
        return np.intersect1d(binaries[box.width[binaries] > 0], neighbours)
