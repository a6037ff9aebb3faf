"""How a result stands against the user's own constraints: as rows of a table, and in words."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from instances.check.constraints import constraint_sums
from instances.model.instance import Id, Instance
from instances.model.scenarios import scenarios_of
from instances.model.solution import Solution
from instances.schema.requirements import values_of
from instances.schema.wording import listed
from sbb.analysis.records import Sensitivities
from sbb.output.decisions import period_ranges
from sbb.output.phrases import amount, counted
from sbb.output.record import ResultRecord

REACHED = 1e-5  # as a share of the limit, or absolute for a limit under 1


class Standing(NamedTuple):
    id: Id
    period: int | None  # None for a sum over all periods
    value: float
    min: float | None
    max: float | None
    shadow_price: float | None

    def is_at_limit(self) -> bool:
        limits = (limit for limit in (self.min, self.max) if limit is not None)
        return bool(self.shadow_price) or any(abs(self.value - own) <= REACHED * max(abs(own), 1) for own in limits)


def standings(
    instance: Instance, solution: Solution | None, sensitivities: Sensitivities | None
) -> Iterator[list[Standing]]:
    """For each constraint."""
    priced = sensitivities.shadow_prices if sensitivities else []
    prices = {row.id: row.per_unit_raised for row in priced}
    for constraint, sums in constraint_sums(instance, solution) if solution else ():
        low, high = (
            values_of(limit) * (1 if isinstance(limit, list) else len(sums))
            for limit in (constraint.min, constraint.max)
        )
        periods = range(len(sums)) if constraint.each_period else [None]
        columns = zip(periods, sums.tolist(), low, high, prices.get(constraint.id, [None] * len(sums)), strict=True)
        yield [Standing(constraint.id, *row) for row in columns]


def constraints_sentence(result: ResultRecord) -> str | None:
    if result.scenarios:
        return _in_scenarios(result)
    every = list(standings(result.to_instance(), result.solution, result.sensitivities))
    if not every:
        return None
    parts = [_binding(reached) for own in every if (reached := [row for row in own if row.is_at_limit()])]
    return _reaches(parts, len(every))


def _in_scenarios(result: ResultRecord) -> str | None:
    instance, known = result.to_instance(), result.sensitivities
    if not instance.constraints:
        return None
    counts = Counter(
        rows[0].id
        for case, own in zip(scenarios_of(instance), result.scenarios, strict=True)
        for rows in standings(case, own.solution, known and known.in_scenario(own.id))
        if any(row.is_at_limit() for row in rows)
    )
    parts = [f"{key} in {counted(count, 'scenario')}" for key, count in counts.items()]
    return _reaches(parts, len(instance.constraints))


def _reaches(parts: list[str], constraints: int) -> str:
    count = counted(constraints, "constraint")
    return f"Reaches the limit of {len(parts) or 'none'} of {count}" + (f": {listed(parts)}." if parts else ".")


def _binding(rows: list[Standing]) -> str:
    first = rows[0]
    periods = [row.period for row in rows if row.period is not None]
    where = f"in period{'s' * (len(rows) > 1)} {period_ranges(periods)}" if periods else f"at {amount(first.value)}"
    price = max(abs(row.shadow_price or 0.0) for row in rows)
    return f"{first.id} {where}" + f" (a unit of room saves {'up to ' * (len(rows) > 1)}{amount(price)})" * bool(price)
