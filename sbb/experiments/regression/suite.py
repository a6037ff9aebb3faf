"""Runs searches and random trials side by side, and reports on each as it ends."""

import textwrap
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import as_completed
from contextlib import closing
from functools import partial
from pathlib import Path

from instances.readers.dispatch import read
from sbb.experiments.regression.baseline import Baseline, Figures, Run
from sbb.experiments.regression.runs import Measured, contradictions, measure, regressions
from sbb.experiments.regression.trials import Trial, run_trial
from sbb.output.phrases import counted
from sbb.runtime.workers.pool import Pool, core_count

Job = Callable[[], Measured | Trial]
TRIALS_PER_LINE = 200


class Suite:
    def __init__(self, baseline: Baseline, folder: Path, refresh: bool, say: Callable[[str], None]) -> None:
        self._baseline, self._folder, self._refresh, self._say = baseline, folder, refresh, say
        self._measured: list[Measured] = []
        self._trials: list[Trial] = []
        self.failures: list[str] = []

    def run(self, runs: Sequence[Run], seeds: Sequence[int], jobs: int | None) -> None:
        instances = {run.input: read(run.source(self._folder)) for run in runs}  # a bad input shows before any work
        headroom, started = None if self._refresh else self._baseline.headroom, time.monotonic()
        longest_first = sorted(runs, key=lambda run: -run.expected.convex_solves if run.expected else 0)
        work: list[Job] = [partial(measure, run, instances[run.input], headroom) for run in longest_first]
        work += [partial(run_trial, seed) for seed in seeds]
        with closing(_side_by_side(work, jobs)) as results:
            for result in results:
                if isinstance(result, Measured):
                    self._note_run(result)
                else:
                    self._note_trial(result, len(seeds))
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
        if new is None:
            return self._fail(run.label, [str(measured.crash)])
        faults = [] if old is None else contradictions(old, new, run.settings())
        if faults:
            faults.append('If the input itself has changed, delete this run\'s "expected" figures and refresh.')
        if not self._refresh:
            unknown = ["the baseline has no figures for it; record them with --refresh"]
            faults = (regressions(old, new, run.settings(), self._baseline.headroom) if old else unknown) + faults
        if faults:
            return self._fail(run.label, faults)
        self._say(f"ok      {run.label}: {_described(old, new)}, {measured.seconds:.1f} s")

    def _note_trial(self, trial: Trial, count: int) -> None:
        self._trials.append(trial)
        if trial.fault:
            again = f"To repeat it: sbb regress --trial {trial.seed}"
            self._fail(f"random instance {trial.seed} {trial.settings}", [trial.fault, again])
        if len(self._trials) % TRIALS_PER_LINE == 0:
            self._say(f"        {len(self._trials):,} of {count:,} random instances traced")

    def _fail(self, label: str, faults: list[str]) -> None:
        self.failures.append(f"FAILED  {label}\n" + textwrap.indent("\n".join(faults), " " * 8))
        self._say(f"FAILED  {label}")

    def _summarise(self, seconds: float) -> None:
        for failure in self.failures:
            self._say(f"\n{failure}")
        parts = [f"{counted(len(self._measured), 'run')} of the baseline"] if self._measured else []
        if self._trials:
            proved = sum(trial.proved for trial in self._trials)
            parts.append(f"{counted(len(self._trials), 'random instance')} ({proved:,} proved within the ration)")
        cpu = sum(own.seconds for own in self._measured) + sum(own.seconds for own in self._trials)
        verdict = f"{len(self.failures):,} failed" if self.failures else "all passed"
        self._say(f"\n{' and '.join(parts)}: {verdict}, in {seconds:.0f} s ({cpu:.0f} s of CPU).")


def _described(old: Figures | None, new: Figures) -> str:
    parts = [new.status if new.objective is None else f"{new.status} {new.objective:.8g}"]
    for name, noun in (("nodes", "node"), ("convex_solves", "convex solve")):
        before, after = getattr(old or new, name), getattr(new, name)
        parts.append(counted(after, noun) + ("" if before == after else f" (was {before:,})"))
    return ", ".join(parts)


def _side_by_side(work: Sequence[Job], jobs: int | None) -> Generator[Measured | Trial, None, None]:
    jobs = min(jobs or core_count(), len(work))
    if jobs <= 1:
        yield from (job() for job in work)
        return
    with closing(Pool(jobs)) as pool:
        for future in as_completed([pool.submit(job) for job in work]):
            yield future.result()
