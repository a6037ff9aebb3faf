"""Tells a user's callback of each node."""

from collections.abc import Callable
from dataclasses import replace

from instances.errors import InputError
from sbb.outcome import Progress

Callback = Callable[[Progress], object]


class NodeEvents:
    """Workers and batches report several nodes at once. Each still gets its event, with the same cost and bound."""

    def __init__(self, callback: Callback | None) -> None:
        if callback is not None and not callable(callback):
            raise InputError(f"callback is a {type(callback).__name__}; pass a function of one event.")
        self._callback = callback
        self._told = 0
        self.asked_to_stop = False

    def tell(self, progress: Progress) -> None:
        self._told = min(self._told, progress.nodes)  # a search that has to widen its limits counts afresh
        while self._callback and self._told < progress.nodes and not self.asked_to_stop:
            self._told += 1
            self.asked_to_stop = bool(self._callback(replace(progress, nodes=self._told)))
