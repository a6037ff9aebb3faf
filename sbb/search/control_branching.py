"""How the search treats the binaries of the network's controls apart: in branching, and in tightening."""

from typing import Any

import numpy as np

from instances.arrays import Indices
from instances.formulated.binaries import INTEGRAL
from instances.formulated.box import Box
from instances.formulated.problem import Problem
from relaxations.contracts import Goal, Relaxed, Tightened, Tightener
from sbb.search.branching import BranchingRule, BranchingSetting, Candidates, LargestError
from sbb.search.pseudocosts import Reliability


def default_rule(setting: BranchingSetting) -> BranchingRule:
    problem = setting.space.problem
    return MeasuredControls(setting) if problem.controls else LargestError(problem, setting.continuous, setting.seed)


class MeasuredControls(Reliability):
    """Reliability branching for binaries, and the largest error for all else.

    A switch or a tap has no cost that would tell how much it matters, and how fractional it is says little. On a feeder
    of 118 buses, measuring the children closes in 60 nodes a gap that the most fractional binary barely moves in 200.
    """

    def choose(self, candidates: Candidates, box: Box, relaxed: Relaxed, goal: Goal) -> tuple[int, float]:
        if self.is_binary(candidates.coordinates[0]):
            return super().choose(candidates, box, relaxed, goal)
        return LargestError.choose(self, candidates, box, relaxed, goal)


def after_reconfiguration(problem: Problem, tightener: Tightener | None) -> Tightener | None:
    feeds = [own.feeds.ravel() for own in problem.controls.switchings if own.feeds.size] if problem.controls else []
    return AfterReconfiguration(np.concatenate(feeds), tightener) if tightener and feeds else tightener


class AfterReconfiguration:
    """Tightens only where the relaxed network is radial. Elsewhere its error lies in the loops, and only a split helps.

    In a meshed network tightening does fix switches, and often closes the root.
    """

    def __init__(self, feeds: Indices, tightener: Tightener) -> None:
        self._feeds = feeds
        self._tightener = tightener

    def tighten(self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, memory: Any) -> Tightened | None:
        if relaxed.values is not None:
            feeds = relaxed.values[self._feeds]
            if np.minimum(feeds, 1 - feeds).max() > INTEGRAL:
                return None
        return self._tightener.tighten(box, goal, relaxed, depth, memory)
