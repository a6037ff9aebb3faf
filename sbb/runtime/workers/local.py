"""Workers as local processes. They start in the background, while the caller works alone."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import cloudpickle

from sbb.runtime.workers import pool
from sbb.runtime.workers.pool import Pool, core_count
from sbb.runtime.workers.worker import packed, prepare_run, run_task
from sbb.search.executor import Report, lost
from sbb.search.toolkit import Job

RUN = "local"


class LocalWorkers:
    def __init__(self, job: Job, count: int | None, delay: float) -> None:
        """Without a count, one per core. Nothing starts during the first `delay` seconds."""
        self._job = job
        self._count = count
        self._due = time.monotonic() + delay
        self._pool: Pool | None = None

    def size(self) -> int:
        if time.monotonic() >= self._due:
            self._due = math.inf
            if (count := self._count or core_count()) > 1:
                self._pool = Pool(count, partial(prepare_run, RUN, cloudpickle.dumps(self._job)), pool.TASK_PATIENCE)
        return len(self._pool.ready) if self._pool else 0

    def submit(self, task: Callable[..., Any], seconds: float, *arguments: Any) -> Future[Report]:
        if self._pool is None:
            return lost()
        return self._pool.submit(partial(run_task, RUN, b"", packed(task, seconds, arguments)))

    def close(self) -> None:
        self._due = math.inf
        if self._pool:
            self._pool.close()
