"""Runs searches and random trials side by side, and reports on each as it ends."""

import datetime as dt
import textwrap
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from instances.deadline import Deadline
from instances.readers.dispatch import read
from sbb.experiments.regression.baseline import Baseline, Figures, Run
from sbb.experiments.regression.drift import Drift, drifts, expected_efforts
from sbb.experiments.regression.history import Effort, History, Key, Night
from sbb.experiments.regression.junit import Verdict
from sbb.experiments.regression.runs import Measured, contradictions, falls, measure, regressions
from sbb.experiments.regression.trials import Trial, run_trial
from sbb.options import Options
from sbb.output.phrases import counted
from sbb.registry import SHIPPED, Registry
from sbb.runtime.signals import tell_listeners
from sbb.runtime.workers.side_by_side import LOOK_EVERY, SideBySide

Job = Callable[[], Measured | Trial]
TRIALS_PER_LINE = 200
HOW_TO_ACCEPT = "If that is meant, run: sbb regress --refresh --accept-drift"


class Suite:
    def __init__(
        self,
        baseline: Baseline,
        folder: Path,
        refresh: bool,
        say: Callable[[str], None],
        registry: Registry = SHIPPED,
        history: History | None = None,
        states: bool = False,
    ) -> None:
        """With `states`, every random instance has scenarios or outages."""
        self._states = states
        self._baseline, self._folder, self._refresh, self._say = baseline, folder, refresh, say
        self._registry, self._history = registry, history
        self._tonight = Night(dt.datetime.now(dt.UTC).date())
        self._earlier = history.nights if history else []
        self._drifts: list[Drift] = []
        self._measured: list[Measured] = []
        self._trials: list[Trial] = []
        self.verdicts: list[Verdict] = []

    @property
    def failures(self) -> list[Verdict]:
        return [verdict for verdict in self.verdicts if verdict.faults]

    def run(
        self, runs: Sequence[Run], seeds: Sequence[int], jobs: int | None, local_solver: str, deadline: Deadline
    ) -> None:
        """`local_solver` is that of the random instances; a run names its own.

        The runs go first. One that the deadline cuts off fails, but random instances only fill the time that is left.
        """
        instances = {run.input: read(run.source(self._folder)) for run in runs}  # a bad input shows before any work
        headroom, started = None if self._refresh else self._baseline.headroom, time.monotonic()
        longest_first = sorted(runs, key=lambda run: -run.expected.convex_solves if run.expected else 0)
        work: list[Job] = [
            partial(measure, run, instances[run.input], headroom, self._registry) for run in longest_first
        ]
        work += [partial(run_trial, seed, self._registry, local_solver, self._states) for seed in seeds]
        try:
            with SideBySide(len(work), jobs) as workers, _stopping_at(deadline):
                for _, result in workers.run(work):
                    if isinstance(result, Measured):
                        self._note_run(result)
                    else:
                        self._note_trial(result, len(seeds), local_solver)
            if workers.interrupted:
                raise KeyboardInterrupt
        except KeyboardInterrupt:
            if not deadline.expired():
                raise
            self._note_time_limit(runs, len(seeds))
        self._note_drifts()
        self._summarise(time.monotonic() - started)

    def page(self) -> str:
        from sbb.experiments.regression.trends import render

        return render([*self._earlier, self._tonight], self._expected(), self._drifts, self.verdicts)

    def refreshed(self, accept_drift: bool = False) -> Baseline:
        figures = {measured.run.label: measured.figures for measured in self._measured}
        runs = [
            run.model_copy(update={"expected": figures.get(run.label, run.expected)}) for run in self._baseline.runs
        ]
        accepted = {"version": 2, "accepted": self._tonight.day} if accept_drift else {}
        return self._baseline.model_copy(update={"runs": runs} | accepted)

    def _expected(self) -> dict[Key, Effort]:
        """By run as it was made, which may be with another local solver than the baseline names."""
        return expected_efforts([*self._baseline.runs, *(measured.run for measured in self._measured)])

    def _note_drifts(self) -> None:
        accepted = self._baseline.accepted or dt.date.min
        earlier = [night for night in self._earlier if night.day > accepted]
        self._drifts = drifts(self._tonight.efforts, self._expected(), earlier)
        for drift in self._drifts:
            faults = [str(drift), HOW_TO_ACCEPT] if drift.fails and not self._refresh else []
            self._note(Verdict("drift", drift.name, 0.0, faults))
            if not faults:
                self._say(f"{'ROSE' if drift.fails else 'ok':<8}{drift.name}: {drift}")

    def _note_time_limit(self, runs: Sequence[Run], trials: int) -> None:
        finished = [measured.run for measured in self._measured]
        for run in runs:
            if run not in finished:
                self._note(Verdict("baseline", run.label, 0.0, ["the time limit ran out before it had finished"]))
        if not self.verdicts:
            self._note(Verdict("random", "random instances", 0.0, ["the time limit ran out before any had finished"]))
        elif left := trials - len(self._trials):
            self._say(f"        The time limit left out {counted(left, 'random instance')}.")

    def _note_run(self, measured: Measured) -> None:
        self._measured.append(measured)
        run, old, new = measured.run, measured.run.expected, measured.figures
        faults = [measured.fault] if measured.fault else []
        warnings = []
        if new is not None:
            faults += self._judge(run, new)
            warnings = falls(old, new, self._baseline.headroom) if old else []
        self._note(Verdict("baseline", run.label, measured.seconds, faults, warnings))
        nodes, solves = (new.nodes, new.convex_solves) if new else (None, None)
        effort = self._tonight.efforts[Key.of(run)] = Effort(nodes, solves, measured.search_seconds, bool(faults))
        if self._history:
            self._history.add(self._tonight.day, Key.of(run), effort)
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
        again = f"To repeat it: sbb regress --trial {trial.seed}" + " --states" * self._states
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
        done = " and ".join(parts) or "Nothing was finished"
        self._say(f"\n{done}: {outcome}, in {seconds:.0f} s ({cpu:.0f} s of CPU).")


@contextmanager
def _stopping_at(deadline: Deadline) -> Iterator[None]:
    """Acts as Ctrl-C does, and again and again, since a search that is only just beginning would miss it."""
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(LOOK_EVERY):
            if deadline.expired():
                tell_listeners()

    thread = threading.Thread(target=watch, name="sbb time limit", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def _described(old: Figures | None, new: Figures) -> str:
    parts = [new.status if new.objective is None else f"{new.status} {new.objective:.8g}"]
    for name, noun in (("nodes", "node"), ("convex_solves", "convex solve")):
        before, after = getattr(old or new, name), getattr(new, name)
        parts.append(counted(after, noun) + ("" if before == after else f" (was {before:,})"))
    return ", ".join(parts)
