"""Reactive capability curves: the least and the most Q of a unit, interpolated linearly in its P."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from instances.arrays import Floats, per_period
from instances.model.instance import Generator

ROUNDING = 1e-9  # of Q, as a share of the curve's largest, by which a point may miss a convex curve


@dataclass(frozen=True)
class Curve:
    p: Floats  # rising; beyond its ends the limits stay as they are there
    least: Floats
    most: Floats

    def at(self, p: float) -> tuple[float, float]:
        return float(np.interp(p, self.p, self.least)), float(np.interp(p, self.p, self.most))

    def extremes(self) -> tuple[float, float]:
        return float(self.least.min()), float(self.most.max())


def within_curve(unit: Generator, curve: Curve, periods: int) -> tuple[Generator, tuple[float, float] | None]:
    """The unit held to its curve, and its range of P if the curve is not convex there.

    The unit then gets a convex part: each side of the convex hull moves inward by the deepest dent under it.
    """
    low, high = per_period(unit.pmin_mw, periods, -np.inf), per_period(unit.pmax_mw, periods, np.inf)
    if (low == high).all():
        qmin = np.maximum(np.interp(low, curve.p, curve.least), per_period(unit.qmin_mvar, periods, -np.inf))
        qmax = np.minimum(np.interp(low, curve.p, curve.most), per_period(unit.qmax_mvar, periods, np.inf))
        limits = {"qmin_mvar": qmin, "qmax_mvar": qmax}
        series = {name: q.tolist() if np.ptp(q) else float(q[0]) for name, q in limits.items()}
        return unit.model_copy(update=series), None
    # A side without a limit on P ends one MW beyond everything else, where the curve is flat.
    finite = np.concatenate([curve.p, low[np.isfinite(low)], high[np.isfinite(high)]])
    first, last = max(low.min(), finite.min() - 1), min(high.max(), finite.max() + 1)
    corners = np.unique(np.clip([first, *curve.p, last], first, last))
    rows, is_dented = [], False
    for sign, limit in ((1.0, curve.most), (-1.0, curve.least)):
        heights, rounding = sign * np.interp(corners, curve.p, limit), ROUNDING * np.abs(limit).max()
        for start, end in pairwise(_upper_hull(corners, heights, rounding)):
            slope = float((heights[end] - heights[start]) / (corners[end] - corners[start]))
            offsets = heights[start:end] - slope * corners[start:end]
            rows.append((0.0 - slope, sign, float(offsets.min())))
            is_dented |= end > start + 1
    return unit.model_copy(update={"pq": [*unit.pq, *dict.fromkeys(rows)]}), (first, last) if is_dented else None


def _upper_hull(x: Floats, y: Floats, rounding: float) -> list[int]:
    """The points that lie no more than `rounding` under the line between their neighbours on the hull."""
    hull: list[int] = []
    for k in range(len(x)):
        while len(hull) > 1 and y[hull[-1]] < np.interp(x[hull[-1]], x[[hull[-2], k]], y[[hull[-2], k]]) - rounding:
            hull.pop()
        hull.append(k)
    return hull
