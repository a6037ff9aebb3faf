"""Finite limits where the instance states none. Every bound is a minimum over a box, so it needs them."""

import math
from itertools import permutations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .balls import GROW, TINY, UNIT, Array, Ball, up
from .controls import Controls
from .problem import Builder, Variables
from .reading import Refusal, require

LARGEST_GROUP = 3000  # of neighbouring buses without a vmax
# Per unit. Stated limits give way to implied ones: beyond HUGE in the rows, as in the solver, and beyond LARGE in the
# boxes, whose width multiplies every rounding error.
HUGE = 0.999999e10
LARGE = 1e4
# The functions below add and multiply numbers that are not negative, so one factor of GROW covers all their rounding.


def make_finite(builder: Builder, controls: Controls) -> None:
    network = builder.network
    at_bus, injection = _injections(builder)
    if np.isinf(network.vmax).any():
        require(np.isfinite(network.vmax[controls.touched_buses()]), "a bus at a control has no vmax")
        _limit_voltages(builder, GROW * injection.max(axis=0))
    require(network.vmax >= 0, "a vmax is negative")
    for bus in np.flatnonzero(np.isinf(injection).any(axis=0)).tolist():
        total = _most_taken(builder, controls, bus)
        for reactive in (False, True):  # in this order, because a flexible load's Q follows its P
            _limit_injections(at_bus[bus], reactive, total)


def cap_limits(builder: Builder, controls: Controls, beyond: float) -> None:
    """No device gives more than the network and the other devices can take, nor takes more than they can give."""
    at_bus, injection = _injections(builder)
    for bus in np.flatnonzero((injection > beyond).any(axis=0)).tolist():
        total = _most_taken(builder, controls, bus)
        for part in ("real", "imag"):
            shares = [getattr(own.gain, part) for own in at_bus[bus]]
            ends = [share * np.array([own.lower, own.upper]) for own, share in zip(at_bus[bus], shares, strict=True)]
            reach = np.maximum([[-own.lower.min(axis=0), own.upper.max(axis=0)] for own in ends], 0.0)
            for k, (own, share) in enumerate(zip(at_bus[bus], shares, strict=True)):
                least_share = np.abs(share.mid) - share.rad
                gives, takes = GROW * (total + np.delete(reach, k, axis=0).sum(axis=0)) / least_share
                lowest, highest = np.where(share.mid > 0, (-takes, gives), (-gives, takes))
                if own.rival:  # the two could otherwise feed each other without end
                    j = at_bus[bus].index(own.rival)
                    rest = np.delete(reach, [j, k], axis=0).sum(axis=0) + (shares[j] * own.rival.lower).most
                    gives, takes = GROW * (total + rest) / least_share
                    highest = np.maximum(np.where(share.mid > 0, gives, takes), own.lower)
                own.lower = np.where((least_share > 0) & (own.lower < -beyond), np.fmax(own.lower, lowest), own.lower)
                own.upper = np.where((least_share > 0) & (own.upper > beyond), np.fmin(own.upper, highest), own.upper)


def _injections(builder: Builder) -> tuple[dict[int, list[Variables]], Array]:
    """By bus, the variables that inject into it; and by period and bus, a limit on the modulus of all injections."""
    at_bus: dict[int, list[Variables]] = {}
    injection = builder.fixed_injection.most
    for own in builder.variables:
        if own.bus is not None:
            at_bus.setdefault(own.bus, []).append(own)
            injection[:, own.bus] += own.gain.most * np.maximum(-own.lower, own.upper).clip(min=0.0)
    return at_bus, injection


def _most_taken(builder: Builder, controls: Controls, bus: int) -> Array:
    """By period, a limit on the modulus of what the network and the fixed injections take from a bus."""
    network = builder.network
    fixed = builder.fixed_injection[:, bus].most
    if controls:
        return controls.most_withdrawals[bus] + fixed
    current = network.admittance[np.array([bus])]
    return network.vmax[bus] * (current.weight.most @ network.vmax[current.column]) + TINY + fixed


def _limit_voltages(builder: Builder, injection: Array) -> None:
    """On a connected set U of buses without a limit, with the others B: Σ conj(S) = V_Uᴴ·(Y_UU·V_U + Y_UB·V_B).

    If the Hermitian part of a multiple of Y_UU by at most 1 is at least λ > 0, λ·‖V_U‖² ≤ Σ|S| + ‖V_U‖·‖Y_UB·V_B‖.
    """
    network = builder.network
    y = network.admittance
    unlimited = np.flatnonzero(np.isinf(network.vmax))
    known = np.where(np.isinf(network.vmax), 0.0, np.abs(network.vmax))
    pulls = np.bincount(y.row, y.weight.most * known[y.column], network.size) + TINY
    mids, radii, links = (
        sparse.csr_array((values, (y.row, y.column)), shape=(network.size, network.size))
        for values in (y.weight.mid, y.weight.rad, np.ones(len(y.row)))
    )
    count, group = connected_components(links[unlimited][:, unlimited], directed=False)
    for buses in (unlimited[group == g] for g in range(count)):
        require(len(buses) <= LARGEST_GROUP, "too many neighbouring buses have no vmax")
        block = Ball(mids[buses][:, buses].toarray(), radii[buses][:, buses].toarray())
        diagonal = 0.7071067811865475  # just under √½
        turns = (diagonal * (1 + 1j), 1.0, 1j, diagonal * (1 - 1j), -1j)
        least = max(_least_eigenvalue(block * turn) for turn in turns)
        power = injection[buses].sum()
        require(least > 1e-30 and np.isfinite(power), "nothing limits the voltage at a bus without a vmax")
        pull = np.sqrt((pulls[buses] ** 2).sum())
        network.vmax[buses] = GROW * (pull + np.sqrt(pull**2 + 4 * least * power)) / (2 * least) + TINY


def _least_eigenvalue(matrix: Ball) -> float:
    """A lower limit for the Hermitian part H. For any L, it is at least s − ‖H − s·I − L·Lᴴ‖∞."""
    hermitian = (matrix + Ball(matrix.mid.conj().T, matrix.rad.T)) * 0.5
    values, vectors = np.linalg.eigh(hermitian.mid)
    rest = hermitian - values[0] * np.eye(len(values)) - gram(vectors * np.sqrt(values - values[0]))
    least = float(values[0] - up(GROW * rest.most.sum(axis=1).max())) / GROW
    return least if least > 0 else 0.0


def gram(factors: Array) -> Ball:
    """L·Lᴴ, which is semidefinite whatever L is. Each part of an entry is a sum of 2k real products."""
    lengths = np.sqrt((factors.real**2 + factors.imag**2).sum(axis=-1)) + TINY
    rounding = 3 * factors.shape[-1] * UNIT * GROW * lengths[..., :, None] * lengths[..., None, :]
    return Ball(factors @ factors.conj().swapaxes(-1, -2), rounding + TINY)


def _limit_injections(families: list[Variables], reactive: bool, total: Array) -> None:
    """Limits that keep an optimum, given that the injections s into one balance have |Σ s| ≤ total.

    Let `level` be at least every finite limit, and at least every `_useless_level`. If one unit gives more than that
    while another takes more, both can move towards zero at no extra cost. So some optimum has no such pair, and then
    no unit exceeds total + Σ |finite limits| + units·level.
    """
    units = [_Injector(own, own.gain.imag if reactive else own.gain.real) for own in families]
    stated = np.concatenate([unit.stated for unit in units])
    level = np.zeros(len(total))
    for giver, taker in permutations(units, 2):
        if (opposed := giver.rises & taker.falls).any():
            useless = _useless_level(giver.variables, taker.variables, opposed)
            level[opposed] = np.max([level[opposed], useless, stated.max(axis=0)[opposed]], axis=0)
    reach = total + stated.sum(axis=0) + sum(unit.feeds for unit in units) * level
    for unit in units:
        own = unit.variables
        limit = GROW * reach / unit.least_share
        own.lower = np.where(np.isinf(own.lower) & unit.feeds, -limit, own.lower)
        own.upper = np.where(np.isinf(own.upper) & unit.feeds, limit, own.upper)


class _Injector:
    """Variables that add s = share·x to one balance. The arrays are by period."""

    def __init__(self, variables: Variables, share: Ball) -> None:
        self.variables = variables
        self.feeds = (share.mid != 0) | (share.rad != 0)
        self.least_share = np.abs(share.mid) - share.rad
        ends = np.array([variables.lower, variables.upper])
        unlimited = np.isinf(ends) & self.feeds
        require(~unlimited | (self.least_share > 0), "an unlimited power has no clear direction")
        self.falls, self.rises = np.where(share.mid > 0, unlimited, unlimited[::-1])  # s has no limit that way
        self.stated = share.most * np.where(np.isinf(ends), 0.0, np.abs(ends))


def _useless_level(giver: Variables, taker: Variables, periods: Array) -> Array:
    """Beyond it, the marginal cost of the giver is at least that of the taker."""
    if giver.free_prices is None or taker.free_prices is None:
        raise Refusal("two devices at one bus can exchange unlimited power")
    terms = np.array([*taker.free_prices, *(-price for price in giver.free_prices)]).T[periods]
    pays = np.array([math.fsum(own) > 0 for own in terms])
    curvature = (2 * (giver.quadratic + taker.quadratic)).lower[periods]
    require(~pays | (curvature > 0), "two devices at one bus gain by exchanging unlimited power")
    return np.where(pays, up((taker.linear - giver.linear).upper[periods] / curvature), 0.0)
