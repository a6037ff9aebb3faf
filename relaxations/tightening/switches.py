"""Decides the switches of a meshed network by minimising and maximising their binaries under the target.

A switch that is 1% open already frees the angle across it, so a relaxation opens many a little. Most of them cannot be
opened wholly without passing the target. If a binary's least value is above 0, it is 1, and that spares a split.
"""

from typing import Any

import numpy as np

from instances.arrays import Indices
from instances.formulated.binaries import INTEGRAL
from instances.formulated.box import Box
from instances.formulated.problem import Problem
from relaxations.contracts import Goal, Relaxed, Tightened, Tightener
from relaxations.tightening.obbt import WHOLE, Sweep
from relaxations.tightening.rounds import Sweeper
from relaxations.tightening.settings import TighteningSettings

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

    def tighten(self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, memory: Any) -> Tightened | None:
        """`relaxed` is the SDP's own."""
        if (
            relaxed.values is None
            or relaxed.solution is None
            or not len(chosen := self._most_promising(relaxed, depth))
        ):
            return self._rest.tighten(box, goal, relaxed, depth, memory)
        binaries, room = self._switches[chosen], goal.target - relaxed.bound
        narrowed = self._sweeper(Sweep(box, goal, binaries, WHOLE, room, *relaxed.solution, NEARER_END, relaxed.state))
        if narrowed is None:
            return Tightened(None, None)
        is_fixed = narrowed.width[binaries] < box.width[binaries]
        self._tests[chosen] += 1
        self._successes[chosen] += is_fixed
        if is_fixed.any():
            return Tightened(narrowed, memory)
        return None if depth else self._rest.tighten(box, goal, relaxed, depth, memory)

    def _most_promising(self, relaxed: Relaxed, depth: int) -> Indices:
        """The fractional switches whose earlier tests have fixed them most often. An untested one counts as even."""
        assert relaxed.values is not None
        values = relaxed.values[self._switches]
        fractional = np.flatnonzero(np.minimum(values, 1 - values) > 10 * INTEGRAL)
        rates = (self._successes[fractional] + 0.5) / (self._tests[fractional] + 1)
        most = self._settings.most_switches if depth else self._settings.most_coordinates_in_broad_round
        return fractional[np.argsort(-rates, kind="stable")[:most]]
