"""Limits on the plain difference of two angles, in which a full turn counts.

With `plain_angles`, a feasible point has a real angle θ at each bus. Across each closed branch, θ_fr − θ_to lies within
the branch's limits. Between two held buses of an island, it is the difference of their `va_deg`.
"""

import math

import numpy as np

from .balls import PI, Ball, down, up
from .forms import Box
from .space import Space

STEPS = 2**30  # in a degree; angles are rounded outward to whole steps, so that their sums are exact
TURN = 360 * STEPS
LARGEST = 3600.0  # in degrees; a wider limit is dropped, which loses no point
MOST_BUSES = 500_000  # the differences along a path of so many add up within 64 bits


class Winding:
    """A branch that carries power has its edge's angle, or the opposite one, plus some whole turns.

    One between copies does so for their hosts if neither copy's |V|² is zero, because then it is in use.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        network = space.network
        low, high = network.plain_deg
        limited = np.flatnonzero(network.carries & (np.isfinite(low) | np.isfinite(high)))
        self._ends = np.array([network.fr[limited], network.to[limited]])
        self._angle = space.angle[network.edge[limited]]
        self._flipped = network.flipped[limited]
        self._limits = network.plain_deg.part(limited)
        holds = [own for own in network.holds if abs(own[2]) <= LARGEST]
        self._held = np.array([own[:2] for own in holds], dtype=np.intp).reshape(-1, 2).T
        self._held_least = np.array([math.floor(own[2] * STEPS) for own in holds], dtype=np.int64)
        self._longest = int(np.bincount(network.island).max(initial=0))  # no path has more buses

    def rules_out(self, box: Box) -> bool:
        """Whether some loop's ranges of differences cannot add up to zero, as those of real angles must.

        Bellman and Ford's method lowers each θ from 0 to what its neighbours allow. If some θ keeps all the ranges,
        no loop lowers anything, and so all is settled after as many rounds as a path has buses.
        """
        space = self._space
        if not len(self._angle) or self._longest > MOST_BUSES:
            return False
        radians = box.part(self._angle)
        least = (Ball.of(np.where(self._flipped, -radians.upper, radians.lower)) * 180.0 / PI).lower
        most = (Ball.of(np.where(self._flipped, -radians.lower, radians.upper)) * 180.0 / PI).upper
        in_use = ((space.host[self._ends] == self._ends) | (box.lower[space.w[self._ends]] > 0)).all(axis=0)
        in_use &= np.maximum(np.abs(least), np.abs(most)) <= LARGEST
        fr, to = space.host[self._ends]
        # Each arc says θ[head] ≤ θ[tail] + step.
        arcs = [(self._held[1], self._held[0], self._held_least + 1), (*self._held, -self._held_least)]
        for tail, head, limit, low, high in (
            (to, fr, self._limits.upper, least, most),
            (fr, to, -self._limits.lower, -most, -least),
        ):
            own = in_use & (np.abs(limit) <= LARGEST)
            ceiling, top = (np.ceil(up(side[own] * STEPS)).astype(np.int64) for side in (limit, high))
            bottom = np.floor(down(low[own] * STEPS)).astype(np.int64)
            # The difference is an angle of the box plus turns, and more turns than these would pass the limit.
            turns = (ceiling - bottom) // TURN
            arcs.append((tail[own], head[own], np.minimum(ceiling, top + TURN * turns)))
        tail, head, step = map(np.concatenate, zip(*arcs, strict=True))
        theta = np.zeros(space.buses, dtype=np.int64)
        for _ in range(self._longest + 1):
            offer = theta[tail] + step
            if (offer >= theta[head]).all():
                return False
            np.minimum.at(theta, head, offer)
        return True
