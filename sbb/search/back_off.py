"""Spaces out local solves that keep finding nothing, since they can cost more than the bounds."""

import math

PATIENCE = 8  # after each run of this many solves without a better point, one more chance in a row is passed over


class BackOff:
    def __init__(self, enabled: bool = True) -> None:
        self._enabled = enabled
        self._objective = math.inf
        self._fruitless = 0
        self._passed = 0

    def is_due(self, objective: float, patience: int = PATIENCE) -> bool:
        """Whether to take this chance. `objective` is the tree's best cost; any change in it ends the pause."""
        if objective != self._objective:
            self._objective = objective
            self._fruitless = 0
        if self._enabled and self._passed < self._fruitless // patience:
            self._passed += 1
            return False
        self._passed = 0
        self._fruitless += 1
        return True
