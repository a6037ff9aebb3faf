"""Adds constraints, and prices and windows of flexibility, to a random instance. Its known point stays feasible."""

import numpy as np

from instances.check.constraints import constraint_sums, largest_weight
from instances.devices.constraint import Constraint, Name, Term, counts_once, fields_of
from instances.model.instance import Instance
from instances.model.solution import Solution
from sbb.experiments.regression.random_instances import Planted
from sbb.experiments.regression.random_networks import Dice


def with_flexibility_terms(planted: Planted, dice: Dice) -> Planted:
    """A load gets windows only if the known point leaves it at its baseline."""
    instance, solution = planted.instance, planted.solution
    if solution is None:
        return planted
    changes = {}
    for load, row in zip(instance.loads, solution.loads, strict=True):
        if load.flexibility:
            terms = {"price": dice.pick(0.0, 1.0, 10.0) * dice.numbers(-0.5, 1.5, instance.periods).clip(min=0.0)}
            if not row.activated:
                terms["window_hours"] = dice.pick(1, 2, 2) * instance.period_hours
            changes[load.id] = {"flexibility": terms}
    return Planted(instance.changed(loads=changes), solution)


def with_constraints(planted: Planted, dice: Dice) -> Planted:
    if planted.solution is None:
        return planted
    constraints = [_constraint(k, planted.instance, planted.solution, dice) for k in range(dice.pick(1, 1, 2))]
    return Planted(planted.instance.changed(constraints=constraints), planted.solution)


def with_previous_terms(planted: Planted, dice: Dice) -> Planted:
    """One more constraint, whose terms may take their field from the period before."""
    instance, solution = planted.instance, planted.solution
    if solution is None:
        return planted
    added = _constraint(len(instance.constraints), instance, solution, dice, looks_back=True)
    return Planted(instance.changed(constraints=[*instance.constraints, added]), solution)


def _constraint(key: int, instance: Instance, solution: Solution, dice: Dice, looks_back: bool = False) -> Constraint:
    names = [
        (table, own, field)
        for table in ("branches", *(kind.table for kind in instance.devices()))
        for field, decision in fields_of(table).items()
        for own, record in instance.rows(table).items()
        if decision.applies(record)
    ]
    kinds = list(dict.fromkeys((table, field) for table, _, field in names))  # so that the rare ones get their turn
    terms = []
    for _ in range(dice.pick(1, 2, 2, 3)):
        kind = dice.pick(*kinds)
        alike = [name for name in names if (name[0], name[2]) == kind]
        weight = _weight(instance, alike[0], dice)
        chosen = alike if dice.chance(0.4) else [dice.pick(*alike)]  # the same weight for all keeps a fleet together
        previous = looks_back and not counts_once(*kind) and dice.chance(0.6)
        terms += [Term(table=kind[0], id=own, field=kind[1], weight=weight, previous=previous) for _, own, _ in chosen]
    loose = Constraint(id=key, terms=terms, min=0.0, each_period=dice.chance(0.5))
    [(_, sums)] = constraint_sums(instance.changed(constraints=[loose]), solution)
    value = sums if loose.each_period else sums[0]
    room = 0.05 * largest_weight(loose, instance.periods) * instance.base_mva
    sides = dice.pick(("min",), ("max",), ("min", "max"))
    limits = {
        side: value + sign * dice.room(room) if side in sides else None for side, sign in (("min", -1), ("max", 1))
    }
    return loose.model_copy(update=limits)


def _weight(instance: Instance, name: Name, dice: Dice) -> float | list[float]:
    """A discrete decision weighs about as much as a power does."""
    table, _, field = name
    size = 1.0 if field.endswith(("_mw", "_mvar", "_mwh")) else 0.1 * instance.base_mva
    if counts_once(table, field) or dice.chance(0.6):
        return size * dice.pick(1.0, -1.0, dice.number(0.2, 3.0))
    weights = size * dice.numbers(-1.0, 2.0, instance.periods)
    return list(np.where(weights > -0.4 * size, weights, 0.0).tolist())
