"""Workers on a Dask cluster, with one task at a time in each worker process."""

import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any
from uuid import uuid4

import cloudpickle

from instances.errors import InputError
from sbb import __version__
from sbb.runtime.workers.pool import WorkerLostError
from sbb.runtime.workers.worker import packed, run_task, run_whole, stop_whole_runs
from sbb.search.executor import Report, lost
from sbb.search.toolkit import Job

CONNECT_SECONDS = 10
CENSUS_SECONDS = 0.5  # between two looks at who is in the cluster
MOST_LOSSES = 50  # tasks in a row; then the caller goes on alone
_LOG = logging.getLogger("sbb")


class _Cluster:
    """The connection, and who can be used."""

    def __init__(self, address: str, seconds: float) -> None:
        """`seconds` is what remains of the time limit."""
        try:
            from distributed import Client
        except ImportError:
            raise InputError('A scheduler needs Dask: pip install "sbb-opf[dask]".') from None
        try:
            self._client = Client(address, timeout=min(max(seconds, 1), CONNECT_SECONDS), set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
        self._run = uuid4().hex
        self._workers: list[str] = []
        self._counted_at = -math.inf
        self._losses = 0
        self._running: dict[Future[Any], str] = {}
        self._faults: dict[str, str | None] = {}  # by worker that has been checked: why it cannot be used
        for worker, fault in self._check_releases(None).items():
            self.close()
            raise InputError(f"The Dask worker at {worker} has {fault}; install sbb {__version__} there.")

    def size(self) -> int:
        if time.monotonic() > self._counted_at + CENSUS_SECONDS:
            self._take_census()
        return len(self._workers)

    def _send(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """To the least busy worker. The function first gets the name of our run."""
        for future in [future for future in self._running if future.done()]:
            self._losses = self._losses + 1 if future.cancelled() or future.exception() else 0
            del self._running[future]
        if not self._workers:
            return lost()
        worker = min(self._workers, key=list(self._running.values()).count)
        try:
            executor = self._client.get_executor(pure=False, workers=[worker], allow_other_workers=True)
            future = executor.submit(_if_same_release(function), self._run, *arguments)
        except Exception:  # Dask has no one type for a closed connection
            self._losses += 1
            return lost()
        self._running[future] = worker
        return future

    def close(self) -> None:
        with suppress(Exception):
            self._client.close(timeout=2)

    def _take_census(self) -> None:
        had_workers, self._workers = bool(self._workers) or self._counted_at == -math.inf, []
        if self._losses < MOST_LOSSES and self._client.status == "running":
            with suppress(Exception):
                self._workers = self._usable(sorted(self._client.nthreads()))
        self._counted_at = time.monotonic()
        if not self._workers:
            if had_workers:
                _LOG.warning("The Dask cluster has no worker that answers; working locally until it has one.")
            for future in self._running:  # they would wait for a worker for ever
                future.cancel()

    def _usable(self, workers: list[str]) -> list[str]:
        """A latecomer with another release is left out, since ending the run would lose its work."""
        if newcomers := [worker for worker in workers if worker not in self._faults]:
            for worker, fault in self._check_releases(newcomers).items():
                _LOG.warning("The Dask worker at %s has %s, not sbb %s, and is left out.", worker, fault, __version__)
        return [worker for worker in workers if self._faults.get(worker, "not checked") is None]

    def _check_releases(self, workers: list[str] | None) -> dict[str, str]:
        """Asks these workers, or all, and returns the faults of those that do not have this release."""
        versions = self._client.run(lambda: __import__("sbb").__version__, workers=workers, on_error="return")
        faults = {
            worker: f"sbb {version}" if isinstance(version, str) else f"no working sbb ({version!r})"
            for worker, version in versions.items()
            if version != __version__
        }
        self._faults |= dict.fromkeys(versions) | faults
        return faults


class ClusterWorkers(_Cluster):
    """Shares one search among the workers."""

    def __init__(self, job: Job, address: str, seconds: float) -> None:
        super().__init__(address, seconds)
        # A task rather than scattered data, so that the scheduler can make it again if its holder dies.
        self._job = self._client.submit(bytes, cloudpickle.dumps(job), key=f"sbb-job-{self._run}")

    def submit(self, task: Callable[..., Any], seconds: float, *arguments: Any) -> Future[Report]:
        return self._send(run_task, self._job, packed(task, seconds, arguments))


class ClusterCrew(_Cluster):
    """Gives each worker whole runs, like a local `Pool`."""

    def __init__(self, address: str) -> None:
        super().__init__(address, CONNECT_SECONDS)

    def submit(self, task: Callable[[], Any]) -> Future[Any]:
        answer: Future[Any] = Future()

        def unpack(sent: Future[Any]) -> None:
            is_lost = sent.cancelled() or sent.exception()
            value, error = (None, WorkerLostError("a Dask worker was lost")) if is_lost else sent.result()
            answer.set_exception(error) if error else answer.set_result(value)

        self._send(run_whole, cloudpickle.dumps(task)).add_done_callback(unpack)
        return answer

    def interrupt(self) -> None:
        with suppress(Exception):
            self._client.run(stop_whole_runs, self._run, on_error="ignore")

    def close(self) -> None:
        if not all(future.done() for future in self._running):
            self.interrupt()  # or they would go on without us
        super().close()


def _if_same_release(function: Callable[..., Any]) -> Callable[..., Any]:
    """The scheduler may move a task to a worker that was left out. There it fails, and counts as lost."""
    release = __version__

    def run(*arguments: Any) -> Any:  # a nested function travels as code, so the worker runs our check
        if __import__("sbb").__version__ != release:
            raise RuntimeError(f"this worker does not have sbb {release}")
        return function(*arguments)

    return run
