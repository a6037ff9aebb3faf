"""Ohm's law in interval arithmetic, between the boxes on the voltages (e, f) and those on the flows.

Take one end of an edge. Let N be the voltage at that end of the series impedance z, and F the one at the other end.
Each is its bus's voltage, divided by the tap if that is the from end. The current and the power that enter are

    I = (N − F) / z    and    P + jQ = N·conj(I),

which give the flows from the voltages. Where |N|² > 0, the same law gives the far voltage from the flows:

    F = N·(1 − z·(P − jQ) / |N|²).

Both are identities in the coordinates of any point, so evaluating them on intervals removes no point of the box.
"""

import numpy as np

from instances.arrays import Complexes, Floats, Indices
from relaxations.branch_flow.lifted import Lifted

OUTWARD = 1e-13  # the share of its terms' magnitudes by which each result is widened, to cover rounding
LEAST_SQUARE = 1e-6  # of |N|², for dividing by it

Intervals = Floats  # by side (lower, then upper) and end
Rectangles = Floats  # in the complex plane: by part (real, then imaginary), side and end


class OhmsLaw:
    """The arrays hold every edge's from end and then every to end, like `Lifted.ends`."""

    def __init__(self, lifted: Lifted) -> None:
        space, edges, ends = lifted.space, lifted.edges, lifted.ends
        near = np.concatenate([edges.fr, edges.to])
        far = np.concatenate([edges.to, edges.fr])
        self._ends = ends
        self._voltages = np.array([space.e[near], space.f[near], space.e[far], space.f[far]])
        self._flows = np.array([ends.p, ends.q])
        self._near_and_flows = np.concatenate([self._voltages[:2], self._flows])

        z = np.tile(edges.z, 2)
        no_tap = np.ones(len(edges))
        near_ratio = np.concatenate([1 / edges.tap, no_tap])  # N over its bus's voltage
        far_ratio = np.concatenate([no_tap, 1 / edges.tap])
        drop = np.array([near_ratio, 1j * near_ratio, -far_ratio, -1j * far_ratio])  # N − F, from the e and f
        self._scaled_drop = _LinearMap(drop / np.abs(z))  # as long as I, but not turned, which would widen it
        self._flow_over_voltage = _LinearMap(near_ratio * (drop / z).conj())  # P + jQ over the near bus's voltage
        # The far bus's voltage over the near one's, from 1, P/|N|² and Q/|N|².
        self._voltage_ratio = _LinearMap(near_ratio / far_ratio * np.array([np.ones_like(z), -z, 1j * z]))

    def narrow(self, lower: Floats, upper: Floats) -> None:
        if (lower <= upper).all():
            self._narrow_flows(lower, upper)
        if (lower <= upper).all():
            self._narrow_voltages(lower, upper)

    def _narrow_flows(self, lower: Floats, upper: Floats) -> None:
        voltages = _intervals(lower, upper, self._voltages)
        _intersect(lower, upper, self._flows, _times(voltages[:2], self._flow_over_voltage(voltages)))
        _intersect(lower, upper, self._ends.current[None], _squared_length(self._scaled_drop(voltages))[None])

    def _narrow_voltages(self, lower: Floats, upper: Floats) -> None:
        square = self._ends.gain * np.array([lower[self._ends.w], upper[self._ends.w]])
        known = _intervals(lower, upper, self._near_and_flows)
        quotients = (known[2:, :, None] / np.maximum(square, LEAST_SQUARE)).reshape(2, 4, -1)
        terms = np.ones((3, *square.shape))
        terms[1:, 0] = quotients.min(axis=1)
        terms[1:, 1] = quotients.max(axis=1)
        far = _times(known[:2], self._voltage_ratio(terms))
        usable = square[0] >= LEAST_SQUARE
        _intersect(lower, upper, self._voltages[2:, usable], far[:, :, usable])


class _LinearMap:
    """Σ weights[k]·terms[k], for complex weights and real intervals."""

    def __init__(self, weights: Complexes) -> None:
        self._weights = np.array([weights.real, weights.imag])[:, :, None]
        self._margins = OUTWARD * np.abs(weights)[:, None]

    def __call__(self, terms: Floats) -> Rectangles:
        margin = (self._margins * np.abs(terms)).sum(axis=(0, 1))
        scaled = self._weights * terms
        sums = np.empty((2, *terms.shape[1:]))
        sums[:, 0] = np.minimum(scaled[:, :, 0], scaled[:, :, 1]).sum(axis=1) - margin
        sums[:, 1] = np.maximum(scaled[:, :, 0], scaled[:, :, 1]).sum(axis=1) + margin
        return sums


def _times(one: Rectangles, other: Rectangles) -> Rectangles:
    corners = (one[:, None, :, None] * other[None, :, None, :]).reshape(2, 2, 4, -1)  # by the two parts, and corner
    margin = OUTWARD * np.abs(corners).max(axis=(0, 1, 2))
    least = corners.min(axis=2) - margin
    most = corners.max(axis=2) + margin
    real = [least[0, 0] - most[1, 1], most[0, 0] - least[1, 1]]
    imaginary = [least[0, 1] + least[1, 0], most[0, 1] + most[1, 0]]
    return np.array([real, imaginary])


def _squared_length(rectangles: Rectangles) -> Intervals:
    low, high = rectangles[:, 0], rectangles[:, 1]
    least = (np.maximum(np.maximum(low, -high), 0.0) ** 2).sum(axis=0)
    most = (np.maximum(-low, high) ** 2).sum(axis=0)
    return np.array([least * (1 - OUTWARD), most * (1 + OUTWARD)])


def _intervals(lower: Floats, upper: Floats, coordinates: Indices) -> Floats:
    """By row of `coordinates`, side and end."""
    return np.array([lower[coordinates], upper[coordinates]]).swapaxes(0, 1)


def _intersect(lower: Floats, upper: Floats, coordinates: Indices, limits: Floats) -> None:
    np.maximum.at(lower, coordinates.ravel(), limits[:, 0].ravel())
    np.minimum.at(upper, coordinates.ravel(), limits[:, 1].ravel())
