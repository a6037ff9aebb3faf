"""The one scenario that stands for all of an instance's: their mean."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from instances.model.instance import Cost, Instance, Outage, Scenario
from instances.model.scenarios import TABLES, before_outage, in_full, weights_of

_NEVER_AVERAGED = ("window_hours",)  # it must be a whole number of periods


def mean_scenario(instance: Instance) -> Scenario:
    """Each number is the weighted mean, and the weight is that of all together. It is not validated.

    Whatever is not a number in every scenario, such as a list of cost points, is as in the heaviest one. Only what is
    out in every scenario is out.
    """
    weights = np.array(weights_of(instance))
    shares = weights / weights.sum()
    cases = [before_outage(instance, own) for own in instance.scenarios]
    prices = [
        own.objective.model_dump() | {"storage_loss_price": own.objective.price_of_storage_losses()} for own in cases
    ]
    changes: dict[str, Any] = {"objective": _mean(prices, shares), "outage": _common_outage(instance.scenarios)}
    for table in TABLES:
        changed = {row["id"] for own in instance.scenarios for row in getattr(own, table)}
        twins = zip(*(case.table(table) for case in cases), strict=True)
        changes[table] = [_mean(list(map(in_full, own)), shares) for own in twins if own[0].id in changed]
    return Scenario(id="mean", weight=float(weights.sum()), **changes)


def _mean(values: Sequence[Any], shares: Any, name: str = "") -> Any:
    if all(value == values[0] for value in values):
        return values[0]
    if name in ("cost", "q_cost"):
        values = [value or Cost().model_dump() for value in values]
    if all(isinstance(value, dict) for value in values):
        return {key: _mean([value[key] for value in values], shares, key) for key in values[0]}
    if name not in _NEVER_AVERAGED and all(map(_is_series, values)):
        stacked = np.array(np.broadcast_arrays(*values))
        # Rounding must not lift a mean out of the range of its values, where it could pass another limit.
        return np.clip(shares @ stacked, stacked.min(axis=0), stacked.max(axis=0)).tolist()
    return values[shares.argmax()]


def _is_series(value: Any) -> bool:
    entries = value if isinstance(value, list) else [value]
    return bool(entries) and all(isinstance(entry, int | float) and not isinstance(entry, bool) for entry in entries)


def _common_outage(scenarios: list[Scenario]) -> Outage | None:
    outages = [own.outage or Outage() for own in scenarios]
    branches = [key for key in outages[0].branches if all(key in own.branches for own in outages)]
    generators = [key for key in outages[0].generators if all(key in own.generators for own in outages)]
    return Outage(branches=branches, generators=generators) if branches or generators else None
