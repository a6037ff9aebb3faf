"""A comparison as a picture: the gap against nodes and against time."""

import math
import os
from collections.abc import Sequence
from itertools import cycle
from typing import Any, NamedTuple

from sbb.experiments.comparison.curves import requested_gap
from sbb.experiments.comparison.plan import Method
from sbb.experiments.comparison.rows import Row, by_instance
from sbb.experiments.comparison.trial import gap_at
from sbb.output.phrases import printable
from sbb.output.pictures import write_picture

INSTANCES_PER_COLUMN = 7
DASHES = ((), (7, 3), (2, 3), (9, 3, 2, 3), (14, 4), (9, 3, 2, 3, 2, 3))


class Style(NamedTuple):
    colour: str
    dashes: tuple[int, ...]  # lengths of strokes and spaces; none for a solid line


def method_styles(rows: Sequence[Row]) -> dict[Method, Style]:
    """The colour shows the relaxation, and the dashes the other settings."""
    from matplotlib.colors import to_hex

    methods = list(dict.fromkeys(row.run.method for row in rows))
    colours = rows[0].run.options.registry.colours(method.relaxation for method in methods)
    dashes = dict(zip(dict.fromkeys(method[1:] for method in methods), cycle(DASHES)))
    return {method: Style(to_hex(colours[method.relaxation]), dashes[method[1:]]) for method in methods}


def write_gap_plot(runs_made: Sequence[Row], path: str | os.PathLike[str]) -> None:
    """Each instance gets a pair of panels."""
    from matplotlib.figure import Figure

    results = by_instance(runs_made)
    pairs = math.ceil(len(results) / INSTANCES_PER_COLUMN)
    rows = math.ceil(len(results) / pairs)
    figure = Figure(figsize=(9 * pairs, 2.9 * rows), layout="constrained")
    for number, runs in enumerate(results):
        by_nodes = figure.add_subplot(rows, 2 * pairs, 2 * number + 1)
        _draw(by_nodes, runs, "nodes", 1)
        _draw(figure.add_subplot(rows, 2 * pairs, 2 * number + 2, sharey=by_nodes), runs, "seconds", 1e-3)
        by_nodes.set_ylabel("gap (%)")
        by_nodes.set_title(printable(runs[0].name), loc="left", fontweight="bold", parse_math=False)
        by_nodes.legend(frameon=False)
    write_picture(figure, path)


def _draw(axes: Any, rows: Sequence[Row], measure: str, least: float) -> None:
    from matplotlib.ticker import LogLocator

    wanted = requested_gap(rows)
    axes.set(xscale="log", yscale="log", xlabel=measure)
    axes.axhline(100 * wanted, color="0.6", linestyle=":", label="requested")
    corner = (least if measure == "nodes" else rows[0].trial.seconds, 100 * wanted)
    axes.update_datalim([corner, (2 * corner[0], 2 * corner[1])])  # so that a panel without curves has a scale
    styles = method_styles(rows)
    one_tightening = len({method.tighten for method in styles}) == 1
    for number, (method, style) in enumerate(styles.items()):
        width = 1.3 + 2.0 * (1 - (number + 1) / len(styles))  # so that equal curves do not hide each other
        line = (0, [length / width for length in style.dashes]) if style.dashes else "-"
        name = method.variant if one_tightening else str(method)
        for count, row in enumerate(row for row in rows if row.run.method == method):
            # A closed gap is drawn a decade under the requested one, since a logarithmic axis has no zero.
            steps = [
                (max(getattr(step, measure), least), 100 * max(gap, wanted / 10))
                for step in row.trial.history
                if math.isfinite(gap := gap_at(step))
            ]
            x, y = zip(*steps, strict=True) if steps else ((), ())
            label = None if count else name if steps else f"{name} (no gap)"  # once for all seeds
            axes.step(x, y, where="post", color=style.colour, linestyle=line, label=label, linewidth=width)
            axes.plot(x[-1:], y[-1:], "o", color=style.colour, markersize=4 + 2 * width)
    axes.autoscale_view()
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)
