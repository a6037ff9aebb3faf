"""A comparison on the terminal: one table for the whole runs and one for their roots, so that each fits."""

from collections.abc import Callable, Sequence
from typing import Any

from sbb.output.phrases import amount, percent
from sbb.output.table import Table

Columns = dict[str, tuple[str, Callable[[Any], str]]]  # by heading: the key, and how to show its value

_KEYS: Columns = {"instance": ("instance", str), "relaxation": ("relaxation", str)}
_RUN: Columns = {
    "status": ("status", str),
    "objective": ("objective", amount),
    "bound": ("bound", amount),
    "gap": ("gap", percent),
    "nodes": ("nodes", str),
    "by tight.": ("closed_by_tightening", str),
    "by relax.": ("closed_by_relaxation", str),
    "solves": ("convex_solves", str),
    "seconds": ("seconds", "{:.2f}".format),
}
_ROOT: Columns = {
    "root bound": ("root_bound", amount),
    "root gap": ("root_gap", percent),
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


def comparison_text(rows: Sequence[dict[str, Any]]) -> str:
    parts = [
        "Whole runs, with the nodes closed by tightening and by the relaxation:\n" + _text(rows, _RUN, 3),
        "Roots, against the best objective ub: root gap = (ub - lb)/|ub|, paper gap = (ub - lb)/lb:\n"
        + _text(rows, _ROOT, 2),
    ]
    if branched := [row for row in rows if row["binaries_nodes"] is not None]:
        parts.append("After branching on the binaries alone, like the paper's NFR:\n" + _text(branched, _BINARIES, 2))
    return "\n\n".join(parts)


def _text(rows: Sequence[dict[str, Any]], columns: Columns, text_columns: int) -> str:
    columns = _KEYS | columns
    cells = [["-" if row[key] is None else show(row[key]) for key, show in columns.values()] for row in rows]
    return Table(list(columns), cells).to_text(text_columns)
