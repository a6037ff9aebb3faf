"""Bounds the children of candidate splits, for strong branching. The bounds only guide; nothing is pruned by them."""

from collections.abc import Sequence

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from relaxations.conic.certificate import certify_each
from relaxations.contracts import Goal, Relaxation, Relaxed
from relaxations.forms.conic_relaxation import ACCURACY, ConicRelaxation
from relaxations.tightening.fbbt import NetworkPropagator

PASSES = 3  # of propagation; later ones cost more than the solve and seldom change the choice


class LookAhead:
    def __init__(self, relaxation: Relaxation, propagate: NetworkPropagator) -> None:
        self._relaxation = relaxation
        self._propagate = propagate

    def __call__(self, children: Sequence[Box], parent: Relaxed, goal: Goal) -> Floats:
        propagated = [self._propagate(child, PASSES) for child in children]
        bounds = np.full(len(children), np.inf)
        left = [box for box in propagated if box is not None]
        if left:
            bounds[[box is not None for box in propagated]] = self._bounds(left, parent, goal)
        return bounds

    def _bounds(self, boxes: list[Box], parent: Relaxed, goal: Goal) -> list[float]:
        relaxation = self._relaxation
        if not isinstance(relaxation, ConicRelaxation):
            return [relaxation.bound(box, goal, parent.state).bound for box in boxes]
        relaxation = relaxation.in_state(parent.state)
        programs = [relaxation.program(box, goal) for box in boxes]
        answers = relaxation.backend.solve_many(programs, [ACCURACY * goal.allowance] * len(programs))
        return [certificate.bound for certificate in certify_each(programs, answers)]
