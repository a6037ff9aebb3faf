"""The periods' searches at one set of prices, and the share of the gap that each may leave open."""

import math
from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats
from instances.box import Box
from relaxations.conic.certificate import rounding_share
from sbb.search.tree import Search

SPENT = 0.98  # of the slack; the rest absorbs rounding
KEPT_SLACK = 0.8  # of that at the start
FAR = 10  # times the slack
LEAST_SHARE = 0.1  # of an even share; a period with less would cost more than a fresh start


@dataclass(eq=False)
class Subproblems:
    prices: Floats
    remainder: float  # the part of the Lagrangian bound that belongs to no period
    searches: list[Search]
    promised: float = math.inf  # the estimate when the searches began
    box: Box | None = None  # of the outer node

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

    def is_undercut(self, goal: float) -> bool:
        """Whether new points have taken much of the slack while the proof is far from done. New prices then pay."""
        slack = self.estimate - goal
        return slack < KEPT_SLACK * (self.promised - goal) < math.inf and self.estimate - self.bound > FAR * slack

    def working_towards(self, goal: float) -> list[Search]:
        """The searches to advance: those without a point, or else all of them, unless they cannot prove the goal."""
        searches = [search for search in self.searches if search.incumbent is None]
        if not searches and self.share_slack(goal):
            searches = self.searches
        return [search for search in searches if not search.finished]

    def share_slack(self, goal: float) -> bool:
        """Sets each period's target so that together they prove the goal; False if they no longer can.

        Every period may stay the same distance under its best point. One that is nearer already leaves its share
        to the others. One that has used a target can never prove more than that.
        """
        costs = np.array([search.objective for search in self.searches])
        most = costs - np.array([search.bound for search in self.searches])
        least = np.clip(costs - np.array([search.floor for search in self.searches]), 0.0, most)
        slack = self.estimate - goal
        low = LEAST_SHARE * (1 - SPENT) * slack / len(costs)
        high = slack
        if slack <= 0 or np.clip(low, least, most).sum() > (1 + SPENT) / 2 * slack:
            return False
        # The sum is piecewise linear in the level, with its kinks at the periods' limits.
        levels = np.unique(np.clip(np.concatenate([least, most, [low, high]]), low, high))
        spent = least.sum() + _sum_of_excesses(levels, least) - _sum_of_excesses(levels, most)
        level = np.interp(SPENT * slack, spent, levels)
        for search, cost, share in zip(self.searches, costs, np.maximum(level, least), strict=True):
            search.cap = min(cost - share, search.floor)
            search.abs_gap = share / 2
        return True


def _sum_of_excesses(levels: Floats, limits: Floats) -> Floats:
    """By level, Σ max(level − limit, 0). A table of all pairs would take gigabytes for a year of periods."""
    limits = np.sort(limits)
    passed = np.searchsorted(limits, levels)
    return passed * levels - np.append(0.0, np.cumsum(limits))[passed]
