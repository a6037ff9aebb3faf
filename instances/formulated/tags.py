"""The names of the variables and rows of a problem, and the limits of the user's that they stand for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from instances.arrays import Floats, Indices
from instances.formulated.problem import Multipliers
from instances.schema.record import Id, Limit

NO_PERIOD = -1


@dataclass(frozen=True)
class Owner:
    element: str  # such as "generator"
    id: Id

    def __str__(self) -> str:
        return f"{self.element} {self.id}"


@dataclass(frozen=True)
class Label:
    """What one coordinate of a box stands for."""

    quantity: str  # a tag's rule, or a block of the network such as "w"
    element: str  # such as "load" or "bus"
    id: Id | None  # None for an edge that is no branch of the instance
    period: int | None  # counted from 0; None for a variable of the whole horizon
    scenario: Id | None = None  # None without scenarios, and for what they decide together
    outage: Id | None = None

    def __str__(self) -> str:
        owner = f"an inner {self.element}" if self.id is None else f"{self.element} {self.id}"
        moment = when(self.period, self.scenario, self.outage)
        return f"{owner}{moment and ' in '}{moment}: {self.quantity}"


def when(period: int | None, scenario: Id | None, outage: Id | None = None) -> str:
    """In words, which count periods from 1."""
    parts = ["" if period is None else f"period {period + 1}", "" if scenario is None else f"scenario {scenario}"]
    return " of ".join(filter(None, parts)) + ("" if outage is None else f" after outage {outage}")


@dataclass(frozen=True, eq=False)
class Tag:
    """A family of variables with their limits, or of rows, that states one rule of one device."""

    owner: Owner
    rule: str  # such as "p" or "ramp"
    block: Literal["x", "row"]
    index: Indices  # of each member, among the problem's variables or rows
    periods: Indices  # that each member speaks of, or NO_PERIOD for the whole horizon
    scenario: int = 0
    part: int = 0  # the scenarios come first, and then each outage of each scenario

    def multipliers(self, on: Multipliers, periods: int) -> Floats:
        """By period; positive at an upper limit. One of the whole horizon counts in the last period."""
        values = (on.x if self.block == "x" else on.rows)[self.index]
        return np.bincount(self.charged_periods(periods), values, minlength=periods).astype(float)

    def charged_periods(self, periods: int) -> Indices:
        return np.where(self.periods == NO_PERIOD, periods - 1, self.periods)


@dataclass(frozen=True, eq=False)
class StatedLimit:
    """A field of a device, and the constraints that move with it."""

    field: str  # its suffix gives the unit, as in `pmax_mw`
    value: Limit
    side: Literal["lower", "upper", "both"]  # `both` limits a magnitude
    tags: tuple[Tag, ...]
    weight: float = 1.0  # how far the constraints move for one per unit of the field
    per_unit: float | None = None  # one per unit of it, in its own unit, if its suffix does not say
    relief: str | None = None
    """To explain infeasibility, the limits that share this name are widened together. None keeps the limit as it is."""
    reach: Callable[[float], float] = lambda value: math.inf
    """From a value to how far a relief may move it, both in per unit."""
