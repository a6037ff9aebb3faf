"""Generators, and links to another grid.

pmin ≤ P ≤ pmax        qmin ≤ Q ≤ qmax        a·P + b·Q ≤ c for each row of `pq`        |P(t) − P(t−1)| ≤ ramp·hours
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from pydantic import Field

from instances.arrays import Floats
from instances.devices.contract import Device, DeviceState, Kind, Size, peak
from instances.errors import InputError
from instances.fields import Flag, Key, Lowers, Number, Numbers, Text, Upper, Uppers
from instances.limits import SMALLEST_DIVISOR
from instances.linear_model import LinearModel, Rows, Variables
from instances.problem import Multipliers
from instances.record import Stated
from instances.requirements import inside, require_lengths, require_not_negative, require_range, side_by_side, values_of
from instances.setting import Setting
from instances.tags import StatedLimit, Tag

# How far rounding may lift a cost point above the convex curve, as a share of the largest cost.
CONVEXITY_TOLERANCE = 1e-7


class Cost(Stated):
    """Per hour: a convex polynomial, or a convex list of (MW, cost) points whose end segments extend."""

    quadratic: Numbers = 0.0
    linear: Numbers = 0.0
    constant: Numbers = 0.0
    points: list[tuple[Number, Number]] | None = None


class Generator(Stated):
    id: Key
    bus: Key
    pmin_mw: Lowers
    pmax_mw: Uppers
    qmin_mvar: Lowers
    qmax_mvar: Uppers
    pq: list[tuple[Number, Number, Number]] = Field(default_factory=list)  # rows (a, b, c): a·P + b·Q ≤ c
    cost: Cost | None = None
    q_cost: Cost | None = None
    grid: Flag = False
    ramp_mw_per_hour: Upper = None
    name: Text | None = None


def _check_generator(generator: Generator, instance: Setting) -> None:
    require_range(generator, instance.periods, "pmin_mw", "pmax_mw")
    require_range(generator, instance.periods, "qmin_mvar", "qmax_mvar")
    require_not_negative(generator, "ramp_mw_per_hour")
    for position, (a, b, _) in enumerate(generator.pq, 1):
        if math.hypot(a, b) < SMALLEST_DIVISOR:
            raise InputError(f"pq, entry {position} has a = b = 0 and so involves neither P nor Q; remove it")
    for field in ("cost", "q_cost"):
        if (cost := getattr(generator, field)) is not None:
            with inside(field):
                _check_cost(cost, instance.periods)
    if instance.objective.kind == "curtailment" and not generator.grid:
        pairs = side_by_side(generator.pmax_mw, instance.objective.curtailment_price)
        if any(pmax is None and price != 0 for pmax, price in pairs):
            raise InputError(
                "its curtailment is priced, so pmax_mw must be finite; give the available power, or mark it as `grid`"
            )


def _check_cost(cost: Cost, periods: int) -> None:
    require_lengths(cost, periods, "quadratic", "linear", "constant")
    if (least := min(values_of(cost.quadratic))) < 0:
        raise InputError(f"quadratic is {least:g}, so the cost is not convex; use a coefficient of 0 or more")
    if cost.points is None:
        return
    if any(any(values_of(term)) for term in (cost.quadratic, cost.linear, cost.constant)):
        raise InputError("points and polynomial terms are both given; keep one of the two")
    if len(cost.points) < 2:
        raise InputError("points needs at least two [power, cost] pairs")
    for (left, _), (right, _) in pairwise(cost.points):
        if right - left < SMALLEST_DIVISOR:
            raise InputError(f"points must rise in power, but {right:g} follows {left:g}; sort them and drop repeats")
    tolerance = CONVEXITY_TOLERANCE * max(abs(value) for _, value in cost.points)
    span = cost.points[-1][0] - cost.points[0][0]
    steepest = -float("inf")
    for (x0, y0), (x1, y1) in pairwise(cost.points):
        slope = (y1 - y0) / (x1 - x0)
        if (steepest - slope) * span > tolerance:
            raise InputError(
                f"points are not convex: the slope falls from {steepest:.8g} to {slope:.8g} at {x0:g}; "
                "give slopes that never fall"
            )
        steepest = max(steepest, slope)


@dataclass(frozen=True)
class _Epigraph:
    """Variables that stand for a piecewise-linear cost: the greatest of slopes·argument + offsets."""

    cost: Tag
    argument: Tag
    slopes: Floats
    offsets: Floats


class GeneratorModel(Device):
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
        p_in_rows = bool(unit.pq or self._curves[0].points or unit.ramp_mw_per_hour is not None)
        q_in_rows = bool(unit.pq or self._curves[1].points)
        self.p = model.add_injection(self.owner, "p", unit.bus, 1, *p_limits, in_rows=p_in_rows)
        self.q = model.add_injection(self.owner, "q", unit.bus, 1j, *q_limits, in_rows=q_in_rows)

        model.add_cost(self.p, model.loss_price)
        for power, curve in zip((self.p, self.q), self._curves, strict=True):
            model.add_cost(power, model.price(curve.linear), model.price(curve.quadratic) * self.base)
            model.constants += model.price(curve.constant) / self.base
        self._curtailment_price = model.price(None if unit.grid else goal.curtailment_price)
        model.add_cost(self.p, -self._curtailment_price)
        model.constants += self._curtailment_price * np.where(self._curtailment_price != 0, p_limits[1], 0.0)

    def constrain(self, model: LinearModel) -> None:
        p = self.p.index
        self._capabilities: list[Tag] = []
        for a, b, c in self.unit.pq:
            norm = np.hypot(a, b)
            terms = [(p, a / norm), (self.q.index, b / norm)]
            self._capabilities += model.add_rows(self.owner, Rows("capability", terms, upper=c / norm / self.base))
        self._ramps: list[Tag] = []
        if self.unit.ramp_mw_per_hour is not None:
            step = self.unit.ramp_mw_per_hour * model.setting.period_hours / self.base
            ramp = Rows("ramp", [(p[1:], 1.0), (p[:-1], -1.0)], -step, step, periods=self.p.periods[1:])
            self._ramps = model.add_rows(self.owner, ramp)
        for power, curve in zip((self.p, self.q), self._curves, strict=True):
            if curve.points:
                self._add_epigraph(model, power, np.array(curve.points))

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
        rule = f"cost of {argument.rule}"
        [epigraph] = model.add_variables(self.owner, Variables(rule, least, most, linear=unit))
        segments = [
            Rows(rule, [(epigraph.index, 1.0), (argument.index, -slope)], lower=offset)
            for slope, offset in zip(slopes, offsets, strict=True)
        ]
        model.add_rows(self.owner, *segments)
        self._epigraphs.append(_Epigraph(epigraph, argument, slopes, offsets))

    def state(self, x: Floats) -> DeviceState:
        p = x[self.p.index] * self.base
        q = x[self.q.index] * self.base
        return DeviceState(id=self.unit.id, p_mw=p.tolist(), q_mvar=q.tolist())

    def place(self, state: DeviceState, x: Floats) -> None:
        x[self.p.index] = np.divide(state.p_mw, self.base)
        x[self.q.index] = np.divide(state.q_mvar, self.base)
        for epigraph in self._epigraphs:
            segments = np.outer(x[epigraph.argument.index], epigraph.slopes) + epigraph.offsets
            x[epigraph.cost.index] = segments.max(axis=1)

    def limits(self) -> Iterator[StatedLimit]:
        unit = self.unit
        yield StatedLimit("pmin_mw", unit.pmin_mw, "lower", (self.p,), relief="output", reach=self._room_below)
        yield StatedLimit("pmax_mw", unit.pmax_mw, "upper", (self.p,), relief="output")
        yield StatedLimit("qmin_mvar", unit.qmin_mvar, "lower", (self.q,), relief="output")
        yield StatedLimit("qmax_mvar", unit.qmax_mvar, "upper", (self.q,), relief="output")
        for (a, b, c), rows in zip(unit.pq, self._capabilities, strict=True):
            yield StatedLimit("pq", c, "upper", (rows,), weight=1 / math.hypot(a, b))
        for rows in self._ramps:
            yield StatedLimit("ramp_mw_per_hour", unit.ramp_mw_per_hour, "both", (rows,), relief="ramp")

    def _room_below(self, pmin: float) -> float:
        """A plant's minimum stops at zero."""
        return pmin if pmin > 0 or (pmin == 0 and not self._absorbs) else math.inf

    def saving(self, limit: StatedLimit, x: Floats, on: Multipliers) -> Floats:
        saving = super().saving(limit, x, on)
        if limit.field != "pmax_mw":
            return saving
        # Curtailment is counted from pmax, so a higher pmax earns no credit for the power that it adds.
        return np.where(saving > 0, saving - self._curtailment_price, 0.0)


GENERATORS = Kind(
    table="generators",
    record=Generator,
    state=DeviceState,
    validate=_check_generator,
    formulate=GeneratorModel,
    size=lambda unit: Size(gives=peak(unit.pmax_mw, 1), takes=peak(unit.pmin_mw, -1)),
)
