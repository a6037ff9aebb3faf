"""The rows that a certificate may use. Each family holds at every feasible point of the box that it is built on.

A family is a function of the `Layout` under construction and of the proof's hints, which choose its members. To add
one, write such a function with the reason why it holds, list it in FAMILIES, and give the solver's `Rows` its name.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from .balls import GROW, PI, TINY, Array, Ball, choose, down, joined, rotation, up
from .couplings import Couplings, couplings_of
from .forms import ONE, THE_ONE, Box, Form, interleaved, pairs_within, stacked
from .reading import Refusal, require
from .records import Record
from .space import Space

LARGEST_CLIQUE = 300
MOST_ENTRIES = 4_000_000  # in all cliques together


@dataclass(frozen=True, eq=False)
class Block:
    """Σ coefficient·term lies in the cone. Coefficients depend on the box; without a function for them they are 1."""

    cone: Literal["zero", "nonnegative", "second-order", "semidefinite"]
    terms: Sequence[Form]
    coefficients: Callable[[Box], Sequence[Any]] | None = None
    sizes: Any = None  # the rows of each second-order cone, as one number; or the orders of the matrices


class Hints:
    """The arrays of one family in a record."""

    def __init__(self, record: Record, position: int) -> None:
        self._record = record
        self._prefix = f"{position}."

    def indices(self, name: str, *shape: int | None) -> Array:
        return self._record.indices(self._prefix + name, *(shape or [None]))

    def reals(self, name: str, *shape: int | None) -> Array:
        return self._record.reals(self._prefix + name, *shape)


class Layout:
    """Some families on one space, and the variables that they add to its coordinates."""

    def __init__(self, space: Space, record: Record) -> None:
        self.space = space
        self.couplings = couplings_of(space)
        self.width = space.size
        self._limits: list[Callable[[Box], Box]] = []
        self._pairs = np.zeros((2, 0), dtype=np.intp)
        self._pair_products = stacked([])
        families = [(name, Hints(record, position)) for position, name in enumerate(record.fields["families"])]
        hints_size = sum(math.prod(max(length, 1) for length in shape) for _, shape, _, _ in record.places.values())
        is_modest = len(families) <= 100 and hints_size <= 10_000 + 1000 * (space.size + space.rows.count)
        require(is_modest, "it is larger than the limit for an instance of this size")
        for name, hints in families:
            require(name in FAMILIES, f"the checker does not know the rows {name!r}")
            if name == "cliques":
                self._add_pairs(hints)
        self.squared = self.squares = np.zeros(0, dtype=np.intp)
        for name, hints in families:
            if name == "square cones":
                self._add_squares(hints)
        self.blocks = [FAMILIES[name](self, hints) for name, hints in families]

    def extended(self, box: Box) -> Box:
        """With limits for the added variables, and last the constant."""
        return box.followed_by(*(limits(box) for limits in self._limits), THE_ONE)

    def _add_variables(self, count: int, limits: Callable[[Box], Box]) -> Array:
        self._limits.append(limits)
        self.width += count
        return np.arange(self.width - count, self.width)

    def _add_pairs(self, hints: Hints) -> None:
        """For pairs of buses (a, b): the variables |V_a − V_b|² and Im(V_a·conj(V_b)) = Im(V_a·conj(V_b − V_a)).

        The difference is at most the sum of those along a path. Across an edge it is z·I + (1 − 1/tap)·V_fr.
        """
        space = self.space
        a, b = pairs = hints.indices("pairs", 2, None)
        pair = np.repeat(np.arange(len(a)), _lengths(hints.indices("path_lengths", len(a))))
        edge = hints.indices("path_edges", len(pair))
        require(pairs < space.buses, "it pairs buses that do not exist")
        # If each bus is met an even number of times, counting a and b once more, the edges hold a path from a to b.
        met = np.concatenate([space.fr[edge], space.to[edge], a, b])
        owner = np.concatenate([pair, pair, np.arange(len(a)), np.arange(len(a))])
        require(np.unique(owner * space.buses + met, return_counts=True)[1] % 2 == 0, "a path does not join its buses")
        impedance = space.z.most
        off_nominal = (1 - space.tap.inverse()).most

        def limits(box: Box) -> Box:
            vm = np.sqrt(box.upper[space.w])
            across = impedance * np.sqrt(box.upper[space.current]) + off_nominal * vm[space.fr]
            # Nothing here is negative, so one factor covers the rounding. It is small, to stay under the solver's.
            growth = 1 + 2.0**-50 * (len(pair) + 10)
            difference = growth * np.minimum(np.bincount(pair, across[edge], len(a)), vm[a] + vm[b]) + TINY
            turn = up(difference * vm[a] * growth)
            return Box(np.concatenate([0 * turn, -turn]), np.concatenate([up(difference * difference), turn]))

        square, turn = self._add_variables(2 * len(a), limits).reshape(2, -1)
        real = Form.of(space.w[a], 0.5) + Form.of(space.w[b], 0.5) - Form.of(square, 0.5)
        self._pairs = np.hstack([self._pairs, pairs])
        self._pair_products = stacked([self._pair_products, real + Form.of(turn, 1j)])

    def _add_squares(self, hints: Hints) -> None:
        """Variables for the squares of some of x. They take the place of those squares in the cost."""
        own = hints.indices("variables")
        require(not len(self.squared) and len(np.unique(own)) == len(own), "it squares a variable twice")
        require(own < len(self.space.x), "it squares a variable that does not exist")
        self.squared = own
        self.squares = self.add_products(own, own)

    def products(self, near: Array, far: Array) -> Form:
        """V_near·conj(V_far). The number after the last bus stands for the constant 1."""
        space = self.space
        one = space.buses
        buses = np.arange(one)
        voltages = Form.of(space.e) + Form.of(space.f, 1j)
        known = stacked([space.edge_products, self._pair_products, Form.of(space.w), voltages, Form.constant([1.0])])
        first = np.concatenate([space.fr, self._pairs[0], buses, buses, [one]])
        second = np.concatenate([space.to, self._pairs[1], buses, np.full(one + 1, one)])
        keys = np.concatenate([first * (one + 1) + second, second * (one + 1) + first])
        order = np.argsort(keys, kind="stable")
        wanted = near * (one + 1) + far
        found = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
        require(
            (keys[found] == wanted) & (near <= one) & (far <= one), "it needs a product of buses that it never paired"
        )
        return stacked([known, known.conj()])[found]

    @cached_property
    def monomials(self) -> tuple[Array, Array, Array]:
        """Variables for e² and f² by bus, then e·e', f·f', f·e' and e·f' by edge; and the two factors of each."""
        e, f, fr, to = self.space.e, self.space.f, self.space.fr, self.space.to
        first = np.concatenate([e, f, e[fr], f[fr], f[fr], e[fr]])
        second = np.concatenate([e, f, e[to], f[to], e[to], f[to]])
        return self.add_products(first, second), first, second

    def add_products(self, first: Array, second: Array) -> Array:
        """A variable for each product of two coordinates."""

        def limits(box: Box) -> Box:
            sides = np.array(box)
            corners = (sides[:, None, first] * sides[:, second]).reshape(4, -1)
            least = down(corners.min(axis=0))
            return Box(np.where(first == second, np.maximum(least, 0.0), least), up(corners.max(axis=0)))

        return self._add_variables(len(first), limits)


def _lengths(lengths: Array) -> Array:
    require(lengths.sum() <= MOST_ENTRIES, f"it has more than {MOST_ENTRIES:,} entries")
    return lengths


def _ones(count: int) -> Form:
    return Form.of(np.full(count, ONE))


def _in_use(layout: Layout, buses: Array) -> Form:
    """1, or 0 for some copies that are out of use, whose branches carry nothing."""
    return layout.couplings.chosen[buses] if layout.couplings else _ones(len(buses))


def _couplings(layout: Layout) -> Couplings:
    if layout.couplings is None:
        raise Refusal("it uses the rows of controls, but there are none")
    return layout.couplings


def brackets(layout: Layout, hints: Hints) -> Block:
    hosts, terms = _couplings(layout).brackets
    return Block("nonnegative", terms, lambda box: [np.ones(len(hosts)), box.lower[hosts], box.upper[hosts]])


def equations(layout: Layout, hints: Hints) -> Block:
    """A row of the devices equals some number between its sides."""
    rows = hints.indices("rows")
    return Block("zero", [layout.space.rows[rows] - Form.constant(layout.space.sides.part(rows).ball())])


def floors(layout: Layout, hints: Hints) -> Block:
    rows = hints.indices("rows")
    return Block("nonnegative", [layout.space.rows[rows] - Form.constant(layout.space.sides.lower[rows])])


def ceilings(layout: Layout, hints: Hints) -> Block:
    rows = hints.indices("rows")
    return Block("nonnegative", [Form.constant(layout.space.sides.upper[rows]) - layout.space.rows[rows]])


def current_limits(layout: Layout, hints: Hints) -> Block:
    terminals = hints.indices("terminals")
    rate = layout.space.current_rate[terminals]
    return Block("nonnegative", [Form.constant(up(rate * rate)) - layout.space.terminals[1][terminals]])


def ratings(layout: Layout, hints: Hints) -> Block:
    terminals = hints.indices("terminals")
    power = layout.space.terminals[0][terminals]
    rows = [
        _in_use(layout, layout.space.terminal_bus[terminals]) * layout.space.rate[terminals],
        power.real,
        power.imag,
    ]
    return Block("second-order", [interleaved(rows)], sizes=3)


def edge_cones(layout: Layout, hints: Hints) -> Block:
    """|U|²·|I|² ≥ p² + q², as ‖(|U|² − |I|², 2p, 2q)‖ ≤ |U|² + |I|²."""
    space = layout.space
    edges = hints.indices("edges")
    square = Form.of(space.end_w[edges], space.end_gain[edges])
    current = Form.of(space.end_current[edges])
    rows = [square + current, square - current, Form.of(space.end_p[edges], 2.0), Form.of(space.end_q[edges], 2.0)]
    return Block("second-order", [interleaved(rows)], sizes=4)


def voltage_cones(layout: Layout, hints: Hints) -> Block:
    """w ≥ e² + f², as ‖(w − 1, 2e, 2f)‖ ≤ w + 1."""
    space = layout.space
    w = Form.of(space.w)
    rows = [w + _ones(space.buses), w - _ones(space.buses), Form.of(space.e, 2.0), Form.of(space.f, 2.0)]
    return Block("second-order", [interleaved(rows)], sizes=4)


def cliques(layout: Layout, hints: Hints) -> Block:
    """y·yᴴ is semidefinite for any vector y. Each entry of y here is a weighted sum of two voltages.

    Row i·k + j of a matrix S of order k is Re S[i, j] if i ≥ j, and Im S[j, i] otherwise.
    """
    orders = hints.indices("orders")
    require((orders > 0) & (orders <= LARGEST_CLIQUE), f"a clique is empty, or has more than {LARGEST_CLIQUE} buses")
    _lengths(orders**2)
    buses = hints.indices("buses", 2, orders.sum())
    weights = hints.reals("weights", 2, orders.sum())
    _, i, j = pairs_within(orders)
    rows = np.arange(len(i))
    parts = [
        (layout.products(buses[a, i], buses[b, j]) * (Ball.of(weights[a, i]) * weights[b, j])).conj()
        for a in (0, 1)
        for b in (0, 1)
    ]
    transposed = stacked(parts).summed(np.tile(rows, 4), len(rows))
    weight = choose((i >= j)[transposed.row], transposed.weight.real, transposed.weight.imag)
    return Block("semidefinite", [Form(transposed.row, transposed.column, weight, len(rows))], sizes=orders)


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

    terms = [*map(Form.of, (p, q, w, current)), _in_use(layout, space.end_bus[ends])]
    return Block("nonnegative", terms, coefficients)


def injection_caps(layout: Layout, hints: Hints) -> Block:
    """The same two cuts on the power and the current that a bus injects. The current is a sum over its neighbours.

    For P = Σ g·x, the secant exceeds P² by (Σ a)·(Σ b) ≥ Σ a·b, where a and b are the distances of each term from the
    ends of its range. So where x² is a variable, the cuts subtract its |g|²·(x − l)·(u − x).
    """
    space = layout.space
    buses = np.tile(hints.indices("buses"), 2)
    w = space.w[buses]
    at_upper = np.arange(len(buses)) >= len(buses) // 2
    require(np.bincount(space.host, minlength=space.buses)[buses] == 1, "it caps the injection of a copy or a host")
    copy, within = np.divmod(buses, space.network.size)
    y = space.network.admittance[within]
    counts = np.bincount(y.row, minlength=len(buses))
    _lengths(counts**2)
    row, i, j = pairs_within(counts)
    neighbour = y.column + copy[y.row] * space.network.size
    current = (layout.products(neighbour[i], neighbour[j]) * (y.weight[i] * y.weight[j].conj())).real
    power = space.injections[buses]
    parts = stacked([power.real, power.imag])
    squared = _squared_terms(layout, power)

    def coefficients(box: Box) -> list[Any]:
        values = parts.range_on(box)
        ranges = Box(values.lower, values.upper)
        nearest = np.maximum(np.maximum(ranges.lower, -ranges.upper), 0.0).reshape(2, -1)
        farthest = np.maximum(-ranges.lower, ranges.upper).reshape(2, -1)
        least = (nearest**2).sum(axis=0) * (1 - 2.0**-50) - TINY
        most = (farthest**2).sum(axis=0) * (1 + 2.0**-50) + TINY
        high = at_upper & (box.lower[w] > 1e-2)  # near w = 0 the current has no limit, so the first cut is repeated
        w_at = np.where(high, box.upper[w], box.lower[w])
        lowest = np.where(least > 0, down(least / np.maximum(box.upper[w], 1e-30)), 0.0)
        current_at = np.where(high, up(most / box.lower[w]), lowest)
        found = _capped_product(ranges.part(slice(len(w))), ranges.part(slice(len(w), None)), 1.0, w_at, current_at)
        for variables, _, gains in squared:
            own = box.part(variables)
            found += [-(gains * (Ball.of(own.lower) + own.upper)), gains, gains * own.lower * own.upper]
        return found

    terms = [power.real, power.imag, Form.of(w), current.summed(row, len(buses)), _ones(len(buses))]
    for variables, squares, _ in squared:
        terms += [Form.of(variables), Form.of(squares), _ones(len(buses))]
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
    one = _ones(len(layout.squares))
    return Block("second-order", [interleaved([y + one, y - one, Form.of(layout.squared, 2.0)])], sizes=3)


def square_secants(layout: Layout, _: Hints) -> Block:
    """(x − l)·(u − x) ≥ 0."""

    def coefficients(box: Box) -> list[Any]:
        own = box.part(layout.squared)
        return [Ball.of(own.lower) + own.upper, -np.ones(len(own.lower)), Ball.of(-own.lower) * own.upper]

    return Block(
        "nonnegative", [Form.of(layout.squared), Form.of(layout.squares), _ones(len(layout.squares))], coefficients
    )


def current_caps(layout: Layout, hints: Hints) -> Block:
    """For 0 ≤ l ≤ w ≤ u: l·u ≤ w·(l + u − w), and a rating says w·|I|² ≤ rate². So l·u·|I|² ≤ rate²·(l + u − w)."""
    space = layout.space
    terminals = hints.indices("terminals")
    w = space.w[space.terminal_bus[terminals]]
    square = up(space.rate[terminals] * space.rate[terminals])

    def coefficients(box: Box) -> list[Any]:
        return [Ball.of(-box.lower[w]) * box.upper[w], -square, (Ball.of(box.lower[w]) + box.upper[w]) * square]

    return Block("nonnegative", [space.terminals[1][terminals], Form.of(w), _ones(len(w))], coefficients)


def angle_cuts(layout: Layout, hints: Hints) -> Block:
    """Four rows for each edge, on W = V_fr·conj(V_to) = a·b·exp(jθ), where θ lies between low and high = φ ± δ.

    If δ ≤ 90°, then a·b·sin(θ − low) ≥ 0, a·b·sin(high − θ) ≥ 0, and Re(W·exp(−jφ)) ≥ cos δ·a·b. The last gives two
    rows (Coffrin, Hijazi and Van Hentenryck, 2017): a·b ≥ b₀·a + a₀·b − a₀·b₀ at the upper and the lower corner, and
    (a_min + a_max)·a ≥ a² + a_min·a_max. Where rounding lets the range exceed 180°, each row gives way by that excess
    times a·b. A range that is really wider gets rows of zeros.
    """
    space = layout.space
    edges = hints.indices("edges")
    angle = space.angle[edges]
    w = np.array([space.w[space.fr[edges]], space.w[space.to[edges]]])
    product = space.edge_products[np.tile(edges, 4)]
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
        narrow = np.tile(excess < 1e-9, 4)
        return [choose(narrow, joined(column), 0.0) for column in columns]

    terms = [product.real, product.imag, *map(Form.of, np.tile(w, 4)), _ones(4 * len(edges))]
    return Block("nonnegative", terms, coefficients)


def voltage_secants(layout: Layout, hints: Hints) -> Block:
    """w = e² + f², and each square is at most its secant."""
    space = layout.space

    def coefficients(box: Box) -> list[Any]:
        e = box.part(space.e)
        f = box.part(space.f)
        constant = -(Ball.of(e.lower) * e.upper) - Ball.of(f.lower) * f.upper
        return [Ball.of(e.lower) + e.upper, Ball.of(f.lower) + f.upper, -np.ones(space.buses), constant]

    return Block("nonnegative", [*map(Form.of, (space.e, space.f, space.w)), _ones(space.buses)], coefficients)


def _in_monomials(layout: Layout) -> tuple[Form, Form]:
    """|V|² by bus, and V_fr·conj(V_to) by edge."""
    squares, mixed = np.split(layout.monomials[0], [2 * layout.space.buses])
    ee, ff, fe, ef = map(Form.of, mixed.reshape(4, -1))
    e, f = squares.reshape(2, -1)
    return Form.of(e) + Form.of(f), ee + ff + (fe - ef) * 1j


def product_links(layout: Layout, hints: Hints) -> Block:
    w, products = _in_monomials(layout)
    difference = layout.space.edge_products - products
    return Block("zero", [stacked([Form.of(layout.space.w) - w, difference.real, difference.imag])])


def expansions(layout: Layout, hints: Hints) -> Block:
    """Each of w, p_fr, q_fr, p_to, q_to and current, less its definition in the monomials."""
    space = layout.space
    w, products = _in_monomials(layout)
    inner = products * space.tap.inverse()  # U·conj(V_to)
    near = w[space.fr] * space.end_gain[: space.edges]
    far = w[space.to]
    s_fr = (near - inner) * space.z.conj().inverse()
    s_to = (far - inner.conj()) * space.z.conj().inverse()
    current = (near + far - inner.real * 2.0) * space.z.squared_modulus().inverse()
    own = np.concatenate([space.w, space.p_fr, space.q_fr, space.p_to, space.q_to, space.current])
    return Block("zero", [Form.of(own) - stacked([w, s_fr.real, s_fr.imag, s_to.real, s_to.imag, current])])


def moments(layout: Layout, hints: Hints) -> Block:
    """(1, v)·(1, v)ᵀ is semidefinite, for each of some lists v of coordinates. The rows are as in `cliques`."""
    size = layout.space.size
    lists = hints.indices("coordinates", None, None)
    orders = np.full(len(lists), lists.shape[1] + 1)
    require(lists < size, "it names a coordinate that does not exist")
    count = int(_lengths(orders**2).sum())
    entries = np.pad(lists, ((0, 0), (1, 0)), constant_values=ONE).ravel()
    _, i, j = pairs_within(orders)
    rows = np.flatnonzero(i >= j)  # the others are imaginary parts, and zero
    high = np.maximum(entries[i[rows]], entries[j[rows]])
    low = np.minimum(entries[i[rows]], entries[j[rows]])
    known, first, second = layout.monomials
    keys = np.maximum(first, second) * size + np.minimum(first, second)
    is_new = (low != ONE) & ~np.isin(high * size + low, keys)
    known = np.append(known, layout.add_products(high[is_new], low[is_new]))
    keys = np.append(keys, (high * size + low)[is_new])
    order = np.argsort(keys)
    column = np.where(
        low == ONE, high, known[order[np.searchsorted(keys[order], high * size + low).clip(max=len(keys) - 1)]]
    )
    return Block("semidefinite", [Form(rows, column, Ball.of(np.ones(len(rows))), count)], sizes=orders)


def envelopes(layout: Layout, hints: Hints) -> Block:
    """±(a − a₀)·(b − b₀) ≥ 0 for a monomial a·b, at a corner (a₀, b₀) of the box."""
    chosen = hints.indices("products")
    column, a, b = (own[chosen] for own in layout.monomials)
    at_upper = hints.indices("at_upper", 2, len(chosen)) > 0
    sign = np.where(at_upper[0] == at_upper[1], 1.0, -1.0)

    def coefficients(box: Box) -> list[Any]:
        a_at = np.where(at_upper[0], box.upper[a], box.lower[a])
        b_at = np.where(at_upper[1], box.upper[b], box.lower[b])
        return [sign, -sign * b_at, -sign * a_at, Ball.of(sign * a_at) * b_at]

    return Block("nonnegative", [*map(Form.of, (column, a, b)), _ones(len(chosen))], coefficients)


FAMILIES: dict[str, Callable[[Layout, Hints], Block]] = {
    "equations": equations,
    "floors": floors,
    "ceilings": ceilings,
    "balances": lambda layout, _: Block("zero", [layout.space.balances]),
    "island balances": lambda layout, hints: Block("zero", [layout.space.island_balances[hints.indices("rows")]]),
    "losses and drops": lambda layout, _: Block("zero", [stacked([layout.space.losses, layout.space.drops])]),
    "current limits": current_limits,
    "ratings": ratings,
    "brackets": brackets,
    "partitions": lambda layout, _: Block("zero", [_couplings(layout).partitions]),
    "probes": lambda layout, _: Block("zero", [_couplings(layout).probes]),
    "tapped current limits": lambda layout, _: Block("nonnegative", [_couplings(layout).current_limits]),
    "active feeds": lambda layout, _: Block("nonnegative", [_couplings(layout).feeds(reactive=False)]),
    "reactive feeds": lambda layout, _: Block("nonnegative", [_couplings(layout).feeds(reactive=True)]),
    "edge cones": edge_cones,
    "voltage cones": voltage_cones,
    "cliques": cliques,
    "loss caps": loss_caps,
    "injection caps": injection_caps,
    "square cones": square_cones,
    "square secants": square_secants,
    "current caps": current_caps,
    "angle cuts": angle_cuts,
    "voltage secants": voltage_secants,
    "product links": product_links,
    "envelopes": envelopes,
    "expansions": expansions,
    "moments": moments,
}
