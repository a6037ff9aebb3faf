"""What a kind of device provides. docs/develop/device.md is the recipe."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, get_origin

import numpy as np

from instances.arrays import Floats, Indices, Mask
from instances.formulated.box import Box
from instances.formulated.disaggregation import Shift
from instances.formulated.linear_model import Affine, LinearModel
from instances.formulated.problem import Multipliers
from instances.formulated.tags import Owner, StatedLimit
from instances.schema.record import Id, Limit, Record, Series, Stated
from instances.schema.setting import Setting


class Schedule(ABC):
    """Binaries of one device that make sense only together, so that rounding must treat them as one."""

    index: Indices

    @abstractmethod
    def cheapest(self, cost: Floats) -> Floats:
        """The values that keep the device's own rules, and minimise cost·values."""

    def deciding_costs(self, cost: Floats) -> Floats:
        """The same costs, moved onto the leading binaries that decide the rest and that all scenarios agree on."""
        return cost

    def following(self, values: Floats) -> Floats:
        """Its values, from those of the same device in another scenario."""
        return values

    def cheapest_within(self, cost: Floats, box: Box) -> Floats:
        """The same within a box on x. If no values there keep the rules, the answer lies outside it."""
        penalty = 2 * np.abs(cost).sum() + 1.0
        return self.cheapest(cost + penalty * (1 - box.upper[self.index] - box.lower[self.index]))


class Device(ABC):
    """One device, as a part of the problem. A subclass's constructor adds its injections and their cost."""

    schedule: Schedule | None = None
    shift: Shift | None = None

    def __init__(self, record: Any, model: LinearModel) -> None:
        self.owner = Owner(record.noun(), record.id)
        self.base = model.base
        self.periods = model.periods

    @abstractmethod
    def constrain(self, model: LinearModel) -> None:
        """Adds its other variables and its rows. By now every injection has finite limits."""

    @abstractmethod
    def state(self, x: Floats) -> Record:
        """Its row of the solution."""

    @abstractmethod
    def place(self, state: Any, x: Floats) -> None:
        """The reverse of `state`: sets all of its variables in x."""

    @abstractmethod
    def limits(self) -> Iterator[StatedLimit]:
        """The fields that can bind, or that a relief may widen."""

    def derived(self) -> dict[str, Affine]:
        """The quantities that are not simply its variables of the same rule, such as "q" for a Q that follows P."""
        return {}

    def quantity(self, rule: str, model: LinearModel) -> Affine:
        """A field of its row in the solution, such as "p" for `p_mw`, in per unit."""
        return self.derived().get(rule) or Affine([(model.variables_of(self.owner, rule).index, 1.0)])

    def saving(self, limit: StatedLimit, x: Floats, on: Multipliers) -> Floats:
        """By period, the fall in cost for each per unit by which the limit is widened; not positive if idle."""
        signed = limit.weight * np.sum([tag.multipliers(on, self.periods) for tag in limit.tags], axis=0)
        return {"lower": -signed, "upper": signed, "both": np.abs(signed)}[limit.side]

    def decide(self, lower: Floats, upper: Floats) -> None:  # noqa: B027
        """Its binaries are fixed within these limits on x. Narrows its other variables to what they then allow.

        The rows imply as much, but rows with no interior trouble IPOPT.
        """

    def round_for_relief(self, x: Floats) -> None:  # noqa: B027
        """Sets those of its binaries in a relaxed x for which the nearest value is not the most helpful."""

    def is_off(self, x: Floats) -> Mask:
        """By period, whether its binaries in x put its limits out of use."""
        return np.zeros(self.periods, dtype=bool)

    def schedule_costs(self, linear: Floats, quadratic: Floats) -> Floats:
        """For each binary of its schedule, an estimate of what a 1 costs, where x has these costs and the device's
        powers are at their best. It only guides the local search."""
        assert self.schedule
        return linear[self.schedule.index]


@dataclass(frozen=True)
class Size:
    """In MVA, and infinite where unlimited. The sizes of all devices choose the base that the solver works on."""

    gives: float = 0.0  # at most
    takes: float = 0.0  # at most
    demand: float = 0.0  # what it takes whatever is decided


@dataclass(frozen=True)
class Decision:
    """A field of the solution that a constraint may name."""

    needs: str = ""  # what a device must have, in words
    applies: Callable[[Any], object] = lambda record: True
    once: bool = False  # it has one value for all periods


@dataclass(frozen=True, eq=False)
class Kind:
    table: str  # its key in instance files and in solutions
    record: type[Stated]  # its fields, with an `id`
    state: type[Record]  # its row of the solution, with an `id`; each list has one value per period
    validate: Callable[[Any, Setting], None]  # raises `InputError`
    formulate: Callable[[Any, LinearModel], Device]
    size: Callable[[Any], Size]
    buses: Callable[[Any], Sequence[Id]] = lambda record: (record.bus,)
    has_cost: Callable[[Any], bool] = lambda record: False  # that only the objective of generation counts
    decisions: Mapping[str, Decision] = field(default_factory=dict)
    """The fields of its `state` that only some devices have. A constraint may name these, and the lists."""
    columns: Mapping[str, Callable[[Any, Any, Setting], Any]] = field(default_factory=dict)
    """What its table has beyond the lists of its `state`. Each gives a value or a list, from the record and the row."""
    notes: Callable[[Sequence[Any], Setting], dict[str, bool]] = lambda records, setting: {}
    """Whether each note applies to these records. An earlier note that starts like one of them is dropped."""

    def series_names(self) -> list[str]:
        fields = self.state.model_fields
        return [*(name for name in fields if get_origin(fields[name].annotation) is list), *self.columns]

    def series(self, record: Any, row: Any, setting: Setting) -> dict[str, Any]:
        """What the tables and the report show of one device."""
        own = self.columns
        return {
            name: own[name](record, row, setting) if name in own else getattr(row, name) for name in self.series_names()
        }


def peak(series: Series | Limit, sign: int | None = None) -> float:
    """The largest magnitude in a series, or the largest in the direction of `sign`. A missing limit is infinite."""
    values = np.array(series, dtype=float)  # None becomes NaN
    largest = float(np.max(np.abs(values) if sign is None else sign * values, initial=0.0))
    return math.inf if math.isnan(largest) else largest
