"""The moment at which every solver must stop."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event

ABANDONED: ContextVar[Event | None] = ContextVar("abandoned", default=None)  # set for work that a `Watch` waits for


class Abandoned(BaseException):
    """Ends work that nobody waits for any more. Like `KeyboardInterrupt`, it passes every `except Exception`."""


def end_if_abandoned() -> None:
    """Belongs in each loop that grows with the input, and before each change that the caller could still see."""
    if (abandoned := ABANDONED.get()) and abandoned.is_set():
        raise Abandoned


class Deadline:
    """Shared by all parts in one process, so that a time limit or Ctrl-C reaches into a running solve."""

    def __init__(self, seconds: float | None = None) -> None:
        self._share_ends = math.inf
        self._solves_left: Callable[[], int] | None = None
        self.restart(seconds)

    def restart(self, seconds: float | None) -> None:
        self._at = math.inf if seconds is None else time.monotonic() + seconds

    @contextmanager
    def share(self, fraction: float) -> Iterator[None]:
        """Inside the block, only that fraction of the remaining time is left."""
        before = self._share_ends
        self._share_ends = time.monotonic() + (fraction * self.remaining if fraction else 0.0)  # 0·∞ is NaN
        try:
            yield
        finally:
            self._share_ends = before

    @contextmanager
    def rationed(self, solves_left: Callable[[], int] | None) -> Iterator[None]:
        """Inside the block, it also expires once no convex solves are left. The time that remains is not affected."""
        before = self._solves_left
        self._solves_left = solves_left
        try:
            yield
        finally:
            self._solves_left = before

    def allows(self, solves: int = 1) -> int:
        """How many of that many convex solves may begin."""
        return solves if self._solves_left is None else max(min(solves, self._solves_left()), 0)

    @property
    def remaining(self) -> float:
        return max(0.0, min(self._at, self._share_ends) - time.monotonic())

    @property
    def remaining_in_all(self) -> float:
        """Whatever share is in force."""
        return max(0.0, self._at - time.monotonic())

    def affords(self, seconds: float) -> bool:
        """Whether to begin a call that cannot be stopped and takes about that long. It may end a moment late."""
        return seconds <= self.remaining + 0.5

    def expired(self) -> bool:
        return time.monotonic() >= min(self._at, self._share_ends) or not self.allows()
