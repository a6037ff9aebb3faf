"""Voltage angles as plain numbers, in which a full turn counts.

The physics sees only phasors, so it knows an angle up to whole turns. MATPOWER limits the *plain* difference of two
angles. Phasors keep such limits if whole turns can be added at the buses so that every difference does. That fails
where they *wind*: where the differences round a loop add up to a full turn, and the limits cannot make up for it.
"""

from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats, Indices, Mask
from instances.physics.graphs import components

TURN = 2 * np.pi
SLACK = 1e-6  # in radians; a limit that is missed by no more counts as kept when turns are chosen


@dataclass(frozen=True, eq=False)
class Differences:
    """low ≤ θ[fr] − θ[to] ≤ high, for each of some links between buses."""

    size: int  # the number of buses
    fr: Indices
    to: Indices
    low: Floats
    high: Floats

    def __len__(self) -> int:
        return len(self.fr)

    def part(self, links: Mask) -> "Differences":
        return Differences(self.size, self.fr[links], self.to[links], self.low[links], self.high[links])

    def solve(self) -> tuple[Floats, Indices]:
        """Values of θ that keep the limits, and no links. If there are none, the links of a loop that rules them out.

        This is Bellman and Ford's method. Each θ starts at 0 and falls to what its neighbours allow. Without such a
        loop, that ends within as many rounds as a path can have links.
        """
        tail, head = np.concatenate([self.to, self.fr]), np.concatenate([self.fr, self.to])
        step = np.concatenate([self.high, -self.low])
        theta = np.zeros(self.size)
        cause = np.zeros(self.size, dtype=np.intp)  # by bus, the step that last lowered it
        rounds = 0
        while len(lowering := np.flatnonzero((offer := theta[tail] + step) < theta[head])):
            if not rounds:
                longest = int(np.bincount(components(self.size, self.fr, self.to)).max())
            np.minimum.at(theta, head[lowering], offer[lowering])
            lowering = lowering[offer[lowering] == theta[head[lowering]]]
            cause[head[lowering]] = lowering
            if (rounds := rounds + 1) > longest:
                return theta, _loop_behind(int(head[lowering[0]]), cause, tail) % len(self)
        return theta, lowering

    def turns(self, va: Floats, across: Floats | None = None) -> tuple[Floats, Indices]:
        """As `solve`, for the whole turns to add to the angles `va`.

        A link that no number of turns brings within its limits takes the nearest. `across` gives the links' angles
        where they do not quite agree with `va`, as in a relaxed solution.
        """
        plain = va[self.fr] - va[self.to]
        if across is not None:
            plain = across + TURN * np.round((plain - across) / TURN)
        if not ((plain < self.low - SLACK) | (plain > self.high + SLACK)).any() or not np.isfinite(plain).all():
            return np.zeros(self.size), np.zeros(0, dtype=np.intp)
        least, most = np.ceil((self.low - SLACK - plain) / TURN), np.floor((self.high + SLACK - plain) / TURN)
        nearest = np.where(plain + TURN * least - self.high < self.low - plain - TURN * most, least, most)
        least, most = (np.where(least > most, nearest, own) for own in (least, most))
        return Differences(self.size, self.fr, self.to, least, most).solve()


def _loop_behind(bus: int, cause: Indices, tail: Indices) -> Indices:
    """Follows the causes back from a bus until one comes again."""
    places: dict[int, int] = {}
    while bus not in places:
        places[bus] = len(places)
        bus = int(tail[cause[bus]])
    return cause[list(places)[places[bus] :]]
