"""The worker's side: rebuilds a run's parts once, and runs its tasks."""

import pickle
import threading
import traceback
from collections.abc import Callable
from typing import Any

import cloudpickle
from threadpoolctl import ThreadpoolController

from sbb.outcome import Statistics
from sbb.runtime.signals import tell_listeners
from sbb.search.executor import Report
from sbb.search.toolkit import Toolkit

MOST_RUNS = 3  # whose parts a cluster's worker keeps

_toolkits: dict[str, tuple[Toolkit, ThreadpoolController]] = {}
_one_at_a_time = threading.Lock()  # a cluster's worker may have several threads, but the solvers are not shared safely
_serving: set[str] = set()  # the client whose whole run is going on
_stopped: set[str] = set()


def packed(task: Callable[..., Any], seconds: float, arguments: tuple[Any, ...]) -> bytes:
    """Packed at once, so that the caller may go on changing the arguments."""
    return cloudpickle.dumps((task, seconds, arguments), pickle.HIGHEST_PROTOCOL)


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
            error.add_note(f"In a worker process:\n{traceback.format_exc()}")
            return Report(None, Statistics(), error)
        return Report(
            result,
            toolkit.take_statistics(),
            entries=toolkit.recorder.take() if toolkit.recorder else b"",
            nodes=toolkit.tree_log.take(),
            findings=toolkit.audit.take() if toolkit.audit else (),
        )


def run_whole(client: str, work: bytes) -> tuple[Any, Exception | None]:
    """Does a whole run for a client. An error is returned, so that it cannot be taken for the loss of the worker."""
    with _one_at_a_time:
        _serving.add(client)
        try:
            return (None, InterruptedError()) if client in _stopped else (pickle.loads(work)(), None)
        except Exception as error:
            error.add_note(f"In a worker process:\n{traceback.format_exc()}")
            return None, error
        finally:
            _serving.clear()


def stop_whole_runs(client: str) -> None:
    """Ends that client's runs as Ctrl-C would. The cluster may be serving others too."""
    _stopped.add(client)
    if client in _serving:
        tell_listeners()


def prepare_run(run: str, job: bytes) -> None:
    _parts(run, job)


def _parts(run: str, job: bytes) -> tuple[Toolkit, ThreadpoolController]:
    if run not in _toolkits:
        if len(_toolkits) >= MOST_RUNS:
            del _toolkits[next(iter(_toolkits))]
        _toolkits[run] = Toolkit(pickle.loads(job)), ThreadpoolController()
    return _toolkits[run]
