"""What the steps of a proof make: sets of feasible points, and bounds on their cost."""

import math
from dataclasses import dataclass

import numpy as np

from .balls import Array, Ball, joined
from .forms import Box, Changes
from .lagrangian import Rows
from .space import Space


@dataclass(eq=False)
class Node:
    """The points of its parent that lie in its box. A root holds every feasible point of its scope."""

    number: int
    space: Space
    parent: "Node | None"
    box: Box | None  # None if it is empty
    stated: Box | None  # by the proof. Both boxes are forgotten after their last use.
    removed: "Bound | None" = None  # holds for the points of the parent that a narrowing has cut off
    cut: Changes | None = None  # for a part: which limits were set, and to what

    def __post_init__(self) -> None:
        self.x = self.box and self.box.part(self.space.x)
        self.holds_all: bool = not self.parent or (self.parent.holds_all and not self.removed and not self.cut)

    def within(self, region: Box) -> Box | None:
        """The limits on x of its points in a region; None if it has none."""
        x = self.x and self.x.intersection(region)
        return None if x is None or x.is_empty() else x

    def descends_from(self, other: "Node") -> bool:
        node: Node | None = self
        while node and node.number > other.number:
            node = node.parent
        return node is other


@dataclass(frozen=True, eq=False)
class Charges:
    """What is added to the linear cost of each variable of a scope."""

    space: Space
    values: Array

    def cost(self, width: int) -> tuple[Ball, Array]:
        """The slopes and the curvature of cost + charges·x, on so many variables, of which the last is the constant."""
        space = self.space
        others = np.zeros(width - len(space.x) - 1)
        slopes = joined([space.linear + self.values, others, space.constant[None]])
        return slopes, np.concatenate([space.quadratic, others, [0.0]])

    def cost_in(self, rows: Rows) -> tuple[Ball, Array]:
        """The same, with the layout's own variables in place of the squares that they stand for."""
        slopes, curvature = self.cost(rows.width)
        slopes[rows.layout.squares] = Ball.of(curvature[rows.layout.squared])
        curvature[rows.layout.squared] = 0.0
        return slopes, curvature


@dataclass(frozen=True, eq=False)
class Bound:
    """cost + charges·x ≥ value, at every point of a node; or, for a lemma, at every feasible point of a region."""

    charges: Charges
    value: float
    node: Node | None = None
    region: Box | None = None

    def repriced(self, charges: Charges, x: Box) -> float:
        """What follows at other charges, for its points within limits on x."""
        if charges is self.charges or math.isinf(self.value):
            return self.value
        least = (((Ball.of(charges.values) - self.charges.values) * x.ball()).sum() + self.value).lower
        return float(least) if np.isfinite(least) else -math.inf


@dataclass(frozen=True, eq=False)
class Prices:
    """Multipliers on a node's rows, which several narrowings below it share."""

    node: Node
    rows: Rows
    multipliers: Array
    coefficients: Ball | None
