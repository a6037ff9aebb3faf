"""The page of a range of exchange: P and Q by period, and each period's region in their plane."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from instances.arrays import Floats
from instances.model.instance import Instance
from sbb.output.planning_plots import MOST_PANELS, Region
from sbb.output.report.chart import BOTTOM, HALF, LEFT, RIGHT, THIRD, TOP, Chart, period_slots, round_ticks, tick_labels
from sbb.output.report.clock import Clock
from sbb.output.report.names import figure_range
from sbb.output.report.templating import fill
from sbb.output.table import Table
from sbb.output.verdict import Answer

AXES = {"P": (1, "MW"), "Q": (1j, "Mvar")}


class Range(Answer, Protocol):
    @property
    def instance(self) -> Instance: ...


def render(answer: Range, regions: Sequence[Region], closed: int, searches: int, limits: Counter[str]) -> str:
    """`closed` of the `searches` are proved within the gap. `limits` counts those that each limit holds back."""
    instance = answer.instance
    slots = period_slots(instance)
    found = {name: _extents([own.points for own in regions], axis) for name, (axis, _) in AXES.items()}
    proved = {name: _extents([own.corners for own in regions], axis) for name, (axis, _) in AXES.items()}
    charts = []
    for name, (_, unit) in AXES.items():
        chart = Chart(f"{name} drawn from the grid", unit, slots, HALF, 230)
        chart.span("area", "proved outer limit", "range", *proved[name].T)
        for ends in found[name].T:
            chart.line("least and most found", "main", ends)
        charts += [chart] * (len(regions) > 1 and bool(chart.layers))
    rows = [
        (
            slot,
            *("infeasible" if own.infeasible else _span(*known[name][t]) for name in AXES for known in (found, proved)),
        )
        for t, (slot, own) in enumerate(zip(slots, regions, strict=True))
    ]
    headings = ("Period", "P found, MW", "P proved, MW", "Q found, Mvar", "Q proved, Mvar")
    shown = [own for own in regions[:: math.ceil(len(regions) / MOST_PANELS)] if own.points or own.corners]
    return fill(
        "range.html",
        answer=answer,
        instance=instance,
        headline=_headline(found),
        closed=closed,
        searches=searches,
        infeasible=[t for t, own in enumerate(regions) if own.infeasible],
        clock=Clock(instance),
        charts=charts,
        table=Table(headings, rows),
        limits=Table(("Limit", "Directions"), limits.most_common()),
        plane=_Plane(shown) if shown else None,
    )


def _extents(powers: Sequence[Sequence[complex]], axis: complex) -> Floats:
    """By period, the least and the most along an axis; NaN where nothing is known."""
    along = [np.real(np.divide(own or [np.nan], axis)) for own in powers]
    return np.array([(own.min(), own.max()) for own in along])


def _span(low: float, high: float) -> str:
    return "-" if np.isnan(low) else figure_range(low, high)


def _headline(found: dict[str, Floats]) -> str:
    if np.isnan(found["P"]).all():
        return "No feasible point is known"
    p, q = (_span(np.nanmin(found[name]), np.nanmax(found[name])) for name in AXES)
    return f"The network can draw {p} MW and {q} Mvar" + ", depending on the period" * (len(found["P"]) > 1)


class _Plane:
    """One scale for the panels of all periods."""

    def __init__(self, regions: Sequence[Region]) -> None:
        self.regions = regions
        self.width, self.height = (HALF, 380) if len(regions) in (1, 2, 4) else (THIRD, 250)
        self.left, self.right, self.top, self.bottom = LEFT, self.width - RIGHT, TOP, self.height - BOTTOM
        powers = np.array([power for own in regions for power in (*own.points, *own.corners)])
        # A network without freedom has one point, and its polygon is only the gap, which must not fill the picture.
        room = 0.05 * np.abs(powers).max()
        self._p, self._q = (
            round_ticks(min(own.min(), own.mean() - room), max(own.max(), own.mean() + room))
            for own in (powers.real, powers.imag)
        )

    def place(self, power: complex) -> tuple[float, float]:
        x = np.interp(power.real, self._p[[0, -1]], [self.left, self.right])
        y = np.interp(power.imag, self._q[[0, -1]], [self.bottom, self.top])
        return round(float(x), 1), round(float(y), 1)

    def outline(self, region: Region) -> str:
        return " ".join("{},{}".format(*self.place(corner)) for corner in region.corners)

    def x_ticks(self) -> list[tuple[float, str]]:
        return [(self.place(complex(p))[0], text) for p, text in zip(self._p, tick_labels(self._p), strict=True)]

    def y_ticks(self) -> list[tuple[float, str]]:
        return [(self.place(1j * q)[1], text) for q, text in zip(self._q, tick_labels(self._q), strict=True)]
