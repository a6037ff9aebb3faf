"""The solver log, on standard error."""

import math
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Self

from instances.model.instance import Instance
from relaxations.conic.kernel.library import chosen_variant, usable_variants
from sbb import __version__
from sbb.options import Options
from sbb.outcome import Progress, relative_gap
from sbb.output.phrases import amount, percent, printable, size_phrase

LONGEST_SILENCE = 3.0  # seconds, or
SILENT_SHARE = 0.05  # this share of the time so far, which keeps the log of a long run short
SHORTEST_PAUSE = 0.5  # between lines that bring news
_COLUMNS = "{:1}{:>8} {:>7} {:>14} {:>14} {:>9} {:>9} {:>6} {:>8}  {}"


class ClockedLog(ABC):
    """A thread keeps the clock, because one long solve reports no progress, and the user should still hear of it."""

    def __init__(self, started: float, quiet: bool) -> None:
        self._started, self._quiet, self._opened = started, quiet, time.monotonic()
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._clock = threading.Thread(target=self._keep_time, name="sbb log", daemon=True)

    def __enter__(self) -> Self:
        if not self._quiet:
            self._clock.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        if not self._quiet:
            self._clock.join()

    def _keep_time(self) -> None:
        while not self._closed.wait(min(SHORTEST_PAUSE, LONGEST_SILENCE)):
            self._tick(time.monotonic())

    @abstractmethod
    def _tick(self, now: float) -> None: ...


class Log(ClockedLog):
    """Prints a line when there is news, and every few seconds while anything changes. No line repeats the last."""

    headings = ("objective", "bound")
    sign = 1  # of the figures under them

    def __init__(self, instance: Instance, options: Options, started: float) -> None:
        super().__init__(started, options.quiet)
        self._instance, self._options = instance, options
        self._latest = Progress(0.0, 0, math.inf, -math.inf, phase="setting up")
        self._shown = replace(self._latest, phase="")
        self._shown_at = -math.inf

    def __enter__(self) -> Self:
        instance, options = self._instance, self._options
        if not options.quiet:
            say_before_run([instance], options)
            say(f"sbb {__version__}, {instance.name}: {size_phrase(instance)}")
            settings = [f"{name} {getattr(options, name)}" for name in ("relaxation", "tighten", "split", "branch_on")]
            say(f"{', '.join(settings).replace('_', ' ')}, gap {percent(options.gap)}")
            say(_COLUMNS.format("", "seconds", "nodes", *self.headings, "gap", "aim", "open", "solves", "phase"))
        return super().__enter__()

    def update(self, progress: Progress) -> None:
        self._latest = progress
        if not self._quiet and self._has_news() and time.monotonic() - self._shown_at >= SHORTEST_PAUSE:
            self._show()

    def finish(self, final: Progress) -> None:
        self._latest = replace(final, working_gap=None, phase="done")
        if not self._quiet:
            self._show()

    def enter(self, phase: str) -> None:
        """For what the run does once the search is over. It is shown if it lasts."""
        self._latest = replace(self._latest, phase=phase)

    def _has_news(self) -> bool:
        old, new = self._shown, self._latest
        first_bound = old.bound == -math.inf < new.bound
        halved = relative_gap(new.objective, new.bound) < relative_gap(old.objective, old.bound) / 2
        return self._improved() or first_bound or halved

    def _improved(self) -> bool:
        return amount(self._latest.objective) != amount(self._shown.objective)

    def _tick(self, now: float) -> None:
        silence = max(LONGEST_SILENCE, SILENT_SHARE * (now - self._started))
        if self._has_news() or now - max(self._shown_at, self._opened) >= silence:
            self._show()

    def _show(self) -> None:
        with self._lock:
            latest = self._latest
            if _cells(latest, self.sign) != _cells(self._shown, self.sign):
                mark, self._shown, self._shown_at = "*" if self._improved() else "", latest, time.monotonic()
                say(_COLUMNS.format(mark, f"{self._shown_at - self._started:.1f}", *_cells(latest, self.sign)))


class HostingLog(Log):
    """The search minimises minus the MW hosted."""

    headings = ("hosted, MW", "at most, MW")
    sign = -1


def _cells(progress: Progress, sign: int) -> tuple[object, ...]:
    bound = "infeasible" if progress.bound == math.inf else amount(sign * progress.bound)
    gap = percent(relative_gap(progress.objective, progress.bound))
    aim = "-" if progress.working_gap is None else percent(progress.working_gap)
    counts = progress.open_nodes, progress.convex_solves
    return progress.nodes, amount(sign * progress.objective), bound, gap, aim, *counts, progress.phase


def say_notes(instance: Instance) -> None:
    for note in instance.notes:
        say(f"Note: {note}")


def say_before_run(instances: Sequence[Instance], options: Options) -> None:
    if not options.quiet:
        for instance in instances:
            say_notes(instance)
        _say_if_kernel_is_missing(options)


def _say_if_kernel_is_missing(options: Options) -> None:
    if options.registry.backend_for_sdp(options.backend).name != "native" or chosen_variant():
        return
    cost = "Clarabel takes its place: the results are as valid, but large cases can take 100 times as long."
    if usable_variants():
        say(f"Note: SBB_KERNEL=none turns the native kernel off. {cost}")
    else:
        remedy = "Install a C++17 compiler (g++, Xcode's command line tools or Visual Studio), and then sbb again."
        say(f"Note: This installation lacks the native kernel, which needs a compiler to build. {cost} {remedy}")


def say(line: str) -> None:
    with suppress(OSError):  # a closed pipe must not cost the user the search
        print(printable(line), file=sys.stderr, flush=True)
