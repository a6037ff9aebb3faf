"""Bounds that hold whatever a solver returned. Each is a pure function of a program and a dual vector.

For z in the dual cone, every feasible x has objective(x) ≥ objective(x) − z·(offset + matrix·x). The right side is
separable, so its least value over the box is known in closed form.

The arrays below have one row for each program, so that a batch costs hardly more calls than a single program.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from instances.arrays import Floats
from instances.box import Box
from relaxations.conic.program import Answer, ConicProgram, MatrixBlocks, Shape

ROUNDING = 1e-14
"""The share of the magnitudes in a sum that is given away, to cover rounding in its terms and their coefficients."""
ROUNDING_PER_TERM = 1.01 * 2.0**-53
"""And this much more for each term: the most that adding them in any order can lose (Higham, 2002, chapter 4)."""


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


def rounding_share(terms: Any) -> Any:
    """The share of its terms' magnitudes that covers the rounding in a sum of so many."""
    return ROUNDING + ROUNDING_PER_TERM * terms


def certify(program: ConicProgram, answer: Answer) -> Certificate:
    """The bound that an answer really proves: +inf for an empty program, −inf for nothing."""
    return certify_each([program], [answer])[0]


def certify_each(programs: Sequence[ConicProgram], answers: Sequence[Answer]) -> list[Certificate]:
    """`certify` for each of several programs with equal shapes."""
    certificates = [Certificate(-np.inf)] * len(programs)
    with np.errstate(all="ignore"):
        usable = [k for k, answer in enumerate(answers) if _is_usable(answer.dual, programs[k])]
        if not usable:
            return certificates
        duals = into_dual_cone(programs[0].shape, np.array([answers[k].dual for k in usable], dtype=float))
        for k, certificate in zip(usable, _lagrangian_bounds([programs[k] for k in usable], duals), strict=True):
            certificates[k] = certificate
        for k, dual in zip(usable, duals, strict=True):
            if answers[k].x is None and _lagrangian_bounds([_without_cost(programs[k])], dual[None])[0].bound > 0:
                certificates[k] = Certificate(np.inf, dual=dual)
    return certificates


def certify_box(program: ConicProgram) -> Certificate:
    """What the box proves by itself, with a dual vector of zero."""
    return _separable_bounds([program], program.linear[None], np.zeros(1), np.zeros(1), [None])[0]


def into_dual_cone(shape: Shape, duals: Floats) -> Floats:
    duals = duals.copy()
    inequalities = slice(shape.zero, shape.zero + shape.nonnegative)
    duals[:, inequalities] = np.maximum(duals[:, inequalities], 0.0)
    if shape.second_order:
        starts = shape.cone_starts[: len(shape.second_order) + 1]
        heads = starts[:-1]
        squares = duals[:, starts[0] : starts[-1]] ** 2
        squares[:, heads - starts[0]] = 0.0
        lengths = np.sqrt(np.add.reduceat(squares, heads - starts[0], axis=1))
        duals[:, heads] = np.maximum(duals[:, heads], (1 + rounding_share(max(shape.second_order))) * lengths)
    for blocks in shape.matrix_blocks:
        duals[:, blocks.diagonal] += _shifts_to_semidefinite(blocks, duals)[:, :, None]
    return duals


def _shifts_to_semidefinite(blocks: MatrixBlocks, duals: Floats) -> Floats:
    """By program and block, an addition to the diagonal after which the matrix is surely semidefinite.

    If a Cholesky factorisation of order k succeeds in floating point, no eigenvalue lies under −c·k·ε·trace for a small
    c (Demmel, 1989). That test is far cheaper than the eigenvalues, and an interior-point solver's answers pass it.
    """
    order = len(blocks.real_share)
    matrices: np.ndarray = duals[:, blocks.real] * blocks.real_share  # only the lower triangles are read
    if blocks.imaginary is not None:
        matrices = matrices + duals[:, blocks.imaginary] * (1j * np.sqrt(0.5) * np.tri(order, k=-1))
    margin = 5e-16 * (order + 8) * np.abs(duals[:, blocks.diagonal]).sum(axis=2) + 1e-150
    try:
        if np.isfinite(np.linalg.cholesky(matrices + margin[:, :, None, None] * np.eye(order))).all():
            return 2 * margin
    except np.linalg.LinAlgError:
        pass
    spectrum = np.linalg.eigvalsh(matrices)
    return np.maximum(ROUNDING * np.abs(spectrum).max(axis=2) - spectrum[:, :, 0], 0.0) + margin


def _is_usable(dual: Floats | None, program: ConicProgram) -> bool:
    return dual is not None and dual.shape == program.offset.shape and bool(np.abs(dual).max(initial=0.0) < 1e100)


def _without_cost(program: ConicProgram) -> ConicProgram:
    nothing = np.zeros_like(program.linear)
    return ConicProgram(program.shape, program.entries, program.offset, program.lower, program.upper, nothing, nothing)


def _by_program(programs: Sequence[ConicProgram], field: str) -> Floats:
    """One row for each program, or a single row if they all share it."""
    arrays = [getattr(program, field) for program in programs]
    return arrays[0][None] if all(array is arrays[0] for array in arrays) else np.array(arrays)


def _lagrangian_bounds(programs: Sequence[ConicProgram], duals: Floats) -> list[Certificate]:
    shape = programs[0].shape
    offset = _by_program(programs, "offset")
    reach = np.maximum(-_by_program(programs, "lower"), _by_program(programs, "upper"))
    weighted = duals.take(shape.row, axis=1)
    weighted *= _by_program(programs, "entries")
    residual = np.array([program.linear for program in programs])
    margin = rounding_share(shape.rows) * np.vecdot(np.abs(duals), np.abs(offset))
    used, first = shape.columns_in_use
    if len(used):
        residual[:, used] -= np.add.reduceat(weighted, first, axis=1)
        reach = reach * rounding_share(shape.column_lengths)
        margin += np.vecdot(np.abs(weighted, out=weighted), reach.take(shape.column, axis=1))
    return _separable_bounds(programs, residual, -np.vecdot(duals, offset), margin, list(duals))


def _separable_bounds(
    programs: Sequence[ConicProgram], slopes: Floats, value: Floats, margin: Floats, duals: Sequence[Floats | None]
) -> list[Certificate]:
    """Minimises value + constant + slopes·x + quadratic·x² over the box. `margin` covers the rounding so far."""
    lower, upper, quadratic = (_by_program(programs, field) for field in ("lower", "upper", "quadratic"))
    constant = np.array([program.constant for program in programs])
    sizes = np.abs(_by_program(programs, "linear"))
    long_sum = rounding_share(slopes.shape[1])
    if quadratic.any():
        # The tangent at the vertex is under a convex term everywhere, so an inexact vertex costs tightness only.
        vertex = np.clip(-slopes / np.where(quadratic > 0, 2 * quadratic, np.inf), lower, upper)
        slopes = slopes + 2 * quadratic * vertex
        curved = np.vecdot(quadratic, vertex**2)
        value = value - curved
        margin = margin + long_sum * curved
        sizes = sizes + 2 * quadratic * np.abs(vertex)
    corner = np.where(slopes > 0, lower, upper)
    terms = slopes * corner
    margin = margin + ROUNDING * (np.abs(constant) + np.vecdot(sizes, np.maximum(-lower, upper)))
    bounds = value + constant + terms.sum(axis=1) - (margin + long_sum * np.abs(terms).sum(axis=1))
    return [
        Certificate(bound, *rest) if -np.inf < bound < np.inf else Certificate(-np.inf)
        for bound, *rest in zip(bounds.tolist(), slopes, corner, duals, strict=True)
    ]
