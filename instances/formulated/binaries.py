"""What a point with relaxed binaries says about them."""

import numpy as np

from instances.arrays import Floats, Mask
from instances.formulated.box import Box
from instances.formulated.problem import Problem

INTEGRAL = 1e-5  # a binary nearer than this to 0 or 1 is not worth a branch


class Binaries:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.index = problem, np.flatnonzero(problem.binary)
        self._entries = problem.rows[:, self.index].tocoo()
        self._entries.eliminate_zeros()
        self._only_in_rows = ((problem.linear == 0) & ~problem.sets_network)[self.index]
        counts = np.bincount(self._entries.row, self._only_in_rows[self._entries.col], len(problem.row_lower))
        self._has_several = counts > 1  # by row, of those
        self._can_clash = bool(self._has_several.any())

    def pulls(self, x: Floats) -> tuple[Floats, Floats]:
        """By binary, how far the other variables push it up from 0, and down from 1."""
        problem, row, column, weight = self.problem, self._entries.row, self._entries.col, self._entries.data
        rest = (problem.rows @ x)[row] - weight * x[self.index][column]
        ends = np.array([problem.row_lower[row] - rest, problem.row_upper[row] - rest]) / weight
        up, down = np.zeros(len(self.index)), np.zeros(len(self.index))
        np.maximum.at(up, column, ends.min(axis=0))
        np.maximum.at(down, column, 1 - ends.max(axis=0))
        return up, down

    def fractionality(self, x: Floats, box: Box) -> Floats:
        """By binary. One that only rows feel is fractional only if neither 0 nor 1 fits the other variables."""
        value = x[self.index]
        distance, is_free = np.minimum(value, 1 - value), box.width[self.index] > 0
        doubt = np.where(self._only_in_rows, np.minimum(*self.pulls(x)), distance)
        if self._can_clash and not (doubt[is_free] > INTEGRAL).any():
            doubt = distance * self._clashing(x, box)
        return np.where((doubt > INTEGRAL) & is_free, doubt, 0.0)

    def _clashing(self, x: Floats, box: Box) -> Mask:
        """Those in a row that rounding breaks. Each may fit alone, as where at most two of three may be 1."""
        problem, rounded = self.problem, self.rounded(x, box)
        before, after = (
            np.maximum(problem.row_lower - own, own - problem.row_upper)
            for own in (problem.rows @ x, problem.rows @ rounded)
        )
        is_broken = self._has_several & (after > np.maximum(before, 0.0) + INTEGRAL)
        return np.bincount(self._entries.col, is_broken[self._entries.row], len(self.index)) > 0

    def rounded(self, x: Floats, box: Box) -> Floats:
        """`x` with its binaries at their nearest values. One that is at 0 or 1 already, and fits, stays there."""
        up, down = self.pulls(x)
        value = x[self.index]
        stays = ((value == 0) & (up <= INTEGRAL)) | ((value == 1) & (down <= INTEGRAL))
        rounded = x.copy()
        rounded[self.index] = np.where(stays, value, self.roundings(x, box)[0])
        return rounded

    def roundings(self, x: Floats, box: Box) -> list[Floats]:
        """The nearest values, then, if they differ, those that fit the other variables best."""
        up, down = self.pulls(x)
        cost, limits = self.problem.linear[self.index], (box.lower[self.index], box.upper[self.index])
        fitting = np.where(np.maximum(up, down) > INTEGRAL, up > down, cost < 0)
        nearest = np.where(self._only_in_rows, fitting, x[self.index] > 0.5)
        nearest, fitting = (np.clip(choice.astype(float), *limits) for choice in (nearest, fitting))
        return [nearest] if np.array_equal(nearest, fitting) else [nearest, fitting]
