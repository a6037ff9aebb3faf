"""The solver log, on standard error."""

import math
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

from instances.model import Instance
from relaxations.conic.kernel.library import chosen_variant, usable_variants
from sbb import __version__
from sbb.options import Options
from sbb.outcome import Progress, relative_gap
from sbb.output.phrases import amount, percent, printable, size_phrase

LONGEST_SILENCE = 3.0  # seconds
SHORTEST_PAUSE = 0.5  # between lines that bring news
_COLUMNS = "{:1}{:>8} {:>9} {:>15} {:>15} {:>10}"


class Log:
    """Prints a line when there is news, and at least every few seconds.

    A thread keeps the clock, because one long convex solve reports no progress.
    """

    def __init__(self, instance: Instance, options: Options, started: float) -> None:
        self.activity = ""  # what the run is doing once the search is over
        self._instance, self._options, self._started = instance, options, started
        self._latest = self._shown = Progress(0.0, 0, math.inf, -math.inf)
        self._shown_at = -math.inf
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._ticker = threading.Thread(target=self._tick, name="sbb log", daemon=True)

    def __enter__(self) -> Self:
        instance, options = self._instance, self._options
        if not options.quiet:
            say_before_run([instance], options)
            say(f"sbb {__version__}, {instance.name}: {size_phrase(instance)}")
            settings = [f"{name} {getattr(options, name)}" for name in ("relaxation", "tighten", "split", "branch_on")]
            say(f"{', '.join(settings).replace('_', ' ')}, gap {percent(options.gap)}")
            say(_COLUMNS.format("", "seconds", "nodes", "objective", "bound", "gap"))
            self._ticker.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        if not self._options.quiet:
            self._ticker.join()

    def update(self, progress: Progress) -> None:
        self._latest = progress
        if not self._options.quiet and self._has_news() and time.monotonic() - self._shown_at >= SHORTEST_PAUSE:
            self._show()

    def finish(self, final: Progress) -> None:
        self._latest = final
        if not self._options.quiet and (self._shown_at == -math.inf or _figures(final) != _figures(self._shown)):
            self._show()

    def _has_news(self) -> bool:
        old, new = self._shown, self._latest
        first_bound = old.bound == -math.inf < new.bound
        halved = relative_gap(new.objective, new.bound) < relative_gap(old.objective, old.bound) / 2
        return self._improved() or first_bound or halved

    def _improved(self) -> bool:
        return amount(self._latest.objective) != amount(self._shown.objective)

    def _tick(self) -> None:
        opened = time.monotonic()
        while not self._closed.wait(min(SHORTEST_PAUSE, LONGEST_SILENCE)):
            if self._has_news() or time.monotonic() - max(self._shown_at, opened) >= LONGEST_SILENCE:
                self._show()

    def _show(self) -> None:
        with self._lock:
            mark, self._shown, self._shown_at = "*" if self._improved() else "", self._latest, time.monotonic()
            line = _COLUMNS.format(mark, f"{self._shown_at - self._started:.1f}", *_figures(self._shown))
            say(f"{line}  {self.activity}".rstrip())


def _figures(progress: Progress) -> tuple[int, str, str, str]:
    bound = "infeasible" if progress.bound == math.inf else amount(progress.bound)
    return progress.nodes, amount(progress.objective), bound, percent(relative_gap(progress.objective, progress.bound))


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
