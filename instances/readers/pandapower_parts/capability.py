"""Reactive capability curves: the least and the most Q of a unit, interpolated linearly in its P."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from instances.arrays import Floats, per_period
from instances.errors import InputError
from instances.model.instance import Generator, Instance
from instances.readers.pandapower_parts.elements import Element, elements

TABLE = "q_capability_curve_table"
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


def curve_of(net: Any, unit: Element) -> Curve | None:
    if unit.table not in ("gen", "sgen") or not unit.flag("reactive_capability_curve", False):
        return None
    key = unit.whole("id_q_capability_characteristic") if unit.get("id_q_capability_characteristic") is not None else -1
    rows = [row for row in (elements(net, TABLE) if TABLE in net else ()) if row.get("id_q_capability_curve") == key]
    if not rows:
        raise unit.error(
            f"its id_q_capability_characteristic names no rows of {TABLE}; add them, or switch "
            "reactive_capability_curve off"
        )
    points = sorted({(row.number("p_mw"), row.number("q_min_mvar"), row.number("q_max_mvar")) for row in rows})
    curve = Curve(*np.transpose(points))
    if (np.diff(curve.p) == 0).any() or (curve.least > curve.most).any():
        raise unit.error(f"its rows of {TABLE} repeat a p_mw, or have q_min_mvar above q_max_mvar; correct them")
    return curve


def with_capability_curves(instance: Instance, net: Any) -> Instance:
    """Holds each unit that chooses its Q to its curve. This follows the profiles, which change the range of P."""
    choosing = [*elements(net, "gen"), *(unit for unit in elements(net, "sgen") if unit.flag("controllable", False))]
    present = {unit.id for unit in instance.generators}
    curves = {unit.id: curve for unit in choosing if unit.id in present and (curve := curve_of(net, unit))}
    if not curves:
        return instance
    generators = [
        _within(unit, curves[str(unit.id)], instance.periods) if unit.id in curves else unit
        for unit in instance.generators
    ]
    return instance.model_copy(update={"generators": generators})


def _within(unit: Generator, curve: Curve, periods: int) -> Generator:
    low, high = per_period(unit.pmin_mw, periods, -np.inf), per_period(unit.pmax_mw, periods, np.inf)
    if (low == high).all():
        qmin = np.maximum(np.interp(low, curve.p, curve.least), per_period(unit.qmin_mvar, periods, -np.inf))
        qmax = np.minimum(np.interp(low, curve.p, curve.most), per_period(unit.qmax_mvar, periods, np.inf))
        limits = {"qmin_mvar": qmin, "qmax_mvar": qmax}
        return unit.model_copy(update={name: q.tolist() if np.ptp(q) else float(q[0]) for name, q in limits.items()})
    # A side without a limit on P ends one MW beyond everything else, where the curve is flat.
    finite = np.concatenate([curve.p, low[np.isfinite(low)], high[np.isfinite(high)]])
    first, last = max(low.min(), finite.min() - 1), min(high.max(), finite.max() + 1)
    corners = np.unique(np.clip([first, *curve.p, last], first, last))
    rows = []
    for sign, limit in ((1.0, curve.most), (-1.0, curve.least)):
        heights = sign * np.interp(corners, curve.p, limit)
        slopes = np.diff(heights) / np.diff(corners)
        offsets = heights[:-1] - slopes * corners[:-1]
        cut_off = heights - (np.outer(corners, slopes) + offsets).min(axis=1)
        if cut_off.max() > ROUNDING * np.abs(limit).max():
            raise InputError(
                f"{unit.id}: its capability curve is not convex between {first:g} and {last:g} MW; narrow min_p_mw "
                f"and max_p_mw to a convex part, or remove the points that dent it from {TABLE}"
            )
        rows += [(0.0 - slope, sign, offset) for slope, offset in zip(slopes.tolist(), offsets.tolist(), strict=True)]
    return unit.model_copy(update={"pq": [*unit.pq, *dict.fromkeys(rows)]})
