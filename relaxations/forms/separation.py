"""Strengthens a conic relaxation's bound with cuts that its solution violates."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from relaxations.conic.assembly import Form, stacked
from relaxations.conic.certificate import certify
from relaxations.conic.program import ConicProgram
from relaxations.contracts import Goal, Relaxed
from relaxations.forms.conic_relaxation import ACCURACY, ConicRelaxation

MOST_ROUNDS = 10  # at one node
VIOLATION = 1e-7  # a cut that the solution misses by less is left out
PROGRESS = 0.01  # of the room under the target, or of the rise so far; a round that gains less is the last

Cuts = tuple[Form, Floats]  # offset + form·x ≥ 0 at every feasible point of the box
Separator = Callable[[Box, Floats], Cuts]  # from a box and the relaxed solution in it


class WithCuts:
    """The cuts serve one node's bound. Its children separate their own, and tightening does without them."""

    def __init__(self, relaxation: ConicRelaxation, separators: Sequence[Separator]) -> None:
        self._relaxation = relaxation
        self._separators = separators

    def bound(self, box: Box, goal: Goal, state: Any) -> Relaxed:
        first = relaxed = self._relaxation.bound(box, goal, state)
        form = self._relaxation.in_state(relaxed.state)
        program = form.program(box, goal)
        cuts_start = program.shape.zero + program.shape.nonnegative
        for _ in range(MOST_ROUNDS):
            if relaxed.values is None or relaxed.bound >= goal.aim:
                break
            cuts = self._violated(box, relaxed.values)
            if not len(cuts[1]):
                break
            program = _with_cuts(program, cuts)
            answer = form.backend.solve(program, ACCURACY * goal.allowance)
            certificate = certify(program, answer)
            before = relaxed.bound
            relaxed = replace(relaxed, bound=max(before, certificate.bound))
            if answer.x is None or certificate.dual is None or not np.isfinite(answer.x).all():
                break
            values = np.clip(answer.x, program.lower, program.upper)
            dual = np.delete(certificate.dual, slice(cuts_start, program.shape.zero + program.shape.nonnegative))
            relaxed = replace(
                relaxed,
                point=form.point(values),
                scores=form.model.scores(box, values, dual),
                values=values[: len(box.lower)],
            )
            scale = goal.target - before if goal.target < np.inf else relaxed.bound - first.bound
            if not relaxed.bound - before > PROGRESS * scale:
                break
        return relaxed

    def _violated(self, box: Box, values: Floats) -> Cuts:
        forms, offsets = zip(*(separate(box, values) for separate in self._separators), strict=True)
        form = stacked(forms)
        offset = np.concatenate(offsets)
        violated = offset + form @ values < -VIOLATION
        return form[violated], offset[violated]


def _with_cuts(program: ConicProgram, cuts: Cuts) -> ConicProgram:
    """They follow the program's own inequalities."""
    shape, (form, offset) = program.shape, cuts
    start = shape.zero + shape.nonnegative
    new = form.tocoo()
    new.sum_duplicates()
    row = np.concatenate([shape.row + len(offset) * (shape.row >= start), start + new.row])
    column = np.concatenate([shape.column, new.col])
    order = np.lexsort((row, column))
    return replace(
        program,
        shape=replace(shape, row=row[order], column=column[order], nonnegative=shape.nonnegative + len(offset)),
        entries=np.concatenate([program.entries, new.data])[order],
        offset=np.insert(program.offset, start, offset),
    )
