"""The step of a proximal spectral bundle method (Helmberg and Rendl, 2000), solved in its primal form.

The model of the dual function keeps the power subproblem whole, and restricts each shell's (1, v)·(1, v)ᵀ to
B·S·Bᵀ with S ⪰ 0, where the few columns of B are recent solutions and eigenvectors. The proximal term
½·‖Lᵀ·(y − centre)‖² on the multipliers y turns into slacks L·d on the dualised rows, which cost centreᵀ·L·d + ½·‖d‖².
L·Lᵀ is the dual function's curvature in the directions that B leaves out, plus a diagonal.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from instances.arrays import Floats
from relaxations.conic.backend import Backend
from relaxations.conic.program import ConicProgram, Shape, sum_by
from relaxations.forms.lagrangian.dual import Dualisation, Evaluation

LARGEST_RANK = 8  # of the aggregate's spread that is kept
NEGLIGIBLE_SHARE, NEGLIGIBLE_VARIANCE = 1e-3, 1e-7  # of a direction of the spread
CURVATURE_COLUMNS = 40  # of L; the diagonal takes the rest
LEAST_STIFFNESS = 1e-3  # of a direction that B leaves out, in units of the dearest power
UNLIMITED = 1e6


@dataclass(frozen=True, eq=False)
class Solution:
    """The relaxed solution that goes with the model's best multipliers."""

    promise: float  # what the dual function would be at them if the model were right
    drag: float  # the proximal term; while it is large, the model's own maximum lies further on
    powers: Floats  # the power subproblem's variables
    factors: Floats  # by shell, F with aggregate F·Fᵀ: (1, mean of v), then (0, v's spread) descending


class BundleModel:
    def __init__(self, dualisation: Dualisation, backend: Backend) -> None:
        self._dualisation, self._backend, self._monomials = dualisation, backend, dualisation.monomials
        shape, powers = dualisation.assembly.shape, dualisation.powers
        self._power_entries = int(np.searchsorted(shape.column, powers))
        row, column = shape.row[self._power_entries :], shape.column[self._power_entries :] - powers
        shell = np.full(shape.rows, -1)
        shell[row] = self._monomials.shell[column]
        self._rows = np.array([np.flatnonzero(shell == t) for t in range(self._monomials.shells)])
        place = np.zeros(shape.rows, dtype=np.intp)
        place[self._rows.ravel()] = np.arange(self._rows.size)
        self._order = np.argsort(place[row], kind="stable")
        self._pattern = column[self._order], np.searchsorted(place[row][self._order], np.arange(self._rows.size + 1))
        self._dualised = np.ones(shape.rows)
        self._dualised[dualisation.shell_rows] = 0.0
        self._shapes: dict[tuple[int, int], Shape] = {}

    def load(self, program: ConicProgram) -> None:
        """Takes a node's numbers."""
        dualisation, shape, problem = self._dualisation, program.shape, self._dualisation.lifted.problem
        self._program, entries = program, program.entries[self._power_entries :]
        self._matrix = sparse.csr_array((entries[self._order], *self._pattern), (self._rows.size, len(self._monomials)))
        marginal = np.abs(program.linear + program.quadratic * (program.lower + program.upper))[: problem.size]
        self._price = float(marginal[~problem.binary].max(initial=0.0)) or 1.0
        # A row's scale is its effect on the voltage subproblem; a secant's fades with the width that it spans.
        scale = np.sqrt(sum_by(shape.row[self._power_entries :], entries**2, shape.rows))
        width = (program.upper - program.lower)[self._monomials.coordinates.ravel()]
        scale[dualisation.secant_rows] *= np.clip(width, 1e-4, 1.0)
        stiffness = float(np.median(dualisation.products.stiffness[dualisation.products.squares])) or 1.0
        self._scale = np.maximum(scale / (2 * stiffness), 1e-8)[self._rows]

    def step(
        self, centre: Evaluation, latest: Evaluation, factors: Floats, weight: float, accuracy: float
    ) -> tuple[Floats | None, Solution | None]:
        """The model's best multipliers and their solution, as far as the solver found them.

        `factors` is the last aggregate, `latest` the last evaluation, and `weight` that of the diagonal term.
        """
        program, powers, shells = self._program, self._dualisation.powers, self._monomials.shells
        basis, others = self._subspace(latest, factors)
        high, low = np.tril_indices(basis.shape[2])
        block = self._activity(basis[:, :, high], basis[:, :, low]) * np.where(high == low, 1.0, np.sqrt(2))
        curvature, diagonal = self._curvature(centre, factors, others, basis.shape[2] - 1)
        diagonal = np.sqrt(diagonal + weight * self._scale**2) * self._dualised[self._rows]

        shape, at_centre = self._shape(basis.shape[2], curvature.shape[2]), centre.dual[self._rows]
        members = np.concatenate([block[:, :, 1:], np.ones((shells, 1, len(high) - 1))], axis=1)
        entries = [
            program.entries[: self._power_entries],
            members.transpose(0, 2, 1),
            curvature.transpose(0, 2, 1),
            diagonal,
        ]
        offset = np.concatenate([program.offset, np.tile(high == 0, shells)])
        offset[self._rows] += block[:, :, 0]  # S₀₀ is 1
        slack_costs = np.append(np.einsum("tr,trc->tc", at_centre, curvature), at_centre * diagonal)
        free, limits = np.zeros(shells * (len(high) - 1)), np.full(shape.variables - powers, UNLIMITED)
        master = ConicProgram(
            shape=shape,
            entries=np.concatenate([part.ravel() for part in entries]),
            offset=offset,
            lower=np.concatenate([program.lower[:powers], -limits]),
            upper=np.concatenate([program.upper[:powers], limits]),
            linear=np.concatenate([program.linear[:powers], free, slack_costs]),
            quadratic=np.concatenate([program.quadratic[:powers], free, np.full(len(slack_costs), self._price / 2)]),
            constant=program.constant,
        )
        answer = self._backend.solve(master, accuracy)
        dual = None if answer.dual is None else answer.dual[: program.shape.rows]
        if answer.x is None or not np.abs(answer.x).max() < np.inf:
            return dual, None
        x = np.clip(answer.x, master.lower, master.upper)
        weights = np.ones((shells, *2 * (basis.shape[2],)))
        found = x[powers : powers + len(free)].reshape(shells, -1) * np.where(high == low, 1, np.sqrt(0.5))[1:]
        weights[:, high[1:], low[1:]] = weights[:, low[1:], high[1:]] = found
        promise = master.objective(x) + self._price / 2 * float(np.sum(x[-diagonal.size :] ** 2))
        drag = self._price / 2 * float(np.sum(x[-len(slack_costs) :] ** 2))
        return dual, Solution(promise, drag, x[:powers], _factorised(basis, weights))

    def _activity(self, one: Floats, other: Floats) -> Floats:
        """By shell, dualised row and column."""
        return (self._matrix @ self._monomials.bilinear(one, other)).reshape(*self._rows.shape, -1)

    def _subspace(self, latest: Evaluation, factors: Floats) -> tuple[Floats, Floats]:
        """B, which starts with the aggregate's (1, mean), and the directions of v that it leaves out."""
        fresh = factors.shape[2] // 2 + 1
        spanning = [factors[:, 1:], latest.voltage.minimiser[:, :, None], latest.voltage.directions[:, :, :fresh]]
        vectors = np.concatenate(spanning, axis=2)
        directions = np.pad(np.linalg.qr(vectors, mode="complete")[0], ((0, 0), (1, 0), (0, 0)))
        kept, others = directions[:, :, : vectors.shape[2]], directions[:, :, vectors.shape[2] :]
        return np.concatenate([factors[:, :, :1], kept], axis=2), others

    def _curvature(self, centre: Evaluation, factors: Floats, others: Floats, size: int) -> tuple[Floats, Floats]:
        """Columns of L and a remaining diagonal: how the rows respond when the aggregate turns towards `others`."""
        if not others.shape[2]:
            return np.zeros((*self._rows.shape, 0)), np.zeros(self._rows.shape)
        curvatures = centre.voltage.curvatures
        turned = centre.voltage.directions.transpose(0, 2, 1) @ others[:, 1:]
        stiffness, mixing = np.linalg.eigh(turned.transpose(0, 2, 1) @ (curvatures[:, :, None] * turned))
        stiffness = np.maximum(stiffness, np.maximum(curvatures[:, [size // 2]], LEAST_STIFFNESS * self._price))
        yielding = others @ mixing * np.sqrt(2 * self._price / stiffness)[:, None, :]
        columns = self._activity(np.repeat(factors, others.shape[2], axis=2), np.tile(yielding, factors.shape[2]))
        columns *= (self._dualised[self._rows] / self._scale)[:, :, None]
        remainder = (columns**2).sum(axis=2)
        if columns.shape[2] > CURVATURE_COLUMNS:
            columns = columns @ np.linalg.eigh(columns.transpose(0, 2, 1) @ columns)[1][:, :, -CURVATURE_COLUMNS:]
        remainder = np.maximum(remainder - (columns**2).sum(axis=2), 0.0)
        return columns * self._scale[:, :, None], remainder * self._scale**2

    def _shape(self, order: int, columns: int) -> Shape:
        """After the powers come each shell's S without S₀₀, the slacks of the curvature, and those of the diagonal."""
        if (order, columns) not in self._shapes:
            own, rows, powers = self._program.shape, self._rows, self._dualisation.powers
            shells, size = len(rows), order * (order + 1) // 2
            cone = own.rows + size * np.arange(shells)[:, None, None] + np.arange(1, size)[:, None]
            groups = [
                np.concatenate([np.repeat(rows[:, None], size - 1, axis=1), cone], axis=2).reshape(
                    -1, rows.shape[1] + 1
                ),
                np.repeat(rows, columns, axis=0),
                rows.reshape(-1, 1),
            ]
            heights = np.concatenate([np.full(*group.shape) for group in groups])
            self._shapes[order, columns] = Shape(
                row=np.concatenate([own.row[: self._power_entries], *(group.ravel() for group in groups)]),
                column=np.append(
                    own.column[: self._power_entries], powers + np.repeat(np.arange(len(heights)), heights)
                ),
                zero=own.zero,
                nonnegative=own.nonnegative,
                second_order=own.second_order,
                semidefinite=(order,) * shells,
                enforced=np.pad(own.enforced[:powers], (0, len(heights))),
            )
        return self._shapes[order, columns]


def _factorised(basis: Floats, weights: Floats) -> Floats:
    """F with F·Fᵀ = B·S·Bᵀ, but for the directions of least spread."""
    mean = weights[:, :, :1]
    variances, axes = np.linalg.eigh((weights - mean * mean.transpose(0, 2, 1))[:, 1:, 1:])
    variances, axes = np.maximum(variances[:, ::-1], 0.0), axes[:, :, ::-1]
    variances, axes = variances[:, :LARGEST_RANK], axes[:, :, :LARGEST_RANK]
    return np.concatenate([basis @ mean, basis[:, :, 1:] @ axes * np.sqrt(variances[:, None])], axis=2)


def trimmed(factors: Floats) -> Floats:
    """Without the directions of negligible spread, which makes the next model smaller."""
    variances = (factors[:, :, 1:] ** 2).sum(axis=1)
    counts = (variances > NEGLIGIBLE_SHARE * variances[:, :1] + NEGLIGIBLE_VARIANCE).sum(axis=1)
    return factors[:, :, : 1 + counts.max()]
