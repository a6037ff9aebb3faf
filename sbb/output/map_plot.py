"""The picture of a hosting map: the network, with each bus in the colour of what it can host."""

import math
import os
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from instances.arrays import Floats, Indices
from instances.model.instance import Id, Instance
from instances.schema.setting import branch_ids
from sbb.output.phrases import printable
from sbb.output.pictures import write_picture
from sbb.output.planning_plots import GREY, RED, add_title
from sbb.output.report.labels import place_labels
from sbb.output.report.layout import bus_index, bus_places, link_ends

LONG_SIDE = (6.0, 11.0)  # inches, by the number of buses
FONT = 7.5  # points, as are all sizes below
MOST_LABELS = 400
LONGEST_LABEL = 18  # characters of an id
HIGHEST_COLOUR = 95  # a percentile; the few buses beside a substation would otherwise take most of the scale


def write_map_plot(
    title: str,
    instance: Instance,
    sizes_mw: Mapping[Id, float | None],
    limiting: Counter[tuple[str, Id]],
    path: str | os.PathLike[str],
) -> None:
    """`sizes_mw` has the buses that were asked about, and `limiting` how many of them each element holds back."""
    places, is_to_scale = bus_places(instance)
    width, height = np.maximum(np.ptp(places, axis=0), 0.45 * np.ptp(places, axis=0).max() or 1.0)
    scale = np.clip(1.5 * math.sqrt(len(places)), *LONG_SIDE) / max(width, height)
    figure = Figure(figsize=(max(width * scale, 7.5) + 1.5, height * scale + 1), layout="constrained")
    add_title(figure, title)
    axes = figure.subplots()
    axes.set_axis_off()
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.08, 0.04)
    index = bus_index(instance)
    asked = {index[key]: (key, size) for key, size in reversed(list(sizes_mw.items()))}
    diameter = float(np.clip(110 / math.sqrt(len(places)), 3, 14))
    ends = link_ends(instance)[: len(instance.branches)]
    _draw_branches(axes, places[ends], np.array([limiting["branch", key] for key in branch_ids(instance)]))
    _draw_sizes(axes, places, {k: size for k, (_, size) in asked.items()}, diameter)
    references = [k for k, bus in enumerate(instance.buses) if bus.reference]
    _ring(axes, places[references], "s", "black", 1.7 * diameter, "grid connection")
    voltages = [index[key] for element, key in limiting if element == "bus"]
    _ring(axes, places[voltages], "o", RED, 1.7 * diameter, "its voltage is a limit")
    key = "Labels give the bus and its MW." + " The layout is schematic." * (not is_to_scale)
    figure.legend(
        markerscale=min(7 / diameter, 1),
        frameon=False,
        ncols=4,
        loc="outside lower center",
        title=key,
        fontsize=9,
        title_fontsize=9,
    )
    figure.draw_without_rendering()  # the labels need the final scale
    _label(axes, places, ends, asked, diameter)
    write_picture(figure, path)


def _draw_branches(axes: Any, lines: Floats, limited: Indices) -> None:
    """In a feeder nearly every branch limits the bus at its end, so only those that limit more stand out."""
    axes.add_collection(LineCollection(lines[limited < 2].tolist(), colors=GREY, linewidths=1.2, zorder=1))
    if shared := lines[limited >= 2].tolist():
        axes.add_collection(LineCollection(shared, colors=RED, linewidths=2.4, label="limits several buses"))


def _draw_sizes(axes: Any, places: Floats, sizes: Mapping[int, float | None], diameter: float) -> None:
    axes.scatter(*places.T, s=(diameter / 3) ** 2, color=GREY, zorder=2)
    if unknown := [k for k, size in sizes.items() if size is None]:
        style = {"facecolors": "white", "edgecolors": GREY, "label": "no size found"}
        axes.scatter(*places[unknown].T, s=diameter**2, zorder=3, **style)
    known = {k: size for k, size in sizes.items() if size is not None}
    if not (finite := [size for size in known.values() if size < math.inf]):
        return
    low = min(finite)
    high = max(float(np.percentile(finite, HIGHEST_COLOUR, method="higher")), 1.01 * low, 1e-3)
    colours = {"c": np.minimum(list(known.values()), high), "cmap": "viridis", "norm": Normalize(low, high)}
    dots = axes.scatter(*places[list(known)].T, s=diameter**2, edgecolors="0.25", linewidths=0.4, zorder=4, **colours)
    extend = "max" if max(known.values()) > high else "neither"
    axes.figure.colorbar(dots, ax=axes, shrink=0.6, extend=extend, label="MW that the bus can host")


def _ring(axes: Any, places: Floats, marker: str, colour: str, diameter: float, label: str) -> None:
    if len(places):
        axes.scatter(
            *places.T, s=diameter**2, marker=marker, facecolors="none", edgecolors=colour, zorder=5, label=label
        )


def _label(
    axes: Any, places: Floats, ends: Indices, asked: Mapping[int, tuple[Id, float | None]], diameter: float
) -> None:
    """As many as fit, from the two ends of the ranking inward."""
    to_points = 72 / axes.figure.dpi
    centres = axes.transData.transform(places) * to_points
    frame = axes.get_window_extent().extents * to_points
    ranked = sorted(asked, key=lambda k: asked[k][1] or 0.0)
    order = dict.fromkeys(k for pair in zip(ranked, reversed(ranked), strict=True) for k in pair)
    texts = {k: _label_text(*asked[k]) for k in list(order)[:MOST_LABELS]}
    style = {"fontsize": FONT, "path_effects": [withStroke(linewidth=2, foreground="white")], "zorder": 6}
    where = {"textcoords": "offset points", "ha": "center", "va": "center"}
    for k, offset in place_labels(centres, ends, texts, FONT, diameter, frame).items():
        axes.annotate(texts[k], places[k], offset, parse_math=False, in_layout=False, **where, **style)


def _label_text(key: Id, size: float | None) -> str:
    figure = "?" if size is None else "any" if size == math.inf else f"{size:.0f}" if size >= 100 else f"{size:#.3g}"
    return f"{printable(str(key))[:LONGEST_LABEL]}: {figure}"
