"""Bounds a box with one convex solve of a model."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from instances.formulated.problem import Point
from relaxations.branch_flow.idle_rows import without_idle_rows
from relaxations.branch_flow.lifted import Lifted
from relaxations.branch_flow.recovery import VoltageRecovery
from relaxations.conic.assembly import Assembly
from relaxations.conic.backend import Backend
from relaxations.conic.certificate import Certificate, certify, certify_box, certify_each, shrunk
from relaxations.conic.evidence import DualBound, DualLimits
from relaxations.conic.program import Answer, ConicProgram
from relaxations.contracts import Goal, Relaxed
from relaxations.forms.starts import Starts

ACCURACY = 0.01  # of a solve, as a share of the gap's allowance
PRECISE = 0.05  # a solve from a guess is repeated if its bound lies further under its cost, in the same units


class _Solved(NamedTuple):
    goal: Goal
    program: ConicProgram
    answer: Answer
    certificate: Certificate

    def serves(self, goal: Goal) -> bool:
        is_fine_enough = goal.incumbent is None or self.goal.allowance <= 2 * goal.allowance
        return is_fine_enough and np.array_equal(self.goal.linear, goal.linear)

    def is_precise(self) -> bool:
        bound, cost = self.certificate.bound, self._cost()
        if bound >= self.goal.target:
            return True
        # The allowance is zero without an incumbent.
        return cost is not None and cost - bound <= PRECISE * (self.goal.allowance or 1e-4 * (1 + abs(cost)))

    def is_rough(self) -> bool:
        """Whether the solver has lost more than the gap's allowance, and much of what the bound still lacks."""
        bound, cost, goal = self.certificate.bound, self._cost(), self.goal
        if cost is None or bound >= goal.aim:
            return False
        return cost - bound > goal.allowance and _lacks_precision(cost, self.certificate, goal)

    def _cost(self) -> float | None:
        x, program = self.answer.x, self.program
        if x is None or not np.isfinite(x).all():
            return None
        return program.objective(np.clip(x, program.lower, program.upper))


class ConicModel(Protocol):
    """A convex outer approximation. Its variables are the coordinates of the space, then any of its own."""

    lifted: Lifted

    @property
    def assembly(self) -> Assembly: ...

    def extended(self, box: Box) -> Box:
        """The box, with finite limits for the model's own variables."""

    def scores(self, box: Box, values: Floats, dual: Floats) -> Floats:
        """See `Relaxed.scores`. `values` covers every variable."""


class ConicRelaxation:
    def __init__(self, model: ConicModel, backend: Backend) -> None:
        self.model = model
        self.backend = backend
        self.solved_ahead: WeakKeyDictionary[Box, _Solved] = WeakKeyDictionary()

    @cached_property
    def starts(self) -> Starts:
        return Starts(self.backend)

    def in_state(self, state: Any) -> "ConicRelaxation":
        """The relaxation that bounds a node in that state."""
        return self

    def program(self, box: Box, goal: Goal) -> ConicProgram:
        problem = self.model.lifted.problem
        extended = self.model.extended(box)
        program = self.model.assembly.program(extended, goal.linear, problem.quadratic, problem.constant)
        return without_idle_rows(program) if self.model.lifted.couplings else program

    def bounding_program(self, box: Box, goal: Goal) -> ConicProgram:
        return self.starts.with_start(self.program(box, goal), box)

    def bound(self, box: Box, goal: Goal, state: Any) -> Relaxed:
        solved = self.solved_ahead.pop(box, None)
        if solved is None or not solved.serves(goal):
            solved = self._solve(self.bounding_program(box, goal), goal)
        if solved.program.dual_guess is not None and not (solved.is_precise() or self.backend.deadline.expired()):
            self.starts.trusts_duals = False
            again = self._solve(self.program(box, goal), goal)
            solved = again if again.certificate.bound >= solved.certificate.bound else solved
        if solved.is_rough() and (polished := self.backend.polish(solved.program, ACCURACY * goal.allowance)):
            again = _Solved(goal, solved.program, polished, certify(solved.program, polished))
            solved = again if polished.x is not None and again.certificate.bound > solved.certificate.bound else solved
        _, program, answer, certificate = solved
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
        self.starts.learn(program.shape, dual)
        scores = self.model.scores(box, values, dual)
        narrowed = shrunk(box, [certificate, plain], [goal.target] * 2)
        if self.backend.listener and narrowed is not box:
            duals = np.array([dual, 0 * dual])  # the second stands for the box alone
            self.backend.listener(DualLimits(*subject, goal.target, duals, np.ones(2), narrowed))
        return Relaxed(
            bound=certificate.bound,
            box=narrowed,
            point=self.point(values),
            values=values[: len(box.lower)],
            scores=scores,
            doubtful=_lacks_precision(program.objective(values), certificate, goal),
            solution=(values, dual),
        )

    def _solve(self, program: ConicProgram, goal: Goal) -> _Solved:
        answer = self.backend.solve(program, ACCURACY * goal.allowance)
        return _Solved(goal, program, answer, certify(program, answer))

    def point(self, values: Floats) -> Point | None:
        return self._recovery.point(values)

    @cached_property
    def _recovery(self) -> VoltageRecovery:
        return self.model.lifted.shared(VoltageRecovery)


def solve_ahead(requests: Sequence[tuple[ConicRelaxation, Box, Goal]]) -> None:
    """Solves in batches what later calls of `bound` will need for these boxes."""
    batches = defaultdict(list)
    for relaxation, box, goal in requests:
        batches[relaxation.backend, relaxation.model.assembly.shape.key].append((relaxation, box, goal))
    for (backend, _), batch in batches.items():
        programs = [relaxation.bounding_program(box, goal) for relaxation, box, goal in batch]
        answers = backend.solve_many(programs, [ACCURACY * goal.allowance for _, _, goal in batch])
        certificates = certify_each(programs, answers)
        for k, (relaxation, box, goal) in enumerate(batch):
            relaxation.solved_ahead[box] = _Solved(goal, programs[k], answers[k], certificates[k])


def _lacks_precision(claimed: float, certificate: Certificate, goal: Goal) -> bool:
    lost = abs(claimed - certificate.bound)
    if goal.target == np.inf:
        return lost > 1e-3 * (1 + abs(claimed))
    return lost + 1e-10 * abs(claimed) > 0.5 * (goal.target - certificate.bound)
