"""The user's constraints, worked out from the fields of a solution."""

from collections.abc import Iterator

import numpy as np

from instances.arrays import Floats, per_period
from instances.check.rules import Excess, StorageRule, outside
from instances.model.instance import Constraint, Instance
from instances.model.solution import Solution


def constraint_sums(instance: Instance, solution: Solution) -> Iterator[tuple[Constraint, Floats]]:
    """Each constraint with its sum in every period, or with its one total. The solution must fit the instance."""
    tables = {term.table for constraint in instance.constraints for term in constraint.terms}
    rows = {(table, row.id): row for table in tables for row in solution.table(table)}
    for constraint in instance.constraints:
        sums, once = np.zeros(instance.periods), 0.0
        for term in constraint.terms:
            row, weights = rows[term.table, term.id], per_period(term.weight, instance.periods)
            value = getattr(row, term.field)
            if (term.table, term.field) == ("storage", "energy_mwh"):  # a claimed energy is not believed
                value = StorageRule(instance, instance.find("storage", term.id), row).energy
            if term.previous:
                value = np.append(0.0, value[:-1])
            if np.ndim(value):
                sums += weights * value
            else:
                once += weights[0] * (value or 0)
        yield constraint, once + (sums if constraint.each_period else sums.sum(keepdims=True))


def constraint_excesses(instance: Instance, solution: Solution) -> Iterator[Excess]:
    """Each is divided by its largest weight, and then counts like MW. A total is charged to the last period."""
    for constraint, sums in constraint_sums(instance, solution):
        excess = outside(sums, constraint.min, constraint.max) / largest_weight(constraint, instance.periods)
        yield f"constraint {constraint.id}", np.append(np.zeros(instance.periods - len(sums)), excess)


def largest_weight(constraint: Constraint, periods: int) -> float:
    """Of those that count. An idle one must not widen the tolerance."""
    return max(float(np.abs(term.weights(periods)).max()) for term in constraint.terms) or 1.0
