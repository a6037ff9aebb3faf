"""What the user's own constraints cost at the margin."""

from collections.abc import Iterator

import numpy as np

from instances.arrays import Floats, Mask
from instances.devices.constraint_rows import ConstraintRows
from instances.formulated.problem import Point
from instances.formulation import Formulation
from sbb.analysis.binding import NEGLIGIBLE
from sbb.analysis.records import BindingLimit, ShadowPrice
from sbb.analysis.stationarity import marginal_cost_scale


def shadow_prices(formulation: Formulation, point: Point, held: Mask) -> tuple[list[ShadowPrice], list[BindingLimit]]:
    """The prices, and the same as binding limits. `held` marks the variables whose rows have no multipliers.

    A constraint on discrete decisions alone has no price, since those are held fixed.
    """
    if not formulation.constraints:
        return [], []
    assert point.multipliers
    problem = formulation.problem
    can_move = (formulation.decided_box(point.x).width > 0) & ~held
    is_priced = abs(problem.rows) @ can_move > 0
    least = NEGLIGIBLE * marginal_cost_scale(problem, point)
    multipliers = np.where(is_priced & (np.abs(point.multipliers.rows) > least), point.multipliers.rows, 0.0)
    prices, limits = [], []
    for own in formulation.constraints:
        if is_priced[own.rows.index].any():
            by_period = np.zeros(formulation.instance.periods)
            by_period[own.rows.charged_periods(len(by_period))] = multipliers[own.rows.index] / own.scale
            values = by_period if own.constraint.each_period else by_period[-1:]
            prices.append(ShadowPrice(id=own.owner.id, per_unit_raised=values.tolist()))
            limits += _binding(own, by_period)
    return prices, limits


def _binding(own: ConstraintRows, prices: Floats) -> Iterator[BindingLimit]:
    for period in np.flatnonzero(prices).tolist():
        field = "max" if prices[period] > 0 else "min"
        stated = getattr(own.constraint, field)
        if (value := stated[period] if isinstance(stated, list) else stated) is not None:
            name = {"element": own.owner.element, "id": own.owner.id, "limit": field}
            yield BindingLimit(**name, period=period, value=value, unit="", saving=abs(float(prices[period])))  # type: ignore[arg-type]
