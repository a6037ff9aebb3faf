"""Decides the switches of a meshed network by minimising and maximising their binaries under the target.

A switch that is 1% open already frees the angle across it, so a relaxation opens many a little. Most of them cannot be
opened wholly without passing the target. If a binary's least value is above 0, it is 1, and that spares a split.
"""

import math
from typing import Any

import numpy as np

from instances.arrays import Indices
from instances.formulated.box import Box
from instances.formulated.problem import Problem
from relaxations.contracts import Goal, Relaxed, Tightened, Tightener
from relaxations.tightening.obbt import WHOLE, Sweep
from relaxations.tightening.rounds import Sweeper
from relaxations.tightening.settings import TighteningSettings

FRACTIONAL = 1e-4  # a switch that is nearer than this to 0 or 1 gives the relaxation nothing
NEARER_END = 0.5  # a binary is not tested at the end to which some relaxed solution came this near


def with_switch_fixing(problem: Problem, sweeper: Sweeper, rest: Tightener, settings: TighteningSettings) -> Tightener:
    switchings = problem.controls.switchings if problem.controls else []
    meshed = [own.closed.ravel() for own in switchings if not own.topology.radial]
    return SwitchFixing(np.concatenate(meshed), sweeper, rest, settings) if meshed and settings.switch_fixing else rest


class SwitchFixing:
    """Goes before the `rest` of the tightening. Below the root, that waits until no switch is fractional."""

    def __init__(self, switches: Indices, sweeper: Sweeper, rest: Tightener, settings: TighteningSettings) -> None:
        self._switches = switches
        self._sweeper = sweeper
        self._rest = rest
        self._settings = settings
        self._tests = np.zeros(len(switches))
        self._successes = np.zeros(len(switches))
        # The target less the root's bound, when its tests last fixed nothing. They wait until that has shrunk.
        self._vain_room = math.inf

    def tighten(self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, memory: Any) -> Tightened | None:
        """`relaxed` is the SDP's own."""
        fractional, room = self._fractional(relaxed), goal.target - relaxed.bound
        is_due = depth > 0 or room < (1 - self._settings.gap_progress) * self._vain_room
        if relaxed.solution is None or not len(fractional) or not is_due:
            return self._rest.tighten(box, goal, relaxed, depth, memory)
        chosen = self._most_promising(fractional, depth)
        binaries = self._switches[chosen]
        narrowed = self._sweeper(Sweep(box, goal, binaries, WHOLE, room, *relaxed.solution, NEARER_END, relaxed.state))
        if narrowed is None:
            return Tightened(None, None)
        is_fixed = narrowed.width[binaries] < box.width[binaries]
        self._tests[chosen] += 1
        self._successes[chosen] += is_fixed
        if is_fixed.any():
            return Tightened(narrowed, memory)
        if depth > 0:
            return None
        self._vain_room = room
        return self._rest.tighten(box, goal, relaxed, depth, memory)

    def _fractional(self, relaxed: Relaxed) -> Indices:
        values = np.zeros(0) if relaxed.values is None else relaxed.values[self._switches]
        return np.flatnonzero(np.minimum(values, 1 - values) > FRACTIONAL)

    def _most_promising(self, fractional: Indices, depth: int) -> Indices:
        """Those whose earlier tests have fixed them most often. An untested one counts as even."""
        rates = (self._successes[fractional] + 0.5) / (self._tests[fractional] + 1)
        most = self._settings.most_switches if depth else self._settings.most_coordinates_in_broad_round
        return fractional[np.argsort(-rates, kind="stable")[:most]]
