"""The rows of a solution for devices at one bus. Each list has one value for each period."""

from pydantic import StrictBool

from instances.schema.fields import Count
from instances.schema.record import Id, Record


class DeviceState(Record):
    id: Id
    p_mw: list[float]
    q_mvar: list[float]


class GeneratorState(DeviceState):
    on: list[StrictBool] | None = None  # None for a unit without commitment


class LoadState(DeviceState):
    activated: bool | None = None  # None for a load without flexibility
    start: Count | None = None  # of its block, counted from 0; None if it has none, or does not use it
