"""Which generators are wind and solar units: those whose unused power is lost, where a plant would save its fuel."""

from instances.model import Generator, Instance
from instances.requirements import values_of


def renewables(instance: Instance) -> list[Generator]:
    return [unit for unit in instance.generators if _is_renewable(unit)]


def _is_renewable(unit: Generator) -> bool:
    """Where the file does not say, a unit counts whose available power varies in time and costs nothing to use."""
    available = unit.pmax_mw if isinstance(unit.pmax_mw, list) else [unit.pmax_mw]
    if None in available:
        return False
    if unit.renewable is not None:
        return unit.renewable
    return not unit.grid and unit.commitment is None and len(set(available)) > 1 and not _burns_fuel(unit)


def _burns_fuel(unit: Generator) -> bool:
    if unit.cost is None:
        return False
    if points := unit.cost.points:
        return points[-1][1] > points[-2][1]
    return max(*values_of(unit.cost.linear), *values_of(unit.cost.quadratic)) > 0
