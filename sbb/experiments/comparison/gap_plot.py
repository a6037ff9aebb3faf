"""A comparison as a picture: the gap against nodes and against time."""

import io
import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from instances.errors import InputError
from sbb.outcome import relative_gap
from sbb.output.phrases import printable
from sbb.registry import SHIPPED
from sbb.result import Result
from sbb.runtime.atomic import write_atomically

FORMATS = ("png", "svg", "pdf")
INSTANCES_PER_COLUMN = 7


def picture_format(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(path).suffix.lower().lstrip(".")) not in FORMATS:
        raise InputError(f"{path}: end the plot's name in .png, .svg or .pdf.")
    return suffix


def write_gap_plot(results: Sequence[Sequence[Result]], path: str | os.PathLike[str]) -> None:
    """`results` holds the runs of each instance, which gets a pair of panels."""
    from matplotlib.figure import Figure

    pairs = math.ceil(len(results) / INSTANCES_PER_COLUMN)
    rows = math.ceil(len(results) / pairs)
    figure = Figure(figsize=(9 * pairs, 2.9 * rows), layout="constrained")
    for number, runs in enumerate(results):
        by_nodes = figure.add_subplot(rows, 2 * pairs, 2 * number + 1)
        _draw(by_nodes, runs, "nodes", 1)
        _draw(figure.add_subplot(rows, 2 * pairs, 2 * number + 2, sharey=by_nodes), runs, "seconds", 1e-3)
        by_nodes.set_ylabel("gap (%)")
        by_nodes.set_title(printable(runs[0].instance), loc="left", fontweight="bold", parse_math=False)
        by_nodes.legend(frameon=False)
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")  # a name in a script that the font lacks
        figure.savefig(buffer, format=picture_format(path), dpi=130)
    write_atomically(path, buffer.getvalue())


def _draw(axes: Any, runs: Sequence[Result], measure: str, least: float) -> None:
    from matplotlib.ticker import LogLocator

    wanted = max(runs[0].options["gap"], 1e-8)
    axes.set(xscale="log", yscale="log", xlabel=measure)
    axes.axhline(100 * wanted, color="0.6", linestyle=":", label="requested")
    axes.update_datalim([(least if measure == "nodes" else runs[0].seconds, 100 * wanted)])
    colours = SHIPPED.colours(run.options["relaxation"] for run in runs)
    for number, run in enumerate(runs):
        name = run.options["relaxation"]
        # A closed gap is drawn a decade under the requested one, since a logarithmic axis has no zero.
        steps = [
            (max(getattr(step, measure), least), 100 * max(gap, wanted / 10))
            for step in run.history
            if step.objective is not None and step.bound is not None
            if math.isfinite(gap := relative_gap(step.objective, step.bound))
        ]
        x, y = zip(*steps, strict=True) if steps else ((), ())
        label = name if steps else f"{name} (no gap)"
        width = 1.3 + 0.9 * (len(runs) - 1 - number)  # so that equal curves do not hide each other
        axes.step(x, y, where="post", color=colours[name], label=label, linewidth=width)
        axes.plot(x[-1:], y[-1:], "o", color=colours[name], markersize=4 + 2 * width)
    axes.autoscale_view()
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)
