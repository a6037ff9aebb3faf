"""The table of a comparison: one row for each input, method and seed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from instances.model.instance import Instance
from sbb.experiments.comparison.plan import Run, cuts_label
from sbb.experiments.comparison.trial import Trial
from sbb.outcome import allowed_gap, relative_gap
from sbb.output.record import finite
from sbb.output.table import Table

LEVELS = {"1pct": 1e-2, "0.1pct": 1e-3}  # the gaps to which nodes are counted, by their name in a column
MOST_OF_THE_GAP = 0.9


@dataclass(frozen=True)
class Row:
    name: str  # of the instance
    run: Run
    trial: Trial
    best: float  # the least objective of any run on the instance; +inf without one
    untightened: Trial | None  # see `Run.untightened_root`
    binaries: Trial | None  # see `Run.on_binaries_alone`

    @property
    def root_bound(self) -> float | None:
        return _root_bound(self.trial)

    @property
    def untightened_bound(self) -> float | None:
        return _root_bound(self.untightened)

    def nodes_to(self, level: float) -> int | None:
        return self.trial.nodes_to(level, self.run.options.gap)

    @property
    def proved_by_sdp(self) -> bool:
        """Whether the SDP's tightening closed a node, or most of the root's gap, for another relaxation."""
        options = self.run.options
        if options.relaxation == "sdp" or not options.registry.tightenings[options.tighten].by_sdp:
            return False
        if not self.trial.solved:
            return False
        if self.trial.statistics["closed_by_tightening"]:
            return True
        before, after = self.untightened_bound, self.root_bound
        if (
            before is None
            or after is None
            or self.best - before <= allowed_gap(self.best, options.gap, options.abs_gap)
        ):
            return False
        return after - before >= MOST_OF_THE_GAP * (self.best - before)

    def cells(self) -> dict[str, Any]:
        """By column. Other programs rely on the order, so a new column goes last."""
        trial, options, binaries = self.trial, self.run.options, self.binaries
        return {
            "instance": self.name,
            "relaxation": options.relaxation,
            "status": trial.status,
            "objective": trial.objective,
            "bound": trial.bound,
            "gap": trial.gap,
            "root_bound": self.root_bound,
            "root_gap": self._gap(self.root_bound),
            "root_infeasibility": trial.root.infeasibility if trial.root else None,
            "nodes": trial.nodes,
            "seconds": trial.seconds,
            "stopped_by": trial.stopped_by,
            "closed_by_tightening": trial.statistics["closed_by_tightening"],
            "closed_by_relaxation": trial.statistics["closed_by_relaxation"],
            "convex_solves": trial.solves,
            "root_seconds": trial.root.seconds if trial.root else None,
            "paper_gap": self._paper_gap(self.root_bound),
            "binaries_bound": binaries.bound if binaries else None,
            "binaries_paper_gap": self._paper_gap(binaries.bound if binaries else None),
            "binaries_nodes": binaries.nodes if binaries else None,
            "binaries_seconds": binaries.seconds if binaries else None,
            "binaries_stopped_by": binaries.stopped_by if binaries else None,
            "tighten": options.tighten,
            "seed": options.seed,
            "root_bound_untightened": self.untightened_bound,
            "root_gap_untightened": self._gap(self.untightened_bound),
            "outer_nodes": trial.statistics["outer_nodes"],
            "bounding_solves": trial.statistics["bounding_solves"],
            "tightening_solves": trial.statistics["tightening_solves"],
            "closed_by_propagation": trial.statistics["closed_by_propagation"],
            "cpu_seconds": trial.cpu_seconds,
            **{f"nodes_to_{name}": self.nodes_to(level) for name, level in LEVELS.items()},
            "proved_by_sdp": self.proved_by_sdp,
            "resumed": trial.resumed,
            "cuts": cuts_label(options),
            "node_selection": options.node_selection,
        }

    def _gap(self, bound: float | None) -> float | None:
        return None if bound is None else finite(relative_gap(self.best, bound))

    def _paper_gap(self, bound: float | None) -> float | None:
        """(ub − lb)/lb, which means nothing unless the bound is positive."""
        return finite(max(self.best - bound, 0.0) / bound) if bound is not None and bound > 0 else None


def make_rows(instances: Sequence[Instance], plan: Sequence[Run], trials: Mapping[Run, Trial]) -> list[Row]:
    """For the runs of the plan that were made."""
    best = [math.inf] * len(instances)
    for run, trial in trials.items():
        if trial.objective is not None:
            best[run.position] = min(best[run.position], trial.objective)
    rows = []
    for run in filter(trials.__contains__, plan):
        untightened = trials.get(run.untightened_root() or run)
        on_binaries = run.on_binaries_alone()
        binaries = trials.get(on_binaries) if on_binaries else None
        rows.append(Row(instances[run.position].name, run, trials[run], best[run.position], untightened, binaries))
    return rows


def by_instance(rows: Sequence[Row]) -> list[list[Row]]:
    positions = dict.fromkeys(row.run.position for row in rows)
    return [[row for row in rows if row.run.position == position] for position in positions]


def as_table(records: Sequence[Mapping[str, Any]]) -> Table:
    return Table(list(records[0]) if records else [], [list(record.values()) for record in records])


def _root_bound(trial: Trial | None) -> float | None:
    return trial.root.bound if trial and trial.root else None
