"""A schedule that several scenarios share, of which each has binaries of its own."""

from collections.abc import Sequence

import numpy as np

from instances.arrays import Floats
from instances.devices.contract import Schedule


class JointSchedule(Schedule):
    """Its binaries are those of each scenario in turn. So one that they share appears once for each."""

    def __init__(self, schedules: Sequence[Schedule]) -> None:
        self._schedules = schedules
        self.index = np.concatenate([own.index for own in schedules])

    def cheapest(self, cost: Floats) -> Floats:
        first = self._schedules[0]
        parts = np.split(cost, np.cumsum([len(own.index) for own in self._schedules[:-1]]))
        total = np.sum([own.deciding_costs(part) for own, part in zip(self._schedules, parts, strict=True)], axis=0)
        values = first.cheapest(np.pad(total, (0, len(first.index) - len(total))))
        return np.concatenate([own.following(values) for own in self._schedules])
