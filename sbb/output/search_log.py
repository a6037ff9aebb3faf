"""The log of a question that takes many searches, most of them too short for a log of their own."""

import time

from sbb.outcome import Progress, relative_gap
from sbb.output import log
from sbb.output.phrases import counted, percent

WIDEST_GAP_SHOWN = 10.0  # as a share; a first bound is often thousands of times the answer


class SearchLog(log.ClockedLog):
    """Says which search is running, at least every few seconds."""

    def __init__(self, started: float, quiet: bool) -> None:
        super().__init__(started, quiet)
        self._activity = "setting up"
        self._latest: Progress | None = None
        self._said_at = self._opened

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

    def _tick(self, now: float) -> None:
        if now - self._said_at >= log.LONGEST_SILENCE:
            self.say(self._activity + _figures(self._latest))


def _figures(progress: Progress | None) -> str:
    if progress is None:
        return ""
    gap = relative_gap(progress.objective, progress.bound)
    return f": {counted(progress.nodes, 'node')}" + f", gap {percent(gap)}" * (gap < WIDEST_GAP_SHOWN)
