"""Runs searches and random trials side by side, and reports on each as it ends."""

import textwrap
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from instances.readers.dispatch import read
from sbb.experiments.regression.baseline import Baseline, Figures, Run
from sbb.experiments.regression.junit import Verdict
from sbb.experiments.regression.runs import Measured, contradictions, falls, measure, regressions
from sbb.experiments.regression.trials import Trial, run_trial
from sbb.experiments.side_by_side import SideBySide
from sbb.options import Options
from sbb.output.phrases import counted
from sbb.registry import SHIPPED, Registry

Job = Callable[[], Measured | Trial]
TRIALS_PER_LINE = 200


class Suite:
    def __init__(
        self, baseline: Baseline, folder: Path, refresh: bool, say: Callable[[str], None], registry: Registry = SHIPPED
    ) -> None:
        self._baseline, self._folder, self._refresh, self._say = baseline, folder, refresh, say
        self._registry = registry
        self._measured: list[Measured] = []
        self._trials: list[Trial] = []
        self.verdicts: list[Verdict] = []

    @property
    def failures(self) -> list[Verdict]:
        return [verdict for verdict in self.verdicts if verdict.faults]

    def run(
        self, runs: Sequence[Run], seeds: Sequence[int], jobs: int | None, local_solver: str = Options.local_solver
    ) -> None:
        """`local_solver` is that of the random instances; a run names its own."""
        instances = {run.input: read(run.source(self._folder)) for run in runs}  # a bad input shows before any work
        headroom, started = None if self._refresh else self._baseline.headroom, time.monotonic()
        longest_first = sorted(runs, key=lambda run: -run.expected.convex_solves if run.expected else 0)
        work: list[Job] = [
            partial(measure, run, instances[run.input], headroom, self._registry) for run in longest_first
        ]
        work += [partial(run_trial, seed, self._registry, local_solver) for seed in seeds]
        with SideBySide(len(work), jobs) as workers:
            for _, result in workers.run(work):
                if isinstance(result, Measured):
                    self._note_run(result)
                else:
                    self._note_trial(result, len(seeds), local_solver)
        if workers.interrupted:
            raise KeyboardInterrupt
        self._summarise(time.monotonic() - started)

    def refreshed(self) -> Baseline:
        figures = {measured.run.label: measured.figures for measured in self._measured}
        runs = [
            run.model_copy(update={"expected": figures.get(run.label, run.expected)}) for run in self._baseline.runs
        ]
        return self._baseline.model_copy(update={"runs": runs})

    def _note_run(self, measured: Measured) -> None:
        self._measured.append(measured)
        run, old, new = measured.run, measured.run.expected, measured.figures
        faults = [measured.fault] if measured.fault else []
        warnings = []
        if new is not None:
            faults += self._judge(run, new)
            warnings = falls(old, new, self._baseline.headroom) if old else []
        self._note(Verdict("baseline", run.label, measured.seconds, faults, warnings))
        if new is not None and not faults:
            untraced = ", too inexact to trace" if new.objective is not None and not measured.traced else ""
            word = "FELL" if warnings else "ok"
            self._say(f"{word:<8}{run.label}: {_described(old, new)}{untraced}, {measured.seconds:.1f} s")

    def _judge(self, run: Run, new: Figures) -> list[str]:
        old = run.expected
        if old is None:
            return [] if self._refresh else ["the baseline has no figures for it; record them with --refresh"]
        options = run.settings(self._registry)
        faults = [] if self._refresh else regressions(old, new, options, self._baseline.headroom)
        if invalid := contradictions(old, new, options):
            faults += [*invalid, 'If the input itself has changed, delete this run\'s "expected" figures and refresh.']
        return faults

    def _note_trial(self, trial: Trial, count: int, local_solver: str) -> None:
        self._trials.append(trial)
        again = f"To repeat it: sbb regress --trial {trial.seed}"
        again += "" if local_solver == Options.local_solver else f" --local-solver {local_solver}"
        again += ", with the same --plugin" if self._registry.plugins else ""
        faults = [trial.fault, again] if trial.fault else []
        self._note(Verdict("random", f"random instance {trial.seed} {trial.settings}", trial.seconds, faults))
        if len(self._trials) % TRIALS_PER_LINE == 0:
            self._say(f"        {len(self._trials):,} of {count:,} random instances traced")

    def _note(self, verdict: Verdict) -> None:
        self.verdicts.append(verdict)
        if verdict.faults:
            self._say(f"FAILED  {verdict.name}\n" + textwrap.indent("\n".join(verdict.faults), " " * 8))

    def _summarise(self, seconds: float) -> None:
        if fallen := [verdict for verdict in self.verdicts if verdict.warnings]:
            self._say("\nThese counts fell sharply. Unless a change explains that, suspect a bound that is too high:")
            for verdict in fallen:
                self._say(f"  {verdict.name}: {'; '.join(verdict.warnings)}")
        if self.failures:
            self._say("\nThese failed, for the reasons above:")
            for verdict in self.failures:
                self._say(f"  {verdict.name}")
        parts = [f"{counted(len(self._measured), 'run')} of the baseline"] if self._measured else []
        if self._trials:
            proved = sum(trial.proved for trial in self._trials)
            parts.append(f"{counted(len(self._trials), 'random instance')} ({proved:,} proved within the ration)")
        cpu = sum(verdict.seconds for verdict in self.verdicts)
        outcome = f"{len(self.failures):,} failed" if self.failures else "all passed"
        self._say(f"\n{' and '.join(parts)}: {outcome}, in {seconds:.0f} s ({cpu:.0f} s of CPU).")


def _described(old: Figures | None, new: Figures) -> str:
    parts = [new.status if new.objective is None else f"{new.status} {new.objective:.8g}"]
    for name, noun in (("nodes", "node"), ("convex_solves", "convex solve")):
        before, after = getattr(old or new, name), getattr(new, name)
        parts.append(counted(after, noun) + ("" if before == after else f" (was {before:,})"))
    return ", ".join(parts)
