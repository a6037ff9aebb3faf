"""A comparison in readable tables: the whole runs and their roots apart, so that each fits a terminal."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

from sbb.experiments.comparison.ratios import EXPLANATION, Ratios
from sbb.experiments.comparison.rows import Row
from sbb.experiments.comparison.summary import Summary
from sbb.experiments.comparison.trial import Trial
from sbb.output.phrases import amount, counted, percent
from sbb.output.table import Table

Columns = dict[str, tuple[str, Callable[[Any], str]]]  # by heading: the key, and how to show its value

WIDTH = 110  # of prose

_RUN: Columns = {
    "status": ("status", str),
    "objective": ("objective", amount),
    "bound": ("bound", amount),
    "gap": ("gap", percent),
    "nodes": ("nodes", str),
    "by prop.": ("closed_by_propagation", str),
    "by tight.": ("closed_by_tightening", str),
    "by relax.": ("closed_by_relaxation", str),
    "solves": ("convex_solves", str),
    "seconds": ("seconds", "{:.2f}".format),
}
_ROOT: Columns = {
    "root bound": ("root_bound", amount),
    "root gap": ("root_gap", percent),
    "untightened": ("root_gap_untightened", percent),
    "paper gap": ("paper_gap", percent),
    "infeasibility": ("root_infeasibility", "{:.3g}".format),
    "root seconds": ("root_seconds", "{:.2f}".format),
}
_BINARIES: Columns = {
    "bound": ("binaries_bound", amount),
    "paper gap": ("binaries_paper_gap", percent),
    "nodes": ("binaries_nodes", str),
    "seconds": ("binaries_seconds", "{:.2f}".format),
    "stopped by": ("binaries_stopped_by", str),
}


def comparison_text(rows: Sequence[Row], summary: Summary) -> str:
    runs, roots = run_table(rows), root_table(rows)
    parts = [
        "Whole runs, with the nodes closed by propagation, by tightening and by the relaxation:\n"
        + runs.to_text(runs.columns.index("objective")),
        "Roots, against the best objective ub: root gap = (ub - lb)/|ub|, paper gap = (ub - lb)/lb:\n"
        + roots.to_text(roots.columns.index("root bound")),
    ]
    if branched := _first_seeds([row for row in rows if row.binaries]):
        table = _table(branched, _BINARIES)
        heading = "After branching on the binaries alone, like the paper's NFR:\n"
        parts.append(heading + table.to_text(table.columns.index("bound")))
    if len(summary.rows) > 1:
        heading = "Shifted geometric means, and medians with ranges; >= rests on runs that did not get that far:\n"
        parts.append(heading + summary.readable().to_text(2))
    ratios = Ratios(summary.standings)
    if ratios.shown:
        parts.append(f"{textwrap.fill(EXPLANATION, WIDTH)}\n{ratios.readable().to_text(2)}")
    remarks = [*ratios.remarks(), *summary.remarks()]
    return "\n\n".join([*parts, *(textwrap.fill(remark, WIDTH) for remark in remarks)])


def run_table(rows: Sequence[Row]) -> Table:
    return _table(rows, _RUN)


def root_table(rows: Sequence[Row]) -> Table:
    """A seed only tilts the branching, so one root stands for all."""
    return _table(_first_seeds(rows), _ROOT)


def trial_phrase(trial: Trial) -> str:
    state = trial.status if trial.solved or trial.gap is None else f"gap {percent(trial.gap)}"
    return f"{state}, {counted(trial.nodes, 'node')}, {trial.seconds:.1f} s"


def _first_seeds(rows: Sequence[Row]) -> list[Row]:
    firsts: dict[object, Row] = {}
    for row in rows:
        firsts.setdefault((row.run.position, row.run.method), row)
    return list(firsts.values())


def _table(rows: Sequence[Row], columns: Columns) -> Table:
    """The tightening and the seed get a column only where they vary, and other choices follow the relaxation."""
    records = [row.cells() | {"relaxation": row.run.method.variant} for row in rows]
    varying = [key for key in ("tighten", "seed") if len({record[key] for record in records}) > 1]
    keys: Columns = {key: (key, str) for key in ("instance", "relaxation", *varying)}
    columns = keys | columns
    cells = [["-" if own[key] is None else show(own[key]) for key, show in columns.values()] for own in records]
    return Table(list(columns), cells)
