"""Finite limits that the physics implies where the user gave none. Safe bounds need a box on everything."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from math import prod

import numpy as np
from scipy.sparse.csgraph import connected_components

from instances.arrays import Floats, Mask
from instances.formulated.controls.decisions import ControlSet
from instances.physics.network import Network

ROOM = 1 + 1e-6  # keeps an implied limit clear of rounding
LARGEST_DENSE_BLOCK = 3000  # buses
MOST_SETTINGS = 2000  # of the controls at buses without a limit
HUGE = 1e10  # per unit; a stated limit beyond it gives way to an implied one


class NoImpliedLimit(Exception):
    def __init__(self, offenders: list[int]) -> None:
        self.offenders = offenders


def implied_vmax(network: Network, injection: Floats, controls: ControlSet | None = None) -> Floats:
    """Fills in infinite vmax, given a limit on |S| injected at each bus. It holds for every setting of the controls."""
    settings = _settings_near(network, controls, np.isinf(network.vmax)) if controls else [network]
    return np.max([_implied_vmax(setting, injection) for setting in settings], axis=0)


def _settings_near(network: Network, controls: ControlSet, buses: Mask) -> Iterator[Network]:
    """The network at each setting of the controls that touch these buses."""
    touches = buses[network.fr] | buses[network.to]
    groups = [group for group in controls.tap_groups if touches[group.branches].any()]
    banks = [bank for bank in controls.shunt_banks if buses[bank.bus]]
    switched = np.zeros(0, dtype=np.intp)
    if controls.switching:
        topology = controls.switching.topology
        switched = topology.branches[topology.may_open & touches[topology.branches]]
    counts = [stepper.count for stepper in (*groups, *banks)] + [2] * len(switched)
    if prod(counts) > MOST_SETTINGS:
        raise NoImpliedLimit(np.flatnonzero(buses).tolist())
    for setting in product(*map(range, counts)):
        choices = iter(setting)
        own = {name: getattr(network, name).copy() for name in ("z", "charging", "tap", "shunt", "closed")}
        for group, position in zip(groups, choices, strict=False):
            for name in ("z", "charging", "tap"):
                own[name][group.branches] = getattr(group, name)[:, position]
        for bank, position in zip(banks, choices, strict=False):
            own["shunt"][bank.bus] += bank.admittances[position]
        own["closed"][switched] = list(choices)
        if controls.switching is None or controls.switching.topology.connects(own["closed"][topology.branches]):
            yield replace(network, **own)


def _implied_vmax(network: Network, injection: Floats) -> Floats:
    """On a connected set U of buses without a limit, Σ conj(S) = V_Uᴴ·Y_UU·V_U + V_Uᴴ·Y_UB·V_B.

    If some rotation of Y_UU has a Hermitian part of at least λ > 0, then λ·‖V_U‖² ≤ Σ|S| + ‖V_U‖·‖Y_UB·V_B‖.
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


def withdrawal_limits(network: Network, controls: ControlSet | None = None) -> Floats:
    """The most power that the network can take from each bus, or give to it."""
    if controls is None:
        return ROOM * network.vmax * (abs(network.admittance) @ network.vmax)
    # Admittances that cancel at one setting need not at another, so each branch counts with its largest current.
    series, charging, ratio = 1 / np.abs(network.z), np.abs(network.charging), np.abs(network.tap)
    for group in controls.tap_groups:
        series[group.branches] = 1 / np.abs(group.z).min(axis=1)
        charging[group.branches] = np.abs(group.charging).max(axis=1)
        ratio[group.branches] = group.ratio.min(axis=1)
    shunt = np.abs(network.shunt)
    for bank in controls.shunt_banks:
        shunt[bank.bus] += np.abs(bank.admittances).max()
    limits = shunt * network.vmax**2
    inner, far = network.vmax[network.fr] / ratio, network.vmax[network.to]
    for bus, near in ((network.fr, inner), (network.to, far)):
        np.add.at(limits, bus, near * (series * (inner + far) + charging * near))
    return ROOM * limits


@dataclass(frozen=True)
class Injectors:
    """The variables that feed one balance at one bus, signed as injections. Arrays are by unit and period."""

    feeds: Mask  # where it does not, both of its limits are 0
    lower: Floats
    upper: Floats
    quadratic: Floats
    linear: Floats
    unconstrained: Mask  # by unit: in no row, so moving it towards zero keeps a point feasible

    def finite_limits(self, total: Floats) -> tuple[Floats, Floats]:
        """Limits that keep an optimum, given |Σ x| ≤ total in each period."""
        rises = np.isinf(self.upper)
        falls = np.isinf(self.lower)
        stated = np.abs(np.concatenate([np.where(falls, 0.0, self.lower), np.where(rises, 0.0, self.upper)]))
        useless = np.zeros_like(total)
        for a in np.flatnonzero(rises.any(axis=1)).tolist():
            for b in np.flatnonzero(falls.any(axis=1)).tolist():
                opposed = rises[a] & falls[b]
                if a != b and opposed.any():
                    level = np.maximum(self._useless_beyond(a, b, opposed), stated.max(axis=0)[opposed])
                    useless[opposed] = np.maximum(useless[opposed], level)
        reach = total + stated.sum(axis=0) + self.feeds.sum(axis=0) * useless
        return np.where(falls, -ROOM * reach, self.lower), np.where(rises, ROOM * reach, self.upper)

    def _useless_beyond(self, a: int, b: int, periods: Mask) -> Floats:
        """A level past which pushing power from unit a into unit b saves nothing, so an optimum need not do it."""
        gain = (self.linear[b] - self.linear[a])[periods]
        curvature = 2 * (self.quadratic[a] + self.quadratic[b])[periods]
        if not (self.unconstrained[a] and self.unconstrained[b]) or ((gain > 0) & (curvature == 0)).any():
            raise NoImpliedLimit([a, b])
        return np.divide(gain, curvature, out=np.zeros_like(gain), where=gain > 0)
