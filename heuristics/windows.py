"""Stretches of a horizon that is too long for one local solve, each as a problem of its own.

All that lies outside a window is held at a feasible point. So any feasible point of the window, put in its place, gives
a feasible point of the horizon. Improving one window after another is block coordinate descent.
"""

from dataclasses import replace

import numpy as np

from instances.arrays import Mask
from instances.formulated.box import Box
from instances.formulated.problem import NETWORK_MULTIPLIERS, NO_STATE, Multipliers, Point, Problem

OVERLAP = 0.25  # of a window; what one holds at its end, the next can then move
SHARED_REACH = 2  # rows; from a battery's power to its charge, and from that to its energy


def spans(states: int, length: int) -> list[range]:
    """Overlapping ranges of at most that length, which cover the states."""
    overlap = int(OVERLAP * length)
    firsts = range(0, max(states - overlap, 1), length - overlap)
    return [range(first, min(first + length, states)) for first in firsts]


class Window:
    def __init__(self, horizon: Problem, span: range, held: Point, box: Box) -> None:
        self._horizon = horizon
        self._span = span
        free = self._variables_near(span, SHARED_REACH)
        self._variables = own = np.flatnonzero(free)
        self._rows = np.flatnonzero(abs(horizon.rows) @ free)
        self._buses = horizon.states.among("buses", span.start, span.stop)
        outside = horizon.rows[self._rows] @ np.where(free, 0.0, held.x)
        part = horizon.part(span, own, self._rows)
        part = replace(part, row_lower=part.row_lower - outside, row_upper=part.row_upper - outside)
        self.problem = replace(part, lower=box.lower[own], upper=box.upper[own])
        self.held = Point(held.x[own], held.voltage[self._buses])

    def placed(self, optimum: Point, into: Point) -> Point:
        """A point of the horizon, with the window's part replaced. Both need multipliers."""
        assert optimum.multipliers
        assert into.multipliers
        x = into.x.copy()
        x[self._variables] = optimum.x
        voltage = into.voltage.copy()
        voltage[self._buses] = optimum.voltage
        return Point(x, voltage, self._placed_multipliers(optimum.multipliers, into.multipliers))

    def _placed_multipliers(self, own: Multipliers, into: Multipliers) -> Multipliers:
        fields = {name: values.copy() for name, values in vars(into).items()}
        for name, kind in NETWORK_MULTIPLIERS.items():
            fields[name][..., self._horizon.states.among(kind, self._span.start, self._span.stop)] = getattr(own, name)
        fields["x"][self._variables] = own.x
        # Near its start the window's prices feel what is held, so those of the window before are better there.
        settled = self._span.start and self._span.start + int(OVERLAP / 2 * len(self._span))
        early = self._rows_near(range(self._span.start, settled))[self._rows]
        early &= self._horizon.row_state[self._rows] == NO_STATE
        fields["rows"][self._rows[~early]] = own.rows[~early]
        return Multipliers(**fields)

    def _rows_near(self, span: range) -> Mask:
        """The rows that hold a variable of these states, or a shared one that is close to them."""
        return np.asarray(abs(self._horizon.rows) @ self._variables_near(span, SHARED_REACH - 1) > 0)

    def _variables_near(self, span: range, reach: int) -> Mask:
        """Those of these states, and the shared ones that are at most so many rows away."""
        horizon = self._horizon
        pattern = abs(horizon.rows)
        free = (horizon.state_of >= span.start) & (horizon.state_of < span.stop)
        for _ in range(reach):
            free |= (pattern.T @ (pattern @ free) > 0) & (horizon.state_of == NO_STATE)
        return free
