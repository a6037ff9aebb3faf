"""States an instance as a `Problem`, by asking each device for its variables and rows."""

import math
from collections import defaultdict
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field, replace

from instances.arrays import Floats, Indices
from instances.check.feasibility import TOLERANCE
from instances.deadline import end_if_abandoned
from instances.devices.after_outage import RedispatchedUnit, hold_controls
from instances.devices.constraint_rows import ConstraintRows, quantities, rule_of
from instances.devices.contract import Device, Schedule
from instances.devices.fleet import Fleet, identical_units
from instances.devices.generator import CommittedGenerator, GeneratorModel
from instances.devices.joint_schedule import JointSchedule
from instances.devices.switch import add_switches
from instances.devices.tap_changer import add_tap_changers
from instances.formulated.box import Box
from instances.formulated.disaggregation import Disaggregation
from instances.formulated.linear_model import LinearModel, Numbering
from instances.formulated.problem import Point
from instances.formulated.tags import Owner, Tag
from instances.model.instance import Id, Instance
from instances.model.outages import in_outage
from instances.model.scaling import working_base
from instances.model.scenarios import scenarios_of, weights_of


@dataclass(frozen=True, eq=False)
class OutagePart:
    """Where the states after one outage of one scenario are found in the problem."""

    id: Id
    instance: Instance  # what is left, with its emergency ratings
    states: range  # one for each period
    units: list[RedispatchedUnit]
    copies: list[tuple[Tag, Indices]]  # variables, and those before the outage that they equal

    def devices(self) -> Iterator[Device]:
        return iter(self.units)


@dataclass(frozen=True, eq=False)
class ScenarioPart:
    """Where one scenario is found in the problem. An instance without scenarios has one, whose id is None."""

    id: Id | None
    instance: Instance  # as it is in this scenario
    weight: float
    states: range  # one for each period
    tables: dict[str, list[Device]]
    constraints: list[ConstraintRows]
    outages: list[OutagePart] = field(default_factory=list)

    def devices(self) -> Iterator[Device]:
        for devices in self.tables.values():
            yield from devices


class Formulation:
    """The problem, and where each device of the instance is found in it."""

    disaggregation: Disaggregation | None = None

    def __init__(self, instance: Instance, ranked: bool = False, for_export: bool = False) -> None:
        """With `ranked`, identical units form fleets, as only a search may ask; see `instances.devices.fleet`.
        With `for_export`, it is stated for another solver, on the user's own base."""
        self.instance = instance
        self.base = instance.base_mva if for_export else working_base(instance)  # in MVA; that of its per unit
        self.scenarios: list[ScenarioPart] = []
        self.fleets: list[Fleet] = []
        self._sized: dict[Owner, GeneratorModel] = {}  # each unit with a profile, in the first scenario that has it
        numbering = Numbering()
        ids: list[Id | None] = [scenario.id for scenario in instance.scenarios]
        for key, case, weight in zip(ids or [None], scenarios_of(instance), weights_of(instance), strict=True):
            end_if_abandoned()
            model = LinearModel(case, self.base, for_export, weight, numbering)
            self._state(key, case, weight, model, ranked)
        for part, before in zip(self.scenarios, list(numbering.models), strict=True):
            part.outages.extend(_after_outage(part, before, k) for k in range(len(instance.outages)))
        self.tables = self.scenarios[0].tables
        self.tags = [tag for own in numbering.models for tag in own.tags]  # they name every variable and row, once
        self.problem = model.problem(TOLERANCE * min(1.0, instance.base_mva / self.base))
        numbering.models.clear()  # they refer to each other, and would keep their arrays until Python's next full sweep
        self.stated_size = self.problem.size  # the number of the devices' own variables

    def _state(self, key: Id | None, case: Instance, weight: float, model: LinearModel, ranked: bool) -> None:
        tables = {kind.table: [kind.formulate(record, model) for record in own] for kind, own in case.devices().items()}
        self.scenarios.append(part := ScenarioPart(key, case, weight, model.states, tables, []))
        add_tap_changers(model)
        add_switches(model)
        named = {(table, own.owner.id): own for table, devices in tables.items() for own in devices}
        for term in (term for constraint in case.constraints for term in constraint.terms):
            if device := named.get((term.table, term.id)):
                model.expect_in_rows(device.owner, rule_of(term.field))
        if case.outages:
            model.expect_outages()
            for unit in (own for own in case.generators if own.corrective_range(case) < math.inf):
                model.expect_in_rows(named["generators", unit.id].owner, "p")
        # The rows come after this, because those with a binary or an epigraph need finite limits.
        model.make_finite()
        self.fleets = [Fleet(units) for units in self._identical_units()] if ranked else []
        for device in part.devices():
            device.constrain(model)
        for sized in (own for own in part.devices() if isinstance(own, GeneratorModel) and own.unit.profile):
            if (first := self._sized.setdefault(sized.owner, sized)) is not sized:
                sized.share_size(first, model)
        quantity = quantities(model, named)
        part.constraints.extend(ConstraintRows(own, model, quantity) for own in case.constraints if own.has_limit)
        self._stated_rows = sum(len(tag.index) for tag in model.tags if tag.block == "row")
        tags_of = defaultdict(list)
        for tag in model.tags:
            tags_of[tag.owner].append(tag)
        for fleet in self.fleets:
            fleet.constrain(model, tags_of)

    def devices(self) -> Iterator[Device]:
        """Each of them once for each scenario."""
        for part in self.scenarios:
            yield from part.devices()

    @property
    def parts(self) -> list[ScenarioPart | OutagePart]:
        """In the order of their states."""
        return [*self.scenarios, *self.outages]

    @property
    def outages(self) -> list[OutagePart]:
        return [outage for part in self.scenarios for outage in part.outages]

    def schedules(self) -> list[tuple[list[Device], Schedule]]:
        """For each device with a schedule: the device in each scenario, and the schedule that they share."""
        twins = defaultdict(list)
        for device in self.scheduled_devices():
            twins[device.owner].append(device)
        schedules = [[device.schedule for device in own if device.schedule] for own in twins.values()]
        joint = [own[0] if len(own) == 1 else JointSchedule(own) for own in schedules]
        return list(zip(twins.values(), joint, strict=True))

    def scheduled_devices(self) -> list[Device]:
        return [device for device in self.devices() if device.schedule]

    def committed_units(self) -> list[CommittedGenerator]:
        return [device for device in self.devices() if isinstance(device, CommittedGenerator)]

    def _identical_units(self) -> list[list[CommittedGenerator]]:
        return identical_units(self.committed_units(), self.instance.constraints)

    def decided_box(self, x: Floats) -> Box:
        """Fixes the binaries as in x, and states their effect as limits."""
        binary = self.problem.binary
        lower = self.problem.lower.copy()
        upper = self.problem.upper.copy()
        lower[binary] = upper[binary] = x[binary] > 0.5
        if controls := self.problem.controls:
            lower[controls.variables] = upper[controls.variables] = controls.completed(x)[controls.variables]
        for device in (own for part in self.parts for own in part.devices()):
            device.decide(lower, upper)
        return Box(lower, upper)

    def ranked(self) -> "Formulation":
        """Scenarios get no fleets, since units that are alike in one need not be in another.
        Nor do outages, which tell units apart."""
        has_fleets = len(self.parts) == 1 and self._identical_units()
        return Formulation(self.instance, ranked=True) if has_fleets else self

    def disaggregated(self) -> "Formulation":
        """For a search that is split by period; see `instances.formulated.disaggregation`. Its points are longer."""
        shifts = [device.shift for device in self.devices() if device.shift]
        if not shifts:
            return self
        longer = copy(self)
        longer.disaggregation = Disaggregation(self.problem, shifts)
        longer.problem = longer.disaggregation.problem
        longer.tags = self.tags + longer.disaggregation.tags
        return longer

    def from_stated(self, point: Point) -> Point:
        """A point in the devices' own variables, as one of this problem."""
        for fleet in self.fleets:
            point = fleet.to_ranks(Point(point.x, point.voltage))
        return self.disaggregation.parted(point) if self.disaggregation else point

    def to_stated(self, point: Point) -> Point:
        point = self.disaggregation.joined(point) if self.disaggregation else point
        for fleet in self.fleets:
            point = fleet.to_units(point)
        if self.fleets and (on := point.multipliers):
            point = replace(point, multipliers=replace(on, rows=on.rows[: self._stated_rows]))
        return point

    def widened(self, amount: float) -> "Formulation":
        """See `Problem.widened`. Points are still checked against the instance as it stands."""
        widened = copy(self)
        widened.problem = self.problem.widened(amount)
        # A user's equation may hold only binaries and constants. It stays an equation, and its fixed part gives way.
        for own in (own for part in self.scenarios for own in part.constraints):
            widened.problem.lower[own.fixed_in_equations] -= amount
            widened.problem.upper[own.fixed_in_equations] += amount
        if self.disaggregation:
            widened.problem = self.disaggregation.with_inner_limits(widened.problem)
        return widened


def _after_outage(part: ScenarioPart, before: LinearModel, number: int) -> OutagePart:
    outage = part.instance.outages[number]
    left = in_outage(part.instance, outage)
    model, ids = before.after(number, left), {unit.id for unit in left.generators}
    running = (own for own in part.devices() if isinstance(own, GeneratorModel) and own.unit.id in ids)
    units = [RedispatchedUnit(own, model) for own in running]
    hold_controls(model, before)
    model.make_finite()
    for unit in units:
        unit.constrain(model)
    return OutagePart(outage.key, left, model.states, units, model.copies)
