"""Turns a network into a study over several periods, from CSV files or a workbook."""

from os import PathLike
from typing import Literal

from instances.model import Instance


def apply_study(
    instance: Instance,
    *,
    profiles: str | PathLike[str] | None = None,
    flexibility: str | PathLike[str] | None = None,
    units: str | PathLike[str] | None = None,
    period_hours: float | None = None,
    decimal: Literal[".", ","] | None = None,
) -> Instance:
    """Returns the instance completed by the tables, not yet validated. A workbook may hold all three.

    `period_hours` (--period-hours) serves profiles without timestamps, and `decimal` (--decimal) settles
    numbers such as 1,234. Profiles that price curtailment or losses set the objective to curtailment at those
    prices, so apply a requested objective afterwards and keep the prices that are there.
    """
    raise NotImplementedError
