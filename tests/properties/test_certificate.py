"""Whatever a solver returns, a certificate holds at every feasible point. All comparisons are in exact fractions."""

import math
from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from instances.formulated.box import Box
from relaxations.conic.certificate import certify, certify_box, certify_each, into_dual_cone
from relaxations.conic.program import Answer, ConicProgram, Shape

SMALL = st.integers(-8, 8).map(float)
SCALES = st.integers(-30, 30).map(lambda power: 2.0**power)
COSTS = SMALL | st.floats(-1e9, 1e9).map(lambda value: round(value, 30))  # a cost itself does not underflow
TINY = st.floats(-1e-150, 1e-150) | st.floats(-1e-320, 1e-320)
GARBAGE = SMALL | TINY | st.floats(-10, 10) | st.floats(-1e99, 1e99) | st.floats()
ROOT_OF_TWO = Fraction(math.isqrt(2 * 10**120), 10**60)  # its error is far under a float's


def vectors(elements, size):
    return st.lists(elements, min_size=size, max_size=size).map(lambda values: np.array(values, dtype=float))


def block_rows(matrix, hermitian):
    """As `relaxations.conic.program` orders them."""
    order = len(matrix)
    if hermitian:
        parts = [(i, j, matrix[i, j].real if i >= j else matrix[j, i].imag) for i in range(order) for j in range(order)]
    else:
        parts = [(i, j, matrix[i, j].real) for j in range(order) for i in range(j + 1)]
    return [value * (1 if i == j else math.sqrt(2)) for i, j, value in parts]


@st.composite
def cone_members(draw, shape):
    """A point of the cones, mostly on their boundary. Only the factors √2 are rounded, which a margin covers."""
    rows = [0.0] * shape.zero + [max(draw(SMALL), 0.0) for _ in range(shape.nonnegative)]
    for size in shape.second_order:
        tail = draw(vectors(SMALL, size - 1))
        rows += [math.ceil(math.sqrt(tail @ tail)), *tail]
    for orders, hermitian in ((shape.semidefinite, False), (shape.hermitian, True)):
        for order in orders:
            vector = draw(vectors(SMALL, order)) + 1j * hermitian * draw(vectors(SMALL, order))
            rows += block_rows(np.outer(vector, vector.conj()) + 2.0**-30 * np.eye(order), hermitian)
    return np.array(rows, dtype=float)


@st.composite
def shapes(draw):
    def sizes(least):
        return tuple(draw(st.lists(st.integers(least, 3), max_size=2)))

    cones = {"zero": draw(st.integers(0, 2)), "nonnegative": draw(st.integers(1, 3)), "second_order": sizes(2)}
    cones |= {"semidefinite": sizes(1), "hermitian": sizes(1), "enforced": np.ones(draw(st.integers(1, 4)), dtype=bool)}
    size = (len(cones["enforced"]), Shape(np.arange(0), np.arange(0), **cones).rows)
    column, row = np.nonzero(draw(vectors(st.booleans(), math.prod(size))).reshape(size))
    return Shape(row, column, **cones)


@st.composite
def planted(draw):
    """A program, a feasible point, and a dual vector that either proves that point optimal or is garbage.

    Small integers times powers of two keep the point exactly feasible, on any scale.
    """
    shape = draw(shapes())
    size, scale = shape.variables, draw(SCALES)
    x, entries = draw(vectors(SMALL, size)), draw(vectors(SMALL, len(shape.row)))
    matrix = np.zeros((shape.rows, size))
    matrix[shape.row, shape.column] = entries
    slack = draw(cone_members(shape))
    lower, upper = x - np.abs(draw(vectors(SMALL, size))), x + np.abs(draw(vectors(SMALL, size)))
    quadratic = np.abs(draw(vectors(st.just(0.0) | COSTS, size)))
    dual, linear = draw(vectors(GARBAGE, shape.rows)), draw(vectors(COSTS, size))
    if is_optimal := draw(st.booleans()):  # the bound then meets the cost, so that only the margins keep it valid
        slack[:] = 0.0
        dual = draw(st.floats(1e-6, 1e6)) * draw(cone_members(shape))
        dual[: shape.zero] = draw(vectors(COSTS, shape.zero))
        linear = matrix.T @ dual - 2 * quadratic * x
    arrays = (entries / scale, slack - matrix @ x, lower * scale, upper * scale, linear / scale, quadratic / scale**2)
    return ConicProgram(shape, *arrays, constant=draw(COSTS)), x * scale, dual, is_optimal


def cost(program, x):
    terms = zip(*(map(Fraction, own) for own in (program.quadratic, program.linear, x)), strict=True)
    return Fraction(program.constant) + sum((square * value + slope) * value for square, slope, value in terms)


@given(planted(), st.booleans())
def test_no_answer_proves_more_than_a_feasible_point_costs(case, claims_infeasible):
    program, x, dual, is_optimal = case
    bound = certify(program, Answer(None if claims_infeasible else x, dual, claims_infeasible)).bound
    assert max(bound, certify_box(program).bound) <= cost(program, x)
    if is_optimal:
        reach = np.maximum(-program.lower, program.upper)
        rows = np.abs(program.offset).sum() + np.abs(program.entries) @ reach[program.shape.column]
        size = abs(program.constant) + (np.abs(program.linear) + program.quadratic * reach) @ reach
        assert bound >= cost(program, x) - 1e-11 * (1 + size + np.abs(dual).max() * rows)


@given(planted(), st.just(0.0) | st.floats(0, 1e3))
def test_shrinking_keeps_every_point_that_costs_less_than_the_target(case, room):
    program, x, dual, _ = case
    target = math.nextafter(float(cost(program, x)), math.inf) + room
    box = certify(program, Answer(x, dual)).shrink(Box(program.lower, program.upper), target)
    assert (box.lower <= x).all() and (x <= box.upper).all()


@given(planted(), st.data())
def test_a_bad_answer_spoils_no_other_of_its_batch(case, data):
    program, x, dual, _ = case
    others = data.draw(st.lists(st.none() | vectors(GARBAGE, program.shape.rows) | vectors(SMALL, 1), max_size=3))
    answers = [*(Answer(None, own) for own in others), Answer(x, dual)]
    bounds = [own.bound for own in certify_each([program] * len(answers), answers)]
    assert max(bounds) <= cost(program, x)
    assert math.isfinite(bounds[-1]) == math.isfinite(certify(program, answers[-1]).bound)


@given(planted(), st.integers(-1074, -1000))
def test_a_ray_so_short_that_it_underflows_proves_no_feasible_program_empty(case, power):
    program, _, dual, _ = case
    with np.errstate(all="ignore"):
        assert certify(program, Answer(None, np.ldexp(dual, power), infeasible=True)).bound < math.inf


def test_underflow_neither_empties_a_program_nor_leaves_a_vector_outside_its_cone():
    row = Shape(np.zeros(3, dtype=int), np.arange(3), 0, 1, (), (), np.ones(3, dtype=bool))
    zeros = np.zeros(3)
    program = ConicProgram(row, np.full(3, 0.375), np.array([-1.125]), zeros, zeros + 1, zeros, zeros)  # all 1 fits
    assert certify(program, Answer(None, np.array([5e-324]), infeasible=True)).bound <= 0
    cone = Shape(np.arange(0), np.arange(0), 0, 0, (2,), (), np.ones(1, dtype=bool))
    assert into_dual_cone(cone, np.array([[0.0, 1e-170]]))[0, 0] >= 1e-170


def is_semidefinite(matrix):
    """By elimination, in fractions."""
    while len(matrix):
        pivot, row, rest = matrix[0, 0], matrix[0, 1:], matrix[1:, 1:]
        if pivot < 0 or (pivot == 0 and any(row)):
            return False
        matrix = rest - np.outer(row, row) / pivot if pivot else rest
    return True


def block_matrix(rows, order, hermitian):
    """The inverse of `block_rows`. A Hermitian matrix S becomes the real [[Re S, -Im S], [Im S, Re S]]."""
    real, imaginary = np.zeros((2, order, order), dtype=int).astype(object)
    square = [(i, j) for i in range(order) for j in range(order)]
    for (i, j), value in zip(square if hermitian else [(i, j) for i, j in square if i >= j], rows, strict=True):
        if i >= j:
            real[i, j] = real[j, i] = value if i == j else value / ROOT_OF_TWO
        else:
            imaginary[j, i], imaginary[i, j] = value / ROOT_OF_TWO, -value / ROOT_OF_TWO
    return np.block([[real, -imaginary], [imaginary, real]])


@given(shapes(), st.data())
def test_any_vector_is_moved_into_the_dual_cone(shape, data):
    near_boundary = st.tuples(cone_members(shape), st.floats(0, 1e90)).map(lambda pair: pair[0] * pair[1])
    dual = data.draw(vectors(SMALL | TINY | st.floats(-1e99, 1e99), shape.rows) | near_boundary)
    with np.errstate(all="ignore"):
        rows = list(map(Fraction, into_dual_cone(shape, dual[None])[0]))
    assert min(rows[shape.zero : shape.zero + shape.nonnegative]) >= 0
    cones = (rows[start:end] for start, end in zip(shape.cone_starts, shape.cone_starts[1:], strict=False))
    for _, (head, *tail) in zip(shape.second_order, cones, strict=False):
        assert head >= 0 and head**2 >= sum(value**2 for value in tail)
    for orders, hermitian in ((shape.semidefinite, False), (shape.hermitian, True)):
        for order, own in zip(orders, cones, strict=False):
            assert is_semidefinite(block_matrix(own, order, hermitian))
