"""Tells a user's callback of each node."""

from collections.abc import Callable
from dataclasses import replace

from instances.errors import InputError
from sbb.outcome import Progress

Callback = Callable[[Progress], object]


class NodeEvents:
    """A node's event waits until the next node has begun, so that the last one can carry the result's bound.

    Workers and batches report several nodes at once. Each still gets its event, with the same cost and bound.
    """

    def __init__(self, callback: Callback | None) -> None:
        if callback is not None and not callable(callback):
            raise InputError(f"callback is a {type(callback).__name__}; pass a function of one event.")
        self._callback = callback
        self._told = 0
        self._last: Progress | None = None
        self.asked_to_stop = False

    def tell(self, progress: Progress) -> None:
        self._told = min(self._told, progress.nodes)  # a search that has to widen its limits counts afresh
        while self._callback and self._told < progress.nodes - 1 and not self.asked_to_stop:
            self._told += 1
            self._last = replace(progress, nodes=self._told)
            self.asked_to_stop = bool(self._callback(self._last))

    def finish(self, final: Progress) -> None:
        """The run is over, so the callback's answer no longer counts. One that stopped it hears only of news."""
        if self._callback is None:
            return
        if not self.asked_to_stop:
            for node in range(self._told + 1, final.nodes + 1):
                self._callback(replace(final, nodes=node))
        elif self._last and (self._last.objective, self._last.bound) != (final.objective, final.bound):
            self._callback(final)
