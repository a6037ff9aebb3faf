"""Keeps the search away from angles that wind round a loop, where the instance limits their plain differences.

No relaxation states that rule, so their bounds hold with or without it. Where a relaxed solution winds, the search
splits the range of an angle on its loop. A box is empty once the ranges round some loop cannot add up to zero.
A search in which no relaxed solution winds is therefore just as it is without the rule.
"""

import numpy as np

from instances.arrays import Floats, Indices, Mask
from instances.formulated.box import Box, Space
from instances.physics.angles import TURN, Differences
from instances.physics.graphs import Forest

MARGIN = 1e-7  # in radians, by which each range is widened; far more than all rounding
IN_USE = 0.5  # in a relaxed solution, the share of its host's |V|² from which a copy counts as in use


class Winding:
    """The links are those of `Network.plain_limits`, moved from copies of buses to their hosts.

    A branch between copies has the angle between their hosts if it is in use, and then neither copy's |V|² is zero.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        grid, edges = space.grid, space.grid.edges
        stated, branches = grid.plain_limits, grid.plainly_limited
        self._links = Differences(grid.size, space.host[stated.fr], space.host[stated.to], stated.low, stated.high)
        self._ends = np.array([stated.fr, stated.to])
        self._is_real = space.host[self._ends] == self._ends
        self._edge = edges.of_branch[branches]  # of the first links; the others hold reference buses
        self._sign = np.where(edges.flipped[branches], -1.0, 1.0)
        self._angle = space.angle[self._edge]
        self._held = stated.low[len(branches) :]
        self._forests: dict[bytes, Forest] = {}

    def rules_out(self, box: Box, slack: float = 0.0) -> bool:
        """Whether no plain angles fit the box, even if each limit may be missed by `slack`.

        A link's plain difference is its angle in the box plus whole turns, and lies within the link's limits. The
        range taken here runs from the least such value to the greatest. If no θ keeps these ranges, no point does.
        """
        lower, upper = box.lower[self._angle], box.upper[self._angle]
        if not (self._held.any() or np.count_nonzero(lower * upper > 0)):
            return False  # equal angles fit, as they mostly do
        links, margin = self._links, MARGIN + slack
        sides = self._sign * np.array([lower, upper])
        least, most = np.append(sides.min(axis=0), self._held), np.append(sides.max(axis=0), self._held)
        low = np.maximum(links.low, least + TURN * np.ceil((links.low - most - margin) / TURN)) - margin
        high = np.minimum(links.high, most + TURN * np.floor((links.high - least + margin) / TURN)) + margin
        in_use = ~np.logical_or(*self._may_be_dead(box))
        return bool(len(Differences(links.size, links.fr, links.to, low, high).part(in_use).solve()[1]))

    def blamed(self, box: Box, values: Floats, across: Floats) -> Indices:
        """The coordinates to split if a relaxed solution winds round a loop; else none. `across` is by edge.

        They are the angles on that loop. But its limits bind only once the box has all its branches in use, so until
        then they are the |V|² of its copies that may still be zero.
        """
        loop = self._loop(values, across)
        doubtful = self._ends[:, loop][self._may_be_dead(box)[:, loop]] if len(loop) else loop
        return self._space.w[doubtful] if len(doubtful) else self._angle[loop[loop < len(self._angle)]]

    def _may_be_dead(self, box: Box) -> Mask:
        """By end and link."""
        return ~self._is_real & (box.lower[self._space.w[self._ends]] <= MARGIN)

    def _loop(self, values: Floats, across: Floats) -> Indices:
        across = np.append(self._sign * across[self._edge], self._held)
        if not np.abs(across).sum() > np.pi:
            return self._angle[:0]
        w = values[self._space.w]
        in_use = (w[self._ends] >= IN_USE * w[self._space.host[self._ends]]).all(axis=0)
        links, across = self._links.part(in_use), across[in_use]
        if not len(links):
            return self._angle[:0]
        return np.flatnonzero(in_use)[links.turns(self._forest(in_use, links).sums(across), across)[1]]

    def _forest(self, in_use: Mask, links: Differences) -> Forest:
        """The latest is kept, and without controls it is the only one."""
        if (key := in_use.tobytes()) not in self._forests:
            self._forests = {key: Forest(links.size, links.fr, links.to, links.fr[:0])}
        return self._forests[key]
