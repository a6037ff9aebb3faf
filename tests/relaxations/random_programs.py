"""Random conic programs with every kind of cone, each built round an optimum or a proof that it has no point.

A point x, slacks s in the cones and a dual vector z with s·z = 0 are drawn first. The offset and the costs then follow
from the conditions for an optimum, so the optimal cost is known without any solver.
"""

from dataclasses import replace

import numpy as np

from relaxations.conic.program import ConicProgram, Shape
from tests.relaxations.programs import ROOT_2, Known

KINDS = ("plain", "quadratic", "degenerate", "badly scaled", "infeasible")


def random_programs(seed, kinds):
    """One program of each of the kinds, all of one shape."""
    random = np.random.default_rng(seed)
    shape = _random_shape(random)
    return [_random_program(random, shape, kind) for kind in kinds]


def _random_shape(random):
    def sizes(least, most):
        return tuple(random.integers(least, most + 1, random.integers(0, 4)).tolist())

    variables = int(random.integers(6, 25))
    none = np.zeros(0, dtype=np.intp)
    cones = Shape(
        row=none,
        column=none,
        zero=int(random.integers(0, variables // 2)),
        nonnegative=int(random.integers(1, 12)),
        second_order=sizes(2, 6),
        semidefinite=sizes(1, 4),
        hermitian=sizes(1, 5),
        enforced=np.ones(variables, dtype=bool),
    )
    filled = random.random((variables, cones.rows)) < 0.2
    filled[random.integers(variables, size=cones.rows), np.arange(cones.rows)] = True
    if cones.zero > 1:  # so that one equation can repeat another
        filled[:, 1] = filled[:, 0]
    column, row = np.nonzero(filled)
    return replace(cones, row=row, column=column)


def _random_program(random, shape, kind):
    size = shape.variables
    matrix = np.zeros((shape.rows, size))
    matrix[shape.row, shape.column] = random.standard_normal(len(shape.row))
    x = random.standard_normal(size)
    lower = x - random.uniform(0.1, 2, size)
    upper = x + random.uniform(0.1, 2, size)
    slack, dual = _complementary(random, shape, strictly=kind != "degenerate")
    if kind == "degenerate":
        fixed = random.random(size) < 0.2
        lower[fixed] = upper[fixed] = x[fixed]
        if shape.zero > 1:
            matrix[1] = 2 * matrix[0]
    quadratic = random.uniform(0, 2, size) * (random.random(size) < 0.5) * (kind == "quadratic")
    linear = matrix.T @ dual - 2 * quadratic * x
    offset = slack - matrix @ x
    if kind == "infeasible":
        # The first inequality is given a multiplier, and moved until dual·rows is negative all over the box.
        dual[shape.zero] = 1.0
        slopes = matrix.T @ dual
        greatest = dual @ offset + np.maximum(slopes * lower, slopes * upper).sum()
        offset[shape.zero] -= greatest + 0.1
        linear = random.standard_normal(size)
    if kind == "badly scaled":
        by_row = _row_scales(random, shape)
        by_variable = 10 ** random.uniform(-2, 2, size)
        matrix = by_row[:, None] * matrix / by_variable
        offset = by_row * offset
        x, lower, upper = by_variable * np.array([x, lower, upper])
        linear = 10 ** random.uniform(-4, 6) * linear / by_variable
    program = ConicProgram(shape, matrix[shape.row, shape.column], offset, lower, upper, linear, quadratic)
    return Known("semidefinite", program, np.inf if kind == "infeasible" else program.objective(x))


def _row_scales(random, shape):
    """The rows of one cone share their scale, or it would be another cone."""
    linear = 10 ** random.uniform(-3, 3, shape.zero + shape.nonnegative)
    sizes = np.diff(shape.cone_starts)
    return np.concatenate([linear, np.repeat(10 ** random.uniform(-2, 2, len(sizes)), sizes)])


def _complementary(random, shape, strictly):
    """Slacks and multipliers. Unless `strictly`, some directions have neither."""

    def eigenvalues(count):
        values = random.uniform(0.2, 2, count) * (strictly | (random.random(count) < 0.6))
        binding = random.random(count) < 0.3
        return values * ~binding, values * binding

    pairs = [(np.zeros(shape.zero), random.standard_normal(shape.zero)), eigenvalues(shape.nonnegative)]
    for size in shape.second_order:
        direction = random.standard_normal(size - 1)
        direction /= np.linalg.norm(direction)
        edges = np.array([[1, *direction], [1, *-direction]])
        pairs.append([values @ edges for values in eigenvalues(2)])
    for order in shape.semidefinite:
        basis = np.linalg.qr(random.standard_normal((order, order))).Q
        pairs.append([_real_rows(basis * values @ basis.T) for values in eigenvalues(order)])
    for order in shape.hermitian:
        basis = np.linalg.qr(random.standard_normal((order, order, 2)) @ [1, 1j]).Q
        pairs.append([_hermitian_rows(basis * values @ basis.conj().T) for values in eigenvalues(order)])
    return [np.concatenate(side) for side in zip(*pairs, strict=True)]


def _real_rows(matrix):
    i, j = np.tril_indices(len(matrix))
    return matrix[i, j] * np.where(i == j, 1, ROOT_2)


def _hermitian_rows(matrix):
    return (np.diag(np.diag(matrix).real) + ROOT_2 * (np.tril(matrix.real, -1) + np.tril(matrix.imag, -1).T)).ravel()
