"""Turns a user's function into a relaxation: one that states constraints, or one that asserts a bound."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, get_args

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from relaxations.branch_flow import cuts
from relaxations.branch_flow.recovery import VoltageRecovery
from relaxations.branch_flow.scores import violation_scores
from relaxations.conic.assembly import Assembly, Cone, Patch, Rows, select
from relaxations.contracts import Goal, Relaxation, Relaxed
from relaxations.forms.conic_relaxation import ConicRelaxation
from relaxations.parts import ConeName, Setting
from sbb.plugins.expressions import Constraint
from sbb.plugins.node import Node, blaming_plugin, box_of, constraints_of, for_one_tree

CONE_NAMES = {Cone.SECOND_ORDER: "second-order", Cone.SEMIDEFINITE: "semidefinite"}  # the others are linear


def stated_relaxation(name: str, definition: Any, cone: ConeName, setting: Setting) -> Relaxation:
    return ConicRelaxation(StatedModel(name, definition, cone, setting), setting.backend)


class StatedModel:
    """The linear physics, ratings, angle limits and chosen cuts, with the constraints that a function gives for a box.

    The first call fixes which variables each constraint holds. Later calls give only new numbers.
    """

    def __init__(self, name: str, definition: Any, cone: ConeName, setting: Setting) -> None:
        self.lifted = lifted = setting.lifted
        self._name = name
        self._voltages = setting.voltages
        with blaming_plugin(name):
            self._function: Callable[[Node], Any] = for_one_tree(definition)
            self._box, self._first = self._state(lifted.space.whole())
            _require_cones(self._first, cone)
        self._latest = self._first
        variables = len(self._box.lower)
        blocks = [*lifted.linear_rows, *lifted.shared(cuts.branch_rows, setting.cuts)]
        for number, constraint in enumerate(self._first):
            terms = [select(columns, variables) for columns in _by_term(constraint, "columns")]
            sizes = [constraint.size] * len(constraint.members[0]) if constraint.cone in CONE_NAMES else []
            blocks.append(Rows(constraint.cone, terms, patch=partial(self._patch, number), sizes=sizes))
        enforced = np.ones(variables, dtype=bool)
        used = [member.columns.ravel() for constraint in self._first for member in constraint.members]
        enforced[lifted.space.angle] = np.isin(lifted.space.angle, np.concatenate([[], *used]))
        self.assembly = Assembly(blocks, enforced)

    def extended(self, box: Box) -> Box:
        with blaming_plugin(self._name):
            extended, constraints = self._state(box)
            is_alike = len(constraints) == len(self._first) and all(map(_alike, constraints, self._first))
            if not is_alike or len(extended.lower) != self.assembly.shape.variables:
                raise ValueError("every box must get the same constraints and variables; only the numbers may change")
        self._box = extended
        self._latest = constraints
        return extended

    def scores(self, box: Box, values: Floats, dual: Floats) -> Floats:
        return violation_scores(self.lifted, box, values[: len(box.lower)], self._voltages)

    def _state(self, box: Box) -> tuple[Box, list[Constraint]]:
        node = Node(self.lifted.space, box)
        constraints = constraints_of(self._function, node)
        return box_of(node), constraints

    def _patch(self, number: int, box: Box) -> Patch:
        assert box is self._box  # the numbers are those of the latest call of `extended`
        constraint = self._latest[number]
        offset = np.array([member.constant for member in constraint.members]).T.ravel()
        return list(_by_term(constraint, "weights")), offset


def _by_term(constraint: Constraint, field: str) -> np.ndarray:
    """The columns or the weights, by term and row. The rows of one cone are adjacent; short ones are padded with 0."""
    arrays = [getattr(member, field) for member in constraint.members]
    terms = max(map(len, arrays))
    return np.stack([np.pad(array, ((0, terms - len(array)), (0, 0))) for array in arrays], axis=2).reshape(terms, -1)


def _alike(one: Constraint, other: Constraint) -> bool:
    if (one.cone, one.size) != (other.cone, other.size):
        return False
    return all(np.array_equal(a.columns, b.columns) for a, b in zip(one.members, other.members, strict=True))


def _require_cones(constraints: list[Constraint], declared: ConeName) -> None:
    order = get_args(ConeName)
    needed = max([declared, *(CONE_NAMES.get(own.cone, "linear") for own in constraints)], key=order.index)
    if needed != declared:
        raise ValueError(f'it states {needed} cones, so it must declare cone="{needed}"')


class AssertedBound:
    """Takes a function's word for the least cost in a box."""

    def __init__(self, name: str, definition: Any, setting: Setting) -> None:
        self._name = name
        self._setting = setting
        self._recovery = VoltageRecovery(setting.lifted)
        with blaming_plugin(name):
            self._function = for_one_tree(definition)

    def bound(self, box: Box, goal: Goal, state: Any) -> Relaxed:
        lifted = self._setting.lifted
        with blaming_plugin(self._name):
            answer = self._function(Node(lifted.space, box, goal.linear))
            bound, given = answer if isinstance(answer, tuple) else (answer, box.middle)
            values = np.array(given, dtype=float)
            if math.isnan(bound):
                raise ValueError("its bound is not a number; return -math.inf where nothing is known")
            if values.shape != box.lower.shape or not np.isfinite(values).all():
                raise ValueError("its solution must be one finite number for each entry of node.all")
        values = np.clip(values, box.lower, box.upper)
        scores = violation_scores(lifted, box, values, self._setting.voltages)
        # With no error to blame, the bound may still be short, and the widest range is split.
        return Relaxed(float(bound), box, self._recovery.point(values), values, scores + 1e-6 * box.width**2)
