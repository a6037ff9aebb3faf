"""Runs several methods on several instances under the same settings."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from instances.atomic import require_writable, write_atomically
from instances.errors import InputError
from instances.model.instance import Instance
from instances.readers.dispatch import read
from sbb.experiments.comparison.gap_plot import write_gap_plot
from sbb.experiments.comparison.ledger import Ledger, fingerprint, problem_digest
from sbb.experiments.comparison.plan import CutSettings, Names, Run, beside_checkpoint, plan_runs, start_search
from sbb.experiments.comparison.ratios import Ratios
from sbb.experiments.comparison.rows import Row, as_table, make_rows
from sbb.experiments.comparison.summary import Summary
from sbb.experiments.comparison.text import comparison_text, trial_phrase
from sbb.experiments.comparison.trial import Trial, make_trial
from sbb.options import Options
from sbb.output.log import say, say_before_run
from sbb.output.phrases import counted
from sbb.output.pictures import picture_format
from sbb.output.table import Table
from sbb.runtime.lock import exclusive_use
from sbb.runtime.workers.side_by_side import SideBySide
from sbb.solving import given
from sbb.start import StartSource, load_start

if TYPE_CHECKING:
    from pandas import DataFrame

Source = Instance | str | os.PathLike[str]
Destination = str | os.PathLike[str]


def compare(
    instances: Source | Iterable[Source],
    relaxations: Names = ("nfr", "lr"),
    options: Options | None = None,
    *,
    start: StartSource | None = None,
    plot: Destination | None = None,
    tighten: Names | None = None,
    cuts: CutSettings | None = None,
    node_selection: Names | None = None,
    seeds: int = 1,
    common_start: bool = False,
    summary: Destination | None = None,
    ratios: Destination | None = None,
    report: Destination | None = None,
) -> "DataFrame":
    """One row per instance, method and seed. The limits hold for each run.

    `attrs["ratios"]` lists the paired ratios of every two methods. After Ctrl-C it returns the rows so far.

    Args:
        instances: One or several, such as those of `generate_family`.
        start: A point that every run starts from, as in `solve`.
        plot: A .png, .svg or .pdf file for a picture of the gap against nodes and against time.
        tighten: The tightenings to compare. By default only that of `options`.
        cuts: The settings of the cuts to compare, such as ["none", "loss-caps", "usual"]. By default that of `options`.
        node_selection: The node selections to compare. By default only that of `options`.
        seeds: How many seeds each method gets, from that of `options` on.
        common_start: First find each instance's best point with the default method, and give it to every run.
        summary: A CSV file for one row per method.
        ratios: A CSV file for the paired ratios.
        report: An HTML file for a page with the summary, performance profiles and the gap against solves.
    """
    several = isinstance(instances, Iterable) and not isinstance(instances, Instance | str | dict)
    sources = list(instances) if several else [instances]  # type: ignore[arg-type]
    loaded = [read(source) for source in sources]
    comparison = Comparison(
        loaded, relaxations, tighten, seeds, given(options), start, common_start, cuts, node_selection
    )
    writers: list[tuple[Destination | None, Callable[[Destination], None]]] = [
        (summary, comparison.write_summary),
        (ratios, comparison.write_ratios),
        (report, comparison.write_report),
        (plot, comparison.write_plot),
    ]
    if plot is not None:
        picture_format(plot)
    for path, _ in writers:
        if path is not None:
            require_writable(path)
    comparison.run()
    for path, write in writers:
        if path is not None and comparison.rows():
            write(path)
    table = comparison.table().to_frame()
    table.attrs["ratios"] = Ratios(comparison.summary().standings).records()
    return table


class Comparison:
    def __init__(
        self,
        instances: Sequence[Instance],
        relaxations: Names,
        tightenings: Names | None,
        seeds: int,
        options: Options,
        start: StartSource | None,
        common_start: bool,
        cuts: CutSettings | None = None,
        selections: Names | None = None,
    ) -> None:
        if options.proof is not None:
            raise InputError("A comparison saves no proofs; call solve for each run that needs one.")
        self.interrupted = False
        self._instances = instances
        self._options = options
        self._common_start = common_start
        self._plan = plan_runs(len(instances), relaxations, tightenings, seeds, options, cuts, selections)
        self._starts = [None if start is None else load_start(instance, start) for instance in instances]
        self._ledger_path = beside_checkpoint(options, "runs")
        self._trials: dict[Run, Trial] = {}

    def checkpoints(self) -> list[str | Path | None]:
        return [self._ledger_path, *(run.options.checkpoint for run in self._plan)]

    def run(self) -> None:
        runs = list(dict.fromkeys(own for run in self._plan for own in (run, *run.companions())))
        try:
            with (
                exclusive_use(self._ledger_path),
                SideBySide(len(runs), self._options.workers, self._options.scheduler) as workers,
            ):
                ledger = Ledger(self._ledger_path)
                if workers.has_workers:  # their runs write no log
                    say_before_run(self._instances, self._options)
                if self._common_start:
                    self._find_starts(workers, ledger)
                self._make(runs, self._trials, workers, ledger)
        except KeyboardInterrupt:
            self.interrupted = True

    def _find_starts(self, workers: SideBySide, ledger: Ledger) -> None:
        searches = [
            start_search(position, instance, self._options) for position, instance in enumerate(self._instances)
        ]
        found: dict[Run, Trial] = {}
        self._make(searches, found, workers, ledger, for_start=True)
        for run, trial in found.items():
            if trial.solution is not None:
                self._starts[run.position] = load_start(self._instances[run.position], trial.solution)

    def _make(
        self, runs: list[Run], trials: dict[Run, Trial], workers: SideBySide, ledger: Ledger, for_start: bool = False
    ) -> None:
        """Puts each run into `trials` as soon as it ends, so that a later fault loses none. Raises on Ctrl-C."""
        problems = [problem_digest(*pair) + str(for_start) for pair in zip(self._instances, self._starts, strict=True)]
        keys = {run: fingerprint(problems[run.position], run.options) for run in runs}
        trials |= {run: trial for run in runs if (trial := ledger.finished(keys[run]))}
        if trials:
            self._say(f"Took {counted(len(trials), 'finished run')} of {len(runs):,} from {ledger.path}.")
        missing = [run for run in runs if run not in trials]
        resumed: dict[int, bool] = {}

        def beginning(index: int) -> None:
            checkpoint = missing[index].options.checkpoint
            resumed[index] = checkpoint is not None and ledger.begin(Path(checkpoint))

        work = [self._work(run, workers.has_workers, for_start) for run in missing]
        for index, trial in workers.run(work, beginning):
            run = missing[index]
            trials[run] = trial.model_copy(update={"resumed": resumed[index]})
            ledger.end(keys[run], trials[run])
            self._say(f"[{len(trials)}/{len(runs)}] {self._label(run, for_start)}: {trial_phrase(trial)}")
            if trial.stopped_by == "interrupt" and not workers.interrupted:
                raise KeyboardInterrupt
        if workers.interrupted:
            raise KeyboardInterrupt

    def _work(self, run: Run, on_worker: bool, for_start: bool) -> Callable[[], Trial]:
        options = replace(run.options, quiet=run.options.quiet or on_worker or run not in self._plan)
        return partial(make_trial, self._instances[run.position], options, self._starts[run.position], for_start)

    def _label(self, run: Run, for_start: bool) -> str:
        name = self._instances[run.position].name
        if for_start:
            return f"{name}, the common start"
        if run in self._plan:
            return f"{name}, {run.method}, seed {run.options.seed}"
        purpose = "untightened root" if run.options.node_limit else "on the binaries alone"
        return f"{name}, {run.method.with_cuts}, {purpose}"

    def _say(self, line: str) -> None:
        if not self._options.quiet:
            say(line)

    def rows(self) -> list[Row]:
        return make_rows(self._instances, self._plan, self._trials)

    def summary(self) -> Summary:
        return Summary(self._plan, self.rows())

    def table(self) -> Table:
        return as_table([row.cells() for row in self.rows()])

    def text(self) -> str:
        return comparison_text(self.rows(), self.summary())

    def write_table(self, path: Destination) -> None:
        write_atomically(path, self.table().to_csv())

    def write_summary(self, path: Destination) -> None:
        write_atomically(path, self.summary().table().to_csv())

    def write_ratios(self, path: Destination) -> None:
        write_atomically(path, Ratios(self.summary().standings).table().to_csv())

    def write_plot(self, path: Destination) -> None:
        write_gap_plot(self.rows(), path)

    def write_report(self, path: Destination) -> None:
        from sbb.experiments.comparison.page import render

        page = render(self.rows(), self.summary(), self._instances, self._starts, self._common_start)
        write_atomically(path, page.encode(errors="replace"))
