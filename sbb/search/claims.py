"""What a plugin asserts about a box, in a form that a point can refute."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from relaxations.forms.separation import Cuts

# A point is exact only up to its polish, so a claim counts as refuted only by these many times its `error`.
INSIDE = 10  # it may lie this far outside the box,
CUT_ROOM = 100  # must miss a cut by this much in each term,
COST_ROOM = 1000  # or must be cheaper than a bound by this much of the largest price


@dataclass(frozen=True, eq=False)
class Evidence:
    """A feasible point, in the coordinates of one tree."""

    coordinates: Floats
    cost: float  # without its linear part, which changes with the prices
    error: float  # per unit; its largest violation, and never less than a polished point's

    @cached_property
    def reach(self) -> Floats:
        return self.error * (1 + np.abs(self.coordinates))

    def lies_in(self, box: Box, room: float = INSIDE) -> bool:
        slack = room * self.reach
        return not ((self.coordinates + slack < box.lower).any() or (self.coordinates - slack > box.upper).any())


@dataclass(frozen=True, eq=False)
class CutClaim:
    plugin: str
    box: Box
    cuts: Cuts

    @property
    def size(self) -> int:
        """In numbers."""
        return 2 * (len(self.box.lower) + self.cuts[0].nnz + len(self.cuts[1]))

    def refutation(self, point: Evidence) -> str | None:
        """`point` lies in the box."""
        form, offset = self.cuts
        misses = -(offset + form @ point.coordinates)
        refuted = np.flatnonzero(misses > CUT_ROOM * (abs(form) @ point.reach + point.error * np.abs(offset)))
        if not len(refuted):
            return None
        row = refuted[0]
        return f"the point misses inequality {row + 1} of the {len(offset)} that it gave by {misses[row]:.3g}"


@dataclass(frozen=True, eq=False)
class BoundClaim:
    """No feasible point of `box` costs less than `bound`, unless it lies in `spared`."""

    plugin: str
    box: Box
    linear: Floats
    bound: float
    spared: Box | None = None

    @property
    def size(self) -> int:
        return (4 if self.spared else 2) * len(self.box.lower)

    def refutation(self, point: Evidence) -> str | None:
        """`point` lies in the box."""
        cost = point.cost + float(self.linear @ point.coordinates[: len(self.linear)])
        room = COST_ROOM * point.error * (np.abs(self.linear).max(initial=0.0) + abs(point.cost))
        if cost + room >= self.bound or (self.spared and point.lies_in(self.spared, COST_ROOM)):
            return None
        if self.bound == math.inf:
            return "by its word, the part of a box that holds the point has no feasible one"
        return f"the point costs {cost:.8g}, and by its word nothing there costs less than {self.bound:.8g}"


Claim = CutClaim | BoundClaim
