"""Bound tightening in closed form. It removes no feasible point, so it needs no target."""

from copy import copy
from typing import Self
from weakref import WeakSet

import numpy as np

from instances.arrays import Floats, Indices, Mask
from instances.formulated.box import Box
from instances.formulated.problem import Problem
from relaxations.branch_flow.lifted import Lifted
from relaxations.conic.assembly import Cone, Form, stacked
from relaxations.conic.certificate import rounding_share
from relaxations.tightening.ohms_law import OhmsLaw

PASSES = 30  # at most, unless the caller asks otherwise
WORTHWHILE = 0.03  # another pass follows while some width shrinks by this share
WORTHWHILE_WITH_VOLTAGES = 0.25  # Ohm's law makes a pass dearer, and creeps on for long
NEGLIGIBLE_WIDTH = 1e-7
TINY_WEIGHT = 1e-30  # no limit is inferred by dividing by less
INTEGRALITY = 1e-5  # a value that a binary misses by less is left to a branch, which sees whether it is a near miss


class LinearPropagator:
    """Interval arithmetic on offset + form·x ≥ 0, and on integrality."""

    _slack = 0.0
    _worthwhile = WORTHWHILE

    def __init__(self, form: Form, offset: Floats, binary: Mask) -> None:
        entries = form.tocoo()
        # The entries that can raise a lower limit come first, then those that can lower an upper one, then the tiny.
        kinds = [entries.data > TINY_WEIGHT, entries.data < -TINY_WEIGHT]
        kinds.append((entries.data != 0) & ~kinds[0] & ~kinds[1])
        kept = np.concatenate([np.flatnonzero(kind) for kind in kinds])
        self._lifts = slice(int(kinds[0].sum()))
        self._caps = slice(self._lifts.stop, self._lifts.stop + int(kinds[1].sum()))
        self._row = entries.row[kept].astype(np.intp)
        self._column = entries.col[kept].astype(np.intp)
        self._weight = entries.data[kept]
        self._divisor = np.where(np.abs(self._weight) > TINY_WEIGHT, self._weight, 1.0)
        self._raises = self._weight > 0
        rounding = rounding_share(np.bincount(self._row, minlength=len(offset)))
        self._rounding = rounding[self._row]
        self._offset = offset + (rounding * np.abs(offset) + 1e-13)
        self._binary = np.flatnonzero(binary)

    @classmethod
    def of(cls, problem: Problem) -> "LinearPropagator":
        offset = np.concatenate([-problem.row_lower, problem.row_upper])
        finite = np.isfinite(offset)
        return cls(stacked([problem.rows, -problem.rows])[finite], offset[finite], problem.binary)

    def tolerating(self, slack: float) -> Self:
        """A propagator for which each row, and each limit of a box, may be missed by `slack`."""
        tolerant = copy(self)
        tolerant._offset = self._offset + slack
        tolerant._slack = slack
        return tolerant

    def _loosened(self, box: Box) -> Box:
        if not self._slack:
            return box
        slack = np.full(len(box.lower), self._slack)
        slack[self._binary] = 0.0
        return Box(box.lower - slack, box.upper + slack)

    def narrow(self, lower: Floats, upper: Floats) -> None:
        best = np.where(self._raises, upper[self._column], lower[self._column])
        terms = self._weight * best
        terms += self._rounding * np.abs(terms)
        room = self._offset + np.bincount(self._row, terms, len(self._offset))
        limits = best - room[self._row] / self._divisor
        np.maximum.at(lower, self._column[self._lifts], limits[self._lifts])
        np.minimum.at(upper, self._column[self._caps], limits[self._caps])
        if len(self._binary):
            lower[self._binary], upper[self._binary] = (
                np.ceil(lower[self._binary] - INTEGRALITY),
                np.floor(upper[self._binary] + INTEGRALITY),
            )

    def __call__(self, box: Box, passes: int = PASSES) -> Box | None:
        """The narrowed box, or None if it holds no feasible point."""
        return self._repeat(self._loosened(box), passes)

    def crossings(self, box: Box, passes: int) -> Mask:
        """The coordinates whose limits cross. Unlike a call, this goes on past the first, to find unrelated ones."""
        box = self._loosened(box)
        lower = box.lower.copy()
        upper = box.upper.copy()
        for _ in range(passes):
            self.narrow(lower, upper)
        return lower > upper

    def _repeat(self, box: Box, passes: int) -> Box | None:
        lower, upper = box.lower.copy(), box.upper.copy()
        width = upper - lower
        for _ in range(passes):
            if np.count_nonzero(width < 0):
                return None
            self.narrow(lower, upper)
            before, width = width, upper - lower
            if not np.count_nonzero((1 - self._worthwhile) * before - width > NEGLIGIBLE_WIDTH):
                break
        return None if np.count_nonzero(width < 0) else Box(lower, upper)


class NetworkPropagator(LinearPropagator):
    """Adds the balances, ratings and angle limits, |V|²·|I|² = P² + Q², and the rule against winding.

    With `voltages`, also |V|² = e² + f², and Ohm's law between the voltages and the flows.
    """

    def __init__(self, lifted: Lifted, voltages: bool) -> None:
        forms, offsets = [], []
        implied = [lifted.island_balance, *([lifted.couplings.implied_rows] if lifted.couplings else [])]
        for rows in (*lifted.linear_rows, *implied):
            rows = rows.on(lifted.space.whole()) if rows.patch else rows
            for sign in (1, -1) if rows.cone == Cone.ZERO else (1,):
                forms.append(sign * rows.terms[0])
                offsets.append(sign * rows.offset * np.ones(len(rows)))
        terminals, rated = lifted.terminals, lifted.rated
        power, rate, vmin = terminals.power[rated], terminals.rate[rated], lifted.grid.vmin[terminals.bus[rated]]
        forms += [power.real, -power.real, power.imag, -power.imag, -terminals.current[rated[vmin > 0]]]
        offsets += [rate, rate, rate, rate, (rate[vmin > 0] / vmin[vmin > 0]) ** 2]
        super().__init__(stacked(forms), np.concatenate(offsets), lifted.problem.binary)
        self._lifted, self._voltages = lifted, voltages
        self._ohms_law = OhmsLaw(lifted) if voltages and len(lifted.edges) else None
        self._worthwhile = WORTHWHILE_WITH_VOLTAGES if voltages else WORTHWHILE
        self._limited = np.flatnonzero(lifted.edges.angle_limited)
        self._settled: WeakSet[Box] = WeakSet()  # its own results, which often come back at a node's next visit
        self._flows = np.array([lifted.ends.p, lifted.ends.q])
        self._parts = np.array([lifted.space.e, lifted.space.f])

    def __call__(self, box: Box, passes: int = PASSES) -> Box | None:
        if self._slack:
            squares = np.concatenate([self._lifted.space.w, self._lifted.space.current])
            # A limit on |V|² moves about twice as far as that on |V|.
            box = self._loosened(self._loosened(box)).narrowed(squares, 0.0, np.inf)
        if box in self._settled:
            return box
        if box.is_empty():
            return None
        narrowed = self._repeat(self._cap_currents_by_angle(box) if len(self._limited) else box, passes)
        if narrowed and self._lifted.winding and self._lifted.winding.rules_out(narrowed, self._slack):
            return None
        if narrowed and passes == PASSES:
            self._settled.add(narrowed)
        return narrowed

    def narrow(self, lower: Floats, upper: Floats) -> None:
        super().narrow(lower, upper)
        if self._lifted.couplings and not self._slack:
            self._lifted.couplings.narrow(lower, upper)
        ends, space = self._lifted.ends, self._lifted.space
        u_low, u_high = ends.gain * lower[ends.w], ends.gain * upper[ends.w]
        least, most = _narrow_disc(lower, upper, self._flows, u_high * upper[ends.current])
        np.maximum.at(lower, ends.current, least / np.maximum(u_high, 1e-30))
        np.minimum.at(upper, ends.current, np.where(u_low > 1e-30, most / np.maximum(u_low, 1e-30), np.inf))
        if self._ohms_law:
            self._ohms_law.narrow(lower, upper)
        if self._voltages:
            least, most = _narrow_disc(lower, upper, self._parts, upper[space.w])
            lower[space.w], upper[space.w] = np.maximum(lower[space.w], least), np.minimum(upper[space.w], most)
            for one, other in ((space.e, space.f), (space.f, space.e)):
                hole = lower[space.w] * (1 - 1e-12) - np.maximum(lower[other] ** 2, upper[other] ** 2)
                hole, low, high = np.sqrt(np.maximum(hole, 0.0)), lower[one], upper[one]
                lower[one] = np.where(low > -hole, np.maximum(low, hole), low)
                upper[one] = np.where(high < hole, np.minimum(high, -hole), high)

    def _cap_currents_by_angle(self, box: Box) -> Box:
        """|z·I|² = |U − V_to|² is greatest at the widest angle, and is convex in the two magnitudes."""
        space, edges, limited = self._lifted.space, self._lifted.edges, self._limited
        tap, angle, sides = edges.tap[limited], space.angle[limited], np.array([box.lower, box.upper])
        widest = np.minimum(np.abs(sides[:, angle] - np.angle(tap)).max(axis=0), np.pi)
        u, v = (
            np.sqrt(sides[:, space.w[edges.fr[limited]]]) / np.abs(tap),
            np.sqrt(sides[:, space.w[edges.to[limited]]]),
        )
        drop = ((u[:, None] - v) ** 2 + 4 * u[:, None] * v * np.sin(widest / 2) ** 2).max(axis=(0, 1))
        return box.narrowed(space.current[limited], 0.0, (drop * (1 + 1e-9) + 1e-20) / np.abs(edges.z[limited]) ** 2)


def _narrow_disc(lower: Floats, upper: Floats, pairs: Indices, most: Floats) -> tuple[Floats, Floats]:
    """Applies a² + b² ≤ most, and returns the range that a² + b² had. The two rows of `pairs` are a and b."""
    low, high = lower[pairs], upper[pairs]
    least = np.square(np.maximum(np.maximum(low, -high), 0.0))
    greatest = np.square(np.maximum(-low, high))
    reach = np.sqrt(np.maximum(most * (1 + 1e-12) - least[::-1], 0.0))
    lower[pairs] = np.maximum(low, -reach)
    upper[pairs] = np.minimum(high, reach)
    return (least[0] + least[1]) * (1 - 1e-12), (greatest[0] + greatest[1]) * (1 + 1e-12)
