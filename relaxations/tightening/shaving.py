"""Shaving, also called probing: bounds a slab at one side of a box, and cuts it off if its bound reaches the target.

It asks nothing of a relaxation but bounds, so it serves those that are not one convex program, such as LR. Each cut is
a split of the box, one of whose parts is closed at once by propagation or by the relaxation.
"""

import numpy as np

from instances.arrays import Indices
from instances.formulated.box import Box
from relaxations.conic.evidence import Probe
from relaxations.contracts import Goal, Relaxation, Relaxed
from relaxations.parts import Setting
from relaxations.tightening.fbbt import NetworkPropagator

FIRST_SHARE = 0.5  # of the way from a limit to the nearest relaxed value, which is the slab's thickness
MOST_PROBES = 3  # for one limit
THINNEST = 0.08  # of the coordinate's width; a thinner slab is not worth a bound


class Shaver:
    def __init__(self, relaxation: Relaxation, propagate: NetworkPropagator, setting: Setting) -> None:
        self._relaxation = relaxation
        self._propagate = propagate
        self._space = setting.lifted.space
        self._backend = setting.backend

    def shave(self, box: Box, goal: Goal, coordinates: Indices, relaxed: Relaxed) -> Box | None:
        """The box that holds every feasible point under the target, or None if there is none."""
        assert relaxed.values is not None
        # The least and the greatest value of each coordinate in a relaxed solution. No limit is likely to pass those.
        reached = np.array([relaxed.values, relaxed.values])
        for coordinate in coordinates:
            for side in (0, 1):
                share = FIRST_SHARE
                for _ in range(MOST_PROBES):
                    low, high = box.lower[coordinate], box.upper[coordinate]
                    limit = (low, high)[side]
                    cut = limit + share * (np.clip(reached[side, coordinate], low, high) - limit)
                    if abs(cut - limit) <= THINNEST * (high - low) or self._backend.deadline.expired():
                        break
                    parts = box.narrowed(coordinate, -np.inf, cut), box.narrowed(coordinate, cut, np.inf)
                    slab = self._propagate(parts[side])
                    survivor = None if slab is None else self._probe(slab, goal, relaxed)
                    if survivor is None:
                        rest = self._propagate(parts[1 - side])
                        if self._backend.listener:
                            self._backend.listener(
                                Probe(self._space, box, (parts[side], parts[1 - side]), (slab, rest))
                            )
                        if rest is None:
                            return None
                        box = rest
                        continue
                    share /= 2
                    if survivor.values is not None:
                        kept = reached[side, coordinate]
                        reached = np.array([np.fmin(reached[0], survivor.values), np.fmax(reached[1], survivor.values)])
                        reached[side, coordinate] = kept
        return box

    def _probe(self, slab: Box, goal: Goal, parent: Relaxed) -> Relaxed | None:
        """None if no feasible point of the slab costs less than the target."""
        relaxed = self._relaxation.bound(slab, goal, parent.state)
        return None if relaxed.bound >= goal.target else relaxed
