"""Workers as local processes. They start in the background, while the caller works alone."""

import os
import pickle
import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from sbb.runtime.workers.worker import packed, run_task, start_local_worker
from sbb.search.executor import Report, lost
from sbb.search.toolkit import Job

RUN = "local"
MOST_STARTS = 4  # after that many pools have broken, the caller goes on alone
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class LocalWorkers:
    def __init__(self, job: Job, count: int | None, delay: float) -> None:
        """Without a count, one per core. Nothing starts during the first `delay` seconds."""
        self._job, self._count, self._due, self._starts = job, count, time.monotonic() + delay, 0
        self._pool: Any = None
        self._greeting: Future[Any] = lost()

    def size(self) -> int:
        if self._pool is None and self._starts < MOST_STARTS and time.monotonic() >= self._due:
            self._start()
        if self._pool is None or not self._greeting.done():
            return 0
        if self._greeting.exception():
            self.close()
            return 0
        return self._count or 0

    def submit(self, task: Callable[..., Any], seconds: float, *arguments: Any) -> Future[Report]:
        if self._pool is None:
            return lost()
        try:
            future: Future[Report] = self._pool.submit(run_task, RUN, b"", packed(task, seconds, arguments))
        except RuntimeError:  # one worker died, which breaks the whole pool
            self.close()
            return lost()
        return future

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None

    def _start(self) -> None:
        # Unlike the standard pool, loky's needs no `if __name__ == "__main__"` in the user's script.
        from loky import ProcessPoolExecutor, cpu_count

        self._count, self._starts = self._count or cpu_count(), self._starts + 1
        if self._count == 1:
            self._starts = MOST_STARTS
            return
        arguments = RUN, pickle.dumps(self._job), os.getpid()
        try:
            with _interrupts_deferred():
                self._pool = ProcessPoolExecutor(
                    self._count, initializer=start_local_worker, initargs=arguments, env=ONE_THREAD
                )
                self._greeting = self._pool.submit(os.getpid)
        except (OSError, AssertionError):  # no more processes are allowed here
            self._pool, self._starts = None, MOST_STARTS


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """A new process inherits this, so Ctrl-C cannot reach it before it has learnt to ignore that."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from loky.backend import resource_tracker

    resource_tracker.ensure_running()  # starting it later would lift the block
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)
