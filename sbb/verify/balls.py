"""Ball arithmetic: each number is a midpoint and a radius that surely covers the true value, real or complex.

It assumes only IEEE 754 doubles, rounded to nearest, for + − × ÷ and √. One such operation is off by at most UNIT times
its result, a complex product by √5 times that (Brent, Percival and Zimmermann, 2007), and a sum of n terms in any
order by n·UNIT times the sum of their sizes (Higham, 2002, chapter 4). An overflow ends in ±inf or NaN, which prove
nothing.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

Array = np.ndarray

UNIT = 2.0**-53
GROW = 1 + 2.0**-23  # covers the rounding in up to 5·10⁸ sums and products of numbers that are not negative
NUDGE = 1 + 2.0**-48  # and this in a dozen, such as those that make one radius
TINY = 1e-150  # covers underflow


def down(rounded: Any) -> Array:
    """A number under the exact result of the one operation that gave `rounded`."""
    return np.nextafter(rounded, -np.inf)


def up(rounded: Any) -> Array:
    return np.nextafter(rounded, np.inf)


class Ball:
    """An array of balls. A plain number or array in an expression counts as exact."""

    __slots__ = ("mid", "rad")
    __array_ufunc__ = None  # so that `array * ball` comes here

    def __init__(self, mid: Array, rad: Array) -> None:
        self.mid = mid
        self.rad = rad

    @staticmethod
    def of(value: Any) -> "Ball":
        if isinstance(value, Ball):
            return value
        mid = np.asarray(value) * 1.0
        return Ball(mid, np.zeros(mid.shape))

    @staticmethod
    def between(lower: Array, upper: Array) -> "Ball":
        mid = lower / 2 + upper / 2
        return Ball(mid, up(np.maximum(upper - mid, mid - lower)))

    @property
    def lower(self) -> Array:
        return down(self.mid - self.rad)

    @property
    def upper(self) -> Array:
        return up(self.mid + self.rad)

    @property
    def most(self) -> Array:
        """A limit on the modulus."""
        modulus = np.abs(self.mid) if np.isrealobj(self.mid) else Ball.of(self.mid).squared_modulus().sqrt().upper
        return up(modulus + self.rad)

    @property
    def real(self) -> "Ball":
        return Ball(self.mid.real, self.rad)

    @property
    def imag(self) -> "Ball":
        return Ball(self.mid.imag, self.rad)

    def conj(self) -> "Ball":
        return Ball(self.mid.conj(), self.rad)

    def __getitem__(self, index: Any) -> "Ball":
        return Ball(self.mid[index], self.rad[index])

    def __setitem__(self, index: Any, value: "Ball") -> None:
        self.mid[index] = value.mid
        self.rad[index] = value.rad

    def spread(self, shape: Any) -> "Ball":
        return Ball(np.full(shape, self.mid), np.full(shape, self.rad))

    def __neg__(self) -> "Ball":
        return Ball(-self.mid, self.rad)

    def __add__(self, other: Any) -> "Ball":
        if isinstance(other, Ball):
            mid = self.mid + other.mid
            return Ball(mid, (self.rad + other.rad + UNIT * np.abs(mid)) * NUDGE)
        mid = self.mid + other
        return Ball(mid, (self.rad + UNIT * np.abs(mid)) * NUDGE)

    def __sub__(self, other: Any) -> "Ball":
        return self + -other

    def __rsub__(self, other: Any) -> "Ball":
        return -self + other

    def __mul__(self, other: Any) -> "Ball":
        if isinstance(other, Ball):
            mid = self.mid * other.mid
            spread = np.abs(self.mid) * other.rad + self.rad * (np.abs(other.mid) + other.rad)
        else:
            mid = self.mid * other
            spread = self.rad * np.abs(other)
        rounding = 3 * UNIT if mid.dtype.kind == "c" else UNIT
        return Ball(mid, (spread + rounding * np.abs(mid)) * NUDGE + TINY)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Ball":
        if type(other) is float and other != 0 and self.mid.dtype.kind == "f":
            mid = self.mid / other
            return Ball(mid, (self.rad / abs(other) + UNIT * np.abs(mid)) * NUDGE + TINY)
        return self * Ball.of(other).inverse()

    def inverse(self) -> "Ball":
        if self.mid.dtype.kind == "c":
            return self.conj() * self.squared_modulus().inverse()
        size = np.abs(self.mid)
        spread = np.where(size > self.rad, self.rad / size / (size - self.rad), np.inf)
        return Ball(1 / self.mid, (spread + UNIT / size) * NUDGE + TINY)

    def squared_modulus(self) -> "Ball":
        return (self * self.conj()).real

    def sqrt(self) -> "Ball":
        """Of a number that is known not to be negative."""
        return Ball.between(down(np.sqrt(np.maximum(self.lower, 0.0))), up(np.sqrt(self.upper)))

    def sum(self) -> "Ball":
        """Along the last axis."""
        share = self.mid.shape[-1] * UNIT * GROW
        rounding = share * (np.abs(self.mid) + self.rad).sum(axis=-1)
        return Ball(self.mid.sum(axis=-1), (self.rad.sum(axis=-1) + rounding) * NUDGE + TINY)

    def sum_by(self, groups: Array, count: int) -> "Ball":
        mid: Array = np.bincount(groups, self.mid.real, count) * 1.0
        if self.mid.dtype.kind == "c":
            mid = mid + 1j * np.bincount(groups, self.mid.imag, count)
        additions = np.maximum(np.bincount(groups, minlength=count) - 1, 0)
        rounding = additions * UNIT * GROW * np.bincount(groups, np.abs(self.mid) + self.rad, count)
        return Ball(mid, (np.bincount(groups, self.rad, count) + rounding) * NUDGE + TINY * (additions > 0))


PI = Ball(np.array(np.pi), np.array(2 * UNIT))


def joined(parts: Sequence[Any]) -> Ball:
    balls = [Ball.of(part) for part in (np.zeros(0), *parts)]
    return Ball(np.concatenate([ball.mid for ball in balls]), np.concatenate([ball.rad for ball in balls]))


def choose(condition: Array, if_true: Any, if_false: Any) -> Ball:
    one = Ball.of(if_true)
    other = Ball.of(if_false)
    mid = np.where(condition, one.mid, other.mid)
    return Ball(mid, np.full(mid.shape, np.where(condition, one.rad, other.rad)))


def rotation(angle: Ball) -> Ball:
    """cos + j·sin, without the system's library.

    Whole quarter turns are exact. What is left is at most 0.8, where 18 terms of the series of exp leave 10⁻¹⁸. Each
    step of Horner's rule has a result under 2.3, rounds three times, and shrinks the earlier error by 0.8/n. That
    adds up to less than 12·UNIT.
    """
    quarters = np.round(angle.mid / (np.pi / 2))
    rest = angle - PI * (quarters / 2)
    series = np.ones(rest.mid.shape, dtype=complex)
    for n in range(18, 0, -1):
        series = 1 + 1j * (rest.mid / n) * series
    turned = series * np.array([1, 1j, -1, -1j])[np.nan_to_num(quarters % 4).astype(int)]
    error = (rest.rad + 16 * UNIT * (rest.mid != 0)) * NUDGE
    return Ball(turned, np.where(np.abs(rest.mid) <= 0.8, error, np.inf))
