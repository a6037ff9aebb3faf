"""Which generators are wind and solar units: those whose unused power is lost, where a plant would save its fuel."""

from instances.model.instance import Generator, Instance
from instances.schema.requirements import values_of


def renewables(instance: Instance) -> list[Generator]:
    """Where the file does not say, a unit counts that burns no fuel and whose `pmax_mw` reads as available power."""
    priced = prices_curtailment(instance)
    return [unit for unit in instance.generators if has_finite_pmax(unit) and _is_renewable(unit, priced)]


def prices_curtailment(instance: Instance) -> bool:
    goal = instance.objective
    return goal.kind == "curtailment" and any(values_of(goal.curtailment_price or 0.0))


def has_finite_pmax(unit: Generator) -> bool:
    return None not in (unit.pmax_mw if isinstance(unit.pmax_mw, list) else [unit.pmax_mw])


def _is_renewable(unit: Generator, curtailment_is_priced: bool) -> bool:
    if unit.renewable is not None:
        return unit.renewable
    if unit.grid or unit.commitment or _burns_fuel(unit):
        return False
    # A series of one value is what is left of a profile in a single period.
    follows_weather = isinstance(unit.pmax_mw, list) and (len(unit.pmax_mw) == 1 or len(set(unit.pmax_mw)) > 1)
    return max(values_of(unit.pmax_mw)) > 0 and (follows_weather or curtailment_is_priced)


def _burns_fuel(unit: Generator) -> bool:
    if unit.cost is None:
        return False
    if points := unit.cost.points:
        return points[-1][1] > points[-2][1]
    return max(*values_of(unit.cost.linear), *values_of(unit.cost.quadratic)) > 0
