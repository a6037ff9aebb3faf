"""The geometry of a network's drawing, in pixels. The pages colour it, each in its own way."""

from collections import Counter
from collections.abc import Mapping
from itertools import islice
from typing import NamedTuple

import numpy as np

from instances.model.instance import Instance
from sbb.output.report.labels import place_labels
from sbb.output.report.layout import bus_places, link_ends

WIDTH, SIDE_MARGIN, MARGIN = 1020, 70, 30
FONT = 11.5  # as in the style sheet
MOST_LABELS = 200
LONGEST_LABEL = 28  # characters


class Label(NamedTuple):
    x: float  # of its middle
    y: float
    text: str
    stands_out: bool


class Canvas:
    def __init__(self, instance: Instance, dot_size: float = 50) -> None:
        places, self.is_to_scale = bus_places(instance)
        size = len(places)
        self._ends = link_ends(instance)
        extent = np.maximum(np.ptp(places, axis=0), 1e-9 * np.ptp(places) or 1e-9)
        tallest = np.clip(80 * size**0.5, 240, 1100) if self.is_to_scale else np.clip(70 * size**0.5, 180, 760)
        scale = np.array([WIDTH - 2 * SIDE_MARGIN, tallest]) / extent
        # Some stretching lets a diagram fill the page. Much would distort it, and a map bears none.
        scale = np.minimum(scale, (1 if self.is_to_scale else 2) * scale.min()) * np.ptp(places, axis=0).astype(bool)
        self.width, self.height = (round(own) for own in extent * scale + [2 * SIDE_MARGIN, 2 * MARGIN])
        centred = (places - places.min(axis=0) - extent / 2) * scale * [1, -1]
        self.points = (centred + np.array([self.width, self.height]) / 2).round(1)
        self.radius = round(float(np.clip(dot_size / size**0.5, 1.5, 7)), 1)

    def paths(self) -> list[str]:
        """Of the branches, and then of the DC lines. Parallel ones bow out to alternate sides."""
        seen: Counter[tuple[int, int]] = Counter()
        paths = []
        for ends in np.sort(self._ends, axis=1):
            (start, end), rank = self.points[ends], seen[tuple(ends)]
            seen[tuple(ends)] += 1
            normal = (end - start)[::-1] * [1, -1] / max(float(np.hypot(*(end - start))), 1e-9)
            bend = (start + end) / 2 + normal * 3 * self.radius * ((rank + 1) // 2) * (-1) ** rank
            paths.append("M{:.1f} {:.1f}Q{:.1f} {:.1f} {:.1f} {:.1f}".format(*start, *bend, *end))
        return paths

    def landmarks(self) -> list[int]:
        """All buses, with first those by which one finds one's way: junctions and the ends of feeders."""
        degree = np.bincount(self._ends.ravel(), minlength=len(self.points))
        return [int(k) for k in np.argsort(degree == 2, kind="stable")]

    def labels(self, foremost: Mapping[int, str], others: Mapping[int, str]) -> list[Label]:
        """Those that fit, by bus. The `foremost` choose their places first, and stand out."""
        wanted = dict(foremost) | {k: text for k, text in others.items() if k not in foremost}
        texts = {k: _shortened(text) for k, text in islice(wanted.items(), MOST_LABELS)}
        offsets = place_labels(self.points, self._ends, texts, FONT, 2 * self.radius, (0, 0, self.width, self.height))
        middles = {k: (self.points[k] + offset).round(1) for k, offset in offsets.items()}
        return [Label(x, y, texts[k], k in foremost) for k, (x, y) in middles.items()]


def _shortened(text: str) -> str:
    """The end stays, since names in one network tend to begin alike."""
    half = LONGEST_LABEL // 2
    return text if len(text) <= LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"
