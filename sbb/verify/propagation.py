"""Rules that narrow a box without multipliers. None removes a feasible point, so any order of them is valid."""

from functools import cached_property

import numpy as np

from .angles import Winding
from .balls import GROW, PI, TINY, UNIT, Array, Ball, down, joined, rotation, up
from .couplings import couplings_of
from .forms import THE_ONE, Box, Form, stacked
from .space import Space

MOST_PASSES = 600
PROGRESS = 1e-4  # another pass follows if some limit has moved by this share of its distance from the goal,
SHRINKAGE = 0.01  # or by this share of its range
PATIENCE = 4  # further passes while the goal is far, since a change may be on its way through other limits


class Propagator:
    def __init__(self, space: Space) -> None:
        self._space = space
        self._couplings = couplings_of(space)
        coupled = self._couplings.linear_rows(space.root()) if self._couplings else []
        rows = stacked([_linear_rows(space), *coupled]).merged()
        self._row = rows.row
        self._column = rows.column
        self._weight = rows.weight.mid
        # What each entry gives away for a unit of its variable's size: its radius, and its part in all the rounding.
        self._error = GROW * (rows.weight.rad + (np.bincount(rows.row)[rows.row] + 6) * UNIT * np.abs(self._weight))
        self._raising = np.flatnonzero((self._weight > 1e-30) & (self._column >= 0))
        self._lowering = np.flatnonzero((self._weight < -1e-30) & (self._column >= 0))
        self._gain = _interval(space.end_gain)
        self._winding = Winding(space)

    def narrow(self, box: Box, goal: Box | None, voltages: bool) -> Box | None:
        """Goes on until the box is within the goal, or stops nearing it. None stands for an empty box."""
        size = self._space.size
        own = box.followed_by(THE_ONE)
        if goal is not None and goal.holds(box):
            return box
        if self._space.edges and not own.is_empty():
            self._cap_currents(own)
        idle = 0
        for _ in range(MOST_PASSES):
            before = own.part(slice(size)).copy()
            for rule in (self._rows, self._ends, *((self._ohms_law, self._magnitudes) if voltages else ())):
                if own.is_empty():
                    return None
                rule(own)
            box = own.part(slice(size))
            aim = goal or Box(before.upper, before.lower)
            missing = np.array([aim.lower - box.lower, box.upper - aim.upper])
            moved = np.array([box.lower - before.lower, before.upper - box.upper])
            is_nearing = (moved > PROGRESS * missing) & (missing > 0)
            is_shrinking = moved > SHRINKAGE * (before.upper - before.lower) + 1e-8
            idle = 0 if (is_nearing | is_shrinking).any() else idle + 1
            patience = PATIENCE if missing.max(initial=0.0) > 1e-9 else 0
            if (goal and (missing <= 0).all()) or idle > patience:
                break
        # The solver draws no limit from this rule, so it is needed only where nothing is to be left.
        return None if box.is_empty() or (goal is None and self._winding.rules_out(box)) else box

    def _rows(self, box: Box) -> None:
        """In Σ weight·x ≥ 0, no term can fall further below its best than the best of the sum lies above 0."""
        best = np.where(self._weight > 0, box.upper[self._column], box.lower[self._column])
        terms = self._weight * best + self._error * np.maximum(-box.lower, box.upper)[self._column]
        room = np.bincount(self._row, terms) + TINY
        limits = best - np.where(np.isfinite(room), room, np.inf)[self._row] / self._weight
        np.fmax.at(box.lower, self._column[self._raising], limits[self._raising])
        np.fmin.at(box.upper, self._column[self._lowering], limits[self._lowering])
        binary = self._space.binary
        box.lower[binary] = np.ceil(box.lower[binary])
        box.upper[binary] = np.floor(box.upper[binary])
        if self._couplings:
            self._couplings.narrow(box)

    def _ends(self, box: Box) -> None:
        """gain·w·current = p² + q² at each end."""
        space = self._space
        least = down(self._gain[0] * box.lower[space.end_w])
        most = up(self._gain[1] * box.upper[space.end_w])
        squares = _within_disc(box, space.end_p, space.end_q, up(most * box.upper[space.end_current]))
        lower = down(squares[0] / np.maximum(most, 1e-30))
        _intersect(box, space.end_current, (lower, np.where(least > 1e-30, up(squares[1] / least), np.inf)))

    def _magnitudes(self, box: Box) -> None:
        """w = e² + f². Its lower limit cuts a hole round zero out of each part's range."""
        space = self._space
        _intersect(box, space.w, _within_disc(box, space.e, space.f, box.upper[space.w]))
        for one, other in ((space.e, space.f), (space.f, space.e)):
            rest = down(box.lower[space.w] - _squared(np.array(box.part(other)))[1])
            hole = np.maximum(down(np.sqrt(np.maximum(rest, 0.0))), 0.0)
            low, high = box.part(one)
            _intersect(box, one, (np.where(low > -hole, hole, low), np.where(high < hole, -hole, high)))

    def _cap_currents(self, box: Box) -> None:
        """|z·I|² = (u − v)² + 4·u·v·sin²(φ/2), for u = |U|, v = |V_to| and the angle φ between them.

        That is convex in (u, v), so it is greatest at a corner of their box, and at the widest angle up to 180°.
        """
        space = self._space
        shifts, inverse_square = self._angle_data
        angles = np.array(box.part(space.angle))
        widest = np.minimum((shifts[:, None] - angles).most.max(axis=1).min(axis=0), PI.lower)
        sine = np.where(widest < PI.lower, rotation(Ball.of(widest) * 0.5).imag.most, 1.0)
        squares = _times(self._gain, np.array(box.part(space.end_w)))
        moduli = _outward(np.sqrt(np.maximum(squares, 0.0))).clip(min=0.0)
        u = moduli[:, None, : space.edges]
        v = moduli[:, space.edges :]
        drop = ((u - v) ** 2 + 4 * u * v * sine**2).max(axis=(0, 1)) * (1 + 16 * UNIT) + TINY
        _intersect(box, space.current, (np.zeros(space.edges), up(drop * inverse_square[1])))

    @cached_property
    def _angle_data(self) -> tuple[Ball, Array]:
        """Each phase shift, with some whole turns added that cannot matter; and 1 / |z|²."""
        shift = self._space.shift
        turns = np.arange(-1, 2)[:, None] - np.round(shift.mid / (2 * np.pi))
        return shift + PI * (2 * turns), _interval(self._space.z.squared_modulus().inverse())

    def _ohms_law(self, box: Box) -> None:
        """At each end, with N and F at the near and far side of z: I = (N − F) / z, and p + jq = N·conj(I).

        So also F = N·(1 − z·(p − jq) / |N|²). Each is evaluated on intervals.
        """
        space = self._space
        to_drop, to_current, to_far = self._ohms_weights
        sides = np.array(box)
        far = np.concatenate([space.to, space.fr])
        voltages = np.array([sides[:, part[bus]] for bus in (space.end_bus, far) for part in (space.e, space.f)])
        p, q = _complex_times(voltages[:2], _combination(to_current, voltages))
        _intersect(box, space.end_p, p)
        _intersect(box, space.end_q, q)
        real, imaginary = _combination(to_drop, voltages)
        drop = _outward(_squared(real) + _squared(imaginary))
        _intersect(box, space.end_current, _times(drop, np.tile(self._angle_data[1], 2)))
        if box.is_empty():
            return
        square = _times(self._gain, np.array(box.part(space.end_w)))
        inverse = _outward(1 / square[::-1])
        flows = [_times(np.array(box.part(own)), inverse) for own in (space.end_p, space.end_q)]
        limits = _complex_times(voltages[:2], _combination(to_far, np.array([np.ones_like(square), *flows])))
        usable = square[0] > 1e-7
        for part, own in zip((space.e, space.f), limits, strict=True):
            _intersect(box, part[far[usable]], own[:, usable])

    @cached_property
    def _ohms_weights(self) -> list[Array]:
        """By part, term, side and end: the weights of N − F, of conj(I)·N / V_near, and of V_far / V_near."""
        space = self._space
        near = joined([space.tap.inverse(), np.ones(space.edges)])  # N over its bus's voltage
        far = joined([np.ones(space.edges), space.tap.inverse()])
        z = joined([space.z, space.z])
        drop = [near, near * 1j, -far, far * -1j]
        ratio = near / far
        lists = (drop, [near * (own / z).conj() for own in drop], [ratio, -ratio * z, ratio * z * 1j])
        return [np.array([[_interval(getattr(w, part)) for w in own] for part in ("real", "imag")]) for own in lists]


def _linear_rows(space: Space) -> Form:
    """Forms that are not negative at any feasible point."""
    power, current = space.terminals
    zero = stacked([space.balances, space.losses, space.drops, space.island_balances])
    vmin = space.network.vmin[space.terminal_bus]
    most_current = np.fmin(space.current_rate, up(space.rate / vmin))

    def under(form: Form, limit: Array) -> Form:
        finite = np.flatnonzero(np.abs(limit) < 1e300)
        return Form.constant(limit[finite]) - form[finite]

    limited = [(space.rows, space.sides.upper), (-space.rows, -space.sides.lower), (current, up(most_current**2))]
    limited += [(part, space.rate) for part in (power.real, -power.real, power.imag, -power.imag)]
    return stacked([zero, -zero, *(under(*pair) for pair in limited)])


# An interval below is an array whose last axis but one holds the lower and the upper limit.
_AWAY = np.array([[-np.inf], [np.inf]])


def _interval(ball: Ball) -> Array:
    return np.array([ball.lower, ball.upper])


def _outward(rounded: Array) -> Array:
    return np.nextafter(rounded, _AWAY)


def _times(one: Array, other: Array) -> Array:
    straight, crossed = one * other, one * other[..., ::-1, :]
    least, most = np.minimum(straight, crossed), np.maximum(straight, crossed)
    np.minimum(least[..., 0, :], least[..., 1, :], out=straight[..., 0, :])
    np.maximum(most[..., 0, :], most[..., 1, :], out=straight[..., 1, :])
    return _outward(straight)


def _squared(interval: Array) -> Array:
    low, high = interval
    return _outward(np.array([np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)]) ** 2)


def _combination(weights: Array, terms: Array) -> Array:
    """The real and the imaginary part of Σ weights·terms."""
    products = _times(weights, terms)
    total = products[:, 0]
    for k in range(1, len(terms)):
        total = _outward(total + products[:, k])
    return total


def _complex_times(one: Array, other: Array) -> tuple[Array, Array]:
    parts = _times(one[:, None], other)
    return _outward(parts[0, 0] - parts[1, 1, ::-1]), _outward(parts[0, 1] + parts[1, 0])


def _intersect(box: Box, coordinates: Array, limits: Array | tuple[Array, Array]) -> None:
    np.fmax.at(box.lower, coordinates, limits[0])
    np.fmin.at(box.upper, coordinates, limits[1])


def _within_disc(box: Box, a: Array, b: Array, most: Array) -> Array:
    """Applies a² + b² ≤ most, and returns the range that a² + b² had."""
    squares = [_squared(np.array(box.part(own))) for own in (a, b)]
    for own, other in ((a, squares[1]), (b, squares[0])):
        reach = up(np.sqrt(np.maximum(up(most - other[0]), 0.0)))
        _intersect(box, own, (-reach, reach))
    return _outward(squares[0] + squares[1])
