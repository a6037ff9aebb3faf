"""Where tasks run: nowhere else, in local processes, or on a Dask cluster."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Protocol

from sbb.outcome import Statistics


@dataclass(frozen=True)
class Report:
    result: Any
    statistics: Statistics


class Executor(Protocol):
    def size(self) -> int:
        """How many tasks can run at once now. With 1, the caller does the work itself."""

    def submit(self, task: Callable[..., Any], seconds: float, *arguments: Any) -> Future[Any]:
        """Runs task(toolkit, *arguments) on a worker, with a deadline that many seconds away."""

    def report(self, future: Future[Any]) -> Report | None:
        """The outcome of a task that has ended, or None if its worker was lost. An error in the task is raised."""

    def close(self) -> None:
        """Leaves nothing running."""


class NoWorkers:
    def size(self) -> int:
        return 1

    def submit(self, task: Callable[..., Any], seconds: float, *arguments: Any) -> Future[Any]:
        raise RuntimeError("there are no workers")

    def report(self, future: Future[Any]) -> Report | None:
        return None

    def close(self) -> None:
        pass
