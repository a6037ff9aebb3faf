"""The voltage subproblem: the least of a quadratic on a spherical shell, for all states at once.

    minimise vᵀ·A·v + 2·bᵀ·v  subject to  inner ≤ ‖v‖² ≤ outer

Any shift σ with A + σ·I ≻ 0 proves the bound −bᵀ·(A + σ·I)⁻¹·b − max(σ·inner, σ·outer), and the best one is exact.
With b = 0 this is the paper's extreme eigenvalue.
"""

from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats

EIGEN_ROUNDING = 10 * np.finfo(float).eps
"""Times the order and the norm: how far from A the matrix may lie whose exact decomposition LAPACK returns."""
NEWTON_STEPS = 30


@dataclass(frozen=True, eq=False)
class ShellMinimum:
    """On the shell, the quadratic is at least bound + Σ curvatures·(directionsᵀ·(v − centre))². States come first."""

    bound: Floats
    shift: Floats
    centre: Floats
    curvatures: Floats  # positive and ascending
    directions: Floats  # orthonormal columns
    minimiser: Floats  # the centre, moved onto the shell along the flattest direction if it lies inside

    def reach(self, room: float) -> Floats:
        """By coordinate, how far from the centre v can be while the quadratic exceeds its bound by less than `room`."""
        spread = (self.directions**2 / self.curvatures[:, None, :]).sum(axis=2)
        return np.sqrt(room * spread) * (1 + 1e-9) + 1e-12


def minimise_on_shell(matrix: Floats, vector: Floats, inner: Floats, outer: Floats) -> ShellMinimum:
    spectrum, directions = np.linalg.eigh(matrix)
    along = np.einsum("tij,ti->tj", directions, vector)
    size = np.abs(spectrum).max(axis=1) + np.linalg.norm(vector, axis=1) / np.sqrt(outer + 1e-30) + 1e-30
    lowest, gaps = spectrum[:, 0], spectrum - spectrum[:, :1]
    # The unknown is the least curvature, lowest + σ, which keeps its precision when it is tiny.
    floor = 1e-13 * size
    unshifted = np.maximum(lowest, floor)
    free_length = ((along / (gaps + unshifted[:, None])) ** 2).sum(axis=1)
    on_outer = (lowest < floor) | (free_length > outer)
    inside = ~on_outer & (free_length >= inner)
    radius = np.sqrt(np.maximum(np.where(on_outer, outer, inner), 1e-30))
    least = np.where(inside, unshifted, np.maximum((np.abs(along) / radius[:, None] - gaps).max(axis=1), floor))
    for _ in range(NEWTON_STEPS):  # on 1/‖v‖, which approaches the root from the left
        curvatures = gaps + least[:, None]
        squares = (along / curvatures) ** 2
        length = squares.sum(axis=1)
        excess = np.where(inside, 0.0, np.sqrt(length) / radius - 1)
        if excess.max() < 1e-9:
            break
        least = least + np.maximum(excess, 0.0) * length / ((squares / curvatures).sum(axis=1) + 1e-300)
    curvatures, shift = gaps + least[:, None], least - lowest
    steps = -along / curvatures
    descent = (along * steps).sum(axis=1)
    margin = EIGEN_ROUNDING * matrix.shape[1] * ((size + np.abs(shift)) * outer - descent)
    centre, length = np.einsum("tij,tj->ti", directions, steps), (steps**2).sum(axis=1)
    missing = np.where(inside, 0.0, np.maximum(radius**2 - length, 0.0))
    sideways = np.copysign(np.sqrt(steps[:, 0] ** 2 + missing), steps[:, 0]) - steps[:, 0]
    bound = descent - np.maximum(shift * inner, shift * outer) - margin
    return ShellMinimum(bound, shift, centre, curvatures, directions, centre + sideways[:, None] * directions[:, :, 0])
