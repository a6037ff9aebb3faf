"""Makes a time limit and a stop signal reach any piece of work.

Solvers look at a `Deadline` between their iterations, so a signal only has to move that deadline to now. Other work
looks at no clock: reading a file, stating a model, or one long call into a library. Such work runs in a thread of its
own. If it is still going a moment after the deadline, the caller goes on without it, and it ends by itself at its next
call of `end_if_abandoned`.
"""

import contextvars
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Self, TypeVar

from instances.deadline import ABANDONED, Deadline, end_if_abandoned
from sbb.runtime.signals import first_signal, listening

GRACE_AFTER_SIGNAL = 1.5  # seconds
LOOK_EVERY = 0.05  # seconds
THREAD_NAME = "sbb work"

Value = TypeVar("Value")


class OverdueError(Exception):
    """Work was abandoned. Whatever it was changing may be left half done."""


class Watch:
    """Within a `with` block, a stop signal brings the deadline forward to now."""

    def __init__(self, deadline: Deadline | None = None, *, afresh: bool = False) -> None:
        """A signal that an enclosing block has had counts here too, unless the watch starts `afresh`."""
        self.deadline = deadline or Deadline()
        self.interrupted = False
        self._afresh = afresh
        self._listening = listening(self.interrupt)

    def __enter__(self) -> Self:
        self._listening.__enter__()
        if first_signal() and not self._afresh:
            self.interrupt()
        return self

    def __exit__(self, *_: object) -> None:
        self._listening.__exit__(None, None, None)

    @property
    def cause(self) -> str:
        """Why the deadline has passed."""
        return "the run was interrupted" if self.interrupted else "the time ran out"

    def hasten(self, deadline: Deadline) -> None:
        """Brings the deadline forward to that one, if it is earlier."""
        if deadline.remaining < self.deadline.remaining_in_all:
            self.deadline.restart(deadline.remaining)
            if self.interrupted:  # the signal came between the two lines above
                self.deadline.restart(0.0)

    def call(self, work: Callable[[], Value], grace: float | None) -> Value:
        """Returns what `work` does, or raises `OverdueError` once it has run `grace` seconds past the deadline.

        With a grace of None the work is trusted to end soon by itself, and runs in the caller's thread.
        """
        if grace is None:
            return work()
        end_if_abandoned()
        future: Future[Value] = Future()
        abandoned = threading.Event()

        def run() -> None:
            ABANDONED.set(abandoned)
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

        # Not a daemon, because unloading a native library under a running thread can crash the process.
        thread = threading.Thread(target=contextvars.copy_context().run, args=(run,), name=THREAD_NAME, daemon=False)
        thread.start()
        late = 0.0
        try:
            while late < (GRACE_AFTER_SIGNAL if self.interrupted else grace):
                expired = not self.deadline.remaining_in_all
                looked = time.monotonic()
                if wait([future], LOOK_EVERY).done:
                    return future.result()
                end_if_abandoned()
                # Loading a library can take seconds on any input, and must not make a small one fail a short limit.
                if expired and (self.interrupted or not _is_importing(thread)):
                    late += time.monotonic() - looked
            raise OverdueError(self.cause)
        finally:
            abandoned.set()

    def interrupt(self) -> None:
        self.interrupted = True
        self.deadline.restart(0.0)


def abandoned_work_goes_on() -> bool:
    """Whether some abandoned work has not ended yet. Python would wait for its end before exiting."""
    threads = [thread for thread in threading.enumerate() if thread.name == THREAD_NAME]
    for thread in threads:
        thread.join(2 * LOOK_EVERY)
    return any(thread.is_alive() for thread in threads)


def _is_importing(thread: threading.Thread) -> bool:
    innermost = sys._current_frames().get(thread.ident or 0)
    frames = traceback.walk_stack(innermost) if innermost else ()
    return any(frame.f_code.co_filename.startswith("<frozen importlib") for frame, _ in frames)
