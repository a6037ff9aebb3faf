"""The geometry of a chart whose values hold over adjacent slots: periods, buses or stretches of time.

A template turns it into SVG, so that the page needs no script and users' names pass through its escaping.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from instances.arrays import Floats
from instances.model.instance import Instance

FULL, HALF, THIRD = 1020, 500, 330  # widths, in pixels
LEFT, RIGHT, TOP, BOTTOM = 54, 12, 8, 24  # margins, in pixels
CHARACTER_WIDTH = 6.6
LONGEST_TICK_LABEL = 16
MOST_TOOLTIPS = 1000
MOST_SPACED_BARS = 48  # between more, the gaps would only shimmer

Shape = Literal["line", "area", "band", "bars", "whiskers"]  # a band is a line's range, in a tint of its colour


@dataclass(frozen=True)
class Layer:
    shape: Shape
    style: str  # a CSS class
    label: str
    low: Floats  # NaN where there is nothing to draw
    high: Floats

    @property
    def key(self) -> tuple[str, str, str]:
        """Layers with the same key share an entry in the legend."""
        return self.shape, self.style, self.label


class Chart:
    def __init__(self, title: str, unit: str, slots: Sequence[str], width: int, height: int = 210) -> None:
        self.title, self.unit, self.slots, self.width, self.height = title, unit, slots, width, height
        self.caption = ""
        self.layers: list[Layer] = []
        self.times: Floats | None = None  # where the slots begin and the last ends, if they are not evenly wide
        self.time_unit = "s"
        self.window: tuple[float, float] | None = None  # the values to show, if not all
        self.whole_numbers = False  # the scale then has no ticks between them
        self.logarithmic = False  # values are then given as their decimal logarithms

    def line(self, label: str, style: str, values: ArrayLike) -> None:
        self.span("line", label, style, values, values)

    def span(self, shape: Shape, label: str, style: str, *ends: ArrayLike) -> None:
        low, high = (np.broadcast_to(np.asarray(end, dtype=float), len(self.slots)) for end in ends)
        if not np.isnan(low).all():
            self.layers.append(Layer(shape, style, label, low, high))

    def stack(self, series: Sequence[tuple[str, Floats]], styles: Sequence[str] | None = None) -> None:
        """Positive values pile upwards and negative ones downwards."""
        above, below = np.zeros(len(self.slots)), np.zeros(len(self.slots))
        for number, (label, values) in enumerate(series):
            base = np.where(values >= 0, above, below)
            self.span("bars", label, styles[number] if styles else f"series-{number}", base, base + values)
            above, below = above + values.clip(min=0), below + values.clip(max=0)

    def draw(self) -> "Drawing":
        return Drawing(self)


class Drawing:
    """A chart in pixels."""

    def __init__(self, chart: Chart) -> None:
        self.chart = chart
        self.left, self.right, self.top, self.bottom = LEFT, chart.width - RIGHT, TOP, chart.height - BOTTOM
        self._edges = np.arange(len(chart.slots) + 1.0) if chart.times is None else chart.times
        self._x = self._to_x(self._edges)
        values = np.concatenate([[], *(end for layer in chart.layers for end in (layer.low, layer.high))])
        values = values[np.isfinite(values)]
        low, high = chart.window or ((values.min(), values.max()) if len(values) else (0.0, 1.0))
        self._levels = round_ticks(low, high, whole=chart.logarithmic or chart.whole_numbers)

    def _to_x(self, edges: Floats) -> Floats:
        return np.interp(edges, self._edges[[0, -1]], [self.left, self.right])

    def _to_y(self, values: Floats) -> Floats:
        """What lies off the scale, an absent limit included, is drawn at its edge."""
        return np.interp(values, self._levels[[0, -1]], [self.bottom, self.top])

    def y_ticks(self) -> list[tuple[float, str]]:
        labels = [f"{10**level:g}" for level in self._levels] if self.chart.logarithmic else tick_labels(self._levels)
        return list(zip(self._to_y(self._levels).round(1), labels, strict=True))

    def x_ticks(self) -> list[tuple[float, str]]:
        if self.chart.times is not None:
            times = round_ticks(self._edges[0], self._edges[-1])
            times = times[times <= self._edges[-1]]
            return [
                (x, f"{time:,g} {self.chart.time_unit}")
                for x, time in zip(self._to_x(times).round(1), times, strict=True)
            ]
        labels = [s if len(s) <= LONGEST_TICK_LABEL else s[: LONGEST_TICK_LABEL - 1] + "…" for s in self.chart.slots]
        room = CHARACTER_WIDTH * max(map(len, labels)) + 10
        least = math.ceil(room * len(labels) / (self.right - self.left))
        stride = next((step for step in (1, 2, 3, 4, 6, 8, 12, 16, 24, 48, 96, 192) if step >= least), least)
        middles = (self._x[:-1] + self._x[1:]) / 2
        return [(round(middles[k], 1), labels[k]) for k in range(0, len(labels), stride)]

    def path(self, layer: Layer) -> str:
        drawn = np.flatnonzero(~np.isnan(layer.low))
        begin, end = self._x[drawn], self._x[drawn + 1]
        low, high = self._to_y(layer.low[drawn]), self._to_y(layer.high[drawn])
        if layer.shape == "whiskers":
            cap = np.minimum(self.stroke_width(layer), low - high) / 2  # a round end must not seem to pass a limit
            low, high = low - cap, high + cap
            return "".join(f"M{x:.1f} {a:.1f}V{b:.1f}" for x, a, b in zip((begin + end) / 2, low, high, strict=True))
        if layer.shape == "line":
            joins = np.where(np.diff(drawn, prepend=-2) == 1, "L", "M")
            return "".join(f"{j}{a:.1f} {y:.1f}H{b:.1f}" for j, a, b, y in zip(joins, begin, end, low, strict=True))
        inset = (end - begin) * (0.1 if layer.shape == "bars" and len(self.chart.slots) <= MOST_SPACED_BARS else 0.0)
        corners = zip(begin + inset, end - inset, low, high, strict=True)
        return "".join(f"M{a:.1f} {y:.1f}H{b:.1f}V{z:.1f}H{a:.1f}Z" for a, b, y, z in corners if abs(y - z) > 0.02)

    def stroke_width(self, layer: Layer) -> float:
        if layer.shape != "whiskers":
            return 2.0
        least = 1.2 if (layer.high != layer.low).any() else 4.0  # a whisker of no length is a dot
        return round(min(7.0, max(least, 0.55 * (self.right - self.left) / len(self.chart.slots))), 1)

    def tooltips(self) -> list[tuple[float, float, str]]:
        """For each slot: its left edge, its width, and its values in words."""
        if len(self.chart.slots) > MOST_TOOLTIPS:
            return []
        return [
            (round(self._x[k], 1), round(self._x[k + 1] - self._x[k], 1), "\n".join([slot, *self._readings(k)]))
            for k, slot in enumerate(self.chart.slots)
        ]

    def _readings(self, slot: int) -> list[str]:
        readings = []
        for layer in self.chart.layers:
            low, high = layer.low[slot], layer.high[slot]
            if not np.isnan(low):
                ends = [high - low] if layer.shape == "bars" else [low, high]
                texts = dict.fromkeys(f"{10**end if self.chart.logarithmic else round(end, 6):.6g}" for end in ends)
                readings.append(f"{layer.label}: {' to '.join(texts)} {self.chart.unit}".rstrip())
        return readings


class PeriodSlots(list[str]):
    """Slots that are periods of so many `hours`, which tells a long chart how it may be coarsened."""

    def __init__(self, labels: Sequence[str], hours: float) -> None:
        super().__init__(labels)
        self.hours = hours


def period_slots(instance: Instance) -> PeriodSlots:
    return PeriodSlots(_period_labels(instance), instance.period_hours)


def _period_labels(instance: Instance) -> list[str]:
    """The user's labels, without their dates where those say nothing: within one day, or up to 24 hours."""
    if not (labels := instance.period_labels):
        return [str(period) for period in range(1, instance.periods + 1)]
    dates, _, times = zip(*(label.replace("T", " ", 1).partition(" ") for label in labels), strict=True)
    one_day = len(set(dates)) == 1 or (len(set(dates)) == 2 and len(set(times)) == len(times))
    return list(times) if one_day and all(":" in time for time in times) else labels


def round_ticks(low: float, high: float, whole: bool = False) -> Floats:
    """A few round numbers that span the range."""
    from matplotlib.ticker import MaxNLocator

    if high - low < (least := max(1e-5 * max(abs(low), abs(high)), 1e-6)):  # the solvers' noise is not to be magnified
        low, high = low - least, high + least
    noise = 1e-5 * (high - low)  # nor to add a tick
    ends = (math.floor(low + noise), math.ceil(high - noise)) if whole else (low + noise, high - noise)
    return np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10], integer=whole).tick_values(*ends)) + 0.0


def tick_labels(ticks: Floats) -> list[str]:
    step = ticks[1] - ticks[0] if len(ticks) > 1 else 1.0
    scale, suffix = (1e6, "M") if step >= 1e5 else (1e3, "k") if step >= 1e3 else (1.0, "")
    digits = max(0, -math.floor(math.log10(step / scale) + 1e-6))
    return [f"{tick / scale:.{digits}f}{suffix}" if tick else "0" for tick in ticks]
