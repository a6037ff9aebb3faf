"""Collects the devices' variables and rows, a family at a time, and turns them into a `Problem`.

A family has one member for each period unless it says otherwise. A number in it stands for all of its members.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import sparse

from instances.arrays import Complexes, Floats, Indices, per_period
from instances.deadline import end_if_abandoned
from instances.errors import InputError
from instances.formulated.controls.decisions import Controls, ControlSet
from instances.formulated.controls.steppers import Stepper
from instances.formulated.controls.topology import Switching
from instances.formulated.implied_limits import HUGE, ROOM, Injectors, NoImpliedLimit, implied_vmax, withdrawal_limits
from instances.formulated.problem import NO_BUS, NO_STATE, Problem
from instances.formulated.states import State, States
from instances.formulated.tags import NO_PERIOD, Owner, Tag
from instances.physics.network import Network, bus_positions
from instances.schema.record import Id, Limit, Series
from instances.schema.setting import Setting

WHOLE_HORIZON = np.array([NO_PERIOD])  # the periods of a family with one member

Values = Floats | float


@dataclass(frozen=True, eq=False)
class Variables:
    """Each continuous one is a power or an energy in per unit, so that a change of base scales them all alike."""

    rule: str
    lower: Values
    upper: Values
    periods: Indices | None = None
    shared: bool = False  # the decomposition keeps them in its master problem, and out of the states' own trees
    binary: bool = False
    linear: Values = 0.0  # the cost of one unit


@dataclass(frozen=True, eq=False)
class Rows:
    """lower ≤ Σ coefficients·x[variables] ≤ upper, over the terms (variables, coefficients).

    A term has one variable for each row, or one for all. With two axes it has several for each row, and those with
    a coefficient of 0 are left out.
    """

    rule: str
    terms: Sequence[tuple[Indices, Values]]
    lower: Values = -np.inf
    upper: Values = np.inf
    periods: Indices | None = None


@dataclass(frozen=True, eq=False)
class Affine:
    """In each period, constant + Σ coefficients·x[variables]. A term has one variable for each period, or one for all.

    With two axes it has several for each.
    """

    terms: Sequence[tuple[Indices, Values]]
    constant: Values = 0.0


@dataclass(eq=False)
class _Columns:
    """A family of variables while the model is built. The fields are those of `Problem`."""

    lower: Floats
    upper: Floats
    binary: bool
    state_of: Indices | int
    linear: Floats
    quadratic: Values = 0.0
    bus: Indices | int = NO_BUS
    gain: Complexes | complex = 0j
    in_rows: bool = True


class LinearModel:
    def __init__(self, setting: Setting, base: float, for_export: bool = False) -> None:
        self.setting = setting
        self.for_export = for_export  # users may add rows, so binaries that no optimum needs are stated too
        self.base = base  # in MVA
        self.periods = setting.periods
        self.tags: list[Tag] = []
        self.constants = np.zeros(self.periods)  # of the cost
        self.loss_price = self.price(setting.objective.loss_price)
        """Losses are production less consumption, so what a device produces costs this much."""
        self.network = Network.of(setting, base)
        self.steppers: list[Stepper] = []
        self.switching: Switching | None = None
        self._position = bus_positions(setting)
        self._references = set(self.network.references.tolist())
        self._every_period = np.arange(self.periods)
        self._fixed_injection = np.zeros((self.periods, self.network.size), dtype=complex)
        self._counts = {"x": 0, "row": 0}
        self._columns: dict[Tag, _Columns] = {}
        self._by_name: dict[tuple[Owner, str], Tag] = {}  # of variables
        self._rows: dict[Tag, Rows] = {}
        self._injections: defaultdict[int, list[Tag]] = defaultdict(list)  # by bus

    def per_unit(self, series: Series | Limit, missing: float = np.nan) -> Floats:
        return per_period(series, self.periods, missing) / self.base

    def per_unit_range(self, low: Limit, high: Limit) -> tuple[Floats, Floats]:
        return self.per_unit(low, -np.inf), self.per_unit(high, np.inf)

    def price(self, series: Series | Limit) -> Floats:
        """From a price per MWh to the cost of one per unit held for one period."""
        return per_period(series, self.periods, 0.0) * self.base * self.setting.period_hours

    def bus_index(self, bus: Id) -> int:
        return self._position[bus]

    def _controls(self) -> ControlSet | None:
        has_any = self.steppers or self.switching
        return ControlSet(range(self.periods), tuple(self.steppers), self.switching) if has_any else None

    def is_reference(self, bus: Id) -> bool:
        return self._position[bus] in self._references

    def variables_of(self, owner: Owner, rule: str) -> Tag:
        return self._by_name[owner, rule]

    def expect_in_rows(self, owner: Owner, rule: str) -> None:
        """Before `make_finite`: a row will hold these variables, if they exist, whatever their device has said."""
        if tag := self._by_name.get((owner, rule)):
            self._columns[tag].in_rows = True

    def limits_of(self, variables: Tag) -> tuple[Floats, Floats]:
        return self._columns[variables].lower, self._columns[variables].upper

    def add_variables(self, owner: Owner, *families: Variables) -> list[Tag]:
        """Several families of one length take turns: the first member of each, then the second of each."""
        tags = self._add_tags(owner, "x", families)
        for tag, family in zip(tags, families, strict=True):
            lower, upper, linear = (np.full(len(tag.index), own) for own in (family.lower, family.upper, family.linear))
            self._by_name[owner, family.rule] = tag
            state = NO_STATE if family.shared else tag.periods
            self._columns[tag] = _Columns(lower.astype(float), upper.astype(float), family.binary, state, linear)
        return tags

    def add_injection(
        self,
        owner: Owner,
        rule: str,
        bus: Id,
        gain: Complexes | complex,
        lower: Values,
        upper: Values,
        in_rows: bool = True,
    ) -> Tag:
        """Variables that inject gain·x into a bus. Their limits may be infinite. `in_rows` may be false only if
        no row will hold them."""
        [tag] = self.add_variables(owner, Variables(rule, lower, upper))
        columns = self._columns[tag]
        columns.bus = self._every_period * self.network.size + self._position[bus]
        columns.gain = gain
        columns.in_rows = in_rows
        self._injections[self._position[bus]].append(tag)
        return tag

    def add_fixed_injection(self, bus: Id, power: Complexes | complex) -> None:
        self._fixed_injection[:, self._position[bus]] += power

    def add_cost(self, variables: Tag, linear: Values, quadratic: Values = 0.0) -> None:
        columns = self._columns[variables]
        columns.linear = columns.linear + linear
        columns.quadratic = columns.quadratic + quadratic

    def add_rows(self, owner: Owner, *families: Rows) -> list[Tag]:
        """Several families take turns, as in `add_variables`."""
        tags = self._add_tags(owner, "row", families)
        self._rows.update(zip(tags, families, strict=True))
        return tags

    def _add_tags(self, owner: Owner, block: Literal["x", "row"], families: Sequence[Variables | Rows]) -> list[Tag]:
        end_if_abandoned()
        periods = [self._every_period if family.periods is None else family.periods for family in families]
        if len({len(own) for own in periods}) > 1:
            raise ValueError(f"the families that {owner} adds together differ in length")
        firsts = self._counts[block] + len(families) * np.arange(len(periods[0]))
        tags = [Tag(owner, family.rule, block, firsts + k, periods[k]) for k, family in enumerate(families)]
        self._counts[block] += len(families) * len(firsts)
        self.tags += tags
        return tags

    def make_finite(self) -> None:
        """Replaces each infinite limit on a voltage or an injection by one that the physics implies."""
        injection = np.abs(self._fixed_injection)
        for bus, tags in self._injections.items():
            for own in map(self._columns.__getitem__, tags):
                injection[:, bus] += np.abs(own.gain) * np.maximum(-own.lower, own.upper)
        try:
            vmax = implied_vmax(self.network, injection.max(axis=0), self._controls())
            self.network = replace(self.network, vmax=vmax)
        except NoImpliedLimit as error:
            raise InputError(
                f"Nothing limits the voltage at bus {self.setting.buses[error.offenders[0]].id}, "
                "and a proof needs a limit: give it a vmax."
            ) from None
        withdrawals = withdrawal_limits(self.network, self._controls())
        for bus in np.flatnonzero(np.isinf(injection).any(axis=0)).tolist():
            for axis in (1, 1j):  # active first: a flexible load's reactive power follows its active power
                self._limit_injections(bus, axis, withdrawals[bus] + np.abs(self._fixed_injection[:, bus]))
        for bus in np.flatnonzero((injection > HUGE).any(axis=0)).tolist():
            self._cap_huge_limits(bus, withdrawals[bus] + np.abs(self._fixed_injection[:, bus]))

    def _cap_huge_limits(self, bus: int, total: Floats) -> None:
        """A limit such as 1e20 stands for none, and would ruin a row in which it multiplies a binary.

        No device can give more than the network and the other devices can take, nor take more than they can give.
        """
        families = [self._columns[tag] for tag in self._injections[bus]]
        for axis in (1, 1j):
            shares = [np.broadcast_to((np.asarray(own.gain) / axis).real, self.periods) for own in families]
            ends = np.sort([[own.lower * k, own.upper * k] for own, k in zip(families, shares, strict=True)], axis=1)
            reach = np.maximum(ends * [[-1], [1]], 0.0)  # by device: the most that it takes, and that it gives
            for k, (own, share) in enumerate(zip(families, shares, strict=True)):
                if own.in_rows and share.all():
                    gives, takes = ROOM * (total + np.delete(reach, k, axis=0).sum(axis=0)) / np.abs(share)
                    down, up = np.where(share > 0, (takes, gives), (gives, takes))
                    own.lower = np.where(own.lower < -HUGE, np.maximum(own.lower, -down), own.lower)
                    own.upper = np.where(own.upper > HUGE, np.minimum(own.upper, up), own.upper)

    def _limit_injections(self, bus: int, axis: complex, total: Floats) -> None:
        tags = self._injections[bus]
        families = [self._columns[tag] for tag in tags]

        def stacked(name: str) -> Any:
            return np.array([np.broadcast_to(getattr(own, name), self.periods) for own in families])

        share = (stacked("gain") / axis).real
        feeds = share != 0
        share = np.where(feeds, share, 1.0)
        ends = np.sort(np.where(feeds, [stacked("lower") * share, stacked("upper") * share], 0.0), axis=0)
        injectors = Injectors(
            feeds=feeds,
            lower=ends[0],
            upper=ends[1],
            quadratic=stacked("quadratic") / share**2,
            linear=stacked("linear") / share,
            unconstrained=np.array([not own.in_rows for own in families]),
        )
        try:
            lower, upper = np.sort(np.array(injectors.finite_limits(total)) / share, axis=0)
        except NoImpliedLimit as error:
            first, second = (tags[index].owner for index in error.offenders)
            raise InputError(
                f"At bus {self.setting.buses[bus].id}, {first} can send {second} unlimited "
                f"{'active' if axis == 1 else 'reactive'} power: give one of them a finite limit."
            ) from None
        for k, own in enumerate(families):
            own.lower = np.where(feeds[k] & np.isinf(own.lower), lower[k], own.lower)
            own.upper = np.where(feeds[k] & np.isinf(own.upper), upper[k], own.upper)

    def problem(self, tolerance: float) -> Problem:
        def gathered(families: dict[Tag, Any], block: str, name: str, dtype: type) -> Any:
            values: Any = np.zeros(self._counts[block], dtype=dtype)
            for tag, family in families.items():
                values[tag.index] = getattr(family, name)
            return values

        for tag, own in self._columns.items():
            if not (np.isfinite(own.lower).all() and np.isfinite(own.upper).all()):
                raise ValueError(f"{tag.rule} of {tag.owner} has no finite limits, which every proof needs")
        return Problem(
            states=States(State(self.network, period) for period in range(self.periods)),
            lower=gathered(self._columns, "x", "lower", float),
            upper=gathered(self._columns, "x", "upper", float),
            binary=gathered(self._columns, "x", "binary", bool),
            state_of=gathered(self._columns, "x", "state_of", np.intp),
            bus=gathered(self._columns, "x", "bus", np.intp),
            gain=gathered(self._columns, "x", "gain", complex),
            fixed_injection=self._fixed_injection.ravel(),
            rows=self._matrix(),
            row_lower=gathered(self._rows, "row", "lower", float),
            row_upper=gathered(self._rows, "row", "upper", float),
            quadratic=gathered(self._columns, "x", "quadratic", float),
            linear=gathered(self._columns, "x", "linear", float),
            constants=self.constants,
            tolerance=tolerance,
            controls=Controls((controls,)) if (controls := self._controls()) else None,
        )

    def _matrix(self) -> sparse.csr_array:
        entries: list[Sequence[Any]] = [(np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp), np.zeros(0))]
        for tag, family in self._rows.items():
            for variables, coefficients in family.terms:
                rows = tag.index[:, None] if variables.ndim == 2 else tag.index
                parts = np.broadcast_arrays(rows, variables, coefficients)
                kept = parts[2] != 0 if variables.ndim == 2 else ...
                entries.append([part[kept].ravel() for part in parts])
        row, column, value = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((value, (row, column)), shape=(self._counts["row"], self._counts["x"]))
