"""Generators, and links to another grid.

pmin ≤ P ≤ pmax        qmin ≤ Q ≤ qmax        a·P + b·Q ≤ c for each row of `pq`        |P(t) − P(t−1)| ≤ ramp·hours

With a profile φ that is highest in period k, P(t) = P(k)·φ(t) / φ(k). The size P(k) / φ(k) is the same in
every scenario in which the unit has a profile.

With commitment, the binary u of `instances.devices.commitment` multiplies each limit, c, and each constant of the cost.
That is the convex hull of "off" and "on" in one period. A ramp's row allows ramp·hours between two periods on, and the
unit's whole range at a start or a stop. It is off in any period in which pmax is below pmin.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from instances.arrays import Floats, Mask, per_period
from instances.devices.commitment import OnOff
from instances.devices.contract import Decision, Device, Kind, Size, peak
from instances.devices.generator_record import Cost, Generator, check_generator
from instances.devices.states import GeneratorState
from instances.formulated.implied_limits import HUGE
from instances.formulated.linear_model import LinearModel, Rows, Values, Variables
from instances.formulated.problem import Multipliers
from instances.formulated.tags import StatedLimit, Tag

Range = tuple[Floats, Floats]  # a lower and an upper limit by period, in per unit


@dataclass(frozen=True)
class _Epigraph:
    """Variables that stand for a piecewise-linear cost: the greatest of slopes·argument + offsets."""

    cost: Tag
    argument: Tag
    slopes: Floats
    offsets: Floats


class GeneratorModel(Device):
    """A unit that is always on."""

    def __init__(self, unit: Generator, model: LinearModel) -> None:
        super().__init__(unit, model)
        self.unit = unit
        goal = model.setting.objective
        priced = goal.kind == "generation"
        self._curves = [curve if priced and curve else Cost() for curve in (unit.cost, unit.q_cost)]
        # A source that stands for the upstream grid can take power, where a plant cannot.
        self._absorbs = unit.grid or model.is_reference(unit.bus)
        self._epigraphs: list[_Epigraph] = []

        p_limits = model.per_unit_range(unit.pmin_mw, unit.pmax_mw)
        q_limits = model.per_unit_range(unit.qmin_mvar, unit.qmax_mvar)
        self._add_powers(model, p_limits, q_limits)

        model.add_cost(self.p, model.loss_price)
        for power, curve in zip((self.p, self.q), self._curves, strict=True):
            model.add_cost(power, model.price(curve.linear), model.price(curve.quadratic) * self.base)
            self._add_running_cost(model, model.price(curve.constant) / self.base)
        self._curtailment_price = model.price(None if unit.grid else goal.curtailment_price)
        model.add_cost(self.p, -self._curtailment_price)
        model.constants += self._curtailment_price * np.where(self._curtailment_price != 0, p_limits[1], 0.0)

    def _add_powers(self, model: LinearModel, p_limits: Range, q_limits: Range) -> None:
        unit = self.unit
        p_in_rows = bool(unit.pq or self._curves[0].points or unit.ramp_mw_per_hour is not None or unit.profile)
        q_in_rows = bool(unit.pq or self._curves[1].points)
        self.p = model.add_injection(self.owner, "p", unit.bus, 1, *p_limits, in_rows=p_in_rows)
        self.q = model.add_injection(self.owner, "q", unit.bus, 1j, *q_limits, in_rows=q_in_rows)

    def _add_running_cost(self, model: LinearModel, cost: Floats) -> None:
        model.constants += cost

    def _while_on(self, rows: Rows) -> Rows:
        """Restates rows with one side so that they hold only while the unit is on."""
        return rows

    def _ramp_rows(self, step: float) -> list[Rows]:
        p = self.p.index
        return [Rows("ramp", [(p[1:], 1.0), (p[:-1], -1.0)], -step, step, periods=self.p.periods[1:])]

    def constrain(self, model: LinearModel) -> None:
        p = self.p.index
        self._capabilities: list[Tag] = []
        for a, b, c in self.unit.pq:
            norm = np.hypot(a, b)
            terms = [(p, a / norm), (self.q.index, b / norm)]
            capability = Rows("capability", terms, upper=c / norm / self.base)
            self._capabilities += model.add_rows(self.owner, self._while_on(capability))
        self._ramps: list[Tag] = []
        if self.unit.ramp_mw_per_hour is not None:
            step = self.unit.ramp_mw_per_hour * model.setting.period_hours / self.base
            self._ramps = model.add_rows(self.owner, *self._ramp_rows(step))
        if self.unit.profile is not None:
            shares = per_period(self.unit.profile, self.periods)
            highest = shares.argmax()
            others = np.delete(self.p.periods, highest)
            terms = [(p[others], 1.0), (p[[highest]], -shares[others] / shares[highest])]
            model.add_rows(self.owner, Rows("profile", terms, 0.0, 0.0, others))
        for power, curve in zip((self.p, self.q), self._curves, strict=True):
            if curve.points:
                self._add_epigraph(model, power, np.array(curve.points))

    def share_size(self, first: "GeneratorModel", model: LinearModel) -> None:
        """With the same unit in an earlier scenario. Both have a profile."""
        own, other = (per_period(unit.profile, self.periods) for unit in (self.unit, first.unit))
        largest = max(own.max(), other.max())
        terms = [
            (self.p.index[[own.argmax()]], other.max() / largest),
            (first.p.index[[other.argmax()]], -own.max() / largest),
        ]
        model.add_rows(self.owner, Rows("size as in the first scenario", terms, 0.0, 0.0, np.array([own.argmax()])))

    def _add_epigraph(self, model: LinearModel, argument: Tag, points: Floats) -> None:
        power = points[:, 0] / self.base
        cost = points[:, 1] * model.setting.period_hours
        slopes = np.diff(cost) / np.diff(power)
        unit = np.abs(slopes).max() or 1.0  # keeps the rows' coefficients near 1
        offsets = (cost[:-1] - slopes * power[:-1]) / unit
        slopes = slopes / unit
        ends = np.multiply.outer(model.limits_of(argument), slopes) + offsets  # by end, period and segment
        least = ends.min(axis=0).max(axis=1) - 1e-6
        most = ends.max(axis=(0, 2)) + 1e-6
        if self.unit.commitment:
            least = np.minimum(least, -1e-6)
            most = np.maximum(most, 1e-6)
        rule = f"cost of {argument.rule}"
        [epigraph] = model.add_variables(self.owner, Variables(rule, least, most, linear=unit))
        segments = [
            self._while_on(Rows(rule, [(epigraph.index, 1.0), (argument.index, -slope)], lower=offset))
            for slope, offset in zip(slopes, offsets, strict=True)
        ]
        model.add_rows(self.owner, *segments)
        self._epigraphs.append(_Epigraph(epigraph, argument, slopes, offsets))

    def state(self, x: Floats) -> GeneratorState:
        p = x[self.p.index] * self.base
        q = x[self.q.index] * self.base
        return GeneratorState(id=self.unit.id, p_mw=p.tolist(), q_mvar=q.tolist())

    def place(self, state: GeneratorState, x: Floats) -> None:
        x[self.p.index] = np.divide(state.p_mw, self.base)
        x[self.q.index] = np.divide(state.q_mvar, self.base)
        for epigraph in self._epigraphs:
            segments = np.outer(x[epigraph.argument.index], epigraph.slopes) + epigraph.offsets
            x[epigraph.cost.index] = segments.max(axis=1) * ~self.is_off(x)

    def limits(self) -> Iterator[StatedLimit]:
        unit = self.unit
        p = self._limited(self.p)
        q = self._limited(self.q)
        yield StatedLimit("pmin_mw", unit.pmin_mw, "lower", p, relief="output", reach=self._room_below)
        yield StatedLimit("pmax_mw", unit.pmax_mw, "upper", p, relief="output")
        yield StatedLimit("qmin_mvar", unit.qmin_mvar, "lower", q, relief="output")
        yield StatedLimit("qmax_mvar", unit.qmax_mvar, "upper", q, relief="output")
        for (a, b, c), rows in zip(unit.pq, self._capabilities, strict=True):
            yield StatedLimit("pq", c, "upper", (rows,), weight=1 / math.hypot(a, b))
        if self._ramps:
            yield StatedLimit("ramp_mw_per_hour", unit.ramp_mw_per_hour, "both", tuple(self._ramps), relief="ramp")

    def _limited(self, power: Tag) -> tuple[Tag, ...]:
        """The constraints that state a power's limits."""
        return (power,)

    def _room_below(self, pmin: float) -> float:
        """A plant's minimum stops at zero."""
        return pmin if pmin > 0 or (pmin == 0 and not self._absorbs) else math.inf

    def saving(self, limit: StatedLimit, x: Floats, on: Multipliers) -> Floats:
        saving = super().saving(limit, x, on) * ~self.is_off(x)
        if limit.field != "pmax_mw":
            return saving
        # Curtailment is counted from pmax, so a higher pmax earns no credit for the power that it adds.
        return np.where(saving > 0, saving - self._curtailment_price, 0.0)


class CommittedGenerator(GeneratorModel):
    """A unit that may be switched off."""

    schedule: OnOff

    def _add_powers(self, model: LinearModel, p_limits: Range, q_limits: Range) -> None:
        assert self.unit.commitment
        self._ranges: dict[Tag, Range] = {}  # while it is on
        for rule, gain, (low, high) in (("p", 1, p_limits), ("q", 1j, q_limits)):
            power = model.add_injection(self.owner, rule, self.unit.bus, gain, np.minimum(low, 0), np.maximum(high, 0))
            self._ranges[power] = low, high
        self.p, self.q = self._ranges
        least = per_period(self.unit.pmin_mw, self.periods, -np.inf)
        available = least <= per_period(self.unit.pmax_mw, self.periods, np.inf)
        self.schedule = OnOff(self.owner, self.unit.commitment, available, model)

    def _add_running_cost(self, model: LinearModel, cost: Floats) -> None:
        model.add_cost(self.schedule.on, cost)

    def _while_on(self, rows: Rows) -> Rows:
        is_lower = np.isfinite(rows.lower).all()
        side: Values = rows.lower if is_lower else rows.upper
        terms = [*rows.terms, (self.schedule.on.index, -side)]
        return Rows(rows.rule, terms, lower=0.0) if is_lower else Rows(rows.rule, terms, upper=0.0)

    def _ramp_rows(self, step: float) -> list[Rows]:
        p = self.p.index
        low, high = self._ranges[self.p]
        if step > HUGE:  # it would multiply the binaries
            step = min(step, max(high.max(), 0.0) - min(low.min(), 0.0))
        rise = [(p[1:], 1.0), (p[:-1], -1.0)]
        less_most = self.schedule.transitions(-step, -high[1:], low[:-1])
        less_least = self.schedule.transitions(step, -low[1:], high[:-1])
        return [
            Rows("ramp up", rise + less_most, upper=0.0, periods=self.p.periods[1:]),
            Rows("ramp down", rise + less_least, lower=0.0, periods=self.p.periods[1:]),
        ]

    def constrain(self, model: LinearModel) -> None:
        self._switches: dict[Tag, list[Tag]] = {}
        for power, (low, high) in self._ranges.items():
            least, most = model.limits_of(power)
            low = np.maximum(low, least)
            high = np.minimum(high, most)
            self._ranges[power] = low, high
            self._switches[power] = model.add_rows(
                self.owner,
                self._while_on(Rows(f"least {power.rule}", [(power.index, 1.0)], lower=low)),
                self._while_on(Rows(f"most {power.rule}", [(power.index, 1.0)], upper=high)),
            )
        self.schedule.constrain(model)
        super().constrain(model)

    def _limited(self, power: Tag) -> tuple[Tag, ...]:
        return power, *self._switches[power]

    def is_off(self, x: Floats) -> Mask:
        return x[self.schedule.on.index] < 0.5

    def saving(self, limit: StatedLimit, x: Floats, on: Multipliers) -> Floats:
        """At a start or a stop, the ramps' rows only restate the limits on P, so their multipliers move there."""
        if not self._ramps:
            return super().saving(limit, x, on)
        off = self.is_off(x)
        p = self.p.index
        moved = replace(on, x=on.x.copy(), rows=on.rows.copy())
        for rows in self._ramps:
            on_change = on.rows[rows.index] * (off[1:] | off[:-1])
            moved.rows[rows.index] -= on_change
            moved.x[p[1:]] += on_change
            moved.x[p[:-1]] -= on_change
        return super().saving(limit, x, moved)

    def state(self, x: Floats) -> GeneratorState:
        on = ~self.is_off(x)
        p, q = (np.where(on, x[power.index] * self.base, 0.0).tolist() for power in self._ranges)
        return GeneratorState(id=self.unit.id, p_mw=p, q_mvar=q, on=on.tolist())

    def place(self, state: GeneratorState, x: Floats) -> None:
        x[self.schedule.index] = self.schedule.values(np.array(state.on or [True] * self.periods))
        super().place(state, x)

    def decide(self, lower: Floats, upper: Floats) -> None:
        off = self.is_off(upper)
        for power, (low, high) in self._ranges.items():
            lower[power.index] = np.where(off, 0.0, low)
            upper[power.index] = np.where(off, 0.0, high)

    def schedule_costs(self, linear: Floats, quadratic: Floats) -> Floats:
        """Each power takes the best of a few values across its range."""
        costs = linear[self.schedule.index]
        for power, (low, high) in self._ranges.items():
            values = np.linspace(low, high, 17)
            running = (quadratic[power.index] * values + linear[power.index]) * values
            for curve in (own for own in self._epigraphs if own.argument is power):
                heights = (np.multiply.outer(values, curve.slopes) + curve.offsets).max(axis=2)
                running += linear[curve.cost.index] * heights
            costs[: self.periods] += running.min(axis=0)
        return costs


GENERATORS = Kind(
    table="generators",
    record=Generator,
    state=GeneratorState,
    validate=check_generator,
    formulate=lambda unit, model: (CommittedGenerator if unit.commitment else GeneratorModel)(unit, model),
    size=lambda unit: Size(gives=peak(unit.pmax_mw, 1), takes=peak(unit.pmin_mw, -1)),
    has_cost=lambda unit: unit.cost is not None or unit.q_cost is not None,
    decisions={"on": Decision("a commitment", lambda unit: unit.commitment)},
    columns={
        "pmax_mw": lambda unit, row, setting: unit.pmax_mw,
        "curtailed_mw": lambda unit, row, setting: unit.curtailed_mw(setting.objective, row.p_mw),
        "on": lambda unit, row, setting: unit.commitment and row.on,
    },
)
