"""The moment at which every solver must stop."""

import math
import time


class Deadline:
    """Shared by all parts in one process, so that a time limit or Ctrl-C reaches into a running solve."""

    def __init__(self, seconds: float | None = None) -> None:
        self.restart(seconds)

    def restart(self, seconds: float | None) -> None:
        self._at = math.inf if seconds is None else time.monotonic() + seconds

    @property
    def remaining(self) -> float:
        return max(0.0, self._at - time.monotonic())

    def affords(self, seconds: float) -> bool:
        """Whether to begin a call that cannot be stopped and takes about that long. It may end a moment late."""
        return seconds <= self.remaining + 0.5

    def expired(self) -> bool:
        return time.monotonic() >= self._at
