"""What the decomposition remembers about one node of the outer tree."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats
from instances.box import Box
from instances.problem import Point
from relaxations.contracts import Relaxed
from sbb.decomposition.subproblems import Subproblems

NO_BOX = Box(np.zeros(0), np.zeros(0))


@dataclass(eq=False)
class OuterNode:
    # These two pass to the children.
    prices: Floats
    seed: Point | None = None  # the last local optimum with relaxed binaries

    explored: bool = False  # IPOPT has run on this node
    seeded_at: float = math.inf  # the cost of the last mixture that was offered as a seed
    subproblems: Subproblems | None = None  # those under way
    attempts: int = 0  # to find prices that close the node
    nearly_closed: bool = False  # it is proved to within `FIRST_ALLOWANCE`, so a finer gap may be tried
    loop: Iterator[Relaxed] | None = None

    # What the engine asks for. It changes while the loop is paused.
    box: Box = NO_BOX
    target: float = math.inf
    allowance: float = 0.0  # how far the target lies under the best known cost
    incumbent: Point | None = None

    def pause(self, bound: float = -math.inf, seed: Point | None = None) -> Relaxed:
        """Reports a bound, and perhaps a seed for the heuristic, and asks for more time."""
        return Relaxed(bound, self.box, seed, state=self, unfinished=True)
