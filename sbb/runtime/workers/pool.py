"""A pool of worker processes, each joined to its parent by a pair of pipes and nothing else.

No library's pool keeps to a time limit when a worker is killed or frozen. In the standard library's and in loky's, a
worker that dies while it sends an answer blocks the pool, and Python's exit, for ever. The standard one also runs the
user's script again in every worker, and loky's starts two more processes and restarts workers whose caches grow.
"""

import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from typing import Any

import cloudpickle  # unlike pickle, it can send what a user's script defines

from sbb.runtime.signals import STOP_SIGNALS
from sbb.runtime.workers.serving import GREETING
from sbb.runtime.workers.stillness import Stillness

MOST_STARTS = 4  # of one worker; then the others go on without it
TASK_PATIENCE = 5.0  # seconds without a sign of life, after which a worker's share of a search goes to the others
RUN_PATIENCE = 20.0  # the same for a whole run, which is more to lose
LOOK_EVERY = 0.5  # seconds
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; from sbb.runtime.workers.serving import serve; serve()"
_LOG = logging.getLogger("sbb")


class WorkerLostError(ConnectionError):
    """A task's worker died, or no worker could be started."""


class WorkerFrozenError(WorkerLostError):
    """A task's worker showed no sign of life, and was given up."""


def core_count() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    from loky import cpu_count

    return cpu_count()


class Pool:
    """One thread for each worker starts it, feeds it from a common queue, and replaces it if it dies.

    One more thread kills the workers that are frozen.
    """

    def __init__(self, count: int, prepare: Callable[[], object] = os.getpid, patience: float | None = None) -> None:
        """Returns at once. Each worker calls `prepare` before it counts as ready.

        A worker is frozen if it owes an answer, and has not used the processor for `patience` seconds.
        """
        self.ready: set[subprocess.Popen[bytes]] = set()
        self._prepare = prepare
        self._tasks: SimpleQueue[tuple[Future[Any], bytes] | None] = SimpleQueue()
        self._processes: list[subprocess.Popen[bytes]] = []
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._patience = patience or RUN_PATIENCE
        self._awaited: dict[subprocess.Popen[bytes], Stillness] = {}  # the workers that owe an answer
        self._frozen: set[subprocess.Popen[bytes]] = set()
        self._staffed = count  # the threads that have a worker or may still start one
        self._threads = [threading.Thread(target=self._staff, name="sbb pool", daemon=True) for _ in range(count)]
        for thread in self._threads:
            thread.start()
        threading.Thread(target=self._kill_frozen_workers, name="sbb pool watch", daemon=True).start()

    def size(self) -> int:
        """The workers that there are, or may still be."""
        return self._staffed

    def submit(self, task: Callable[[], Any]) -> Future[Any]:
        future: Future[Any] = Future()
        message = cloudpickle.dumps(task)
        with self._lock:
            if self._staffed and not self._closed.is_set():
                self._tasks.put((future, message))
            else:
                future.set_exception(WorkerLostError("there is no worker"))
        return future

    def interrupt(self) -> None:
        """Passes Ctrl-C on to the workers. On Windows only the console can, and it reaches them by itself."""
        if sys.platform != "win32":
            for process in list(self.ready):
                process.send_signal(signal.SIGINT)

    def close(self) -> None:
        """Kills the workers, and fails the tasks that are left."""
        with self._lock:
            self._closed.set()
            for process in self._processes:
                process.kill()
            for _ in self._threads:
                self._tasks.put(None)
        for thread in self._threads:
            thread.join(timeout=1)

    def _staff(self) -> None:
        if hasattr(signal, "pthread_sigmask"):
            # A new process inherits this, so no signal can reach it before it has learnt to ignore them.
            signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        for _ in range(MOST_STARTS):
            with suppress(OSError, EOFError, pickle.UnpicklingError):  # it died, or no more processes are allowed
                self._run_worker()
        with self._lock:
            self._staffed -= 1
            while not self._staffed and not self._tasks.empty():
                if (task := self._tasks.get()) and task[0].set_running_or_notify_cancel():
                    task[0].set_exception(WorkerLostError("there is no worker"))

    def _run_worker(self) -> None:
        with self._lock:
            if self._closed.is_set():
                return
            command = [sys.executable, "-c", PROGRAM, *map(str, sys.path)]
            pipe = subprocess.PIPE
            process = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=os.environ | ONE_THREAD)
            self._processes.append(process)
        with process:
            try:
                assert process.stdout
                with self._awaiting(process):
                    has_started = any(line.endswith(GREETING) for line in process.stdout)
                    is_prepared = has_started and _ask(process, cloudpickle.dumps(self._prepare))[0]
                if is_prepared:
                    self.ready.add(process)
                    self._feed(process)
            finally:
                self.ready.discard(process)
                process.kill()

    def _feed(self, process: "subprocess.Popen[bytes]") -> None:
        while task := self._tasks.get():
            future, message = task
            if not future.set_running_or_notify_cancel():
                continue
            try:
                with self._awaiting(process):
                    succeeded, value = _ask(process, message)
            except (OSError, EOFError, pickle.UnpicklingError):
                if process in self._frozen:
                    future.set_exception(WorkerFrozenError("a worker process froze"))
                else:
                    future.set_exception(WorkerLostError("a worker process died, perhaps for lack of memory"))
                raise
            if succeeded:
                future.set_result(value)
            else:
                future.set_exception(value)

    @contextmanager
    def _awaiting(self, process: "subprocess.Popen[bytes]") -> Iterator[None]:
        self._awaited[process] = Stillness(process.pid)
        try:
            yield
        finally:
            del self._awaited[process]

    def _kill_frozen_workers(self) -> None:
        while not self._closed.wait(LOOK_EVERY):
            awaited = self._awaited.copy().items()
            frozen = [process for process, stillness in awaited if stillness.look() * LOOK_EVERY >= self._patience]
            for process in frozen:
                _LOG.warning("A worker has done nothing for %g s, so it is ended and its work redone.", self._patience)
                self._frozen.add(process)
                process.kill()
            if frozen:
                self._patience *= 2  # its task may only have been waiting, as for a licence server


def _ask(process: "subprocess.Popen[bytes]", message: bytes) -> tuple[bool, Any]:
    """Whether the task succeeded, and its value or else its exception."""
    assert process.stdin and process.stdout
    pickle.dump(message, process.stdin)
    process.stdin.flush()
    answer = pickle.load(process.stdout)
    try:
        return pickle.loads(answer)
    except Exception as error:
        return False, error
