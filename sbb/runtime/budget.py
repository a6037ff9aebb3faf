"""Shares a time limit among the stages of a run, so that the whole ends within 10% plus 2 s of it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from instances.deadline import Deadline
from instances.errors import InputError
from sbb.runtime.watch import OverdueError, Watch

if TYPE_CHECKING:
    from instances.model.instance import Instance

SUPERVISED_FROM = 1000  # `_period_size` times periods; on less, no stage runs for long without looking at the deadline
SECONDS_PER_NUMBER = 2e-6  # to check a solution and write it once, as measured on a large one, with room to spare
SECONDS_PER_STATED_NUMBER = 7e-7  # a result holds its instance too
SECONDS_PER_BUS = 8e-5  # in each period, to propagate round the best point (see `near_miss.contradicted`)
ANALYSIS_OVERTIME = 0.5  # seconds, so that a run that ends on its limit can still get its prices
READING_GRACE = 1.0  # seconds; without an instance there is no result at all
WRITING_GRACE = 1.2

Value = TypeVar("Value")


@dataclass(frozen=True)
class Budget:
    started: float  # the time.monotonic() at which the limit began
    limit: float | None
    outputs: int = 1  # how many forms of the result will be written

    def read(self, read: Callable[[], Value]) -> Value:
        """Calls `read`, but gives up at the limit or on a stop signal."""
        with Watch(self._deadline(0.05 * (self.limit or 0))) as watch:
            try:
                return watch.call(read, READING_GRACE)
            except OverdueError:
                if watch.interrupted:
                    raise KeyboardInterrupt from None
                raise InputError(
                    f"The time limit of {self.limit:g} s ran out while the input was being read. Give a longer one."
                ) from None

    def search_deadline(self, instance: "Instance") -> Deadline:
        return self._deadline(-self._reserve(instance, solved=False))

    def deadline_with_solution(self, instance: "Instance") -> Deadline:
        """The search's, once it has a point that will have to be examined for a near miss, and written."""
        examining = min(SECONDS_PER_BUS * _period_size(instance) * instance.state_count(), (self.limit or 0) / 4)
        return self._deadline(-examining - self._reserve(instance, solved=True))

    def analysis_deadline(self, instance: "Instance") -> Deadline:
        return self._deadline(ANALYSIS_OVERTIME - self._reserve(instance, solved=True))

    def writing_deadline(self) -> Deadline:
        return self._deadline(0.09 * (self.limit or 0))

    def grace(self, instance: "Instance") -> float | None:
        """How long set-up, the search or an analysis may overrun before it is abandoned. None means for ever."""
        if _period_size(instance) * instance.state_count() < SUPERVISED_FROM:
            return None
        return 0.4 + 0.04 * (self.limit or 0)

    def _reserve(self, instance: "Instance", solved: bool) -> float:
        """The seconds by which the search ends early, so that a large result can be written in time."""
        if not self.limit:
            return 0.0
        devices = [*instance.generators, *instance.loads, *instance.storage]
        stated = sum(len(value) for device in devices for _, value in device if isinstance(value, list))
        seconds = SECONDS_PER_STATED_NUMBER * stated
        if solved:
            by_period = 2 * len(instance.buses) + 5 * len(instance.branches) + 2 * len(devices)
            seconds += SECONDS_PER_NUMBER * instance.state_count() * by_period * self.outputs
        return min(max(seconds - 0.05 * self.limit, 0.0), self.limit / 2)

    def _deadline(self, overtime: float) -> Deadline:
        return Deadline(None if self.limit is None else self.started + self.limit + overtime - time.monotonic())


def _period_size(instance: "Instance") -> float:
    """The work of one period, counted in buses. A control has a row for each position, which holds them all."""
    positions = [len(branch.tap_changer.positions) for branch in instance.branches if branch.tap_changer]
    positions += [shunt.last_position + 1 for shunt in instance.shunts]
    switches = sum(branch.switch is not None for branch in instance.branches)
    devices = sum(map(len, instance.devices().values()))
    return max(len(instance.buses), devices / 4) + 4 * switches + sum(count + count**2 / 50 for count in positions)
