"""What the user's own constraints cost at the margin."""

from collections.abc import Iterator

import numpy as np

from instances.arrays import Floats, Mask
from instances.devices.constraint_rows import ConstraintRows
from instances.formulated.problem import Point
from instances.formulation import Formulation, ScenarioPart
from sbb.analysis.records import BindingLimit, ShadowPrice


def priced_rows(formulation: Formulation, point: Point, held: Mask) -> Mask:
    """A row on discrete decisions alone has no price, since those are fixed, like the variables that are `held`."""
    if not formulation.instance.constraints:
        return np.zeros(0, dtype=bool)
    can_move = (formulation.decided_box(point.x).width > 0) & ~held
    return np.asarray(abs(formulation.problem.rows) @ can_move > 0)


def shadow_prices(
    part: ScenarioPart, is_priced: Mask, on_rows: Floats, least: float
) -> tuple[list[ShadowPrice], list[BindingLimit]]:
    """The prices in one scenario, and the same as binding limits. Multipliers up to `least` are noise."""
    prices: list[ShadowPrice] = []
    limits: list[BindingLimit] = []
    for own in part.constraints:
        if is_priced[own.rows.index].any():
            multipliers = on_rows[own.rows.index]
            multipliers = np.where(is_priced[own.rows.index] & (np.abs(multipliers) > least), multipliers, 0.0)
            by_period = np.zeros(part.instance.periods)
            by_period[own.rows.charged_periods(len(by_period))] = multipliers / own.scale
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
