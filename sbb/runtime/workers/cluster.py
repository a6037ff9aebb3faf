"""Workers on a Dask cluster, with one task at a time in each worker process."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError, wait
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

import cloudpickle

from instances.deadline import Deadline
from instances.errors import InputError
from sbb import __version__
from sbb.runtime.watch import OverdueError, Watch
from sbb.runtime.workers import pool
from sbb.runtime.workers.census import Census, in_background
from sbb.runtime.workers.pool import WorkerFrozenError, WorkerLostError
from sbb.runtime.workers.worker import packed, run_task, run_whole, stop_whole_runs
from sbb.search.executor import Report
from sbb.search.toolkit import Job

CONNECT_SECONDS = 10
CENSUS_SECONDS = 0.5  # between two looks at who is in the cluster
ANSWER_SECONDS = 1.0  # the wait for a worker that lags behind the others when a run begins or ends
MOST_LOSSES = 50  # tasks in a row; then the caller goes on alone
_LOG = logging.getLogger("sbb")


@dataclass(frozen=True)
class _Task:
    worker: str
    remote: Any  # Dask's future. Dask cancels the task once nothing refers to this.
    delivery: Future[Any]  # of its result to this process


class _Cluster:
    """The connection, and the tasks that are out. Each task is bound to its worker, so we know who holds it up."""

    def __init__(self, address: str, seconds: float, patience: float) -> None:
        """`seconds` is what remains of the time limit. For `patience`, see `Census`."""
        self._run = uuid4().hex
        self._losses = 0
        self._running: dict[Future[Any], _Task] = {}
        with Watch() as watch:
            self._client = _connect(address, min(max(seconds, 1), CONNECT_SECONDS))
            self._census = Census(self._client, patience)
            watch.hasten(Deadline(min(max(seconds / 4, ANSWER_SECONDS), CONNECT_SECONDS)))
            self._census.take_first(watch.deadline, ANSWER_SECONDS)
        if watch.interrupted:
            self.close()
            raise KeyboardInterrupt
        for worker, fault in self._census.faults.items():
            self.close()
            raise InputError(f"The Dask worker at {worker} has {fault}; install sbb {__version__} there.")
        self._workers = self._census.usable
        self._counted_at = time.monotonic()
        if not self._workers:
            _warn_of_no_workers()

    def size(self) -> int:
        if time.monotonic() > self._counted_at + CENSUS_SECONDS:
            self._take_census()
        return len(self._workers)

    def close(self) -> None:
        self._census.close()
        for answer in list(self._running):
            self._give_up(answer, WorkerLostError("the run has ended"))
        with suppress(Exception):
            self._client.close(timeout=ANSWER_SECONDS)

    def _send(
        self, function: Callable[..., Any], arguments: Callable[[str], tuple[Any, ...]], number: int | None = None
    ) -> Future[Any]:
        """To the worker with that number, or else to the least busy one.

        The function gets the name of our run, and the arguments for that worker.
        """
        for answer in [answer for answer in self._running if answer.done()]:
            self._losses = self._losses + 1 if answer.exception() else 0
            del self._running[answer]
        if not self._workers:
            return _lost()
        candidates = self._workers if number is None else [self._workers[number % len(self._workers)]]
        worker = min(candidates, key=[task.worker for task in self._running.values()].count)
        try:
            remote = self._client.submit(function, self._run, *arguments(worker), pure=False, workers=[worker])
            delivery = in_background(self._client, lambda: remote)
        except Exception:  # Dask has no one type for a closed connection
            self._losses += 1
            return _lost()
        answer = Future()
        self._running[answer] = _Task(worker, remote, delivery)
        delivery.add_done_callback(partial(_deliver, answer))
        return answer

    def _take_census(self) -> None:
        before, known_faults = self._workers, self._census.faults
        self._workers = []
        if self._losses < MOST_LOSSES and self._client.status == "running":
            self._census.take()
            self._workers = self._census.usable
        self._counted_at = time.monotonic()
        for worker, fault in self._census.faults.items() - known_faults.items():  # ending the run would lose its work
            _LOG.warning("The Dask worker at %s has %s, not sbb %s, and is left out.", worker, fault, __version__)
        if before and not self._workers:
            _warn_of_no_workers()
        has_frozen = any(map(self._census.is_silent, before))
        for answer, task in list(self._running.items()):
            # Dask fetches results in batches, so a frozen worker can hold up a result that another has finished.
            if self._census.is_silent(task.worker) or (has_frozen and task.remote.done()):
                self._give_up(answer, WorkerFrozenError("a Dask worker does not answer"))
            elif task.worker not in self._workers:
                self._give_up(answer, WorkerLostError("a Dask worker was lost"))

    def _give_up(self, answer: Future[Any], error: WorkerLostError) -> None:
        with suppress(InvalidStateError):  # it has just come
            answer.set_exception(error)
        self._running.pop(answer).delivery.cancel()


class ClusterWorkers(_Cluster):
    """Shares one search among the workers."""

    leaves_a_core = False

    def __init__(self, job: Job, address: str, seconds: float) -> None:
        super().__init__(address, seconds, pool.TASK_PATIENCE)
        self._job = cloudpickle.dumps(job)
        self._copies: dict[str, Any] = {}

    def submit(self, worker: int, task: Callable[..., Any], seconds: float, *arguments: Any) -> Future[Report]:
        call = packed(task, seconds, arguments)
        return self._send(run_task, lambda address: (self._job_at(address), call), worker)

    def _job_at(self, worker: str) -> Any:
        """Each worker gets its own copy, so that none has to fetch it from one that has frozen."""
        if worker not in self._copies:
            self._copies[worker] = self._client.submit(bytes, self._job, key=f"sbb-job-{uuid4().hex}", workers=[worker])
        return self._copies[worker]


class ClusterCrew(_Cluster):
    """Gives each worker whole runs, like a local `Pool`."""

    def __init__(self, address: str) -> None:
        self._has_sent = False
        super().__init__(address, CONNECT_SECONDS, pool.RUN_PATIENCE)

    def submit(self, task: Callable[[], Any]) -> Future[Any]:
        answer: Future[Any] = Future()

        def unpack(sent: Future[Any]) -> None:
            value, error = (None, sent.exception()) if sent.exception() else sent.result()
            answer.set_exception(error) if error else answer.set_result(value)

        self._has_sent = True
        self._send(run_whole, lambda _: (cloudpickle.dumps(task),)).add_done_callback(unpack)
        return answer

    def interrupt(self) -> None:
        stop = partial(self._client.run, stop_whole_runs, self._run, on_error="ignore", asynchronous=True)
        with suppress(Exception):
            stopping = in_background(self._client, stop)
            wait([stopping], ANSWER_SECONDS)
            stopping.cancel()

    def close(self) -> None:
        if self._has_sent:
            self.interrupt()  # or unfinished runs would go on without us
        super().close()


def _connect(address: str, seconds: float) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('A scheduler needs Dask: pip install "sbb-opf[dask]".') from None
    with Watch(Deadline(seconds)) as watch:  # a frozen scheduler accepts the connection, and then says nothing
        try:
            return watch.call(partial(Client, address, timeout=seconds, set_as_default=False), ANSWER_SECONDS)
        except (OSError, ValueError, OverdueError) as error:
            if watch.interrupted:
                raise KeyboardInterrupt from None
            raise InputError(f"No Dask scheduler answers at {address}: {error}") from None


def _deliver(answer: Future[Any], delivery: Future[Any]) -> None:
    with suppress(InvalidStateError):  # it was given up
        if delivery.cancelled() or delivery.exception():
            answer.set_exception(WorkerLostError("a Dask worker was lost"))
        else:
            answer.set_result(delivery.result())


def _lost() -> Future[Any]:
    answer: Future[Any] = Future()
    answer.set_exception(WorkerLostError("there is no worker"))
    return answer


def _warn_of_no_workers() -> None:
    _LOG.warning("The Dask cluster has no worker that answers; working locally until it has one.")
