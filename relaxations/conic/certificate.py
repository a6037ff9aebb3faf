"""Bounds that hold whatever a solver returned. Each is a pure function of a program and a dual vector.

For z in the dual cone, every feasible x has objective(x) ≥ objective(x) − z·(offset + matrix·x). The right side is
separable, so its least value over the box is known in closed form.
"""

from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats
from instances.box import Box
from relaxations.conic.program import Answer, ConicProgram, Shape, sum_by

ROUNDING = 1e-14
"""The share of the magnitudes in a sum that is given away, to cover rounding in it and in its coefficients."""


@dataclass(frozen=True, eq=False)
class Certificate:
    """objective(x) ≥ bound + Σ slopes·(x − anchor) for every feasible x, and each term is non-negative in the box."""

    bound: float
    slopes: Floats | None = None
    anchor: Floats | None = None
    dual: Floats | None = None

    def shrink(self, box: Box, target: float) -> Box:
        """Cuts from a box on the leading variables what must reach the target."""
        if self.slopes is None or self.anchor is None or not self.bound < target < np.inf:
            return box
        slopes, anchor = self.slopes[: len(box.lower)], self.anchor[: len(box.lower)]
        useful = np.flatnonzero(np.abs(slopes) * box.width > 1.001 * (target - self.bound))
        if not len(useful):
            return box
        slopes, anchor = slopes[useful], anchor[useful]
        limit = anchor + (1 + 1e-9) * (target - self.bound) / slopes + np.sign(slopes) * ROUNDING * np.abs(anchor)
        return box.narrowed(useful, np.where(slopes < 0, limit, -np.inf), np.where(slopes > 0, limit, np.inf))


def certify(program: ConicProgram, answer: Answer) -> Certificate:
    """The bound that an answer really proves: +inf for an empty program, −inf for nothing."""
    if answer.dual is None or answer.dual.shape != program.offset.shape:
        return Certificate(-np.inf)
    with np.errstate(all="ignore"):
        if not np.abs(answer.dual).max(initial=0.0) < 1e100:
            return Certificate(-np.inf)
        dual = into_dual_cone(program.shape, answer.dual)
        if answer.x is None:
            nothing = np.zeros_like(program.linear)
            if _lagrangian_bound(program, dual, nothing, nothing, 0.0).bound > 0:
                return Certificate(np.inf)
        return _lagrangian_bound(program, dual, program.linear, program.quadratic, program.constant)


def into_dual_cone(shape: Shape, dual: Floats) -> Floats:
    dual, linear_rows = dual.copy(), shape.zero + shape.nonnegative
    dual[shape.zero : linear_rows] = np.maximum(dual[shape.zero : linear_rows], 0.0)
    if shape.second_order:
        heads, end = shape.cone_starts[: len(shape.second_order)], shape.cone_starts[len(shape.second_order)]
        squares = dual[:end] ** 2
        squares[heads] = 0.0
        dual[heads] = np.maximum(dual[heads], (1 + ROUNDING) * np.sqrt(np.add.reduceat(squares, heads)))
    for rows, diagonal, weight in shape.semidefinite_groups:
        spectrum = np.linalg.eigvalsh(dual[rows] * weight)
        dual[diagonal] += np.maximum(ROUNDING * np.abs(spectrum).max(axis=1) - spectrum[:, 0], 0.0)[:, None]
    return dual


def _lagrangian_bound(
    program: ConicProgram, dual: Floats, linear: Floats, quadratic: Floats, constant: float
) -> Certificate:
    shape, lower, upper = program.shape, program.lower, program.upper
    weighted = program.entries * dual[shape.row]
    residual = linear - sum_by(shape.column, weighted, shape.variables)
    anchor = np.where(residual > 0, lower, upper)
    curved = quadratic > 0
    anchor[curved] = np.clip(-residual[curved] / (2 * quadratic[curved]), lower[curved], upper[curved])
    # The tangent at the anchor is under a convex term everywhere, so an inexact anchor costs tightness only.
    slopes, reach = residual + 2 * quadratic * anchor, np.maximum(-lower, upper)
    corner = np.where(slopes > 0, lower, upper)
    value = constant - dual @ program.offset + slopes @ corner - quadratic @ anchor**2
    magnitude = abs(constant) + np.abs(dual) @ np.abs(program.offset) + np.abs(weighted) @ reach[shape.column]
    magnitude += (np.abs(linear) + 2 * quadratic * np.abs(anchor)) @ reach
    bound = float(value - ROUNDING * magnitude)
    return Certificate(bound, slopes, corner, dual) if np.isfinite(bound) else Certificate(-np.inf)
