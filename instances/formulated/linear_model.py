"""Collects the devices' variables and rows, a family at a time, and turns them into a `Problem`.

A family has one member for each period unless it says otherwise. A number in it stands for all of its members.

Each scenario has a model of its own, as has each of its outages. One `Numbering` counts all their variables and rows.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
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
from instances.schema.setting import Setting, branch_ids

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
    decided_once: bool = False
    """For all scenarios. Shared variables then exist once, and those of states have copies that rows keep equal."""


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
    decided_once: bool = False  # they hold only such variables, so one scenario's rows serve all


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


@dataclass(eq=False)
class Numbering:
    """What the models of a problem's scenarios have in common."""

    counts: dict[str, int] = field(default_factory=lambda: {"x": 0, "row": 0})
    models: list["LinearModel"] = field(default_factory=list)
    firsts: dict[tuple[Owner, str, str], Tag] = field(default_factory=dict)
    """Of what is decided once, by owner, block and rule."""
    payers: dict[Owner, int] = field(default_factory=dict)  # the first scenario that has each device


class LinearModel:
    def __init__(
        self, setting: Setting, base: float, for_export: bool = False, weight: float = 1.0, of: Numbering | None = None
    ) -> None:
        """Costs are stated without the `weight`."""
        self._numbering = of or Numbering()
        self._part = self._scenario = len(self._numbering.models)
        self._weight = weight
        self._outage: int | None = None
        self._numbering.models.append(self)
        self.states = range(self._part * setting.periods, (self._part + 1) * setting.periods)
        self.copies: list[tuple[Tag, Indices]] = []  # variables that equal those of the scenario before the outage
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
        self._counts = self._numbering.counts
        self._columns: dict[Tag, _Columns] = {}
        self._by_name: dict[tuple[Owner, str], Tag] = {}  # of variables
        self._rows: dict[Tag, Rows] = {}
        self._injections: defaultdict[int, list[Tag]] = defaultdict(list)  # by bus

    def after(self, outage: int, left: Setting) -> "LinearModel":
        """The model of what an outage leaves of this scenario. It has all injections but those of the generators."""
        model = LinearModel(left, self.base, self.for_export, self._weight, self._numbering)
        model._scenario, model._outage = self._scenario, outage
        model._fixed_injection = self._fixed_injection[:, [self._position[bus.id] for bus in left.buses]]
        for bus in left.buses:
            for tag in self._held_at(self._position[bus.id]):
                own = self._columns[tag]
                model.tie(model.add_injection(tag.owner, tag.rule, bus.id, own.gain, own.lower, own.upper), tag.index)
        return model

    def _held_at(self, bus: int) -> list[Tag]:
        return [tag for tag in self._injections.get(bus, []) if tag.owner.element != "generator"]

    def expect_outages(self) -> None:
        """Before `make_finite`: rows will hold the injections that an outage leaves as they are."""
        for tag in (tag for bus in self._injections for tag in self._held_at(bus)):
            self._columns[tag].in_rows = True

    def tie(self, variables: Tag, before: Indices, step: float = 0.0) -> list[Tag]:
        """Keeps variables within `step` of others before the outage. Where the limits fix both, it needs no rows."""
        if step == 0:
            self.copies.append((variables, before))
        if np.array_equal(*self.limits_of(variables)):
            return []
        change = [(variables.index, 1.0), (before, -1.0)]
        rule = f"{variables.rule} as before the outage"
        return self.add_rows(variables.owner, Rows(rule, change, -step, step, variables.periods))

    def owner_of(self, variables: Indices) -> Owner:
        """Of the family that begins with these."""
        return next(tag.owner for tag in self._columns if tag.index[0] == variables.flat[0])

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
        return ControlSet(self.states, tuple(self.steppers), self.switching) if has_any else None

    def share_of_fees(self, owner: Owner) -> float:
        """The factor on the cost of what is decided once. The first scenario that has the device pays it, in full."""
        return (self._numbering.payers.setdefault(owner, self._scenario) == self._scenario) / self._weight

    def first_of(self, tag: Tag) -> Tag:
        """For a family that is decided once, its twin in the first scenario that has it."""
        return self._numbering.firsts[tag.owner, tag.block, tag.rule]

    def _earlier(self, owner: Owner, block: str, family: Variables | Rows) -> Tag | None:
        first = self._numbering.firsts.get((owner, block, family.rule)) if family.decided_once else None
        return first if first and first.scenario < self._scenario else None

    def is_reference(self, bus: Id) -> bool:
        return self._position[bus] in self._references

    def variables_of(self, owner: Owner, rule: str) -> Tag:
        return self._by_name[owner, rule]

    def expect_in_rows(self, owner: Owner, rule: str) -> None:
        """Before `make_finite`: a row will hold these variables, if they exist, whatever their device has said."""
        if (tag := self._by_name.get((owner, rule))) and tag in self._columns:
            self._columns[tag].in_rows = True

    def limits_of(self, variables: Tag) -> tuple[Floats, Floats]:
        return self._columns[variables].lower, self._columns[variables].upper

    def add_variables(self, owner: Owner, *families: Variables) -> list[Tag]:
        """Several families of one length take turns: the first member of each, then the second of each.

        One that is decided once comes alone.
        """
        earlier = self._earlier(owner, "x", families[0])
        if earlier and (families[0].shared or (earlier.periods == NO_PERIOD).all()):
            self._by_name[owner, earlier.rule] = earlier
            return [earlier]
        tags = self._add_tags(owner, "x", families)
        if earlier:
            same = [(tags[0].index, 1.0), (earlier.index, -1.0)]
            self.add_rows(owner, Rows(f"{earlier.rule} as in the first scenario", same, 0.0, 0.0))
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
        columns.bus = self._every_period * self.network.size + self._position[bus]  # among this scenario's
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
        if self._earlier(owner, "row", families[0]):
            return []
        tags = self._add_tags(owner, "row", families)
        self._rows.update(zip(tags, families, strict=True))
        return tags

    def _add_tags(self, owner: Owner, block: Literal["x", "row"], families: Sequence[Variables | Rows]) -> list[Tag]:
        end_if_abandoned()
        periods = [self._every_period if family.periods is None else family.periods for family in families]
        if len({len(own) for own in periods}) > 1:
            raise ValueError(f"the families that {owner} adds together differ in length")
        firsts = self._counts[block] + len(families) * np.arange(len(periods[0]))
        tags = [
            Tag(owner, family.rule, block, firsts + k, periods[k], self._scenario, self._part)
            for k, family in enumerate(families)
        ]
        if families[0].decided_once:
            self._numbering.firsts.setdefault((owner, block, families[0].rule), tags[0])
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
        """Of all the scenarios that are numbered together with this one."""
        models = self._numbering.models
        columns: dict[Tag, _Columns] = {}
        first_bus = 0
        for model in models:
            columns |= {tag: model._placed(tag, first_bus) for tag in model._columns}
            first_bus += model._fixed_injection.size
        rows = {tag: family for model in models for tag, family in model._rows.items()}

        def gathered(families: dict[Tag, Any], block: str, name: str, dtype: type) -> Any:
            values: Any = np.zeros(self._counts[block], dtype=dtype)
            for tag, family in families.items():
                values[tag.index] = getattr(family, name)
            return values

        networks: dict[object, Network] = {}
        states: list[State] = []
        for model in models:
            # Scenarios differ in their network only by what is out, and by the voltage limits that are implied.
            shape = tuple(branch_ids(model.setting)), tuple(model._position), model.network.vmax.tobytes()
            # After an outage it has other ratings, and its switches keep to what their scenario allows.
            before = None if model._outage is None else states[models[model._scenario].states.start].network
            network = networks.setdefault((shape, before), model.network)
            states += [State(network, t, model._scenario, model._weight, model._outage) for t in range(model.periods)]
        sets = tuple(model._controls() or ControlSet(model.states, (), None) for model in models)
        return Problem(
            states=States(states),
            lower=gathered(columns, "x", "lower", float),
            upper=gathered(columns, "x", "upper", float),
            binary=gathered(columns, "x", "binary", bool),
            state_of=gathered(columns, "x", "state_of", np.intp),
            bus=gathered(columns, "x", "bus", np.intp),
            gain=gathered(columns, "x", "gain", complex),
            fixed_injection=np.concatenate([model._fixed_injection.ravel() for model in models]),
            rows=self._matrix(rows),
            row_lower=gathered(rows, "row", "lower", float),
            row_upper=gathered(rows, "row", "upper", float),
            quadratic=gathered(columns, "x", "quadratic", float),
            linear=gathered(columns, "x", "linear", float),
            constants=np.concatenate([model._weight * model.constants for model in models]),
            tolerance=tolerance,
            controls=Controls(sets) if any(model._controls() for model in models) else None,
        )

    def _placed(self, tag: Tag, first_bus: int) -> _Columns:
        """With the problem's numbers for its states and buses, and with its weight."""
        own = self._columns[tag]
        if not (np.isfinite(own.lower).all() and np.isfinite(own.upper).all()):
            raise ValueError(f"{tag.rule} of {tag.owner} has no finite limits, which every proof needs")
        return replace(
            own,
            state_of=np.where(own.state_of == NO_STATE, NO_STATE, own.state_of + self.states.start),
            bus=np.where(own.bus == NO_BUS, NO_BUS, own.bus + first_bus),
            linear=self._weight * own.linear,
            quadratic=self._weight * own.quadratic,
        )

    def _matrix(self, families: dict[Tag, Rows]) -> sparse.csr_array:
        entries: list[Sequence[Any]] = [(np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp), np.zeros(0))]
        for tag, family in families.items():
            for variables, coefficients in family.terms:
                rows = tag.index[:, None] if variables.ndim == 2 else tag.index
                parts = np.broadcast_arrays(rows, variables, coefficients)
                kept = parts[2] != 0 if variables.ndim == 2 else ...
                entries.append([part[kept].ravel() for part in parts])
        row, column, value = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((value, (row, column)), shape=(self._counts["row"], self._counts["x"]))
