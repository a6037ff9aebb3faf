"""The families of rows on the voltages in polar form, which the QC relaxation uses.

On an edge, W = V_fr·conj(V_to) = |V_fr|·|V_to|·(cos θ + j·sin θ), where θ is the edge's angle. Its range in a box lies
within φ ± δ, and the rows speak of t = θ − φ. The added variables mean the same in every box, as prices need.
"""

from typing import Any, NamedTuple

import numpy as np

from .balls import PI, Array, Ball, down, joined, rotation, up
from .forms import Box, Form, interleaved
from .layout import Block, Hints, Layout, modest_lengths, ones
from .reading import require
from .space import Space

WIDEST_ARC = 3.0  # in radians
ASIDE = 5e-14  # how far outside the corners an arc's ends are guessed, in radians
LEAST_HALF_WIDTH = 1e-4  # δ; any that is too large would be valid
MARGIN = 5e-10  # in turns; any would be valid


class Frame(NamedTuple):
    middle: Array  # φ
    half: Array  # δ, which exceeds π by rounding at most
    axes: list[tuple[Ball, Ball]]  # the weights of cos t on cos θ and sin θ, and then those of sin t
    limits: list[Box]  # of cos t and of sin t


class Polar:
    """Variables for |V| by bus, and for |V_fr|·|V_to|, θ, cos θ and sin θ by edge."""

    def __init__(self, layout: Layout) -> None:
        self._space = space = layout.space
        unit = Box(-np.ones(space.edges), np.ones(space.edges))
        self.vm = layout.add_variables(space.buses, self.magnitudes)
        self.vv = layout.add_variables(space.edges, self.products)
        self.theta = layout.add_variables(space.edges, self.angles)
        self.cos, self.sin = (layout.add_variables(space.edges, lambda _: unit) for _ in range(2))
        flow = Form.of(space.p_fr) + Form.of(space.q_fr, 1j)
        self._inner = Form.of(space.w[space.fr], space.end_gain[: space.edges]) - flow * space.z.conj()

    def magnitudes(self, box: Box) -> Box:
        low, high = np.sqrt(np.maximum(box.part(self._space.w), 0.0))
        return Box(np.maximum(down(low), 0.0), up(high))

    def products(self, box: Box) -> Box:
        (low, high), fr, to = self.magnitudes(box), self._space.fr, self._space.to
        return Box(down(low[fr] * low[to]), up(high[fr] * high[to]))

    def angles(self, box: Box) -> Box:
        """From the least to the greatest angle of the box that lies on the edge's arc, up to whole turns.

        Adding fewer turns than `first` leaves the whole arc under the box's range, and more than `last` over it. If
        nothing is left, the box has no point, and any range will do.
        """
        own = Box(*np.clip(box.part(self._space.angle), -PI.upper, PI.upper))
        start, end, has_arc = self._arcs(box)
        first = np.ceil(((own.lower - end) / (2 * PI)).lower)
        last = np.floor(((own.upper - start) / (2 * PI)).upper)
        low = np.where(has_arc, np.clip((start + PI * (2 * first)).lower, *own), own.lower)
        return Box(low, np.where(has_arc, np.clip((end + PI * (2 * last)).upper, low, own.upper), own.upper))

    def _arcs(self, box: Box) -> tuple[Ball, Ball, Array]:
        """The box confines U·conj(V_to) = |U|² − conj(z)·(p + jq) to a rectangle. Its direction is θ less the shift.

        The ends of the arc are guessed. It holds if every corner lies strictly to the left of its start and to the
        right of its end, since the whole rectangle then does.
        """
        real, imaginary = self._inner.real.range_on(box), self._inner.imag.range_on(box)
        corners = np.array([a + 1j * b for a in (real.lower, real.upper) for b in (imaginary.lower, imaginary.upper)])
        centre = np.arctan2(imaginary.mid, real.mid)
        aside = np.angle(corners * np.exp(-1j * centre))
        start, end = centre + aside.min(axis=0) - ASIDE, centre + aside.max(axis=0) + ASIDE
        sides = (rotation(Ball.of(-np.array([[start], [end]]))) * corners).imag
        is_between = (sides[0].lower > 0).all(axis=0) & (sides[1].upper < 0).all(axis=0)
        return (
            self._space.shift + start,
            self._space.shift + end,
            is_between & (start < end) & (end - start < WIDEST_ARC),
        )

    def frame(self, box: Box) -> Frame:
        """On ±δ, the cosine is least at δ or at 180°, and the sine is greatest at δ or at 90°."""
        low, high = self.angles(box)
        middle = (low + high) / 2
        half = np.maximum(up(np.maximum(high - middle, middle - low)), LEAST_HALF_WIDTH)
        turn, at_end = (rotation(Ball.of(own)) for own in (middle, half))
        least_cosine = np.where(half < PI.lower, at_end.real.lower, -1.0)
        most_sine = np.where(2 * half < PI.lower, at_end.imag.upper, 1.0)
        limits = [Box(least_cosine, np.ones(len(half))), Box(-most_sine, most_sine)]
        return Frame(middle, half, [(turn.real, turn.imag), (-turn.imag, turn.real)], limits)


def _polar(layout: Layout) -> Polar:
    if Polar not in layout.shared:
        layout.shared[Polar] = Polar(layout)
    return layout.shared[Polar]


def _planes(a: Box, b: Box) -> list[Any]:
    """The coefficients of a·b, a, b and 1 in ±(a − a₀)·(b − b₀) ≥ 0, for each corner (a₀, b₀) in turn (McCormick)."""
    a_at = np.concatenate([a.lower, a.upper, a.lower, a.upper])
    b_at = np.concatenate([b.lower, b.upper, b.upper, b.lower])
    sign = np.repeat([1.0, 1.0, -1.0, -1.0], len(a.lower))
    return [sign, -sign * b_at, -sign * a_at, Ball.of(sign * a_at) * b_at]


def _repeated(copies: int, *columns: Array) -> list[Form]:
    return [Form.of(np.tile(own, copies)) for own in columns]


def magnitude_cones(layout: Layout, _: Hints) -> Block:
    """w = |V|², so (w + 1)² = (w − 1)² + (2·|V|)²."""
    w, one = Form.of(layout.space.w), ones(layout.space.buses)
    return Block("second-order", [interleaved([w + one, w - one, Form.of(_polar(layout).vm, 2.0)])], sizes=3)


def magnitude_secants(layout: Layout, _: Hints) -> Block:
    """(|V| − l)·(u − |V|) ≥ 0."""
    polar, buses = _polar(layout), layout.space.buses

    def coefficients(box: Box) -> list[Any]:
        low, high = polar.magnitudes(box)
        return [Ball.of(low) + high, -np.ones(buses), Ball.of(-low) * high]

    return Block("nonnegative", [Form.of(polar.vm), Form.of(layout.space.w), ones(buses)], coefficients)


def magnitude_products(layout: Layout, _: Hints) -> Block:
    """The four planes of |V_fr|·|V_to|."""
    polar, fr, to = _polar(layout), layout.space.fr, layout.space.to
    terms = [*_repeated(4, polar.vv, polar.vm[fr], polar.vm[to]), ones(4 * len(fr))]
    return Block("nonnegative", terms, lambda box: _planes(*map(polar.magnitudes(box).part, (fr, to))))


def cosine_cones(layout: Layout, _: Hints) -> Block:
    """(1 − cos t)/t² falls as |t| grows to 360°, so y = 1 − cos t is at least 2·sin²(δ/2)·t²/δ².

    That is (y + δ²/2)² ≥ (y − δ²/2)² + (2·sin(δ/2)·t)², and y is not negative.
    """
    polar, count = _polar(layout), layout.space.edges
    by_cone = np.arange(3 * count).reshape(3, -1).T.ravel()

    def coefficients(box: Box) -> list[Any]:
        middle, half, (cosine, _), _ = polar.frame(box)
        slope, square, nothing = rotation(Ball.of(half / 2)).imag * 2.0, Ball.of(half) * (half / 2), np.zeros(count)
        columns = [[-own, -own, nothing] for own in cosine]
        columns += [[nothing, nothing, slope], [1 + square, 1 - square, -slope * middle]]
        return [joined(column)[by_cone] for column in columns]

    terms = [*(Form.of(np.repeat(own, 3)) for own in (polar.cos, polar.sin, polar.theta)), ones(3 * count)]
    return Block("second-order", terms, coefficients, sizes=3)


def trigonometric_planes(layout: Layout, _: Hints) -> Block:
    """sin t is under its tangent at h = δ/2, over that at −h, and within its limits; and cos t is over its lower limit.

    On [0, 180°] the sine is concave, and so under the tangent. On [−δ, 0] it is convex, so the ends decide. At −δ the
    claim is 2·sin h + tan h ≥ 3·h, which holds for h < 90° (Huygens). Near h = 90° there is room of 1 at both ends, far
    more than a δ that exceeds 180° by rounding can take. The second tangent follows by symmetry.
    """
    polar, count = _polar(layout), layout.space.edges

    def coefficients(box: Box) -> list[Any]:
        middle, half, axes, (cosines, sines) = polar.frame(box)
        touch, nothing = rotation(Ball.of(half / 2)), np.zeros(count)
        slope = touch.real
        rise = touch.imag - slope * (half / 2)
        columns = [[-sine, sine, -sine, sine, cosine] for cosine, sine in zip(*axes, strict=True)]
        columns.append([slope, -slope, nothing, nothing, nothing])
        columns.append([rise - slope * middle, rise + slope * middle, sines.upper, -sines.lower, -cosines.lower])
        return [joined(column) for column in columns]

    return Block("nonnegative", [*_repeated(5, polar.cos, polar.sin, polar.theta), ones(5 * count)], coefficients)


def polar_products(layout: Layout, _: Hints) -> Block:
    """The four planes of Re(W·exp(−jφ)) = |V_fr|·|V_to|·cos t, and then those of the imaginary part, with sin t."""
    polar, count = _polar(layout), layout.space.edges
    edges = np.tile(np.arange(count), 4)

    def coefficients(box: Box) -> list[Any]:
        frame, parts = polar.frame(box), []
        for axis, limits in zip(frame.axes, frame.limits, strict=True):
            on_product, on_vv, on_factor, constant = _planes(polar.products(box), limits)
            turned = [weight[edges] * own for own in (on_product, on_factor) for weight in axis]
            parts.append([*turned, on_vv, constant])
        return [joined(column) for column in zip(*parts, strict=True)]

    products = layout.space.edge_products[np.tile(edges, 2)]
    terms = [products.real, products.imag, *_repeated(8, polar.cos, polar.sin, polar.vv), ones(8 * count)]
    return Block("nonnegative", terms, coefficients)


def loop_sums(layout: Layout, hints: Hints) -> Block:
    """Σ ±θ = 2π·turns along some loops, which defines a variable for each.

    If no voltage on a loop is zero, its quotients V_fr / V_to multiply to 1, so the turns are a whole number. If all
    its edges are also plain, they are 0. If no whole number fits, the box has no point, and any limits will do.
    """
    space, polar = layout.space, _polar(layout)
    lengths = modest_lengths(hints.indices("lengths"))
    loop, count = np.repeat(np.arange(len(lengths)), lengths), len(lengths)
    edge = hints.indices("edges", len(loop))
    backward = hints.indices("backward", len(loop)) > 0
    ends = np.array([space.fr[edge], space.to[edge]])
    tails, heads = np.sort(loop * space.buses + np.where(backward, ends[::-1], ends), axis=1)
    require(tails == heads, "a loop does not leave each bus as often as it reaches it")
    sign = np.where(backward, -1.0, 1.0)
    is_plain = np.bincount(loop, ~_plain_edges(space)[edge], count) == 0

    def limits(box: Box) -> Box:
        total = (polar.angles(box).ball()[edge] * sign).sum_by(loop, count) / (2 * PI)
        least = np.where(is_plain, 0.0, np.ceil(total.lower - MARGIN))
        most = np.where(is_plain, 0.0, np.maximum(np.floor(total.upper + MARGIN), least))
        is_live = np.bincount(loop, ~(box.lower[space.w[ends]] > 0).all(axis=0), count) == 0
        return Box(np.where(is_live, least, total.lower), np.where(is_live, most, total.upper))

    turns = layout.add_variables(count, limits)
    return Block("zero", [Form.of(polar.theta[edge], sign).summed(loop, count) - Form.of(turns, 2 * PI)])


def _plain_edges(space: Space) -> Array:
    """Those with a branch that limits the plain difference of its buses' angles to less than half a turn either way.

    Unless a voltage at its ends is zero, the branch is in use, and that difference is the edge's angle or its opposite.
    """
    network = space.network
    low, high = network.plain_deg
    branches = np.flatnonzero(network.carries & (low > -180) & (high < 180))
    return np.isin(np.arange(space.edges), network.edge[branches])
