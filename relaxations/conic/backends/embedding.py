"""Hermitian blocks as real ones, for the solvers that have no others.

A Hermitian matrix is semidefinite exactly if it is a sum of terms y·yᴴ, and y₀ may be taken as real. So a block S of
order k becomes a real block of order 2k − 1 on (Re y₀, Re y₁, …, Im y₁, …). For a, b ≥ 1, S[a, b] fixes the sum of two
of the four real products and the difference of the other two. What it leaves open becomes free variables.
"""

from functools import cache
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from relaxations.conic.program import Answer, ConicProgram, Shape


class RealEmbedding:
    def __init__(self, shape: Shape) -> None:
        self._variables = shape.variables
        unchanged = int(shape.cone_starts[-1 - len(shape.hermitian)])
        maps = [_block_maps(order) for order in shape.hermitian]
        self._rows = sparse.block_diag([sparse.eye_array(unchanged), *(rows for rows, _ in maps)], format="csr")
        free = sparse.block_diag([sparse.coo_array((unchanged, 0)), *(free for _, free in maps)], format="coo")
        # Each real row is a multiple of one of the program's, so each new entry is a multiple of one old entry.
        count = len(shape.row)
        by_entry = sparse.csr_array((np.ones(count), (shape.row, np.arange(count))), shape=(shape.rows, count))
        terms = (self._rows @ by_entry).tocoo()
        row = np.concatenate([terms.row, free.row]).astype(np.intp)
        column = np.concatenate([shape.column[terms.col], shape.variables + free.col.astype(np.intp)])
        order = np.lexsort((row, column))
        self._source = np.concatenate([terms.col, np.full(free.nnz, count)])[order]
        self._weight = np.concatenate([terms.data, free.data])[order]
        self._shape = Shape(
            row=row[order],
            column=column[order],
            zero=shape.zero,
            nonnegative=shape.nonnegative,
            second_order=shape.second_order,
            semidefinite=(*shape.semidefinite, *(2 * order - 1 for order in shape.hermitian)),
            enforced=np.pad(shape.enforced, (0, free.shape[1])),
        )

    def program(self, program: ConicProgram) -> ConicProgram:
        """Its free variables have no limits, so it is for a solver only, and not for the certificate."""
        zeros = np.zeros(self._shape.variables - self._variables)
        return ConicProgram(
            self._shape,
            np.append(program.entries, 1.0)[self._source] * self._weight,
            self._rows @ program.offset,
            np.append(program.lower, zeros - np.inf),
            np.append(program.upper, zeros + np.inf),
            np.append(program.linear, zeros),
            np.append(program.quadratic, zeros),
            program.constant,
        )

    def answer(self, real: Answer) -> Answer:
        x = None if real.x is None else real.x[: self._variables]
        return Answer(x, None if real.dual is None else real.dual @ self._rows, real.infeasible)


_KNOWN: WeakKeyDictionary[Shape, RealEmbedding] = WeakKeyDictionary()


def real_embedding(shape: Shape) -> RealEmbedding:
    if shape not in _KNOWN:
        _KNOWN[shape] = RealEmbedding(shape)
    return _KNOWN[shape]


@cache
def _block_maps(order: int) -> tuple[sparse.coo_array, sparse.coo_array]:
    """The real block's rows, in terms of the Hermitian block's rows and in terms of its free variables."""
    parts = [(a, False) for a in range(order)] + [(a, True) for a in range(1, order)]
    pairs = [(one, other) for j, other in enumerate(parts) for one in parts[: j + 1]]
    rows = sparse.dok_array((len(pairs), order * order))
    free = sparse.dok_array((len(pairs), order * (order - 1)))
    numbers: dict[tuple[int, int, bool], int] = {}
    for row, ((a, a_imaginary), (b, b_imaginary)) in enumerate(pairs):
        high, low = max(a, b), min(a, b)
        share = 1.0 if a == 0 else 0.5
        mixed = a_imaginary != b_imaginary
        if not mixed:
            rows[row, high * order + low] = share
        elif a != b:  # Re y_a·Im y_b is half of Im S[b, a]
            rows[row, low * order + high] = share if b > a else -share
        if a != 0:
            weight = 1.0 if a == b and not mixed else np.sqrt(2)
            free[row, numbers.setdefault((low, high, mixed), len(numbers))] = -weight if a_imaginary else weight
    return rows.tocoo(), free.tocoo()
