"""Hands whole runs to local processes or to a Dask cluster, one run for each worker at a time."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, Protocol, Self, TypeVar

from instances.deadline import Deadline
from instances.errors import InputError
from sbb.runtime.watch import Watch
from sbb.runtime.workers.pool import Pool, WorkerFrozenError, WorkerLostError, core_count

LOOK_EVERY = 0.1  # seconds
GRACE = 5.0  # seconds for the runs to end after a stop signal
MOST_LOSSES = 2  # of one run; it may well be the run that kills its worker

Value = TypeVar("Value")


class Crew(Protocol):
    """Workers that each take a whole run."""

    def size(self) -> int: ...

    def submit(self, task: Callable[[], Any]) -> Future[Any]: ...

    def interrupt(self) -> None: ...

    def close(self) -> None: ...


class SideBySide:
    """Within a `with` block, a stop signal or the deadline ends the runs that have begun, and no other begins."""

    def __init__(
        self, most_runs: int, workers: int | None, scheduler: str | None = None, deadline: Deadline | None = None
    ) -> None:
        """By default there is one worker for each core. With one worker, this process does the runs itself."""
        self._watch = Watch(deadline)
        self._crew: Crew | None = None
        if scheduler is not None:
            from sbb.runtime.workers.cluster import ClusterCrew

            self._crew = ClusterCrew(scheduler)
        elif (count := min(workers or core_count(), most_runs)) > 1:
            self._crew = Pool(count)

    def __enter__(self) -> Self:
        self._watch.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        if self._crew:
            self._crew.close()
        self._watch.__exit__()

    @property
    def has_workers(self) -> bool:
        return self._crew is not None

    def size(self) -> int:
        return self._crew.size() if self._crew else 0

    @property
    def interrupted(self) -> bool:
        return self._watch.interrupted

    def run(
        self, work: Sequence[Callable[[], Value]], beginning: Callable[[int], None] = lambda index: None
    ) -> Iterator[tuple[int, Value]]:
        """Yields (index, result) as each ends. `beginning` is told of each piece of work just before it starts."""
        waiting = deque(range(len(work)))
        running: dict[Future[Value], int] = {}
        losses: Counter[int] = Counter()
        while (waiting or running) and not self._watch.deadline.expired():
            while self._crew and waiting and len(running) < self._crew.size():
                beginning(index := waiting.popleft())
                running[self._crew.submit(work[index])] = index
            if not running:
                beginning(index := waiting.popleft())
                yield index, work[index]()
            for future in self._ended(running):
                index = running.pop(future)
                if not _is_lost(future):
                    yield index, future.result()
                    continue
                losses[index] += not isinstance(future.exception(), WorkerFrozenError)  # that is not the run's doing
                if losses[index] >= MOST_LOSSES:
                    raise InputError("A run has lost its worker twice, perhaps for lack of memory. Use fewer workers.")
                waiting.appendleft(index)
        yield from self._wind_up(running)

    def _wind_up(self, running: dict[Future[Value], int]) -> Iterator[tuple[int, Value]]:
        give_up = time.monotonic() + GRACE
        while self._crew and running and time.monotonic() < give_up:
            self._crew.interrupt()  # again and again, since a worker that has not yet begun its run ignores it
            for future in self._ended(running):
                index = running.pop(future)
                if not future.cancelled() and future.exception() is None:
                    yield index, future.result()

    def _ended(self, running: dict[Future[Value], int]) -> list[Future[Value]]:
        if self._crew and running:
            wait(running, LOOK_EVERY, FIRST_COMPLETED)
            self._crew.size()  # lets it notice that its workers have gone
        return [future for future in running if future.done()]


def _is_lost(future: Future[Any]) -> bool:
    return isinstance(future.exception(), WorkerLostError)
