"""Random numbers and daily profiles that are the same on every machine."""

from collections.abc import Iterable, Sequence
from math import fsum
from random import Random
from typing import TypeVar

Item = TypeVar("Item")

# Shares of the peak, for each two hours from 22:00 on, so that a day of two periods is a night and a day.
HOUSEHOLDS = (0.75, 0.62, 0.56, 0.58, 0.74, 0.84, 0.86, 0.88, 0.85, 0.92, 1.0, 0.93)
BUSINESSES = (0.62, 0.58, 0.56, 0.6, 0.76, 0.96, 1.0, 0.97, 0.98, 0.9, 0.78, 0.68)
WIND = (0.82, 0.95, 1.0, 0.93, 0.82, 0.72, 0.68, 0.66, 0.64, 0.6, 0.58, 0.66)


class Draws:
    def __init__(self, seed: int, purpose: str) -> None:
        """Each purpose has its own sequence, so that asking for more of one thing changes no other."""
        self._random = Random(f"{seed} {purpose}").random

    def between(self, low: float, high: float) -> float:
        return low + (high - low) * self._random()

    def shuffled(self, items: Iterable[Item]) -> list[Item]:
        return sorted(items, key=lambda _: self._random())

    def day(self, shape: Sequence[float], noise: float, periods: int) -> list[float]:
        """The shape with each value lowered by up to the share `noise`, as its mean over each period of the day."""
        knots = [value * (1 - self.between(0.0, noise)) for value in shape]
        # In units in which a period is as long as there are knots, and a knot as long as there are periods.
        samples = [_between_knots(knots, (step + 0.5) / periods) for step in range(periods * len(knots))]
        return [mean(samples[first : first + len(knots)]) for first in range(0, len(samples), len(knots))]

    def demand(self, periods: int) -> list[float]:
        share = self.between(0.0, 1.0)
        mixed = [share * home + (1 - share) * firm for home, firm in zip(HOUSEHOLDS, BUSINESSES, strict=True)]
        return self.day(mixed, 0.1, periods)


def _between_knots(knots: Sequence[float], at: float) -> float:
    before = int(at)
    return knots[before] + (at - before) * (knots[(before + 1) % len(knots)] - knots[before])


def mean(values: Sequence[float]) -> float:
    return fsum(values) / len(values)


def rounded(value: float, digits: int = 6) -> float:
    """To significant digits, which keeps a file short."""
    return float(f"{value:.{digits}g}") + 0.0
