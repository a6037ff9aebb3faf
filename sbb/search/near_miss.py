"""Limits that are missed by less than the tolerance of the feasibility check.

Proofs are about the exact constraints, and propagation sees a miss of 1e-12. A region can thus be proved empty while
it holds points that pass the check, and cheaper ones than any other. Such a proof is never used. The search starts
again with all limits widened by about the miss. That problem is a relaxation, so its bound holds for the exact one too.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box, Space
from instances.formulated.problem import Problem
from instances.formulation import Formulation
from relaxations.tightening.fbbt import LinearPropagator
from sbb.search.tree import Search

WIDENINGS = (0.01, 0.1, 0.8)  # as shares of the check's tolerance, which the widened problem's points must still pass
FIXED = 1e-9  # a variable with a narrower range has been decided
NEIGHBOURHOOD = 1e-3  # round an accepted point, relative to each coordinate
PASSES = 400  # limits travel one branch a pass
PROBING_PASSES = 3

Found = TypeVar("Found")


class NearMiss(Exception):
    """Asks for a new search, with the stated limits widened by this many per unit."""

    def __init__(self, widening: float) -> None:
        super().__init__(widening)
        self.widening = widening


def despite_near_misses(formulation: Formulation, attempt: Callable[[Formulation], Found]) -> Found:
    """Makes the attempt, and after each `NearMiss` makes it again with the limits widened."""
    searched = formulation
    while True:
        try:
            return attempt(searched)
        except NearMiss as miss:
            searched = formulation.widened(miss.widening)


def further_widenings(problem: Problem) -> list[float]:
    return [share * problem.tolerance for share in WIDENINGS if share * problem.tolerance > problem.widening]


class NearMissWatch:
    """Takes a second look at the boxes that propagation finds empty."""

    def __init__(self, problem: Problem, propagate: LinearPropagator, root: Box) -> None:
        self._problem = problem
        self._propagate = propagate
        self._root = root

    def around(self, propagate: Callable[[Box], Box | None]) -> Callable[[Box], Box | None]:
        def watched(box: Box) -> Box | None:
            narrowed = propagate(box)
            if narrowed is None:
                self.examine(box)
            return narrowed

        return watched

    def examine(self, empty: Box) -> None:
        """Raises `NearMiss` if the decisions that led to the box, such as binaries, only just rule out every point.

        A box that a spatial branch leaves barely empty does not count: its sibling holds the points next to it.
        """
        widenings = further_widenings(self._problem)
        if not widenings or not self._nearly_feasible(empty, widenings[-1]):
            return
        # Tightening leaves a binary's limit anywhere between 0 and 1, and propagation then rounds it.
        decided = np.flatnonzero((empty.width[: self._problem.size] < FIXED) | self._problem.binary)
        box = self._root.narrowed(decided, empty.lower[decided], empty.upper[decided])
        if self._propagate(box, PASSES) is None:
            # A part of the widening must suffice, so that the widened problem has an interior.
            raise NearMiss(next((size for size in widenings if self._nearly_feasible(box, size / 4)), widenings[-1]))

    def _nearly_feasible(self, box: Box, widening: float) -> bool:
        return self._propagate.tolerating(widening - self._problem.widening)(box, PASSES) is not None


def probe_binaries(problem: Problem) -> None:
    """Raises `NearMiss` if a device's own rows only just forbid its binaries to be all 0, or all 1.

    Branching may never try them, because huge multipliers on those rows can close the root.
    """
    widenings = further_widenings(problem)
    if not widenings or not problem.binary.any():
        return
    exact = LinearPropagator.of(problem)
    binaries = np.flatnonzero(problem.binary)
    for value in (0.0, 1.0):
        box = Box(problem.lower, problem.upper).narrowed(binaries, value, value)
        crossed = exact.crossings(box, PROBING_PASSES)
        if not crossed.any():
            continue
        still_crossed = exact.tolerating(widenings[-1] - problem.widening).crossings(box, 2 * PROBING_PASSES)
        if len(np.setdiff1d(problem.groups[crossed], problem.groups[still_crossed])):
            raise NearMiss(widenings[0])


def contradicted(search: Search, space: Space, propagate: LinearPropagator) -> bool:
    """Whether the incumbent, which passed the check, lies where there is provably no exact point."""
    if search.incumbent is None:
        return False
    if min([search.floor, *(node.bound for node in search.open)]) == math.inf:
        return True
    centre: Floats = space.coordinates(search.incumbent)
    radius = NEIGHBOURHOOD * (1 + np.abs(centre))
    return propagate(space.whole().intersection(Box(centre - radius, centre + radius))) is None
