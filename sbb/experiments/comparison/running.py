"""Runs several relaxations on several instances under the same settings."""

import math
import os
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from instances.errors import InputError
from instances.model import Instance
from instances.readers.dispatch import read
from sbb.experiments.comparison.gap_plot import picture_format, write_gap_plot
from sbb.experiments.comparison.text import comparison_text
from sbb.options import Options
from sbb.outcome import relative_gap
from sbb.output.record import finite
from sbb.output.table import Table
from sbb.registry import SHIPPED
from sbb.result import Result
from sbb.runtime.atomic import require_writable
from sbb.solving import given, run
from sbb.start import StartSource, load_start

if TYPE_CHECKING:
    from pandas import DataFrame

Source = Instance | str | os.PathLike[str]


def compare(
    instances: Source | Iterable[Source],
    relaxations: str | Iterable[str] = ("nfr", "lr"),
    options: Options | None = None,
    *,
    start: StartSource | None = None,
    plot: str | os.PathLike[str] | None = None,
) -> "DataFrame":
    """One row per instance and relaxation. The limits hold for each run; after Ctrl-C, the rows so far.

    `plot` names a .png, .svg or .pdf file for a picture of the gap against nodes and against time.
    """
    several = isinstance(instances, Iterable) and not isinstance(instances, Instance | str | dict)
    sources = list(instances) if several else [instances]  # type: ignore[arg-type]
    comparison = Comparison([read(source) for source in sources], relaxations, given(options), start)
    if plot is not None:
        picture_format(plot)
        require_writable(plot)
    comparison.run()
    if plot is not None and comparison.trials:
        write_gap_plot(comparison.results(), plot)
    return comparison.table().to_frame()


@dataclass
class Trial:
    position: int  # of the instance, since two may share a name
    result: Result
    binaries: Result | None = None  # the run that branches on the binaries alone


class Comparison:
    def __init__(
        self,
        instances: Sequence[Instance],
        relaxations: str | Iterable[str],
        options: Options,
        start: StartSource | None,
    ) -> None:
        if not instances:
            raise InputError("There is nothing to compare; give at least one instance.")
        self.trials: list[Trial] = []
        self.interrupted = False
        self._instances = instances
        self._starts = [None if start is None else load_start(instance, start) for instance in instances]
        self._plan = [
            (position, replace(options, relaxation=name, checkpoint=_own_checkpoint(options, position, name)))
            for names in [_relaxation_names(relaxations)]
            for position in range(len(instances))
            for name in names
        ]

    def checkpoints(self) -> list[str | Path | None]:
        return [options.checkpoint for _, options in self._plan]

    def run(self) -> None:
        try:
            for library in ("sbb.runtime.driver", "casadi", "clarabel", "highspy"):
                import_module(library)  # or the first row would be charged for loading them
            for position, options in self._plan:
                self.trials.append(trial := Trial(position, self._solve(position, options)))
                if not self.interrupted and _is_papers_nfr(options):
                    alone = replace(options, branch_on="binaries", node_limit=None, checkpoint=None)
                    trial.binaries = self._solve(position, alone)
                if self.interrupted:
                    return
        except KeyboardInterrupt:
            self.interrupted = True

    def _solve(self, position: int, options: Options) -> Result:
        result = run(self._instances[position], options, self._starts[position], time.monotonic(), analyse=False)
        self.interrupted = result.stopped_by == "interrupt"
        return result

    def results(self) -> list[list[Result]]:
        """By instance."""
        positions = dict.fromkeys(trial.position for trial in self.trials)
        return [[trial.result for trial in self.trials if trial.position == position] for position in positions]

    def table(self) -> Table:
        rows = self._rows()
        return Table(list(rows[0]) if rows else [], [list(row.values()) for row in rows])

    def text(self) -> str:
        return comparison_text(self._rows())

    def _rows(self) -> list[dict[str, Any]]:
        best = [math.inf] * len(self._instances)
        for trial in self.trials:
            for result in (trial.result, trial.binaries):
                if result is not None and result.objective is not None:
                    best[trial.position] = min(best[trial.position], result.objective)
        return [_row(trial, best[trial.position]) for trial in self.trials]


def _relaxation_names(relaxations: str | Iterable[str]) -> list[Any]:
    given_names = relaxations.split(",") if isinstance(relaxations, str) else relaxations
    names = list(dict.fromkeys(filter(None, (str(name).strip().lower() for name in given_names))))
    if not names:
        raise InputError(f"No relaxation is named; choose from {', '.join(SHIPPED.relaxations)}.")
    return names


def _own_checkpoint(options: Options, position: int, relaxation: str) -> Path | None:
    if options.checkpoint is None:
        return None
    path = Path(options.checkpoint)
    return path.parent / f"{path.stem}-{position + 1}-{relaxation}{path.suffix}"


def _is_papers_nfr(options: Options) -> bool:
    """The paper's NFR is a mixed-integer program, whereas our root relaxes the binaries."""
    return options.relaxation == "nfr" and options.split == "none" and options.node_limit == 1


def _paper_gap(best: float, bound: float | None) -> float | None:
    """(ub − lb)/lb, which means nothing unless the bound is positive."""
    return finite(max(best - bound, 0.0) / bound) if bound is not None and bound > 0 else None


def _row(trial: Trial, best: float) -> dict[str, Any]:
    result, root, binaries = trial.result, trial.result.root, trial.binaries
    root_bound, binaries_bound = root.bound if root else None, binaries.bound if binaries else None
    return {
        "instance": result.instance,
        "relaxation": result.options["relaxation"],
        "status": result.status,
        "objective": result.objective,
        "bound": result.bound,
        "gap": result.gap,
        "root_bound": root_bound,
        "root_gap": None if root_bound is None else finite(relative_gap(best, root_bound)),
        "root_infeasibility": root.infeasibility if root else None,
        "nodes": result.nodes,
        "seconds": result.seconds,
        "stopped_by": result.stopped_by,
        "closed_by_tightening": result.statistics["closed_by_tightening"],
        "closed_by_relaxation": result.statistics["closed_by_relaxation"],
        "convex_solves": result.statistics["convex_solves"],
        "root_seconds": root.seconds if root else None,
        "paper_gap": _paper_gap(best, root_bound),
        "binaries_bound": binaries_bound,
        "binaries_paper_gap": _paper_gap(best, binaries_bound),
        "binaries_nodes": binaries.nodes if binaries else None,
        "binaries_seconds": binaries.seconds if binaries else None,
        "binaries_stopped_by": binaries.stopped_by if binaries else None,
    }
