"""Bounds a box with one convex solve of a model."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np

from instances.arrays import Floats
from instances.box import Box
from instances.problem import Point
from relaxations.branch_flow.lifted import Lifted
from relaxations.branch_flow.recovery import VoltageRecovery
from relaxations.conic.assembly import Assembly
from relaxations.conic.backend import Backend
from relaxations.conic.certificate import Certificate, certify, certify_box
from relaxations.conic.evidence import DualBound, DualLimits
from relaxations.conic.program import ConicProgram
from relaxations.contracts import Goal, Relaxed


class ConicModel(Protocol):
    """A convex outer approximation. Its variables are the coordinates of the space, then any of its own."""

    lifted: Lifted
    assembly: Assembly

    def extended(self, box: Box) -> Box:
        """The box, with finite limits for the model's own variables."""

    def scores(self, box: Box, values: Floats, dual: Floats) -> Floats:
        """See `Relaxed.scores`. `values` covers every variable."""


class ConicRelaxation:
    def __init__(self, model: ConicModel, backend: Backend) -> None:
        self.model, self.backend = model, backend

    def in_state(self, state: Any) -> "ConicRelaxation":
        """The relaxation that bounds a node in that state."""
        return self

    def program(self, box: Box, goal: Goal) -> ConicProgram:
        problem = self.model.lifted.problem
        return self.model.assembly.program(self.model.extended(box), goal.linear, problem.quadratic, problem.constant)

    def bound(self, box: Box, goal: Goal, state: Any) -> Relaxed:
        program = self.program(box, goal)
        answer = self.backend.solve(program, accuracy=0.01 * goal.allowance)
        certificate = certify(program, answer)
        plain = certificate
        dual = certificate.dual
        subject = (self.model.lifted.space, self.model.assembly, box, goal.linear)
        if self.backend.listener and dual is not None:
            self.backend.listener(DualBound(*subject, dual, certificate.bound))
        if certificate.bound < goal.target:  # the box alone can prove more, as when nothing need be curtailed
            plain = certify_box(program)
            certificate = plain if plain.bound >= goal.target else certificate
        if answer.x is None or dual is None or not np.isfinite(answer.x).all():
            return Relaxed(certificate.bound, box, doubtful=True)
        values = np.clip(answer.x, program.lower, program.upper)
        scores = self.model.scores(box, values, dual)
        narrowed = plain.shrink(certificate.shrink(box, goal.target), goal.target)
        if self.backend.listener and narrowed is not box:
            duals = np.array([dual, 0 * dual])  # the second stands for the box alone
            self.backend.listener(DualLimits(*subject, goal.target, duals, np.ones(2), narrowed, program, np.zeros(2)))
        return Relaxed(
            bound=certificate.bound,
            box=narrowed,
            point=self.point(values),
            values=values[: len(box.lower)],
            scores=scores,
            doubtful=_lacks_precision(program.objective(values), certificate, goal),
            solution=(values, dual),
        )

    def point(self, values: Floats) -> Point:
        return self._recovery.point(values)

    @cached_property
    def _recovery(self) -> VoltageRecovery:
        return VoltageRecovery(self.model.lifted)


def _lacks_precision(claimed: float, certificate: Certificate, goal: Goal) -> bool:
    lost = abs(claimed - certificate.bound)
    if goal.target == np.inf:
        return lost > 1e-3 * (1 + abs(claimed))
    return lost + 1e-10 * abs(claimed) > 0.5 * (goal.target - certificate.bound)
