"""Pictures of hosting capacity, and of the range of exchange with the grid."""

import math
import os
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from instances.model.instance import Id
from sbb.output.phrases import amount, printable
from sbb.output.pictures import write_picture
from sbb.output.record import HostingRecord, ResultRecord
from sbb.output.states import operating_points
from sbb.output.verdict import qualified

BLUE, ORANGE, RED, GREY = "#1769b5", "#e08a12", "#cc2f3b", "#8496a8"
MOST_PANELS = 24
MOST_TICKS = 17


class Region(NamedTuple):
    title: str
    points: list[complex]  # feasible
    corners: list[complex]  # of the polygon that holds every feasible point
    infeasible: bool


def write_hosting_plot(result: HostingRecord, path: str | os.PathLike[str]) -> None:
    sizes, bound_mw = [(site.bus, site.size_mw) for site in result.sites], result.bound_mw
    figure = Figure(figsize=(11, 4), layout="constrained")
    by_site, by_bus = figure.subplots(1, 2, width_ratios=(2, 3))
    hosted = [size or 0.0 for _, size in sizes]
    verdict = f"{amount(sum(hosted))} MW can be hosted" if result.solution else f"no feasible point ({result.status})"
    add_title(figure, f"{result.instance}: {qualified(verdict, result)}")
    labels = [*(printable(f"bus {bus}") for bus, _ in sizes), "together"]
    bars = by_site.barh(range(len(labels)), [*hosted, sum(hosted)], color=[ORANGE] * len(sizes) + [BLUE], height=0.6)
    by_site.bar_label(bars, fmt="{:.3f}", padding=3)
    by_site.set_yticks(range(len(labels)), labels, parse_math=False)
    if bound_mw is not None:
        by_site.vlines(
            bound_mw, len(sizes) - 0.45, len(sizes) + 0.45, RED, label=f"proved limit, {amount(bound_mw)} MW"
        )
        by_site.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    by_site.set(xlabel="MW", xmargin=0.2)
    by_site.invert_yaxis()
    if result.solution:
        _draw_voltages(by_bus, result, {bus for bus, _ in sizes})
    for axes in (by_site, by_bus):
        axes.spines[["top", "right"]].set_visible(False)
    write_picture(figure, path)


def _draw_voltages(axes: Any, result: ResultRecord, sites: set[Id]) -> None:
    """Over all periods and scenarios."""
    instance = result.to_instance()
    series: dict[Id, list[float]] = defaultdict(list)
    for row in (row for point in operating_points(result) for row in point.solution.buses):
        series[row.id] += row.vm
    buses = [bus for bus in instance.buses if bus.id in series]
    vm = np.array([(min(series[bus.id]), max(series[bus.id])) for bus in buses])
    places = np.arange(len(buses))
    for name in ("vmin", "vmax"):
        limits = np.array([getattr(bus, name) for bus in buses], dtype=float)
        axes.step(places, limits, where="mid", color=GREY, linestyle="--", label="limits" if name == "vmin" else None)
    axes.vlines(places, vm.min(axis=1), vm.max(axis=1), BLUE)
    axes.plot(
        places, vm.max(axis=1), ".", color=BLUE, label="highest voltage" if np.ptp(vm, axis=1).any() else "voltage"
    )
    new = [k for k, bus in enumerate(buses) if sites & {bus.id, *bus.merged}]
    axes.plot(new, vm.max(axis=1)[new], "o", color=ORANGE, label="site")
    ticks = places[:: math.ceil(len(buses) / MOST_TICKS)]
    axes.set_xticks(ticks, [printable(str(buses[k].id))[:8] for k in ticks], parse_math=False)
    axes.set(xlabel="bus", ylabel="p.u.")
    axes.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))


def write_range_plot(name: str, regions: Sequence[Region], path: str | os.PathLike[str]) -> None:
    """A long horizon shows evenly spaced periods."""
    shown = regions[:: math.ceil(len(regions) / MOST_PANELS)]
    columns = min(len(shown), 2 if len(shown) == 4 else 4)
    rows = math.ceil(len(shown) / columns)
    side = 6.0 if len(shown) == 1 else 3.4
    figure = Figure(figsize=(side * 1.15 * columns, side * 0.85 * rows + 0.9), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    add_title(figure, f"{name}: what can be drawn from the grid")
    for axes, region in zip(panels, shown, strict=False):
        corners = np.array(region.corners)
        points = np.array(region.points)
        axes.fill(corners.real, corners.imag, facecolor=f"{BLUE}22", edgecolor=BLUE, label="proved outer limit")
        axes.plot(points.real, points.imag, "o", color=ORANGE, markersize=4, label="feasible point")
        if len(regions) > 1 or region.infeasible:
            axes.set_title(printable(region.title) + ": infeasible" * region.infeasible, fontsize=10, parse_math=False)
        axes.grid(color="0.92")
        axes.set_axisbelow(True)
    for axes in panels[len(shown) :]:
        axes.set_visible(False)
    _keep_a_scale(panels[0], [power for region in shown for power in region.points])
    for axes in panels[max(len(shown) - columns, 0) :]:
        axes.set_xlabel("P, MW")
        axes.tick_params(labelbottom=True)
    for axes in panels[::columns]:
        axes.set_ylabel("Q, Mvar")
    figure.legend(*panels[0].get_legend_handles_labels(), frameon=False, ncols=2, loc="outside lower center")
    write_picture(figure, path)


def _keep_a_scale(axes: Any, points: list[complex]) -> None:
    """A network without freedom has one point, and its polygon is only the gap, which must not fill the picture."""
    if points:
        room = 0.05 * max(map(abs, points))
        middle = np.mean(points)
        axes.update_datalim([(middle.real + side * room, middle.imag + side * room) for side in (-1, 1)])
        axes.autoscale_view()


def add_title(figure: Figure, text: str) -> None:
    figure.suptitle(printable(text), x=0.01, ha="left", fontweight="bold", parse_math=False)
