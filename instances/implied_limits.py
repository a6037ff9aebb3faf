"""Finite limits that the physics implies where the user gave none. Safe bounds need a box on everything."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from instances.arrays import Floats, Mask
from instances.network import Network

ROOM = 1 + 1e-6  # keeps an implied limit clear of rounding
LARGEST_DENSE_BLOCK = 3000  # buses


class NoImpliedLimit(Exception):
    def __init__(self, offenders: list[int]) -> None:
        self.offenders = offenders


def implied_vmax(network: Network, injection: Floats) -> Floats:
    """Fills in infinite vmax, given a limit on |S| injected at each bus.

    On a connected set U of buses without a limit, Σ conj(S) = V_Uᴴ·Y_UU·V_U + V_Uᴴ·Y_UB·V_B. If some rotation of Y_UU
    has a Hermitian part of at least λ > 0, then λ·‖V_U‖² ≤ Σ|S| + ‖V_U‖·‖Y_UB·V_B‖.
    """
    vmax, unlimited = network.vmax.copy(), np.flatnonzero(np.isinf(network.vmax))
    if not len(unlimited):
        return vmax
    admittance, known = network.admittance, np.where(np.isinf(vmax), 0.0, vmax)
    count, group = connected_components(abs(admittance[unlimited][:, unlimited]), directed=False)
    for buses in (unlimited[group == g] for g in range(count)):
        power, least = injection[buses].sum(), 0.0
        if np.isfinite(power) and len(buses) <= LARGEST_DENSE_BLOCK:
            block = admittance[buses][:, buses].toarray()
            for turn in np.exp(1j * np.pi * np.array([0.25, 0.0, 0.5, -0.25, -0.5])):
                spectrum = np.linalg.eigvalsh(turn * block + (turn * block).conj().T) / 2
                least = spectrum[0] - 1e-12 * np.abs(spectrum).max()
                if least > 0:
                    break
        if least <= 0:
            raise NoImpliedLimit([int(bus) for bus in buses])
        pull = np.linalg.norm(abs(admittance[buses]) @ known)
        vmax[buses] = ROOM * (pull + np.sqrt(pull**2 + 4 * least * power)) / (2 * least)
    return np.maximum(vmax, network.vmin)


def withdrawal_limits(network: Network) -> Floats:
    """The most power that the network can take from each bus, or give to it."""
    return ROOM * network.vmax * (abs(network.admittance) @ network.vmax)


@dataclass(frozen=True)
class Injectors:
    """The variables that feed one balance at one bus, signed as injections."""

    lower: Floats
    upper: Floats
    quadratic: Floats
    linear: Floats
    unconstrained: Mask  # in no row, so moving it towards zero keeps a point feasible

    def finite_limits(self, total: float) -> tuple[Floats, Floats]:
        """Limits that keep an optimum, given |Σ x| ≤ total."""
        rises, falls = np.isinf(self.upper), np.isinf(self.lower)
        stated = np.abs(np.concatenate([self.lower[~falls], self.upper[~rises]]))
        reach = total + stated.sum()
        opposed = [(int(a), int(b)) for a in np.flatnonzero(rises) for b in np.flatnonzero(falls) if a != b]
        if opposed:
            reach += len(self.lower) * max(self._useless_beyond(a, b, stated.max(initial=0.0)) for a, b in opposed)
        return np.where(falls, -ROOM * reach, self.lower), np.where(rises, ROOM * reach, self.upper)

    def _useless_beyond(self, a: int, b: int, least: float) -> float:
        """A level past which pushing power from unit a into unit b saves nothing, so an optimum need not do it."""
        gain, curvature = self.linear[b] - self.linear[a], 2 * (self.quadratic[a] + self.quadratic[b])
        if not (self.unconstrained[a] and self.unconstrained[b]) or (gain > 0 and curvature == 0):
            raise NoImpliedLimit([a, b])
        return max(least, gain / curvature) if gain > 0 else least
