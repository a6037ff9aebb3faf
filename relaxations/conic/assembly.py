"""Assembles a conic program once, and patches its numbers for each box."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from instances.arrays import Floats, Indices, Mask
from instances.formulated.box import Box
from relaxations.conic.program import Cone, ConicProgram, Shape, sum_by

Form: TypeAlias = sparse.csr_array  # one linear function of the variables per row; missing trailing columns are zero
Patch = tuple[Sequence[Floats], Floats]  # a coefficient per term and row, and an offset per row
Family: TypeAlias = tuple[str, dict[str, Any]]  # a name in `sbb.verify.families`, and the arrays that it takes


class Squares(NamedTuple):
    """Variables that stand for the squares of others, and take their place in the cost."""

    of: Indices
    columns: Indices


@dataclass(frozen=True, eq=False)
class Rows:
    """offset + Σ coefficient·term(x) ∈ cone, row by row. Without a `patch`, every coefficient is 1."""

    cone: Cone
    terms: Sequence[Form]
    offset: Floats | float = 0.0
    patch: Callable[[Box], Patch] | None = None
    sizes: Sequence[int] = ()  # of the second-order cones, or the orders of the blocks
    family: Family | None = None  # tells the proof checker to build the same rows; without it no proof can be saved
    squares: Squares | None = None  # that these rows define

    def __len__(self) -> int:
        return int(self.terms[0].shape[0])

    def on(self, box: Box) -> "Rows":
        """Patched rows as they are on one box, with a single term."""
        assert self.patch
        coefficients, offset = self.patch(box)
        first, *others = (scaled(*pair) for pair in zip(coefficients, self.terms, strict=True))
        return Rows(self.cone, [sum(others, first)], offset)


def select(variables: Indices, size: int, weights: Any = 1.0) -> Form:
    """Row k is weights[k]·x[variables[k]]."""
    count = len(variables)
    return sparse.csr_array((weights * np.ones(count), variables, np.arange(count + 1)), shape=(count, size))


def scaled(weights: Any, form: Form) -> Form:
    """Row k times weights[k]."""
    return sparse.csr_array(
        (form.data * np.repeat(weights, np.diff(form.indptr)), form.indices, form.indptr), form.shape
    )


def stacked(forms: Sequence[Form]) -> Form:
    """As `sparse.vstack`, in a third of its time."""
    rows = [form.tocsr() for form in forms]
    lengths = np.concatenate([[0], *(np.diff(form.indptr) for form in rows)])
    data, columns = np.concatenate([form.data for form in rows]), np.concatenate([form.indices for form in rows])
    return sparse.csr_array(
        (data, columns, np.cumsum(lengths)), (len(lengths) - 1, max(form.shape[1] for form in rows))
    )


def interleaved(forms: Sequence[Form]) -> Form:
    """Row 0 of each form, then row 1 of each: the layout of many cones of one size."""
    return stacked(forms)[np.arange(len(forms) * forms[0].shape[0]).reshape(len(forms), -1).T.ravel()]


def between(form: Form, lower: Floats, upper: Floats) -> list[Rows]:
    """lower ≤ form ≤ upper, without the infinite sides. Their families suit the rows of a `Problem`."""
    equal = lower == upper
    above, below = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    return [
        Rows(Cone.ZERO, [form[equal]], -lower[equal], family=("equations", {"rows": np.flatnonzero(equal)})),
        Rows(Cone.NONNEGATIVE, [form[above]], -lower[above], family=("floors", {"rows": np.flatnonzero(above)})),
        Rows(Cone.NONNEGATIVE, [-form[below]], upper[below], family=("ceilings", {"rows": np.flatnonzero(below)})),
    ]


class Assembly:
    def __init__(self, blocks: Sequence[Rows], enforced: Mask) -> None:
        self.blocks = sorted((block for block in blocks if len(block)), key=lambda block: block.cone)
        starts = np.cumsum([0, *map(len, self.blocks)])
        self._rows = {block: slice(starts[k], starts[k + 1]) for k, block in enumerate(self.blocks)}
        self._patched = [block for block in self.blocks if block.patch]
        self.squares = [block.squares for block in self.blocks if block.squares]
        self._offset = np.zeros(starts[-1])
        none = np.zeros(0, dtype=np.intp)
        rows, columns, sources, weights, coefficients = [none], [none], [none], [np.zeros(0)], 1  # the first is 1
        for block, start in zip(self.blocks, starts, strict=False):
            self._offset[self._rows[block]] = block.offset
            for term in block.terms:
                row = np.repeat(np.arange(len(block)), np.diff(term.indptr))[term.data != 0]
                rows.append(start + row)
                columns.append(term.indices[term.data != 0].astype(np.intp))
                weights.append(term.data[term.data != 0])
                sources.append(coefficients + row if block.patch else 0 * row)
                coefficients += len(block) if block.patch else 0
        height = max(starts[-1], 1)
        places, self._entry = np.unique(np.concatenate(columns) * height + np.concatenate(rows), return_inverse=True)
        self._source, self._weight = np.concatenate(sources), np.concatenate(weights)
        by_cone = {cone: [block for block in self.blocks if block.cone == cone] for cone in Cone}
        self.shape = Shape(
            row=places % height,
            column=places // height,
            zero=sum(map(len, by_cone[Cone.ZERO])),
            nonnegative=sum(map(len, by_cone[Cone.NONNEGATIVE])),
            second_order=tuple(int(size) for block in by_cone[Cone.SECOND_ORDER] for size in block.sizes),
            semidefinite=tuple(int(size) for block in by_cone[Cone.SEMIDEFINITE] for size in block.sizes),
            hermitian=tuple(int(size) for block in by_cone[Cone.HERMITIAN] for size in block.sizes),
            enforced=enforced,
        )

    @property
    def families(self) -> list[Family | None]:
        return [block.family for block in self.blocks]

    def rows_of(self, block: Rows) -> slice:
        return self._rows.get(block, slice(0, 0))

    def program(self, box: Box, linear: Floats, quadratic: Floats | None = None, constant: float = 0.0) -> ConicProgram:
        """`box` covers every variable; the costs may cover only the leading ones."""
        coefficients, offset = [np.ones(1)], self._offset.copy()
        for block in self._patched:
            assert block.patch
            own, offset[self._rows[block]] = block.patch(box)
            coefficients += own
        entries = sum_by(self._entry, self._weight * np.concatenate(coefficients)[self._source], len(self.shape.row))
        costs = np.zeros((2, self.shape.variables))
        costs[0, : len(linear)] = linear
        if quadratic is not None:
            costs[1, : len(quadratic)] = quadratic
        for squares in self.squares:
            costs[0, squares.columns] = costs[1, squares.of]
            costs[1, squares.of] = 0.0
        return ConicProgram(self.shape, entries, offset, box.lower, box.upper, costs[0], costs[1], constant)
