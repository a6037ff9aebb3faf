"""Narrows a box by minimising and maximising its coordinates over the SDP."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from instances.arrays import Floats, Indices
from instances.box import Box
from instances.deadline import Deadline
from instances.problem import NO_BUS
from relaxations.conic.certificate import certify
from relaxations.contracts import Goal
from relaxations.forms.conic_relaxation import ConicRelaxation
from relaxations.tightening.fbbt import NetworkPropagator
from relaxations.tightening.subprogram import Subprogram, touching_rows

ACCURACY = 0.01  # of a new limit, as a share of the old width
IMMOVABLE = 0.1  # a limit is skipped if an earlier solution came within this share of the width of it
WHOLE = np.inf


@dataclass(frozen=True, eq=False)
class Sweep:
    """One pass over some coordinates. Plain data, so that parts of it can go to other workers."""

    box: Box
    goal: Goal
    coordinates: Indices
    radius: float = WHOLE  # of the subnetwork round each coordinate, in branches
    room: float = 1.0  # the target less the box's bound
    solution: Floats | None = None  # of the SDP on the first box, by variable; needed with a finite target
    dual: Floats | None = None
    immovable: float = IMMOVABLE
    first_box: Box | None = None  # if other parts have narrowed the box since
    seen: Floats | None = None  # the least and the greatest value of each coordinate in their solutions

    def after(self, part: "Swept") -> "Sweep | None":
        """With what one part has found, or None if the box is then empty."""
        box = self.box.intersection(part.box)
        seen = part.seen if self.seen is None else _spanning(self.seen, part.seen)
        return None if box.is_empty() else replace(self, box=box, first_box=self.first_box or self.box, seen=seen)


class Swept(NamedTuple):
    box: Box
    seen: Floats


class Obbt:
    def __init__(self, sdp: ConicRelaxation, propagate: NetworkPropagator, deadline: Deadline) -> None:
        self._sdp, self._propagate, self._deadline = sdp, propagate, deadline
        self._shape, lifted = sdp.model.assembly.shape, sdp.model.lifted
        space, edges, self._lifted = lifted.space, lifted.edges, lifted
        self._buses = np.full((2, self._shape.variables), NO_BUS)  # at which a variable sits
        self._buses[:, space.x] = lifted.problem.bus
        for by_bus in (space.w, space.e, space.f):
            self._buses[:, by_bus] = np.arange(lifted.grid.size)
        for by_edge in (space.p_fr, space.q_fr, space.p_to, space.q_to, space.current, space.angle):
            self._buses[:, by_edge] = edges.fr, edges.to
        self._subprogram = lru_cache(maxsize=64)(self._build_subprogram)

    def sweep(self, sweep: Sweep) -> Box | None:
        """The box that holds every feasible point under the target, or None if there is none."""
        swept = self.sweep_part(sweep)
        return swept.box if swept else None

    def sweep_part(self, sweep: Sweep) -> Swept | None:
        box, size = sweep.box, len(sweep.box.lower)
        centre = np.zeros(self._shape.variables) if sweep.solution is None else sweep.solution
        dual = np.zeros(self._shape.rows) if sweep.dual is None else sweep.dual
        if (seen := sweep.seen) is None:
            seen = np.array([box.upper, box.lower] if sweep.solution is None else [centre[:size]] * 2)
        first = self._sdp.program(sweep.first_box or box, sweep.goal)
        for coordinate in sweep.coordinates:
            buses = () if sweep.radius == WHOLE else tuple(self._buses[:, coordinate])
            subprogram = self._subprogram(buses, sweep.radius)
            sides = (0, 1) if centre[coordinate] > box.middle[coordinate] else (1, 0)
            for side in sides:
                low, high = box.lower[coordinate], box.upper[coordinate]
                free = seen[0, coordinate] - low if side == 0 else high - seen[1, coordinate]
                if self._deadline.expired():
                    return Swept(box, seen)
                if free <= sweep.immovable * (high - low) or high - low < 1e-7:
                    continue
                whole = self._sdp.program(box, sweep.goal)
                program = subprogram.program(whole, first, sweep.goal.target, sweep.room, centre, dual)
                sign, direction = 1 - 2 * side, np.zeros(self._shape.variables)
                direction[coordinate] = sign
                program = replace(program, linear=direction)
                answer = self._sdp.backend.solve(program, ACCURACY * min(high - low, 1.0))
                certificate, far = certify(program, answer), high if side == 0 else -low
                if certificate.bound > far:
                    return None
                limits = (certificate.bound, np.inf) if side == 0 else (-np.inf, -certificate.bound)
                narrowed: Box | None = certificate.shrink(box, far).narrowed(coordinate, *limits)
                if narrowed and narrowed.width[coordinate] < 0.98 * (high - low):
                    narrowed = self._propagate(narrowed)
                if narrowed is None or narrowed.is_empty():
                    return None
                box = narrowed
                if answer.x is not None and sweep.radius == WHOLE:
                    seen = _spanning(seen, np.array([answer.x[:size]] * 2))
        return Swept(box, seen)

    def _build_subprogram(self, buses: tuple[int, ...], radius: float) -> Subprogram:
        shape, problem = self._shape, self._lifted.problem
        kept, enforced = np.ones(shape.rows, dtype=bool), shape.enforced
        if buses:
            links = abs(self._lifted.grid.admittance)
            near = np.isfinite(dijkstra(links, False, list(buses), unweighted=True, limit=radius, min_only=True))
            local = np.append(near, False)[self._buses].any(axis=0)
            kept = touching_rows(shape, local)
            enforced = enforced | (~local & (self._buses[0] != NO_BUS))
        costed, curved = np.zeros((2, shape.variables), dtype=bool)
        costed[: problem.size], curved[: problem.size] = True, problem.quadratic > 0
        return Subprogram(shape, kept, enforced, costed, curved)


def _spanning(one: Floats, other: Floats) -> Floats:
    return np.array([np.fmin(one[0], other[0]), np.fmax(one[1], other[1])])
