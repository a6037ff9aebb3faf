"""Turns a user's function into a separator of cuts."""

from typing import Any

import numpy as np
from scipy import sparse

from instances.arrays import Floats
from instances.formulated.box import Box, Space
from relaxations.conic.assembly import Cone, Form, stacked
from relaxations.forms.separation import Cuts
from sbb.plugins.expressions import Affine
from sbb.plugins.node import Node, blaming_plugin, box_of, constraints_of, for_one_tree


class UserCuts:
    def __init__(self, name: str, definition: Any, space: Space) -> None:
        self._name = name
        self._space = space
        with blaming_plugin(name):
            self._function = for_one_tree(definition)

    def __call__(self, box: Box, values: Floats) -> Cuts:
        node = Node(self._space, box, values=values)
        with blaming_plugin(self._name):
            constraints = constraints_of(self._function, node)
            if any(own.cone != Cone.NONNEGATIVE for own in constraints) or len(box_of(node).lower) > len(box.lower):
                raise ValueError("a cut must be a linear inequality in the node's own variables")
        rows = [node.all[:0], *(constraint.members[0] for constraint in constraints)]
        return stacked([self._form(own) for own in rows]), np.concatenate([own.constant for own in rows])

    def _form(self, expression: Affine) -> Form:
        places = np.tile(np.arange(len(expression)), len(expression.columns)), expression.columns.ravel()
        return sparse.csr_array((expression.weights.ravel(), places), shape=(len(expression), self._space.size))
