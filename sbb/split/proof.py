"""The periods' searches at one set of prices, and the share of the gap that each may leave open."""

import math
from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats
from sbb.search.tree import Search

SPENT = 0.98  # of the slack; the rest absorbs rounding


@dataclass(eq=False)
class Proof:
    prices: Floats
    remainder: float  # the part of the Lagrangian bound that belongs to no period
    searches: list[Search]

    @property
    def bound(self) -> float:
        bounds = [search.bound for search in self.searches]
        if math.inf in bounds:
            return math.inf
        return self.remainder + sum(bounds) - 1e-14 * sum(map(abs, bounds))

    @property
    def estimate(self) -> float:
        """What the prices prove at best, given the points found so far."""
        return self.remainder + sum(search.objective for search in self.searches)

    def share_slack(self, goal: float) -> bool:
        """Sets each period's target so that together they prove the goal; False if they no longer can.

        Every period may stay the same distance under its best point. One that is nearer already leaves its share
        to the others. One that has used a target can never prove more than that.
        """
        costs = np.array([search.objective for search in self.searches])
        most = costs - np.array([search.bound for search in self.searches])
        least = np.clip(costs - np.array([search.floor for search in self.searches]), 0.0, most)
        slack = self.estimate - goal
        if slack <= 0 or least.sum() > (1 + SPENT) / 2 * slack:
            return False
        low, high = 0.0, slack
        for _ in range(50):
            level = (low + high) / 2
            low, high = (
                (level, high) if np.clip(level, least, most).sum() <= SPENT * slack * (1 + 1e-9) else (low, level)
            )
        shares = np.maximum(low, least)
        unfinished = most > shares
        if unfinished.any() and shares[unfinished].min() < 0.2 * slack / len(costs):
            return False
        for search, cost, share in zip(self.searches, costs, shares, strict=True):
            search.cap, search.abs_gap = cost - share, share / 2
        return True
