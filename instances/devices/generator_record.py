"""A generator as the user states it. `instances.devices.generator` formulates it."""

import math
from itertools import pairwise

from pydantic import Field

from instances.arrays import per_period
from instances.devices.commitment import Commitment, check_commitment
from instances.errors import InputError
from instances.schema.fields import Flag, Key, Lowers, Number, Numbers, Text, Upper, Uppers
from instances.schema.limits import SMALLEST_DIVISOR
from instances.schema.record import Stated
from instances.schema.requirements import (
    inside,
    require_lengths,
    require_not_negative,
    require_range,
    side_by_side,
    values_of,
)
from instances.schema.setting import Objective, Setting

# How far rounding may lift a cost point above the convex curve, as a share of the largest cost.
CONVEXITY_TOLERANCE = 1e-7


class Cost(Stated):
    """Per hour: a convex polynomial, or a convex list of (MW, cost) points whose end segments extend."""

    quadratic: Numbers = 0.0
    linear: Numbers = 0.0
    constant: Numbers = 0.0
    points: list[tuple[Number, Number]] | None = None

    def rises(self) -> bool:
        if self.points:
            return self.points[-1][1] > self.points[-2][1]
        return bool(max(*values_of(self.linear), *values_of(self.quadratic)) > 0)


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
    commitment: Commitment | None = None
    profile: Numbers | None = None  # P is this series times one size, which is a decision
    renewable: Flag | None = None  # whether pmax_mw is the power that wind or sun offers; None if nobody says
    baseline_mw: Numbers | None = None  # P, left alone, of a load or storage unit that is listed as a generator
    corrective_mw: Upper = 0.0  # how far P may move after an outage
    balancing: Flag = True  # if false, `corrective_mw` also limits a `grid` unit, or one at a reference bus

    def corrective_range(self, setting: Setting) -> float:
        """In MW. It is infinite for a unit that balances the network after an outage."""
        is_source = self.grid or any(bus.reference and bus.id == self.bus for bus in setting.buses)
        return math.inf if (is_source and self.balancing) or self.corrective_mw is None else self.corrective_mw

    def is_renewable(self, objective: Objective) -> bool:
        """Whether its unused power is lost, where a plant would save its fuel. Where the file does not say, a unit
        counts that burns no fuel and whose `pmax_mw` reads as available power."""
        most = values_of(self.pmax_mw)
        if None in most or self.renewable is not None:
            return None not in most and bool(self.renewable)
        if self.grid or self.commitment or (self.cost and self.cost.rises()):
            return False
        # A series of one value is what is left of a profile in a single period.
        follows_weather = isinstance(self.pmax_mw, list) and (len(most) == 1 or len(set(most)) > 1)
        return max(most) > 0 and (follows_weather or _prices_curtailment(objective))

    def curtailed_mw(self, objective: Objective, p_mw: list[float]) -> list[float] | None:
        """None unless it is wind or solar, or the objective prices its unused power."""
        is_priced = _prices_curtailment(objective) and not self.grid and None not in values_of(self.pmax_mw)
        if not (is_priced or self.is_renewable(objective)):
            return None
        return list((per_period(self.pmax_mw, len(p_mw)) - p_mw).clip(min=0).tolist())


def _prices_curtailment(objective: Objective) -> bool:
    return objective.kind == "curtailment" and any(values_of(objective.curtailment_price or 0.0))


def check_generator(generator: Generator, instance: Setting) -> None:
    if generator.commitment and any(isinstance(limit, list) for limit in (generator.pmin_mw, generator.pmax_mw)):
        require_lengths(generator, instance.periods, "pmin_mw", "pmax_mw")  # it is off where they cross
    else:
        require_range(generator, instance.periods, "pmin_mw", "pmax_mw")
    require_range(generator, instance.periods, "qmin_mvar", "qmax_mvar")
    require_not_negative(generator, "ramp_mw_per_hour", "corrective_mw")
    require_lengths(generator, instance.periods, "baseline_mw")
    if generator.profile is not None:
        require_lengths(generator, instance.periods, "profile")
        require_not_negative(generator, "profile")
        if max(values_of(generator.profile)) < SMALLEST_DIVISOR:
            raise InputError("profile is 0 throughout; give the share of its size that it produces in each period")
    if generator.commitment is not None:
        with inside("commitment"):
            check_commitment(generator.commitment)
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
