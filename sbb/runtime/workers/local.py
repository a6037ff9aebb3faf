"""Workers as local processes. They start in the background, while the caller works alone."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import cloudpickle

from instances.deadline import end_if_abandoned
from sbb.runtime.workers import pool
from sbb.runtime.workers.pool import Pool, core_count
from sbb.runtime.workers.worker import packed, prepare_run, run_task
from sbb.search.executor import Report, lost
from sbb.search.toolkit import Job

RUN = "local"
MOST_WITH_CALLER = 4  # cores; with more, a long task in the caller would leave too many workers without their next


class LocalWorkers:
    def __init__(self, job: Job, cores: int | None, delay: float) -> None:
        """They use that many cores, or else all. They start when `size` is first asked after `delay` seconds."""
        self._job = job
        self._cores = cores or core_count()
        self.leaves_a_core = self._cores <= MOST_WITH_CALLER
        self._due = time.monotonic() + delay
        self._pools: list[Pool] = []  # of one worker each, so that a task can choose its worker

    def size(self) -> int:
        if time.monotonic() >= self._due:
            self._start()
        return sum(len(own.ready) for own in self._pools)

    def submit(self, worker: int, task: Callable[..., Any], seconds: float, *arguments: Any) -> Future[Report]:
        if not (ready := [own for own in self._pools if own.ready]):
            return lost()
        return ready[worker % len(ready)].submit(partial(run_task, RUN, b"", packed(task, seconds, arguments)))

    def close(self) -> None:
        self._due = math.inf
        for own in self._pools:
            own.close()

    def _start(self) -> None:
        self._due = math.inf
        count = self._cores - 1 if self.leaves_a_core else self._cores
        if count:
            prepare = partial(prepare_run, RUN, cloudpickle.dumps(self._job))
            end_if_abandoned()  # nobody would close them
            self._pools.extend(Pool(1, prepare, pool.TASK_PATIENCE) for _ in range(count))
