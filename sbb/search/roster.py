"""Decides where each task runs.

A *place* is a worker's number, or `HERE` for the calling process. A state has one place that takes its tasks first. So
mostly one process builds that state's models, and that process has the dual vectors from which its next solves start.
"""

import math
from concurrent.futures import Future
from typing import Generic, TypeVar

from sbb.search.executor import Executor, Report

HERE = -1
MOST_TASKS = 5  # with one worker; most tasks are far shorter than the longest, which the caller may be doing

Label = TypeVar("Label")


def places_of(executor: Executor) -> list[int]:
    workers = list(range(executor.size()))
    return [*workers, HERE] if executor.leaves_a_core or not workers else workers


def home(number: int, places: list[int]) -> int:
    """Of the state, or the task, with that number."""
    return places[number % len(places)]


class Roster(Generic[Label]):
    """The tasks that are with the workers. Each has a label, by which the caller knows it again."""

    def __init__(self) -> None:
        self.labels: dict[Future[Report], Label] = {}
        self._places: dict[Future[Report], int] = {}

    def __len__(self) -> int:
        return len(self.labels)

    def add(self, future: Future[Report], place: int, label: Label) -> None:
        self.labels[future] = label
        self._places[future] = place

    def remove(self, future: Future[Report]) -> Label:
        del self._places[future]
        return self.labels.pop(future)

    def load(self, place: int) -> int:
        return sum(own == place for own in self._places.values())

    def free_place(self, places: list[int], waiting: int) -> int | None:
        """Where the next of that many tasks should go, or None if it has to wait.

        The caller cannot send a task while it does one itself, so each worker gets a few in advance. It gets fewer
        near the end, or the others would run out of work and wait for those.
        """
        if not waiting:
            return None
        most = min(math.ceil(waiting / len(places)), MOST_TASKS if HERE in places else 2)
        workers = [place for place in places if place != HERE and self.load(place) < most]
        return min(workers, key=self.load, default=HERE if HERE in places else None)

    def last_place(self, places: list[int], waiting: int) -> int | None:
        """The same once a round is to end. The caller only goes on while some worker has a task yet to begin."""
        has_a_queue = len(set(self._places.values())) < len(self)
        return HERE if waiting and has_a_queue and HERE in places else None
