"""The suite's history as one offline page."""

import math
from collections.abc import Sequence
from pathlib import Path
from statistics import geometric_mean

from sbb.experiments.regression.drift import COUNTS, MOST_DRIFT, Drift, Efforts, ratios
from sbb.experiments.regression.history import Effort, Key, Night
from sbb.experiments.regression.junit import Verdict
from sbb.output import phrases
from sbb.output.report.chart import FULL, HALF, THIRD, Chart
from sbb.output.report.templating import template_environment
from sbb.output.table import Table

TEMPLATES = Path(__file__).parent / "templates"
MOST_RUNS_DRAWN = 9
SHIFT = 20  # added to counts when runs are ranked, or one more solve after four would lead
NOUNS = {"convex_solves": "Convex solves", "nodes": "Nodes"}


def render(nights: Sequence[Night], expected: Efforts, drifts: Sequence[Drift], verdicts: Sequence[Verdict]) -> str:
    """The last of the nights is tonight."""
    tonight = nights[-1].efforts
    firsts = {key: effort for night in reversed(nights) for key, effort in night.efforts.items() if effort.nodes}
    moves = {key: max(_move(tonight[key], own.get(key, Effort())) for own in (expected, firsts)) for key in tonight}
    runs = sorted(tonight, key=lambda key: (-moves[key], key))
    template = template_environment(TEMPLATES).get_template("trends.html")
    return template.render(
        phrases=phrases,
        nights=nights,
        drifts=drifts,
        nouns=NOUNS,
        most_drift=f"{MOST_DRIFT:.0%}",
        failures=[verdict for verdict in verdicts if verdict.faults],
        suite=[*(_suite_chart(nights, expected, drift) for drift in drifts), _time_chart(nights)],
        movers=[_run_chart(nights, expected, key) for key in runs[:MOST_RUNS_DRAWN] if moves[key] and key in expected],
        runs=Table(
            ("Run", "Convex solves", "Nodes", "CPU seconds"),
            [_cells(key, tonight[key], expected.get(key, Effort())) for key in runs],
        ),
    )


def _move(new: Effort, old: Effort) -> float:
    """How far a run's counts have moved, either way."""
    pairs = [(getattr(new, count), getattr(old, count)) for count in COUNTS]
    return max((abs(math.log((a + SHIFT) / (b + SHIFT))) for a, b in pairs if None not in (a, b)), default=0.0)


def _means(nights: Sequence[Night], reference: Efforts, figure: str) -> list[float]:
    """By night, the geometric mean of the ratios. Runs may thus join the suite without moving it."""
    by_night = (ratios(night.efforts, reference, figure) for night in nights)
    return [geometric_mean(own.values()) if own else math.nan for own in by_night]


def _percent(means: Sequence[float]) -> list[float]:
    return [round(100 * (mean - 1), 2) for mean in means]


def _chart(title: str, unit: str, nights: Sequence[Night], width: int) -> Chart:
    return Chart(title, unit, [str(night.day) for night in nights], width)


def _suite_chart(nights: Sequence[Night], expected: Efforts, drift: Drift) -> Chart:
    chart = _chart(NOUNS[drift.count], "% over the baseline", nights, HALF)
    means = _means(nights, expected, drift.count)
    chart.line("baseline", "baseline", 0.0)
    chart.line("tonight's ceiling", "loss", _percent([means[-1] / drift.ratio * (1 + MOST_DRIFT)]))
    chart.line("geometric mean", "main", _percent(means))
    return chart


def _time_chart(nights: Sequence[Night]) -> Chart:
    chart = _chart("CPU time", "% over the first night", nights, FULL)
    latest = {
        key: effort for night in nights for key, effort in night.efforts.items() if effort.cpu_seconds is not None
    }
    means = _means(nights, latest, "cpu_seconds")
    first = next((mean for mean in means if not math.isnan(mean)), 1.0)
    chart.line("geometric mean", "second", _percent([mean / first for mean in means]))
    chart.caption = "It fails nothing, because machines differ."
    return chart


def _run_chart(nights: Sequence[Night], expected: Efforts, key: Key) -> Chart:
    chart = _chart(str(key), "% over the baseline", nights, THIRD)
    own = [Night(night.day, {key: night.efforts.get(key, Effort())}) for night in nights]
    for count, style in zip(COUNTS, ("main", "series-2"), strict=True):
        chart.line(NOUNS[count].lower(), style, _percent(_means(own, expected, count)))
    return chart


def _cells(key: Key, new: Effort, old: Effort) -> list[str]:
    def against(now: float | None, before: float | None) -> str:
        if now is None:
            return "none"
        return f"{now:,.0f}" + (f" ({now / before - 1:+.0%})" if before and now != before else "")

    counts = [against(getattr(new, count), getattr(old, count)) for count in COUNTS]
    return [f"{key}{', failed' * new.failed}", *counts, "none" if new.cpu_seconds is None else f"{new.cpu_seconds:.2f}"]
