"""Optimisation-based bound tightening (OBBT): narrows a box by minimising and maximising its coordinates.

The programs of a sweep differ only in their objective, so they go to the back end in batches. After each batch the
new limits are propagated, which sharpens the cuts for the next.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from instances.arrays import Floats, Indices, Mask
from instances.formulated.box import Box
from instances.formulated.problem import NO_BUS
from relaxations.conic.certificate import Certificate, certify_each, shrunk
from relaxations.conic.evidence import DualLimits, OutsidePrices
from relaxations.conic.program import Answer, ConicProgram
from relaxations.contracts import Goal
from relaxations.forms.conic_relaxation import ConicRelaxation
from relaxations.tightening.guesses import DualGuesses
from relaxations.tightening.subprogram import Cutoff, Subprogram, touching_rows

ACCURACY = 0.01  # of a new limit, as a share of the old width
SPARE = 0.01  # of that accuracy is given away, so that a saved proof can store the dual vector with few digits
IMMOVABLE = 0.1  # a limit is skipped if an earlier solution came within this share of the width of it
USELESS = 0.01  # a solve that moves its limit by a smaller share is dropped, which keeps a saved proof short
NARROWEST = 1e-7  # a narrower range is left alone
CLUSTER_RADIUS = 2  # limits within this many branches of each other share a subnetwork, and so a batch
WHOLE = np.inf


@dataclass(frozen=True, eq=False)
class Sweep:
    """One pass over some coordinates."""

    box: Box
    goal: Goal
    coordinates: Indices
    radius: float = WHOLE  # of the subnetwork round the coordinates of a batch, in branches
    room: float = 1.0  # the target less the box's bound
    solution: Floats | None = None  # of the relaxation on the box, by variable; needed with a finite target
    dual: Floats | None = None
    immovable: float = IMMOVABLE
    state: Any = None  # the node's, which picks the form of the relaxation


class Limits(NamedTuple):
    """Some limits of a box. A sign of 1 stands for the lower limit, which is found by minimising."""

    coordinates: Indices
    signs: Floats

    def only(self, chosen: Mask | Indices) -> "Limits":
        return Limits(self.coordinates[chosen], self.signs[chosen])


class Obbt:
    def __init__(self, relaxation: ConicRelaxation, propagate: Callable[[Box], Box | None]) -> None:
        self._relaxation = relaxation
        self._backend = relaxation.backend
        self._propagate = propagate
        self._shape = relaxation.model.assembly.shape
        self._lifted = relaxation.model.lifted
        self._guesses = DualGuesses(self._backend.earlier)
        self._subprogram = lru_cache(maxsize=64)(self._build_subprogram)
        self._for_form = lru_cache(maxsize=1)(lambda form: Obbt(form, propagate))

    def sweep(self, sweep: Sweep) -> Box | None:
        """The box that holds every feasible point under the target, or None if there is none."""
        if (form := self._relaxation.in_state(sweep.state)) is not self._relaxation:
            return self._for_form(form).sweep(replace(sweep, state=None))
        box, size = sweep.box, len(sweep.box.lower)
        centre = np.zeros(self._shape.variables) if sweep.solution is None else sweep.solution
        dual = np.zeros(self._shape.rows) if sweep.dual is None else sweep.dual
        # The least and the greatest value that each coordinate has had in a solution. No limit can pass those.
        reached = Box(box.upper, box.lower) if sweep.solution is None else Box(centre[:size], centre[:size])
        farther = np.where(centre[sweep.coordinates] > box.middle[sweep.coordinates], 1.0, -1.0)
        waiting = Limits(np.repeat(sweep.coordinates, 2), np.column_stack([farther, -farther]).ravel())
        first = whole = self._relaxation.program(box, sweep.goal)
        cutoffs: dict[Subprogram, Cutoff] = {}
        start = sweep.solution  # the solver starts from it, and later from the mean of the last batch's solutions
        while not self._backend.deadline.expired():
            waiting = waiting.only(_movable(waiting, box, reached, sweep.immovable))
            if not len(waiting.coordinates):
                break
            chosen, subprogram = self._next_batch(waiting, sweep.radius)
            batch, waiting = waiting.only(chosen), waiting.only(~chosen)
            if subprogram not in cutoffs:
                cutoffs[subprogram] = subprogram.cutoff(first, sweep.goal.target, sweep.room, centre, dual)
            whole = whole if box is sweep.box else self._relaxation.program(box, sweep.goal)
            program = subprogram.program(whole, cutoffs[subprogram], start)
            answers, certificates = self._solve(program, batch, box)
            batch, certificates = _useful(box, batch, certificates)
            if certificates:
                narrowed = _narrowed(box, batch, certificates)
                narrowed = narrowed and self._propagate(narrowed)
                if self._backend.listener:
                    self._testify(sweep, whole, subprogram, batch, certificates, box, narrowed)
                if narrowed is None:
                    return None
                box = narrowed
            if sweep.radius == WHOLE and len(points := _finite_points(answers)):
                start = points.mean(axis=0)
                values = points[:, :size]
                reached = Box(np.fmin(reached.lower, values.min(axis=0)), np.fmax(reached.upper, values.max(axis=0)))
        if start is not None:
            self._relaxation.starts.interiors[box] = start
        return box

    def _solve(self, program: ConicProgram, batch: Limits, box: Box) -> tuple[list[Answer], list[Certificate]]:
        coordinates, signs = batch
        objectives = np.zeros((len(signs), program.shape.variables))
        objectives[np.arange(len(signs)), coordinates] = signs
        limits = list(zip(coordinates.tolist(), signs.tolist(), strict=True))
        programs = list(map(program.with_linear, objectives, self._guesses.for_limits(program.shape, limits)))
        answers = self._backend.solve_many(programs, _accuracies(box, batch).tolist())
        if self._backend.takes_guesses:
            self._guesses.learn(program.shape, limits, answers)
        return answers, certify_each(programs, answers)

    def _testify(
        self,
        sweep: Sweep,
        whole: ConicProgram,
        subprogram: Subprogram,
        batch: Limits,
        certificates: list[Certificate],
        box: Box,
        narrowed: Box | None,
    ) -> None:
        """Tells the back end's listener why one batch left no more than `narrowed` of the box."""
        assert self._backend.listener
        duals, on_cutoff = subprogram.multipliers(np.array([certificate.dual for certificate in certificates]))
        goal = sweep.goal
        weights = on_cutoff / sweep.room if goal.target < np.inf else 0 * on_cutoff
        prices = None
        if sweep.dual is not None and subprogram.outside.any():
            prices = OutsidePrices(sweep.box, sweep.dual, subprogram.outside)
        spares = SPARE * _accuracies(box, batch) * [c.bound < np.inf for c in certificates]
        subject = (self._lifted.space, self._relaxation.model.assembly, box, goal.linear)
        self._backend.listener(DualLimits(*subject, goal.target, duals, weights, narrowed, prices, (whole, spares)))

    def _next_batch(self, waiting: Limits, radius: float) -> tuple[Mask, Subprogram]:
        """The first waiting limits that one subprogram can serve."""
        chosen: Mask = np.ones(len(waiting.signs), dtype=bool)
        if radius == WHOLE:
            return np.cumsum(chosen) <= self._backend.batch, self._subprogram(b"")
        buses = self._buses[:, waiting.coordinates]
        if self._backend.batch > 1:
            chosen = np.logical_and(*np.append(self._within(buses[:, 0], CLUSTER_RADIUS), False)[buses])
            chosen[0] = True
        chosen &= np.cumsum(chosen) <= self._backend.batch
        near = self._within(buses[:, chosen].ravel(), int(radius))
        return chosen, self._subprogram(near.tobytes() if near.any() else b"")

    def _within(self, buses: Indices, branches: int) -> Mask:
        near = np.zeros(self._lifted.grid.size, dtype=bool)
        near[buses[buses != NO_BUS]] = True
        for _ in range(branches):
            near = near | (self._links @ near)
        return near

    @cached_property
    def _links(self) -> sparse.csr_array:
        return self._lifted.neighbours

    @cached_property
    def _buses(self) -> Indices:
        """By variable, the two buses at which it sits."""
        space, edges = self._lifted.space, self._lifted.edges
        buses = np.full((2, self._shape.variables), NO_BUS)
        buses[:, space.x] = self._lifted.problem.bus
        for by_bus in (space.w, space.e, space.f):
            buses[:, by_bus] = np.arange(self._lifted.grid.size)
        for by_edge in (space.p_fr, space.q_fr, space.p_to, space.q_to, space.current, space.angle):
            buses[:, by_edge] = edges.fr, edges.to
        return buses

    def _build_subprogram(self, subnetwork: bytes) -> Subprogram:
        """`subnetwork` is a mask by bus, or empty for the whole network."""
        shape, problem = self._shape, self._lifted.problem
        kept, enforced = np.ones(shape.rows, dtype=bool), shape.enforced
        if subnetwork:
            local = np.logical_or(*np.append(np.frombuffer(subnetwork, dtype=bool), False)[self._buses])
            kept = touching_rows(shape, local)
            enforced = enforced | (~local & (self._buses[0] != NO_BUS))
        costed, curved = np.zeros((2, shape.variables), dtype=bool)
        costed[: problem.size] = True
        curved[: problem.size] = problem.quadratic > 0
        for squares in self._relaxation.model.assembly.squares:
            costed[squares.columns] = True
            curved[squares.of] = False
        return Subprogram(shape, kept, enforced, costed, curved)


def _finite_points(answers: list[Answer]) -> Floats:
    points = np.array([answer.x for answer in answers if answer.x is not None])
    return points[np.isfinite(points).all(axis=1)] if len(points) else points


def _accuracies(box: Box, batch: Limits) -> Floats:
    return ACCURACY * np.minimum(box.width[batch.coordinates], 1.0)


def _useful(box: Box, batch: Limits, certificates: list[Certificate]) -> tuple[Limits, list[Certificate]]:
    """The limits that moved. If one of them leaves nothing of the box, no other is needed."""
    own = box.part(batch.coordinates)
    bounds = np.array([certificate.bound for certificate in certificates]) - SPARE * _accuracies(box, batch)
    shares = (bounds - np.where(batch.signs > 0, own.lower, -own.upper)) / own.width
    kept = shares.argmax(keepdims=True) if shares.max() > 1.001 else np.flatnonzero(shares > USELESS)
    return batch.only(kept), [certificates[k] for k in kept]


def _narrowed(box: Box, batch: Limits, certificates: list[Certificate]) -> Box | None:
    """Each certificate proves one limit, and its dual vector narrows other coordinates too."""
    opposite = np.where(batch.signs > 0, box.upper[batch.coordinates], -box.lower[batch.coordinates])
    spares = SPARE * _accuracies(box, batch)
    bounds = np.array([certificate.bound for certificate in certificates]) - spares
    if (bounds > opposite).any():
        return None
    others = shrunk(box, certificates, (opposite + spares).tolist())
    narrowed = Box(others.lower.copy(), others.upper.copy())
    np.fmax.at(narrowed.lower, batch.coordinates, np.where(batch.signs > 0, bounds, -np.inf))
    np.fmin.at(narrowed.upper, batch.coordinates, np.where(batch.signs < 0, -bounds, np.inf))
    return None if narrowed.is_empty() else narrowed


def _movable(limits: Limits, box: Box, reached: Box, immovable: float) -> Mask:
    own, seen = box.part(limits.coordinates), reached.part(limits.coordinates)
    free = np.where(limits.signs > 0, seen.lower - own.lower, own.upper - seen.upper)
    return (free > immovable * own.width) & (own.width >= NARROWEST)
