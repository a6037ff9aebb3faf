"""Sums up a comparison by method, in the way that is usual for branch and bound.

Means are shifted geometric ones, (∏ (value + shift))^(1/n) − shift, so that neither the hardest nor the easiest runs
decide them. An unfinished run enters with what it had used when it stopped, which makes a figure a lower limit.
"""

import math
import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from sbb.experiments.comparison.plan import Method, Run, cuts_label
from sbb.experiments.comparison.rows import LEVELS, Row, as_table
from sbb.experiments.comparison.trial import Trial
from sbb.output.phrases import counted
from sbb.output.table import Table


class Measure(NamedTuple):
    column: str
    heading: str
    shift: float
    least: float  # a ratio takes a smaller value as this, since propagation alone may finish a run
    of: Callable[[Trial], float]


MEASURES = (
    Measure("nodes", "nodes", 10, 1, lambda trial: trial.nodes),
    Measure("solves", "convex solves", 10, 1, lambda trial: trial.solves),
    Measure("cpu_seconds", "CPU seconds", 1, 1e-3, lambda trial: trial.cpu_seconds),
)


@dataclass(frozen=True)
class Figure:
    value: float
    exact: bool  # or else it rests on unfinished runs, and the true figure is at least this

    def __str__(self) -> str:
        number = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return number if self.exact else f">={number}"


@dataclass(frozen=True)
class Spread:
    median: Figure
    least: Figure
    most: Figure

    @classmethod
    def of(cls, figures: Sequence[Figure]) -> "Spread":
        """A statistic is exact if it would stay the same however long the unfinished runs took."""
        at_least = [figure.value for figure in figures]
        at_most = [figure.value if figure.exact else math.inf for figure in figures]
        picks: list[Callable[[list[float]], float]] = [statistics.median, min, max]
        return cls(*(Figure(pick(at_least), pick(at_least) == pick(at_most)) for pick in picks))

    def __str__(self) -> str:
        return str(self.median) if self.least == self.most else f"{self.median} ({self.least} to {self.most})"


def shifted_geometric_mean(values: Sequence[float], shift: float) -> float:
    return statistics.geometric_mean(value + shift for value in values) - shift


@dataclass(frozen=True)
class Standing:
    """How one method did."""

    method: Method
    rows: Sequence[Row]

    @property
    def solved(self) -> int:
        return sum(row.trial.solved for row in self.rows)

    def mean(self, measure: Measure) -> Figure:
        value = shifted_geometric_mean([measure.of(row.trial) for row in self.rows], measure.shift)
        return Figure(round(value, 9), self.solved == len(self.rows))

    def nodes_to(self, level: float) -> Spread:
        reached = [(row.nodes_to(level), row.trial.nodes) for row in self.rows]
        return Spread.of([Figure(used, False) if nodes is None else Figure(nodes, True) for nodes, used in reached])

    def cells(self) -> dict[str, Any]:
        """For a spreadsheet. Of the nodes to a gap, it holds only exact figures."""
        cells: dict[str, Any] = {"relaxation": self.method.relaxation, "tighten": self.method.tighten}
        cells |= {"runs": len(self.rows), "solved": self.solved, "unfinished": len(self.rows) - self.solved}
        cells |= {f"{measure.column}_sgm": self.mean(measure).value for measure in MEASURES}
        for name, level in LEVELS.items():
            spread = self.nodes_to(level)
            for part, figure in (("median", spread.median), ("min", spread.least), ("max", spread.most)):
                cells[f"nodes_to_{name}_{part}"] = figure.value if figure.exact else None
            cells[f"nodes_to_{name}_missed"] = sum(row.nodes_to(level) is None for row in self.rows)
        cells["proved_by_sdp"] = sum(row.proved_by_sdp for row in self.rows)
        cells["cuts"] = cuts_label(self.rows[0].run.options)
        cells["node_selection"] = self.method.node_selection
        return cells


class Summary:
    def __init__(self, plan: Sequence[Run], rows: Sequence[Row]) -> None:
        """It covers an input and seed only if every method has a whole run there, so that the means are alike."""
        methods = list(dict.fromkeys(run.method for run in plan))
        whole = [row for row in rows if row.trial.stopped_by != "interrupt" and not row.trial.resumed]
        counts = Counter(_problem(row) for row in whole)
        self.rows = [row for row in whole if counts[_problem(row)] == len(methods)]
        self.left_out = len(plan) - len(self.rows)
        # Each method's rows are in the same order of input and seed.
        self.standings = [
            Standing(method, own) for method in methods if (own := [r for r in self.rows if r.run.method == method])
        ]

    def table(self) -> Table:
        return as_table([standing.cells() for standing in self.standings])

    def readable(self) -> Table:
        headings = ["relaxation", "tighten", "solved", *(measure.heading for measure in MEASURES)]
        headings += [f"nodes to {100 * level:g}%" for level in LEVELS.values()]
        lines = [
            [
                standing.method.variant,
                standing.method.tighten,
                f"{standing.solved} of {len(standing.rows)}",
                *(str(standing.mean(measure)) for measure in MEASURES),
                *(str(standing.nodes_to(level)) for level in LEVELS.values()),
            ]
            for standing in self.standings
        ]
        return Table(headings, lines)

    def remarks(self) -> list[str]:
        """What a reader must know before trusting the counts."""
        remarks = []
        for standing in self.standings:
            if count := sum(row.proved_by_sdp for row in standing.rows):
                runs = f"{count} of {counted(len(standing.rows), 'run')} of {standing.method}"
                remarks.append(
                    f"Tightening by the SDP did the proof, or much of it, in {runs}."
                    f" Those node counts say little about {standing.method.relaxation} itself."
                )
        if self.left_out:
            remarks.append(
                f"The summary leaves out {counted(self.left_out, 'run')}: those that were not made, were interrupted or"
                " went on from a saved search, and the others of the same input and seed."
            )
        return remarks


def _problem(row: Row) -> tuple[int, int]:
    return row.run.position, row.run.options.seed
