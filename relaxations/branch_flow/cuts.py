"""Linear cuts that depend on the box, and become exact as it shrinks."""

from typing import NamedTuple

import numpy as np

from instances.arrays import Indices
from instances.formulated.box import Box
from relaxations.branch_flow.lifted import Lifted
from relaxations.conic.assembly import Cone, Patch, Rows, stacked

FIXED_ANGLE = 1e-4  # in radians; to a solver, a narrower range is a single angle


def loss_caps(lifted: Lifted, ends: Indices) -> Rows:
    """The side of |V|²·|I|² = P² + Q² that convex relaxations drop, which lets them burn power in false losses.

    Each McCormick underestimator of the product is at most secant(P²) + secant(Q²). The rows are the given ends
    with the box's lower corner, then with its upper corner.

    For a variant of a controlled branch the cut is stated for the variant in use, when |V|² is its host's, and the
    constant is multiplied by `chosen`. Out of use, all the other terms are zero. If it is chosen but its switch is
    open, the box holds zero, and then the constant is not negative.
    """
    both, at_upper = np.tile(ends, 2), np.repeat([False, True], len(ends))
    all_ends = lifted.ends
    w, current, p, q = all_ends.w[both], all_ends.current[both], all_ends.p[both], all_ends.q[both]
    gain = all_ends.gain[both]
    couplings = lifted.couplings
    bus = w - lifted.space.w[0]
    live_w = couplings.live_w[bus] if couplings else w

    def patch(box: Box) -> Patch:
        lower, upper = box.lower, box.upper
        w_at = np.where(at_upper, upper[w], np.maximum(lower[w], lower[live_w]))
        current_at = np.where(at_upper, upper[current], lower[current])
        p_low, p_high, q_low, q_high = lower[p], upper[p], lower[q], upper[q]
        offset = gain * w_at * current_at - p_low * p_high - q_low * q_high
        offset += 1e-15 * (p_low**2 + p_high**2 + q_low**2 + q_high**2)  # the sums above can cancel
        slopes = [p_low + p_high, q_low + q_high, -gain * current_at, -gain * w_at]
        return ([*slopes, offset], offset * couplings.chosen_offset[bus]) if couplings else (slopes, offset)

    terms = [lifted.form((c, 1)) for c in (p, q, w, current)] + ([couplings.chosen[bus]] if couplings else [])
    return Rows(Cone.NONNEGATIVE, terms, patch=patch, family=("loss caps", {"ends": ends}))


def current_caps(lifted: Lifted, terminals: Indices) -> Rows:
    """A rating caps the current: |I|² ≤ rate² / |V|², which is under its secant in |V|²."""
    w, squared_rate = lifted.space.w[lifted.terminals.bus[terminals]], lifted.terminals.rate[terminals] ** 2

    def patch(box: Box) -> Patch:
        low, high = box.lower[w], box.upper[w]
        return [-low * high, -squared_rate], squared_rate * (low + high)

    terms = [lifted.terminals.current[terminals], lifted.form((w, 1))]
    return Rows(Cone.NONNEGATIVE, terms, patch=patch, family=("current caps", {"terminals": terminals}))


def angle_rows(lifted: Lifted, edges: Indices, with_cuts: bool) -> Rows:
    """For an angle within φ ± δ, δ ≤ 90°: the two half-planes on W = V_fr·conj(V_to) that state those limits.

    `with_cuts` adds the two lifted nonlinear cuts (Coffrin, Hijazi and Van Hentenryck, 2017). They bound
    Re(W·e^(−jφ)) ≥ cos δ·|V_fr|·|V_to| from below, by McCormick on the product and secants on the square roots.
    A wider range gives no row; branching narrows it.
    """
    space, kinds = lifted.space, 4 if with_cuts else 2
    angle, w_fr, w_to = space.angle[edges], space.w[lifted.edges.fr[edges]], space.w[lifted.edges.to[edges]]
    product, nothing = stacked([lifted.edge_products[edges]] * kinds), np.zeros(len(edges))

    def patch(box: Box) -> Patch:
        low, high = box.lower[angle], box.upper[angle]
        narrow = np.tile(high - low <= np.pi, kinds)
        middle, cosine = (low + high) / 2, np.cos((high - low) / 2)
        fr_low, fr_high, to_low, to_high = (np.sqrt(side[w]) for w in (w_fr, w_to) for side in (box.lower, box.upper))
        fr_sum, to_sum = fr_low + fr_high, to_low + to_high
        spread = cosine * (fr_high * to_high - fr_low * to_low)
        along, across = fr_sum * to_sum * np.cos(middle), fr_sum * to_sum * np.sin(middle)
        columns = [
            [-np.sin(low), np.sin(high), along, along],
            [np.cos(low), -np.cos(high), across, across],
            [nothing, nothing, -cosine * to_high * to_sum, -cosine * to_low * to_sum],
            [nothing, nothing, -cosine * fr_high * fr_sum, -cosine * fr_low * fr_sum],
        ]
        offset = np.concatenate([nothing, nothing, fr_high * to_high * spread, -fr_low * to_low * spread][:kinds])
        return [narrow * np.concatenate(column[:kinds]) for column in columns], np.where(narrow, offset + 1e-14, 1.0)

    terms = [product.real, product.imag, *(lifted.form((np.tile(w, kinds), 1)) for w in (w_fr, w_to))]
    family = ("angle cuts" if with_cuts else "angle limits", {"edges": edges})
    return Rows(Cone.NONNEGATIVE, terms, patch=patch, family=family)


class BranchRows(NamedTuple):
    """The ratings and angle limits, with the chosen families of cuts. One that was not chosen has no rows."""

    loss_caps: Rows  # at both ends of every edge
    angles: Rows
    ratings: Rows
    current_caps: Rows
    fixed_angles: Rows  # the half-planes of a single angle admit its opposite too, so it needs its cuts in any case


def branch_rows(lifted: Lifted, families: frozenset[str]) -> BranchRows:
    edges, has_angle_cuts = lifted.edges, "angle-cuts" in families
    ends, rated, limited = np.arange(2 * len(edges)), lifted.rated, np.flatnonzero(edges.angle_limited)
    fixed = np.flatnonzero(edges.angmax - edges.angmin < FIXED_ANGLE)
    return BranchRows(
        loss_caps(lifted, ends if "loss-caps" in families else ends[:0]),
        angle_rows(lifted, limited, has_angle_cuts),
        lifted.rating_cones(rated),
        current_caps(lifted, rated if "current-caps" in families else rated[:0]),
        angle_rows(lifted, fixed[:0] if has_angle_cuts else fixed, with_cuts=True),
    )


def voltage_secants(lifted: Lifted) -> Rows:
    """|V|² ≤ secant(e²) + secant(f²), which ties W to the box on (e, f)."""
    e, f = lifted.space.e, lifted.space.f

    def patch(box: Box) -> Patch:
        lower, upper = box.lower, box.upper
        return [lower[e] + upper[e], lower[f] + upper[f], -np.ones(len(e))], -lower[e] * upper[e] - lower[f] * upper[f]

    terms = [lifted.form((c, 1)) for c in (e, f, lifted.space.w)]
    return Rows(Cone.NONNEGATIVE, terms, patch=patch, family=("voltage secants", {}))
