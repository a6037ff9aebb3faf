"""The problem with a dear source and a dear sink of active and of reactive power at every bus.

Its balances can always be kept, so a local solve that jams against the limits of the exact problem seldom jams here.
The penalty is exact: where power is worth less than the penalty at every bus, the optimum uses none of them.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from instances.arrays import Floats
from instances.formulated.box import Box
from instances.formulated.problem import Point, Problem

GAINS = np.array([1, -1, 1j, -1j])
PENALTY = 30  # times the dearest coefficient of a power
MOST_POWER = 50.0  # per unit


class Elastic:
    def __init__(self, exact: Problem, box: Box) -> None:
        self._exact = exact
        buses, states = exact.grid.size, len(exact.states)
        state_of_buses = np.repeat(np.arange(states), np.diff(exact.states.starts["buses"]))
        zeros = np.zeros(len(GAINS) * buses)
        dearest = max(np.abs(exact.linear[~exact.binary]).max(initial=0.0), exact.quadratic.max(initial=0.0)) or 1.0
        self.problem = replace(
            exact,
            lower=np.append(box.lower, zeros),
            upper=np.append(box.upper, zeros + MOST_POWER),
            binary=np.append(exact.binary, zeros.astype(bool)),
            state_of=np.append(exact.state_of, np.tile(state_of_buses, len(GAINS))),
            bus=np.append(exact.bus, np.tile(np.arange(buses), len(GAINS))),
            gain=np.append(exact.gain, np.repeat(GAINS, buses)),
            quadratic=np.append(exact.quadratic, zeros),
            linear=np.append(exact.linear, zeros + PENALTY * dearest),
            rows=sparse.hstack([exact.rows, sparse.csr_array((exact.rows.shape[0], len(zeros)))], format="csr"),
        )

    def extended(self, point: Point) -> Point:
        return Point(np.append(point.x, np.zeros(self.problem.size - len(point.x))), point.voltage)

    def restricted(self, point: Point) -> Point:
        """As a point of the exact problem, whose balances it misses by the powers that it used."""
        assert point.multipliers
        size = self._exact.size
        return Point(point.x[:size], point.voltage, replace(point.multipliers, x=point.multipliers.x[:size]))

    def powers(self, point: Point) -> Floats:
        """By state, how much of them a point uses."""
        return np.bincount(self.problem.state_of[self._exact.size :], point.x[self._exact.size :]).astype(float)
