"""Convex envelopes of W = V_fr·conj(V_to) = |V_fr|·|V_to|·(cos θ + j·sin θ), as in the QC relaxation.

They are those of Coffrin, Hijazi and Van Hentenryck (2016), who take θ within ±δ and δ ≤ 90°. Here θ lies within
φ ± δ for any φ and any δ ≤ 180°. So every envelope is stated for t = θ − φ, whose cosine and sine are linear in those
of θ. With φ = 0 the rows are the authors' own.

No variable's meaning depends on the box. That matters, since tightening combines rows that were made for two boxes.
"""

from typing import NamedTuple

import numpy as np

from instances.arrays import Floats, Indices
from instances.formulated.box import Box
from instances.physics.angles import TURN
from relaxations.branch_flow.angle_ranges import AngleRanges
from relaxations.branch_flow.lifted import Lifted
from relaxations.branch_flow.loops import Loops
from relaxations.conic.assembly import Cone, Form, Patch, Rows, interleaved, select, stacked
from relaxations.conic.program import sum_by

LEAST_HALF_WIDTH = 1e-4  # of an angle's range in its envelopes, which would otherwise lose their interior
LEEWAY = 1e-10  # in each inequality; it covers the rounding in its constant
OUTWARD = 1e-15  # the share by which a limit on |V| is moved, for rounding

# McCormick's planes under a product a·b and then over it: ±(a − a₀)·(b − b₀) ≥ 0 at a corner (a₀, b₀) of the box.
A_SIDE, B_SIDE, SIGN = [0, 1, 0, 1], [0, 1, 1, 0], np.array([[1.0], [1.0], [-1.0], [-1.0]])


class _Frame(NamedTuple):
    """By edge, for t = θ − φ within ±δ."""

    middle: Floats  # φ
    half: Floats  # δ
    axes: Floats  # by (cos t, sin t), its weights on (cos θ, sin θ)
    limits: Floats  # by (cos t, sin t), its lower and its upper limit


class PolarEnvelopes:
    """Adds variables from `first` on: |V| by bus; |V_fr|·|V_to|, θ, cos θ and sin θ by edge; and turns by loop."""

    def __init__(self, lifted: Lifted, first: int) -> None:
        self._lifted = lifted
        self._ranges, self._loops = lifted.shared(AngleRanges), lifted.shared(Loops)
        counts = [lifted.grid.size, *[len(lifted.edges)] * 4, len(self._loops)]
        self._size = first + sum(counts)
        own = np.split(np.arange(first, self._size), np.cumsum(counts)[:-1])
        self._vm, self._vv, self._theta, self._cos, self._sin, self._turns = own
        self.enforced = np.repeat([True, True, True, False, False, True], counts)
        self.rows = [
            self._magnitude_cones(),
            self._magnitude_secants(),
            self._magnitude_products(),
            self._cosine_cones(),
            self._trigonometric_planes(),
            self._polar_products(),
            self._loop_sums(),
        ]

    def extended(self, box: Box) -> Box:
        """The box, with limits for the added variables."""
        edges, w = self._lifted.edges, box.part(self._lifted.space.w)
        vm = np.sqrt(np.maximum([w.lower, w.upper], 0.0)) * [[1 - OUTWARD], [1 + OUTWARD]]
        angles, _ = self._ranges.on(box)
        unit = np.outer([-1.0, 1.0], np.ones(2 * len(edges)))
        added = [vm, vm[:, edges.fr] * vm[:, edges.to], [angles.lower, angles.upper], unit]
        return Box(*np.hstack([[box.lower, box.upper], *added, self._loops.turns(box, angles)]))

    def scores(self, box: Box, values: Floats) -> Floats:
        """By coordinate, its share of the power that circulates because the angles of W miss a whole turn round a loop.

        An edge takes more of that the further its θ is from the angle of its W, and the wider its range. It passes its
        share on to the coordinates from which that range and the envelopes are made.
        """
        space, edges, loops = self._lifted.space, self._lifted.edges, self._loops
        impedance, across = np.abs(edges.z), np.angle(self._lifted.products_at(values))
        angles, is_torn = self._ranges.on(box)
        power = _off_whole_turns(loops.signs @ across) / (loops.members @ impedance)
        doubt = _off_whole_turns(values[self._theta] - across) + 0.01 * angles.width + 1e-30
        errors = doubt * (loops.members.T @ (power / (loops.members @ doubt)))
        blamed = np.array([space.p_fr, space.q_fr, space.w[edges.fr], space.w[edges.to]])
        room = box.width[blamed] * np.array([impedance, impedance, *np.full((2, len(edges)), 0.25)])
        scores = sum_by(blamed.ravel(), (errors * ~is_torn * room / (room.sum(axis=0) + 1e-300)).ravel(), space.size)
        scores[space.angle] = errors * is_torn
        return scores

    def _pick(self, variables: Indices, copies: int = 1) -> Form:
        return select(np.tile(variables, copies), self._size)

    def _frame(self, box: Box) -> _Frame:
        """On ±δ the cosine is at least cos δ, and the sine's size is at most that at δ or at 90°."""
        angles = box.part(self._theta)
        middle, half = angles.middle, np.maximum(angles.width / 2, LEAST_HALF_WIDTH)
        cos, sin, most_sine = np.cos(middle), np.sin(middle), np.sin(np.minimum(half, np.pi / 2))
        limits = np.array([[np.cos(half), np.ones(len(half))], [-most_sine, most_sine]])
        return _Frame(middle, half, np.array([[cos, sin], [-sin, cos]]), limits)

    def _magnitude_cones(self) -> Rows:
        """w ≥ |V|², as ‖(w − 1, 2·|V|)‖ ≤ w + 1. Every point has equality."""
        w, buses = self._pick(self._lifted.space.w), len(self._vm)
        form, offset = interleaved([w, w, 2 * self._pick(self._vm)]), np.tile([1.0, -1.0, 0.0], buses)
        return Rows(Cone.SECOND_ORDER, [form], offset, sizes=[3] * buses, family=("magnitude cones", {}))

    def _magnitude_secants(self) -> Rows:
        """(|V| − l)·(u − |V|) ≥ 0 between its limits l and u, with w for the square."""

        def patch(box: Box) -> Patch:
            vm = box.part(self._vm)
            return [vm.lower + vm.upper, -np.ones(len(self._vm))], LEEWAY - vm.lower * vm.upper

        terms = [self._pick(self._vm), self._pick(self._lifted.space.w)]
        return Rows(Cone.NONNEGATIVE, terms, patch=patch, family=("magnitude secants", {}))

    def _magnitude_products(self) -> Rows:
        """McCormick's four planes for |V_fr|·|V_to|."""
        fr, to = self._vm[self._lifted.edges.fr], self._vm[self._lifted.edges.to]

        def patch(box: Box) -> Patch:
            sides = np.array([box.lower, box.upper])
            *slopes, offset = (own.ravel() for own in _planes(sides[:, fr], sides[:, to]))
            return slopes, offset

        terms = [self._pick(own, 4) for own in (self._vv, fr, to)]
        return Rows(Cone.NONNEGATIVE, terms, patch=patch, family=("magnitude products", {}))

    def _cosine_cones(self) -> Rows:
        """cos t ≤ 1 − (1 − cos δ)·t²/δ², since (1 − cos t)/t² falls as |t| grows to 360°.

        With y = 1 − cos t, and 1 − cos δ = 2·sin²(δ/2), that is ‖(y − δ²/2, 2·sin(δ/2)·t)‖ ≤ y + δ²/2.
        """
        count = len(self._theta)
        nothing = select(self._theta, self._size, 0.0)
        terms = [interleaved([own, own, nothing]) for own in (self._pick(self._cos), self._pick(self._sin))]
        terms.append(interleaved([nothing, nothing, self._pick(self._theta)]))

        def patch(box: Box) -> Patch:
            middle, half, axes, _ = self._frame(box)
            slope = 2 * np.sin(half / 2)
            offset = np.column_stack([1 + LEEWAY + half**2 / 2, 1 + LEEWAY - half**2 / 2, -slope * middle])
            return [np.repeat(own, 3) for own in (*-axes[0], slope)], offset.ravel()

        return Rows(Cone.SECOND_ORDER, terms, patch=patch, sizes=[3] * count, family=("cosine cones", {}))

    def _trigonometric_planes(self) -> Rows:
        """sin t lies under its tangent at h = δ/2 and over that at −h. Then come its limits, and cos t ≥ cos δ.

        The sine is concave on [0, δ], so it lies under the first tangent there. On [−δ, 0] it is convex, so only the
        ends need a look, and at −δ the claim is 2·sin h + tan h ≥ 3·h, which is Huygens' inequality for h < 90°. The
        second tangent follows by symmetry.
        """

        def patch(box: Box) -> Patch:
            middle, half, (cosine, sine), limits = self._frame(box)
            slope, nothing = np.cos(half / 2), np.zeros(len(half))
            rise = np.sin(half / 2) - slope * half / 2
            offset = [rise - slope * middle, rise + slope * middle, limits[1, 1], limits[1, 1], -limits[0, 0]]
            on_theta = np.concatenate([slope, -slope, nothing, nothing, nothing])
            return [*np.hstack([-sine, sine, -sine, sine, cosine]), on_theta], np.concatenate(offset) + LEEWAY

        count = len(self._theta)
        in_tangents = np.arange(5 * count) < 2 * count
        terms = [self._pick(self._cos, 5), self._pick(self._sin, 5)]
        terms.append(select(np.tile(self._theta, 5), self._size, in_tangents))
        return Rows(Cone.NONNEGATIVE, terms, patch=patch, family=("trigonometric planes", {}))

    def _polar_products(self) -> Rows:
        """W·exp(−jφ) = |V_fr|·|V_to|·(cos t + j·sin t): McCormick's four planes for the real part, then the other."""

        def patch(box: Box) -> Patch:
            frame, magnitudes = self._frame(box), np.array([box.lower[self._vv], box.upper[self._vv]])
            parts = []
            for (on_real, on_imaginary), limits in zip(frame.axes, frame.limits, strict=True):
                on_product, on_vv, on_factor, offset = _planes(magnitudes, limits)
                turned = [own * weight for own in (on_product, on_factor) for weight in (on_real, on_imaginary)]
                parts.append([*turned, on_vv, offset])
            *slopes, offset = np.concatenate(parts, axis=1).reshape(6, -1)
            return slopes, offset

        products = stacked([self._lifted.edge_products] * 8)
        terms = [products.real, products.imag, *(self._pick(own, 8) for own in (self._cos, self._sin, self._vv))]
        return Rows(Cone.NONNEGATIVE, terms, patch=patch, family=("polar products", {}))

    def _loop_sums(self) -> Rows:
        """Σ ±θ = 2π·turns defines a loop's turns; see `Loops.turns` for their limits.

        Where those are 0, this says that θ is a difference of angles at the buses, as the authors have it.
        """
        form = self._loops.signs @ self._pick(self._theta) - TURN * self._pick(self._turns)
        return Rows(Cone.ZERO, [form], family=("loop sums", self._loops.hints))


def _planes(a: Floats, b: Floats) -> list[Floats]:
    """From the lower and upper limits of a and b: by plane, the coefficients of a·b, a and b, and the constant."""
    a_at, b_at = a[A_SIDE], b[B_SIDE]
    return [SIGN * np.ones_like(a_at), -SIGN * b_at, -SIGN * a_at, SIGN * a_at * b_at + LEEWAY]


def _off_whole_turns(angles: Floats) -> Floats:
    return np.abs(angles - TURN * np.round(angles / TURN))
