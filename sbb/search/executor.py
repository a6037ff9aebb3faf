"""What the search asks of a set of workers."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Protocol

from sbb.outcome import Statistics
from sbb.search.audit import Finding
from sbb.search.tree_log import Change


@dataclass(frozen=True)
class Report:
    result: Any
    statistics: Statistics
    error: Exception | None = None  # raised by the task itself
    entries: bytes = b""  # for the journal of a proof
    nodes: Sequence[Change] = ()  # for the log of the tree
    findings: Sequence[Finding] = ()  # for the audit of plugins


class Executor(Protocol):
    leaves_a_core: bool
    """Whether the caller should take tasks too."""

    def size(self) -> int:
        """How many tasks can run at once now. With none, the caller does the work itself."""

    def submit(self, worker: int, task: Callable[..., Any], seconds: float, *arguments: Any) -> Future[Report]:
        """Runs task(toolkit, *arguments) with a deadline that many seconds away. Fails only if the worker is lost.

        Workers are numbered from 0 up to `size`, and each does its tasks in turn.
        """

    def close(self) -> None:
        """Leaves nothing running."""


class NoWorkers:
    leaves_a_core = True

    def size(self) -> int:
        return 0

    def submit(self, worker: int, task: Callable[..., Any], seconds: float, *arguments: Any) -> Future[Report]:
        return lost()

    def close(self) -> None:
        pass


def lost() -> Future[Report]:
    future = Future[Report]()
    future.set_exception(ConnectionError("there is no worker"))
    return future
