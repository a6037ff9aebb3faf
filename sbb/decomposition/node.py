"""What the decomposition remembers about one node of the outer tree."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from instances.formulated.problem import Point
from relaxations.contracts import Relaxed
from sbb.decomposition.evaluation import Evaluation

NO_BOX = Box(np.zeros(0), np.zeros(0))


@dataclass(eq=False)
class OuterNode:
    # These two pass to the children.
    prices: Floats
    seed: Point | None = None  # the last local optimum with relaxed binaries

    explored: bool = False  # IPOPT has run on this node
    seeded_at: float = math.inf  # the cost of the master's last solution that was offered as a seed
    evaluation: Evaluation | None = None  # the one under way
    price_searches: int = 0  # at the present working gap
    loop: Iterator[Relaxed] | None = None

    # What the engine asks for. It changes while the loop is paused.
    box: Box = NO_BOX
    target: float = math.inf  # for the working gap
    allowance: float = 0.0  # how far the target lies under the best known cost
    cutoff: float = math.inf  # the target for the gap that was asked for; only what reaches it may be removed
    last_allowance: float = 0.0  # for that gap
    incumbent: Point | None = None

    @property
    def provisional(self) -> bool:
        return self.incumbent is not None and self.target < self.cutoff

    def pause(self, bound: float = -math.inf, seed: Point | None = None) -> Relaxed:
        """Reports a bound, and perhaps a seed for the heuristic, and asks for more time."""
        return Relaxed(bound, self.box, seed, state=self, unfinished=True)
