"""Turns curves into the pixels of an SVG chart with a logarithmic x axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats
from sbb.experiments.comparison.curves import Curve

LEFT, RIGHT, TOP, BOTTOM = 54, 14, 10, 42  # margins, in pixels
MOST_TICKS = 7
WIDEST_GAP = 1.0  # a wider one, or none, is drawn at the top


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    logarithmic: bool = True

    def share(self, values: Floats) -> Floats:
        """From 0 at the low end to 1 at the high end. What lies off the scale is drawn at its edge."""
        scale = np.log if self.logarithmic else np.asarray
        low, high = scale(self.low), scale(self.high)
        shares: Floats = (scale(np.clip(values, self.low, self.high)) - low) / (high - low)
        return shares

    def ticks(self) -> Floats:
        from matplotlib.ticker import LogLocator

        if not self.logarithmic:
            return np.linspace(self.low, self.high, 5)
        for factors in ((1, 2, 5), (1, 3), (1,)):
            ticks = np.asarray(LogLocator(subs=factors, numticks=99).tick_values(self.low, self.high))
            ticks = ticks[(0.999 * self.low <= ticks) & (ticks <= 1.001 * self.high)]
            if len(ticks) <= MOST_TICKS:
                break
        return ticks[:: math.ceil(len(ticks) / MOST_TICKS)]


@dataclass(frozen=True)
class Drawing:
    title: str
    x_label: str
    curves: Sequence[Curve]
    x_axis: Axis
    y_axis: Axis  # of shares, which are labelled as percentages
    width: int
    height: int = 250

    @property
    def frame(self) -> tuple[int, int, int, int]:
        """Left, right, top and bottom."""
        return LEFT, self.width - RIGHT, TOP, self.height - BOTTOM

    def x_ticks(self) -> list[tuple[float, str]]:
        ticks = self.x_axis.ticks()
        return [(x, f"{tick:,.0f}") for x, tick in zip(self._x(ticks), ticks, strict=True)]

    def y_ticks(self) -> list[tuple[float, str]]:
        ticks = self.y_axis.ticks()
        return [(y, f"{100 * tick:g}%") for y, tick in zip(self._y(ticks), ticks, strict=True)]

    def line(self, curve: Curve) -> str:
        return "M" + "L".join(self._corners(curve.x, curve.y))

    def band(self, curve: Curve) -> str:
        assert curve.band
        low, high = (self._corners(curve.x, side) for side in curve.band)
        return "M" + "L".join([*low, *reversed(high)]) + "Z"

    def end(self, curve: Curve) -> tuple[float, float]:
        return self._x(curve.x)[-1], self._y(curve.y)[-1]

    def _corners(self, x: Floats, y: Floats) -> list[str]:
        corners = zip(np.repeat(self._x(x), 2)[1:], np.repeat(self._y(y), 2)[:-1], strict=True)
        return list(dict.fromkeys(f"{across:g} {down:g}" for across, down in corners))

    def _x(self, values: Floats) -> Floats:
        left, right, _, _ = self.frame
        return (left + (right - left) * self.x_axis.share(values)).round(1)

    def _y(self, values: Floats) -> Floats:
        _, _, top, bottom = self.frame
        return (bottom - (bottom - top) * self.y_axis.share(values)).round(1)


def profile_drawing(title: str, curves: Sequence[Curve], width: int) -> Drawing:
    factors = Axis(1.0, curves[0].x[-1])
    return Drawing(title, "times the best method's", curves, factors, Axis(0.0, 1.0, logarithmic=False), width)


def gap_drawing(title: str, curves: Sequence[Curve], requested: float, width: int) -> Drawing:
    # The chart begins just before the first gap that it can show.
    first = min(curve.x[np.argmax((curve.band[0] if curve.band else curve.y) < WIDEST_GAP)] for curve in curves)
    solves = Axis(max(first / 1.5, 1.0), 1.2 * max(5 * first, *(curve.x[-1] for curve in curves)))
    values = np.concatenate([curve.band[1] if curve.band else curve.y for curve in curves])
    widest = min(values[np.isfinite(values)].max(initial=0.0), WIDEST_GAP)
    gaps = Axis(requested, 10.0 ** math.ceil(math.log10(max(widest, 10 * requested))))
    return Drawing(title, "convex solves", curves, solves, gaps, width)
