"""The worker's side: rebuilds a run's parts once, and runs its tasks."""

import os
import pickle
import signal
import threading
import time
from collections.abc import Callable
from typing import Any

from threadpoolctl import ThreadpoolController

from sbb.outcome import Statistics
from sbb.search.executor import Report
from sbb.search.toolkit import Toolkit

MOST_RUNS = 3  # whose parts a cluster's worker keeps

_toolkits: dict[str, tuple[Toolkit, ThreadpoolController]] = {}
_one_at_a_time = threading.Lock()  # a cluster's worker may have several threads, but the solvers are not shared safely


def packed(task: Callable[..., Any], seconds: float, arguments: tuple[Any, ...]) -> bytes:
    """Packed at once, so that the caller may go on changing the arguments."""
    return pickle.dumps((task, seconds, arguments), pickle.HIGHEST_PROTOCOL)


def run_task(run: str, job: bytes, call: bytes) -> Report:
    """`job` may be empty if this process has already seen the run."""
    with _one_at_a_time:
        try:
            task, seconds, arguments = pickle.loads(call)
            toolkit, threads = _parts(run, job)
            toolkit.deadline.restart(seconds)
            with threads.limit(limits=1):
                result = task(toolkit, *arguments)
        except Exception as error:
            return Report(None, Statistics(), error)
        return Report(result, toolkit.take_statistics())


def start_local_worker(run: str, job: bytes, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C, and ends its workers
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
    _parts(run, job)


def _parts(run: str, job: bytes) -> tuple[Toolkit, ThreadpoolController]:
    if run not in _toolkits:
        if len(_toolkits) >= MOST_RUNS:
            del _toolkits[next(iter(_toolkits))]
        _toolkits[run] = Toolkit(pickle.loads(job)), ThreadpoolController()
    return _toolkits[run]


def _die_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)
