"""Follows a known feasible point down the tree, and fails at the first step that wrongly excludes it."""

from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box, Space
from instances.formulated.problem import Point

# A traced point is polished to 1e-8, which the constraints can amplify; these leave room for that.
BOX_SLACK = 1e-5
COST_SLACK = 1e-6


class TraceError(AssertionError):
    """A step of the search excluded a feasible point that it had no right to exclude."""


@dataclass(frozen=True, eq=False)
class Witness:
    coordinates: Floats
    cost: float
    cost_slack: float
    tree: str

    @classmethod
    def of(cls, space: Space, point: Point, linear: Floats, tree: str) -> "Witness":
        problem = space.problem
        cost = problem.cost(point.x) + float((linear - problem.linear) @ point.x)
        scale = np.abs(linear).max(initial=0.0) + problem.quadratic.max(initial=0.0)
        return cls(space.coordinates(point), cost, COST_SLACK * (scale + 1e-3 * abs(cost)) + 1e-12, tree)

    def outside(self, box: Box) -> Floats:
        """By coordinate, how far the point lies outside the box; negative inside."""
        values = self.coordinates[: len(box.lower)]
        return np.maximum(box.lower - values, values - box.upper) / (1 + np.abs(values))

    def nearest(self, boxes: list[Box]) -> int:
        """The position of the box that the point misses least."""
        return int(np.argmin([self.outside(box).clip(min=0).sum() for box in boxes]))

    def check_bound(self, step: str, bound: float) -> None:
        if bound > self.cost + self.cost_slack:
            raise TraceError(f"{step} in {self.tree} gave the bound {bound!r}, above the traced point's {self.cost!r}.")

    def survives(self, step: str, box: Box | None, target: float, space: Space) -> bool:
        """Whether the point is still to be followed after a step that may remove only what reaches the target."""
        if self.cost + self.cost_slack >= target:
            return box is not None and bool(self.outside(box).max(initial=0.0) <= 1e-9)
        if box is None or box.is_empty():
            raise TraceError(f"{step} in {self.tree} emptied the box that holds the traced point.")
        if (outside := self.outside(box)).max(initial=0.0) > BOX_SLACK:
            k = int(outside.argmax())
            raise TraceError(
                f"{step} in {self.tree} limited {space.name(k)} to [{box.lower[k]:.9g}, {box.upper[k]:.9g}], "
                f"but the traced point has {self.coordinates[k]:.9g}."
            )
        return True
