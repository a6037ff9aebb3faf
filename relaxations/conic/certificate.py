"""Bounds that hold whatever a solver returned. Each is a pure function of a program and a dual vector.

For z in the dual cone, every feasible x has objective(x) ≥ objective(x) − z·(offset + matrix·x). The right side is
separable, so its least value over the box is known in closed form.

The arrays below have one row for each program, so that a batch costs hardly more calls than a single program.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from relaxations.conic.program import Answer, ConicProgram, MatrixBlocks, Shape

ROUNDING = 1e-14
"""The share of the magnitudes in a sum that is given away, to cover rounding in its terms and their coefficients."""
ROUNDING_PER_TERM = 1.01 * 2.0**-53
"""And this much more for each term: the most that adding them in any order can lose (Higham, 2002, chapter 4)."""
UNDERFLOW = 1e-200
"""Given away outright, because a product that underflows loses more than any share of its size."""


@dataclass(frozen=True, eq=False)
class Certificate:
    """objective(x) ≥ bound + Σ slopes·(x − anchor) for every feasible x, and each term is non-negative in the box."""

    bound: float
    slopes: Floats | None = None
    anchor: Floats | None = None
    dual: Floats | None = None

    def shrink(self, box: Box, target: float) -> Box:
        """Cuts from a box on the leading variables what must reach the target."""
        return shrunk(box, [self], [target])


def shrunk(box: Box, certificates: Sequence[Certificate], targets: Sequence[float]) -> Box:
    """`Certificate.shrink` for several at once, each with its own target. The same box if none cuts anything."""
    size = len(box.lower)
    usable = [
        (own.slopes[:size], own.anchor[:size], target - own.bound)
        for own, target in zip(certificates, targets, strict=True)
        if own.slopes is not None and own.anchor is not None and own.bound < target < np.inf
    ]
    if not usable:
        return box
    slopes, anchors, rooms = map(np.array, zip(*usable, strict=True))
    which, coordinate = np.nonzero(np.abs(slopes) * box.width > 1.001 * rooms[:, None])
    if not len(which):
        return box
    slope, anchor = slopes[which, coordinate], anchors[which, coordinate]
    limit = anchor + (1 + 1e-9) * rooms[which] / slope + np.sign(slope) * ROUNDING * np.abs(anchor)
    narrowed = Box(box.lower.copy(), box.upper.copy())
    np.fmax.at(narrowed.lower, coordinate, np.where(slope < 0, limit, -np.inf))
    np.fmin.at(narrowed.upper, coordinate, np.where(slope > 0, limit, np.inf))
    return narrowed


def rounding_share(terms: Any) -> Any:
    """The share of its terms' magnitudes that covers the rounding in a sum of so many."""
    return ROUNDING + ROUNDING_PER_TERM * terms


def certify(program: ConicProgram, answer: Answer) -> Certificate:
    """The bound that an answer really proves: +inf for an empty program, −inf for nothing."""
    return certify_each([program], [answer])[0]


def certify_each(programs: Sequence[ConicProgram], answers: Sequence[Answer]) -> list[Certificate]:
    """`certify` for each of several programs with equal shapes."""
    certificates = [Certificate(-np.inf)] * len(programs)
    if not programs:
        return certificates
    with np.errstate(all="ignore"):
        shape = programs[0].shape
        given = [k for k, own in enumerate(answers) if own.dual is not None and own.dual.shape == (shape.rows,)]
        duals = np.array([answers[k].dual for k in given], dtype=float).reshape(len(given), shape.rows)
        is_sane = np.abs(duals).max(axis=1, initial=0.0) < 1e100
        usable = list(compress(given, is_sane.tolist()))
        if not usable:
            return certificates
        duals = into_dual_cone(shape, duals[is_sane])
        for k, certificate in zip(usable, _lagrangian_bounds([programs[k] for k in usable], duals), strict=True):
            certificates[k] = certificate
        if rays := [index for index, k in enumerate(usable) if answers[k].x is None]:
            costless = _lagrangian_bounds([_without_cost(programs[usable[index]]) for index in rays], duals[rays])
            for index, certificate in zip(rays, costless, strict=True):
                if certificate.bound > 0:
                    certificates[usable[index]] = Certificate(np.inf, dual=duals[index])
    return certificates


def certify_box(program: ConicProgram) -> Certificate:
    """What the box proves by itself, with a dual vector of zero."""
    return _separable_bounds(_stacked([program]), program.linear[None], np.zeros(1), np.zeros(1), [None])[0]


def into_dual_cone(shape: Shape, duals: Floats) -> Floats:
    duals = duals.copy()
    inequalities = slice(shape.zero, shape.zero + shape.nonnegative)
    duals[:, inequalities] = np.maximum(duals[:, inequalities], 0.0)
    if shape.second_order:
        starts = shape.cone_starts[: len(shape.second_order) + 1]
        heads = starts[:-1]
        cones = duals[:, starts[0] : starts[-1]]
        squares = cones**2 + UNDERFLOW * (cones != 0)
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
    order = len(blocks.shares)
    parts = duals.take(blocks.places, axis=1)
    parts *= blocks.shares
    matrices = (parts.view(complex) if parts.shape[-1] == 2 else parts)[..., 0]
    diagonals = np.einsum("...ii->...i", parts[..., 0])  # a view
    margin = 5e-16 * (order + 8) * np.abs(diagonals).sum(axis=2) + 1e-150
    stated = diagonals.copy()
    diagonals += margin[:, :, None]
    try:
        if np.isfinite(np.linalg.cholesky(matrices).sum()):
            return 2 * margin
    except np.linalg.LinAlgError:
        pass
    diagonals[:] = stated
    spectrum = np.linalg.eigvalsh(matrices)
    return np.maximum(ROUNDING * np.abs(spectrum).max(axis=2) - spectrum[:, :, 0], 0.0) + margin


def _without_cost(program: ConicProgram) -> ConicProgram:
    nothing = np.zeros_like(program.linear)
    return ConicProgram(program.shape, program.entries, program.offset, program.lower, program.upper, nothing, nothing)


def _by_program(programs: Sequence[ConicProgram], field: str) -> Floats:
    """One row for each program, or a single row if they all share it."""
    arrays = list(map(attrgetter(field), programs))
    return arrays[0][None] if len(set(map(id, arrays))) == 1 else np.array(arrays)


class _Stacked(NamedTuple):
    """The costs and the boxes of several programs, as `_by_program` gives them."""

    linear: Floats
    quadratic: Floats
    constant: Floats
    lower: Floats
    upper: Floats
    reach: Floats  # the greatest size of each variable


def _stacked(programs: Sequence[ConicProgram]) -> _Stacked:
    linear, quadratic, lower, upper = (_by_program(programs, own) for own in ("linear", "quadratic", "lower", "upper"))
    constant = np.array([program.constant for program in programs])
    return _Stacked(linear, quadratic, constant, lower, upper, np.maximum(-lower, upper))


def _lagrangian_bounds(programs: Sequence[ConicProgram], duals: Floats) -> list[Certificate]:
    shape = programs[0].shape
    stacked = _stacked(programs)
    offset = _by_program(programs, "offset")
    weighted = duals.take(shape.row, axis=1)
    weighted *= _by_program(programs, "entries")
    sums = np.zeros((len(programs), shape.variables))
    margin = rounding_share(shape.rows) * np.vecdot(np.abs(duals), np.abs(offset)) + UNDERFLOW * duals.any(axis=1)
    used, first = shape.columns_in_use
    if len(used):
        sums[:, used] = np.add.reduceat(weighted, first, axis=1)
        reach = stacked.reach * rounding_share(shape.column_lengths)
        margin += np.vecdot(np.abs(weighted, out=weighted), reach.take(shape.column, axis=1))
    return _separable_bounds(stacked, stacked.linear - sums, -np.vecdot(duals, offset), margin, list(duals))


def _separable_bounds(
    stacked: _Stacked, slopes: Floats, value: Floats, margin: Floats, duals: Sequence[Floats | None]
) -> list[Certificate]:
    """Minimises value + constant + slopes·x + quadratic·x² over the box. `margin` covers the rounding so far."""
    linear, quadratic, constant, lower, upper, reach = stacked
    sizes = np.abs(linear)
    long_sum = rounding_share(slopes.shape[1])
    if np.count_nonzero(quadratic):
        # The tangent at the vertex is under a convex term everywhere, so an inexact vertex costs tightness only.
        vertex = np.clip(-slopes / np.where(quadratic > 0, 2 * quadratic, np.inf), lower, upper)
        slopes = slopes + 2 * quadratic * vertex
        curved = np.vecdot(quadratic, vertex**2)
        value = value - curved
        margin = margin + long_sum * curved
        sizes = sizes + 2 * quadratic * np.abs(vertex)
    corner = np.where(slopes > 0, lower, upper)
    terms = slopes * corner
    margin = margin + ROUNDING * (np.abs(constant) + np.vecdot(sizes, reach))
    bounds = value + constant + terms.sum(axis=1) - (margin + long_sum * np.abs(terms).sum(axis=1))
    return [
        Certificate(bound, *rest) if -np.inf < bound < np.inf else Certificate(-np.inf)
        for bound, *rest in zip(bounds.tolist(), slopes, corner, duals, strict=True)
    ]
