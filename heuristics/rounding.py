"""From a relaxed point to feasible ones: round its binaries, then let IPOPT repair the rest."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from heuristics.ipopt import Ipopt, polish_tolerance
from instances.arrays import Floats
from instances.formulated.binaries import Binaries
from instances.formulated.box import Box
from instances.formulated.problem import Point, Problem


class Heuristic(Protocol):
    def propose(self, seed: Point, box: Box, linear: Floats) -> Iterator[Point]:
        """Feasible points with integral binaries, within a box on x."""


class NoPoints:
    """For a tree that only bounds."""

    def propose(self, seed: Point, box: Box, linear: Floats) -> Iterator[Point]:
        return iter(())


class RoundAndRepair:
    def __init__(self, problem: Problem, ipopt: Ipopt, propagate: Callable[[Box], Box | None]) -> None:
        self._problem, self._ipopt, self._propagate = problem, ipopt, propagate
        self._binaries = Binaries(problem)

    def propose(self, seed: Point, box: Box, linear: Floats) -> Iterator[Point]:
        index = self._binaries.index
        for choice in self._binaries.roundings(seed.x, box):
            x = np.clip(seed.x, box.lower, box.upper)
            x[index] = choice
            rounded = replace(seed, x=x)
            if self._problem.violation(rounded) <= polish_tolerance(self._problem):
                yield rounded
                if seed.multipliers and np.abs(linear) @ np.abs(x - seed.x) <= 1e-9 * np.abs(linear) @ np.abs(x):
                    continue  # the seed was a local optimum already
            fixed = self._propagate(box.narrowed(index, choice, choice)) if len(index) else box
            if fixed and (point := self._ipopt.solve(self._problem, rounded, fixed, linear)):
                yield point
