"""The families of cuts that depend on the box, and become exact as it shrinks."""

from typing import Any

import numpy as np

from .balls import GROW, PI, TINY, Array, Ball, choose, down, joined, rotation, up
from .forms import ONE, Box, Form, interleaved, pairs_within, stacked
from .layout import Block, Hints, Layout, in_use, modest_lengths, ones
from .reading import require


def _capped_product(p: Box, q: Box, gain: Any, w_at: Array, current_at: Array) -> list[Any]:
    """The coefficients of P, Q, w, current and 1 in a cut on gain·w·current = P² + Q².

    On its range, a square is at most its secant. If w and the current are both above the corner (w_at, current_at),
    or both below it, their product is at least w_at·current + current_at·w − w_at·current_at (McCormick, 1976).
    """
    on_current = Ball.of(w_at) * gain
    constant = on_current * current_at - Ball.of(p.lower) * p.upper - Ball.of(q.lower) * q.upper
    return [Ball.of(p.lower) + p.upper, Ball.of(q.lower) + q.upper, Ball.of(-current_at) * gain, -on_current, constant]


def loss_caps(layout: Layout, hints: Hints) -> Block:
    """For each of the ends at the box's lower corner, and then at its upper corner.

    A copy in use has the |V|² of its `live` bus. Out of use it has only zeros, so the constant may vanish with it. If
    it does not, the box holds zero, and then the constant is not negative.
    """
    space = layout.space
    ends = np.tile(hints.indices("ends"), 2)
    at_upper = np.arange(len(ends)) >= len(ends) // 2
    p, q, w, current = (own[ends] for own in (space.end_p, space.end_q, space.end_w, space.end_current))
    gain = space.end_gain[ends]
    live = layout.couplings.live_w[space.end_bus[ends]] if layout.couplings else w

    def coefficients(box: Box) -> list[Any]:
        w_at = np.where(at_upper, box.upper[w], np.maximum(box.lower[w], box.lower[live]))
        current_at = np.where(at_upper, box.upper[current], box.lower[current])
        return _capped_product(box.part(p), box.part(q), gain, w_at, current_at)

    terms = [*map(Form.of, (p, q, w, current)), in_use(layout, space.end_bus[ends])]
    return Block("nonnegative", terms, coefficients)


class InjectedCurrents:
    """|I|² into the network at some buses, as a sum over each bus's neighbours. All is listed twice, once for the
    box's lower corner and once for its upper corner."""

    def __init__(self, layout: Layout, once: Array) -> None:
        space = layout.space
        buses = np.tile(once, 2)
        self.w = space.w[buses]
        self._at_upper = np.arange(len(buses)) >= len(once)
        is_alone = np.bincount(space.host, minlength=space.buses)[buses] == 1
        require(is_alone, "it caps the injection of a copy or a host")
        y = space.network.admittance[buses]
        counts = np.bincount(y.row, minlength=len(buses))
        modest_lengths(counts**2)
        row, i, j = pairs_within(counts)
        products = layout.products(y.column[i], y.column[j]) * (y.weight[i] * y.weight[j].conj())
        self.squared = products.real.summed(row, len(buses))
        self.power = space.injections[buses]
        self._parts = stacked([self.power.real, self.power.imag])

    def ranges(self, box: Box) -> Box:
        """Of every P, and then of every Q."""
        values = self._parts.range_on(box)
        return Box(values.lower, values.upper)

    def corners(self, box: Box) -> tuple[Array, Array]:
        """Values that |V|² and |I|² both lie above, or at the upper corner both below."""
        ranges, w = self.ranges(box), self.w
        nearest = np.maximum(np.maximum(ranges.lower, -ranges.upper), 0.0).reshape(2, -1)
        farthest = np.maximum(-ranges.lower, ranges.upper).reshape(2, -1)
        least = (nearest**2).sum(axis=0) * (1 - 2.0**-50) - TINY
        most = (farthest**2).sum(axis=0) * (1 + 2.0**-50) + TINY
        high = self._at_upper & (box.lower[w] > 1e-2)  # near w = 0 the current has no limit, so the first cut repeats
        lowest = np.where(least > 0, down(least / np.maximum(box.upper[w], 1e-30)), 0.0)
        return np.where(high, box.upper[w], box.lower[w]), np.where(high, up(most / box.lower[w]), lowest)


def injection_caps(layout: Layout, hints: Hints) -> Block:
    """The same two cuts on the power and the current that a bus injects.

    For P = Σ g·x, the secant exceeds P² by (Σ a)·(Σ b) ≥ Σ a·b, where a and b are the distances of each term from the
    ends of its range. So where x² is a variable, the cuts subtract its |g|²·(x − l)·(u − x).
    """
    currents = InjectedCurrents(layout, hints.indices("buses"))
    power, count = currents.power, len(currents.w)
    squared = _squared_terms(layout, power)

    def coefficients(box: Box) -> list[Any]:
        ranges = currents.ranges(box)
        found = _capped_product(ranges.part(slice(count)), ranges.part(slice(count, None)), 1.0, *currents.corners(box))
        for variables, _, gains in squared:
            own = box.part(variables)
            found += [-(gains * (Ball.of(own.lower) + own.upper)), gains, gains * own.lower * own.upper]
        return found

    terms = [power.real, power.imag, Form.of(currents.w), currents.squared, ones(count)]
    for variables, squares, _ in squared:
        terms += [Form.of(variables), Form.of(squares), ones(count)]
    return Block("nonnegative", terms, coefficients)


def _squared_terms(layout: Layout, power: Form) -> list[tuple[Array, Array, Ball]]:
    """By row: the first variable of `power` whose square is a variable, that square, and |g|². Then the second."""
    entries = np.flatnonzero(np.isin(power.column, layout.squared))
    square_of = np.zeros(len(layout.space.x), dtype=np.intp)
    square_of[layout.squared] = layout.squares
    found = []
    while len(entries):
        rows, first = np.unique(power.row[entries], return_index=True)
        variables = np.zeros(power.count, dtype=np.intp)
        variables[rows] = power.column[entries[first]]
        gains = Ball.of(np.zeros(power.count))
        gains[rows] = power.weight[entries[first]].squared_modulus()
        found.append((variables, square_of[variables], gains))
        entries = np.delete(entries, first)
    return found


def square_cones(layout: Layout, _: Hints) -> Block:
    """y = x², so (y + 1)² = (y − 1)² + (2x)²."""
    y = Form.of(layout.squares)
    one = ones(len(layout.squares))
    return Block("second-order", [interleaved([y + one, y - one, Form.of(layout.squared, 2.0)])], sizes=3)


def perspective_cones(layout: Layout, hints: Hints) -> Block:
    """Where x is 0 unless a binary u is 1, y·u = x², so (y + u)² = (y − u)² + (2x)². For any other x, u is 1."""
    variables = layout.space.variables
    switched = hints.indices("switched", len(layout.squared)) > 0
    state = layout.space.problem.switched_by[variables[layout.squared]]
    require(~switched | np.isin(state, variables), "it takes the perspective of a variable that no binary switches off")
    y = Form.of(layout.squares)
    u = Form.of(np.where(switched, np.searchsorted(variables, state), ONE))
    return Block("second-order", [interleaved([y + u, y - u, Form.of(layout.squared, 2.0)])], sizes=3)


def square_secants(layout: Layout, _: Hints) -> Block:
    """(x − l)·(u − x) ≥ 0."""

    def coefficients(box: Box) -> list[Any]:
        own = box.part(layout.squared)
        return [Ball.of(own.lower) + own.upper, -np.ones(len(own.lower)), Ball.of(-own.lower) * own.upper]

    return Block(
        "nonnegative", [Form.of(layout.squared), Form.of(layout.squares), ones(len(layout.squares))], coefficients
    )


def current_caps(layout: Layout, hints: Hints) -> Block:
    """For 0 ≤ l ≤ w ≤ u: l·u ≤ w·(l + u − w), and a rating says w·|I|² ≤ rate². So l·u·|I|² ≤ rate²·(l + u − w)."""
    space = layout.space
    terminals = hints.indices("terminals")
    w = space.w[space.terminal_bus[terminals]]
    square = up(space.rate[terminals] * space.rate[terminals])

    def coefficients(box: Box) -> list[Any]:
        return [Ball.of(-box.lower[w]) * box.upper[w], -square, (Ball.of(box.lower[w]) + box.upper[w]) * square]

    return Block("nonnegative", [space.terminals[1][terminals], Form.of(w), ones(len(w))], coefficients)


def angle_cuts(layout: Layout, hints: Hints, kinds: int = 4) -> Block:
    """Four rows for each edge, on W = V_fr·conj(V_to) = a·b·exp(jθ), where θ lies between low and high = φ ± δ.

    If δ ≤ 90°, then a·b·sin(θ − low) ≥ 0, a·b·sin(high − θ) ≥ 0, and Re(W·exp(−jφ)) ≥ cos δ·a·b. The last gives two
    rows (Coffrin, Hijazi and Van Hentenryck, 2017): a·b ≥ b₀·a + a₀·b − a₀·b₀ at the upper and the lower corner, and
    (a_min + a_max)·a ≥ a² + a_min·a_max. Where rounding lets the range exceed 180°, each row gives way by that excess
    times a·b. A range that is really wider gets rows of zeros.

    With `kinds` at 2, only the first two rows are kept, which state the limits.
    """
    space = layout.space
    edges = hints.indices("edges")
    angle = space.angle[edges]
    w = np.array([space.w[space.fr[edges]], space.w[space.to[edges]]])
    product = space.edge_products[np.tile(edges, kinds)]
    nothing = np.zeros(len(edges))

    def coefficients(box: Box) -> list[Any]:
        low, high = box.part(angle)
        middle = (low + high) / 2
        half = up(np.maximum(high - middle, middle - low))
        excess = np.maximum(up(2 * half - PI.lower), 0.0)
        turns = rotation(Ball.of(np.array([low, high, middle, half])))
        cosine = np.maximum(turns[3].real.lower, 0.0)
        # The first axis is the corner, upper and then lower. The second is the bus, from and then to.
        corners = np.array([up(np.sqrt(box.upper[w])), np.maximum(down(np.sqrt(box.lower[w])), 0.0)])
        a, b = corners[:, 0], corners[:, 1]
        sums = Ball.of(corners[0]) + corners[1]
        products = Ball.of(corners[0]) * corners[1]
        scale = sums[0] * sums[1]
        on_fr = sums[1] * cosine * b
        on_to = sums[0] * cosine * a
        leeway = GROW * excess * a[0] * b[0] + TINY
        constant = scale * (Ball.of(a) * b * cosine + leeway) - on_fr * products[0] - on_to * products[1]
        along = turns[2] * scale
        columns = [
            [-turns[0].imag, turns[1].imag, along.real, along.real],
            [turns[0].real, -turns[1].real, along.imag, along.imag],
            [nothing, nothing, -on_fr[0], -on_fr[1]],
            [nothing, nothing, -on_to[0], -on_to[1]],
            [leeway, leeway, constant[0], constant[1]],
        ]
        narrow = np.tile(excess < 1e-9, kinds)
        return [choose(narrow, joined(column[:kinds]), 0.0) for column in columns]

    terms = [product.real, product.imag, *map(Form.of, np.tile(w, kinds)), ones(kinds * len(edges))]
    return Block("nonnegative", terms, coefficients)


def voltage_secants(layout: Layout, hints: Hints) -> Block:
    """w = e² + f², and each square is at most its secant."""
    space = layout.space

    def coefficients(box: Box) -> list[Any]:
        e = box.part(space.e)
        f = box.part(space.f)
        constant = -(Ball.of(e.lower) * e.upper) - Ball.of(f.lower) * f.upper
        return [Ball.of(e.lower) + e.upper, Ball.of(f.lower) + f.upper, -np.ones(space.buses), constant]

    return Block("nonnegative", [*map(Form.of, (space.e, space.f, space.w)), ones(space.buses)], coefficients)
