"""Redraws a chart of thousands of periods by the day or the week, since a page has no room for each of them."""

from copy import copy

import numpy as np

from instances.arrays import Floats
from sbb.output.report.chart import LEFT, RIGHT, Chart, Layer, PeriodSlots

MOST_PERIODS_DRAWN = 500
LEAST_PIXELS = 2  # for each group of periods
SPANS = {1: "hour", 6: "6 hours", 24: "day", 168: "week", 672: "4 weeks"}


def coarsened(chart: Chart) -> Chart:
    """Bars and lines become means. A line keeps its range as a band, and an area keeps its extremes."""
    slots = chart.slots
    if not isinstance(slots, PeriodSlots) or len(slots) <= MOST_PERIODS_DRAWN:
        return chart
    size, span = _group(len(slots), slots.hours, (chart.width - LEFT - RIGHT) // LEAST_PIXELS)
    starts = np.arange(0, len(slots), size)

    def mean(values: Floats) -> Floats:
        counts = np.add.reduceat(~np.isnan(values), starts, dtype=float)
        return np.asarray(
            np.add.reduceat(np.where(np.isnan(values), 0, values), starts) / np.where(counts, counts, np.nan)
        )

    coarse = copy(chart)
    coarse.slots = [slots[start].removesuffix(" 00:00") for start in starts]
    coarse.layers = []
    piles = {1: np.zeros(len(starts)), -1: np.zeros(len(starts))}  # of the bars above zero, and below
    for layer in chart.layers:
        least, most = np.fmin.reduceat(layer.low, starts), np.fmax.reduceat(layer.high, starts)
        if layer.shape == "bars":  # the two signs stay apart, or a day's charging would cancel its discharging
            for sign, pile in piles.items():
                if (part := sign * mean((sign * np.nan_to_num(layer.high - layer.low)).clip(min=0))).any():
                    coarse.layers.append(Layer("bars", layer.style, layer.label, pile, pile + part))
                    piles[sign] = pile + part
        elif layer.shape == "line":
            if (most > least).any():
                coarse.layers.append(Layer("band", layer.style, layer.label, least, most))
            coarse.line(layer.label, layer.style, mean(layer.low))
        else:
            coarse.layers.append(Layer(layer.shape, layer.style, layer.label, least, most))
    has_bands = any(layer.shape == "band" for layer in coarse.layers)
    coarse.caption = f"Means of each {span}{', with each line’s range behind it' * has_bands}. {chart.caption}"
    return coarse


def _group(periods: int, hours: float, most_groups: int) -> tuple[int, str]:
    """The periods in a group, and its name."""
    for length, name in SPANS.items():
        size = round(length / hours)
        if abs(size * hours - length) < 1e-6 and periods <= size * most_groups:
            return size, name
    size = -(-periods // most_groups)
    return size, f"{size} periods"
