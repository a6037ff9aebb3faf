"""The log of a question that takes many searches, most of them too short for a log of their own."""

import threading
import time
from typing import Self

from sbb.outcome import Progress, relative_gap
from sbb.output import log
from sbb.output.phrases import counted, percent

WIDEST_GAP_SHOWN = 10.0  # as a share; a first bound is often thousands of times the answer


class SearchLog:
    """Says which search is running, at least every few seconds. A thread keeps the clock, as in the solver's log."""

    def __init__(self, started: float, quiet: bool) -> None:
        self._started = started
        self._quiet = quiet
        self._activity = "setting up"
        self._latest: Progress | None = None
        self._said_at = time.monotonic()
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._ticker = threading.Thread(target=self._tick, name="sbb log", daemon=True)

    def __enter__(self) -> Self:
        if not self._quiet:
            self._ticker.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        if not self._quiet:
            self._ticker.join()

    def begin(self, activity: str) -> None:
        self._activity, self._latest = activity, None

    def update(self, progress: Progress) -> None:
        """The callback of the running search."""
        self._latest = progress

    def say(self, news: str) -> None:
        if not self._quiet:
            with self._lock:
                self._said_at = time.monotonic()
                log.say(f"{self._said_at - self._started:8.1f} s  {news}")

    def _tick(self) -> None:
        while not self._closed.wait(self._said_at + log.LONGEST_SILENCE - time.monotonic()):
            if time.monotonic() - self._said_at >= log.LONGEST_SILENCE:
                self.say(self._activity + _figures(self._latest))


def _figures(progress: Progress | None) -> str:
    if progress is None:
        return ""
    gap = relative_gap(progress.objective, progress.bound)
    return f": {counted(progress.nodes, 'node')}" + f", gap {percent(gap)}" * (gap < WIDEST_GAP_SHOWN)
