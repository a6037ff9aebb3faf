"""Iterated local search over the switches of a meshed network.

A *descent* flips one switch after another while that gains. The best state is often two or three flips from where a
descent ends, and each of those flips loses on its own. So a *kick* flips one switch of the best state, and a short
descent follows that may not flip it back.

Flips are tried in the order of their first-order estimates, each corrected by its error when it was last solved. A
line that cannot be spared is then tried once, and not again from every state.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from heuristics.switching import flip_estimates
from instances.arrays import Floats, Indices, Mask
from instances.formulated.controls.topology import Switching
from instances.formulated.problem import Point, Problem

LEAST_GAIN = 1e-6  # as a share of the cost
PATIENCE_AFTER_OPENING = 9  # vain solves in a row that end the descent after a kick
PATIENCE_AFTER_CLOSING = 3


@dataclass(frozen=True, eq=False)
class _Solved:
    closed: Mask
    point: Point
    cost: float
    estimates: Floats  # by switch; see `flip_estimates`

    def undercuts(self, other: "_Solved") -> bool:
        return self.cost + LEAST_GAIN * abs(self.cost) < other.cost


Request = tuple[Mask, Point]  # a state to solve, and a point to start from


class FlipSearch:
    """It only asks for states. The caller solves each, tells the points that it finds, and may pause at any time."""

    def __init__(self, problem: Problem, switching: Switching, linear: Floats) -> None:
        self._problem = problem
        self._switching = switching
        self._linear = linear
        self._known: dict[bytes, _Solved | None] = {}  # None for a state without a point
        self._best: _Solved | None = None
        self._errors = np.zeros((2, len(switching.present)))  # by the state before the flip, and by switch
        self._requests: Iterator[Request] = iter(())

    def tell(self, point: Point, cost: float) -> None:
        closed = self._switching.state(point.x)
        before = self._known.get(closed.tobytes())
        if before and before.cost <= cost:
            return
        solved = _Solved(closed, point, cost, flip_estimates(self._problem, self._switching, point, self._linear))
        self._known[closed.tobytes()] = solved
        if self._best is None or solved.undercuts(self._best):
            self._best = solved

    def ask(self) -> Request | None:
        """None if a whole round of kicks meets only known states."""
        if request := next(self._requests, None):
            return request
        self._requests = self._round()
        return next(self._requests, None)

    def _round(self) -> Iterator[Request]:
        """Known states use up no patience, so each round from the same state searches further than the last."""
        while (start := self._best) is not None:
            yield from self._descend(start, math.inf)
            for switch in sorted(self._ranking(start), key=start.closed.__getitem__):
                if self._best is not start:
                    break
                if kicked := (yield from self._flip(start, switch)):
                    patience = PATIENCE_AFTER_OPENING if start.closed[switch] else PATIENCE_AFTER_CLOSING
                    end = yield from self._descend(kicked, patience, held=switch)
                    yield from self._descend(end, 1)
            if self._best is start:
                return

    def _descend(self, state: _Solved, patience: float, held: int | None = None) -> Generator[Request, None, _Solved]:
        while True:
            last = len(self._known) + patience
            for switch in self._ranking(state):
                flipped = None if switch == held else (yield from self._flip(state, switch))
                if flipped and flipped.undercuts(state):
                    state = flipped
                    break
                if len(self._known) >= last:
                    return state
            else:
                return state

    def _ranking(self, state: _Solved) -> Indices:
        """The switches that may be flipped, the most promising first."""
        topology = self._switching.topology
        changes = state.estimates + np.where(state.closed, self._errors[1], self._errors[0])
        order = np.argsort(changes, kind="stable")
        return order[(topology.may_open & ~topology.only_ways(state.closed))[order]]

    def _flip(self, state: _Solved, switch: int) -> Generator[Request, None, _Solved | None]:
        closed = state.closed.copy()
        closed[switch] ^= True
        if (key := closed.tobytes()) not in self._known:
            self._known[key] = None
            yield closed, state.point
        flipped = self._known[key]
        change = flipped.cost - state.cost if flipped else math.inf
        self._errors[int(state.closed[switch]), switch] = change - state.estimates[switch]
        if flipped:
            self._errors[int(closed[switch]), switch] = -change - flipped.estimates[switch]
        return flipped
