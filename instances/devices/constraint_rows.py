"""The user's constraints as rows, each divided by its largest weight in per unit.

What no decision changes, such as a fixed load, is a variable whose limits meet. So no row is empty, and a constraint
that cannot hold is proved infeasible and explained like any other.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from instances.arrays import Floats, Indices, per_period
from instances.devices.constraint import Constraint, Term, counts_once
from instances.devices.contract import Device
from instances.formulated.controls.steppers import TapGroup
from instances.formulated.linear_model import WHOLE_HORIZON, Affine, LinearModel, Rows, Variables
from instances.formulated.tags import Owner, StatedLimit
from instances.schema.record import Id
from instances.schema.setting import branch_ids

_POWERS = ("_mw", "_mvar", "_mwh")  # the endings of the fields that a problem has in per unit

Quantities = Callable[[Term], Affine]


def rule_of(field: str) -> str:
    """Such as "p from" for `p_from_mw`."""
    return (field.rpartition("_")[0] if field.endswith(_POWERS) else field).replace("_", " ")


def quantities(model: LinearModel, devices: Mapping[tuple[str, Id], Device]) -> Quantities:
    """From a term to its field in the problem's variables. `devices` are by table and id."""
    branches = {name: k for k, name in enumerate(branch_ids(model.setting))}

    def quantity(term: Term) -> Affine:
        if term.table != "branches":
            return devices[term.table, term.id].quantity(rule_of(term.field), model)
        branch = branches[term.id]
        if term.field == "position":
            [group] = (own for own in model.steppers if isinstance(own, TapGroup) and branch in own.branches)
            return Affine([(group.levels, 1.0)])
        assert model.switching  # each period has a copy of the switch's state
        return Affine([(model.switching.closed[:, model.switching.topology.branches == branch], 1.0)])

    return quantity


def _one_period_earlier(field: Affine, periods: int) -> Affine:
    """The first period, which has none before it, keeps its own."""
    earlier = np.maximum(np.arange(periods) - 1, 0)
    terms = []
    for index, factors in field.terms:
        shape = (periods, *index.shape[1:])
        terms.append((np.broadcast_to(index, shape)[earlier], np.broadcast_to(factors, shape)[earlier]))
    return Affine(terms, np.broadcast_to(field.constant, periods)[earlier])


class ConstraintRows:
    def __init__(self, constraint: Constraint, model: LinearModel, quantity: Quantities) -> None:
        self.constraint = constraint
        self.owner = Owner(constraint.noun(), constraint.id)
        count = model.periods if constraint.each_period else 1
        weights = [
            term.weights(model.periods) * (model.base if term.field.endswith(_POWERS) else 1.0)
            for term in constraint.terms
        ]
        self.scale = float(np.abs(weights).max()) or 1.0  # one unit of a row, in the units of the constraint
        lower = per_period(constraint.min, count, -np.inf) / self.scale
        upper = per_period(constraint.max, count, np.inf) / self.scale
        limited = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))

        fixed = np.zeros(count)
        terms: list[tuple[Indices, Floats]] = []
        for term, weight in zip(constraint.terms, weights, strict=True):
            counted = 1 if counts_once(term.table, term.field) and not constraint.each_period else model.periods
            field, weight = quantity(term), weight / self.scale
            if term.previous:
                field = _one_period_earlier(field, model.periods)
            fixed += (weight * field.constant)[:counted].reshape(count, -1).sum(axis=1)
            for index, factors in field.terms:
                factors = np.broadcast_to(factors, index.shape).reshape(len(index), -1)
                by_period = np.broadcast_arrays(index.reshape(len(index), -1), weight[:, None] * factors)
                variables, coefficients = (own[:counted].reshape(count, -1)[limited] for own in by_period)
                terms.append((variables, coefficients))
        periods = limited if constraint.each_period else WHOLE_HORIZON
        [part] = model.add_variables(self.owner, Variables("fixed part", fixed[limited], fixed[limited], periods))
        rows = Rows("sum", [*terms, (part.index, 1.0)], lower[limited], upper[limited], periods)
        [self.rows] = model.add_rows(self.owner, rows)
        self.fixed_in_equations = part.index[(lower == upper)[limited]]

    def limits(self) -> Iterator[StatedLimit]:
        yield StatedLimit("min", self.constraint.min, "lower", (self.rows,), per_unit=self.scale)
        yield StatedLimit("max", self.constraint.max, "upper", (self.rows,), per_unit=self.scale)
