"""The checker's error bounds, against exact fractions."""

from fractions import Fraction
from math import factorial

import numpy as np
import pytest

from instances.formulated.box import Box as SolverBox
from relaxations.conic.assembly import Assembly
from relaxations.conic.certificate import certify_box
from sbb.verify.balls import PI, Ball, rotation
from sbb.verify.forms import Box
from sbb.verify.implied import gram
from sbb.verify.lagrangian import Minimum

EXACT_PI = Fraction("3.14159265358979323846264338327950288419716939937510")


def exact(values):
    return np.vectorize(Fraction, otypes=[object])(values)


def assert_holds(ball, real, imaginary=0):
    miss = (exact(ball.mid.real) - real) ** 2 + (exact(ball.mid.imag) - imaginary) ** 2
    assert np.all(miss <= exact(ball.rad) ** 2)


def awkward(generator, count=300):
    return generator.standard_normal(count) * 10.0 ** generator.integers(-12, 12, count)


@pytest.mark.parametrize("width", [0.0, 1e-3])
def test_each_operation_covers_every_value_in_its_operands(width):
    generator = np.random.default_rng(1)
    a, b = (Ball(mid, width * np.abs(mid)) for mid in (awkward(generator), awkward(generator)))
    x, y = (exact(ball.mid) + exact(ball.rad) * generator.choice([-1, 1], 300) for ball in (a, b))
    groups = generator.integers(0, 5, 300)
    for ball, value in ((a + b, x + y), (a - b, x - y), (a * b, x * y), (a / b, x / y), (a.sum(), x.sum())):
        assert_holds(ball, value)
    assert_holds(a.sum_by(groups, 5), np.array([x[groups == group].sum() for group in range(5)]))
    root = a.squared_modulus().sqrt()
    assert np.all((exact(root.lower) <= abs(x)) & (abs(x) <= exact(root.upper)))
    assert np.all((a * b).rad <= (2.1 * width + 1e-15) * np.abs(a.mid * b.mid))


def test_complex_products_and_quotients():
    a, b, c, d = parts = [awkward(np.random.default_rng(seed)) for seed in range(4)]
    one, other = Ball.of(a + 1j * b), Ball.of(c + 1j * d)
    a, b, c, d = map(exact, parts)
    assert_holds(one * other, a * c - b * d, a * d + b * c)
    assert_holds(one / other, (a * c + b * d) / (c * c + d * d), (b * c - a * d) / (c * c + d * d))


def test_sines_and_cosines():
    assert_holds(PI, EXACT_PI)
    angles = np.append(np.random.default_rng(2).uniform(-7, 7, 40), np.pi * np.arange(-8, 9) / 4)
    terms = np.array([exact(angles) ** n / factorial(n) * (-1) ** (n // 2) for n in range(70)])
    turned = rotation(Ball.of(angles))
    assert_holds(turned, terms[::2].sum(axis=0), terms[1::2].sum(axis=0))
    assert turned.rad.max() < 1e-14


def test_the_product_of_a_factor_with_itself():
    real, imaginary = np.random.default_rng(3).standard_normal((2, 6, 6))
    a, b = exact(real), exact(imaginary)
    assert_holds(gram(real + 1j * imaginary), a @ a.T + b @ b.T, b @ a.T - a @ b.T)


def test_a_minimum_and_its_limits_are_safe_and_sharp():
    """x² − 2x + 3y − 3 on [−5, 5] × [0, 9] has the least value −4, and is at most 0 for −1 ≤ x ≤ 3 and y ≤ 4/3."""
    box = Box(np.array([-5.0, 0.0, 1.0]), np.array([5.0, 9.0, 1.0]))
    with np.errstate(all="ignore"):
        minimum = Minimum(Ball.of([[-2.0, 3.0, -3.0]]), np.array([1.0, 0.0, 0.0]), box)
        lower, upper = box.intersection(minimum.limits_at_most_zero())
    assert -4 - 1e-13 < minimum.value[0] <= -4
    assert -1 - 1e-13 < lower[0] <= -1
    assert 3 <= upper[0] < 3 + 1e-13
    assert Fraction(4, 3) <= Fraction(upper[1]) < 4 / 3 + 1e-13


def test_overflow_proves_nothing():
    box = Box(np.array([1e100, 1e100]), np.array([1e100, 1e100]))
    with np.errstate(all="ignore"):
        assert Minimum(Ball.of([1e300, -1e200]), np.zeros(2), box).value == -np.inf


def test_the_solvers_margin_grows_with_the_number_of_terms():
    """In the worst order, each of these small terms would be lost in turn."""
    costs = np.append(1.0, np.full(100_000, -(2.0**-55)))
    ones = np.ones(len(costs))
    bound = certify_box(Assembly([], ones > 0).program(SolverBox(ones, ones), costs)).bound
    in_turn = np.cumsum(costs)[-1]
    assert Fraction(bound) + (Fraction(in_turn) - exact(costs).sum()) <= exact(costs).sum()
    assert bound > 1 - 1e-10
