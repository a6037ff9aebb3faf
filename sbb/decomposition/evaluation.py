"""An evaluation of the Lagrangian: the states' searches at one set of prices, and the gap that each may leave open."""

import math
from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from relaxations.conic.certificate import rounding_share
from sbb.search.tree import Search

SPENT = 0.98  # of the slack; the rest absorbs rounding
FIRST_SOLVES = 30  # the work that each state is taken to need before it has had any
LEAST_SHARE = 0.1  # of an even share; a state with less would cost more than a fresh start


@dataclass(eq=False)
class Evaluation:
    prices: Floats
    remainder: float  # the part of the Lagrangian bound that belongs to no state
    searches: list[Search]
    first_estimate: float = math.inf  # when the searches began
    box: Box | None = None  # of the outer node
    allowance: float = math.inf  # the working gap that the prices were chosen for; a checkpoint does not keep it
    seeded_at: float = math.inf  # the estimate when the states' best points last seeded the heuristic

    @property
    def bound(self) -> float:
        bounds = [search.bound for search in self.searches]
        if math.inf in bounds:
            return math.inf
        return self.remainder + sum(bounds) - rounding_share(len(bounds)) * sum(map(abs, [self.remainder, *bounds]))

    @property
    def estimate(self) -> float:
        """What the prices prove at best, given the points found so far."""
        return self.remainder + sum(search.objective for search in self.searches)

    @property
    def root_infeasibility(self) -> float | None:
        parts = [search.root_infeasibility for search in self.searches]
        return None if None in parts else sum(part or 0.0 for part in parts)

    def working_towards(self, goal: float, provisional: bool = False) -> list[Search]:
        """The searches to advance: those without a point, or else all of them, unless they cannot prove the goal."""
        for search in self.searches:
            search.provisional = provisional
        searches = [search for search in self.searches if search.incumbent is None]
        searches.sort(key=lambda search: -(search.root_infeasibility or 0.0))  # one that is proved empty ends all work
        if not searches and self.share_slack(goal):
            searches = self.searches
        return [search for search in searches if not search.finished]

    def share_slack(self, goal: float) -> bool:
        """Sets each state's target so that together they prove the goal; False if they no longer can.

        The work to prove a state grows like a power of its gap's inverse. The total work is then least if each
        state's gap is in proportion to the work that it takes, so easy states are closed first. One that is nearer
        than that already leaves its share to the others. One that has used a target can never prove more than that.
        """
        costs = np.array([search.objective for search in self.searches])
        most = costs - np.array([search.bound for search in self.searches])
        least = np.clip(costs - np.array([search.floor for search in self.searches]), 0.0, most)
        slack = self.estimate - goal
        weights = np.array([search.solves for search in self.searches]) + FIRST_SOLVES
        weights = weights / weights.mean()
        low = LEAST_SHARE * (1 - SPENT) * slack / len(costs)
        high = slack / weights.min()
        if slack <= 0 or np.clip(low * weights, least, most).sum() > (1 + SPENT) / 2 * slack:
            return False
        # Each state gets level·weight. The sum is piecewise linear in the level, with kinks at the states' limits.
        starts, ends = least / weights, most / weights
        levels = np.unique(np.clip(np.concatenate([starts, ends, [low, high]]), low, high))
        spent = least.sum() + _sum_of_excesses(levels, starts, weights) - _sum_of_excesses(levels, ends, weights)
        level = np.interp(SPENT * slack, spent, levels)
        for search, cost, share in zip(self.searches, costs, np.maximum(level * weights, least), strict=True):
            search.cap = min(cost - share, search.floor)
            search.abs_gap = share / 2
        return True


def _sum_of_excesses(levels: Floats, limits: Floats, weights: Floats) -> Floats:
    """By level, Σ weight·max(level − limit, 0). A table of all pairs would take gigabytes for a year of states."""
    order = np.argsort(limits)
    passed = np.searchsorted(limits[order], levels)
    slopes, offsets = (np.append(0.0, np.cumsum(own[order]))[passed] for own in (weights, weights * limits))
    return slopes * levels - offsets
