"""The constraints that a tightening solve keeps: some or all rows of a program, and the cutoff cost ≤ target."""

from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats, Mask
from relaxations.conic.certificate import rounding_share
from relaxations.conic.program import ConicProgram, Shape, sum_by


def touching_rows(shape: Shape, variables: Mask) -> Mask:
    """The linear rows and whole cones in which one of the variables appears."""
    rows = np.zeros(shape.rows, dtype=bool)
    rows[shape.row[variables[shape.column]]] = True
    starts = shape.cone_starts
    if len(starts) > 1:
        rows[starts[0] :] = np.repeat(np.logical_or.reduceat(rows, starts[:-1]), np.diff(starts))
    return rows


@dataclass(frozen=True, eq=False)
class Cutoff:
    """Σ (roots·(x − centre))² + slopes·x ≤ level, in units of the room between the bound and the target."""

    slopes: Floats
    level: float
    roots: Floats
    centre: Floats


class Subprogram:
    """Rows that are left out move into the cost at given multipliers, so the cutoff stays valid and keeps its bite.

    Each square u² of the cutoff gets a variable a, after the program's own, and the cone (a + 1, a − 1, 2u), which says
    a ≥ u². The cutoff itself is then one linear row, and the Newton system stays sparse.
    """

    def __init__(self, shape: Shape, kept: Mask, enforced: Mask, costed: Mask, curved: Mask) -> None:
        self._kept = kept
        self.outside = ~kept
        self._kept_entries = kept[shape.row]
        self._inside = np.zeros(shape.variables, dtype=bool)
        self._inside[shape.column[self._kept_entries]] = True
        self._inside |= kept.all()
        costed = costed | curved
        costed[shape.column[~self._kept_entries]] = True
        self._costed = np.flatnonzero(costed & self._inside)
        self._curved = np.flatnonzero(curved & self._inside)

        linear_rows = shape.zero + shape.nonnegative
        self._at = int(kept[:linear_rows].sum())  # the cutoff's row, which its cones follow
        squares = shape.variables + np.arange(len(self._curved))
        heads = self._at + 1 + 3 * np.arange(len(squares))
        own = (np.cumsum(kept) - 1)[shape.row[self._kept_entries]]
        own += (1 + 3 * len(squares)) * (own >= self._at)
        row = np.concatenate([own, np.full(len(self._costed) + len(squares), self._at), heads, heads + 1, heads + 2])
        column = np.concatenate([shape.column[self._kept_entries], self._costed, *[squares] * 3, self._curved])
        self._order = np.lexsort((row, column))
        cones = iter(kept[shape.cone_starts[:-1]].tolist())
        self.shape = Shape(
            row=row[self._order],
            column=column[self._order],
            zero=int(kept[: shape.zero].sum()),
            nonnegative=int(kept[shape.zero : linear_rows].sum()) + 1,
            second_order=(3,) * len(squares) + tuple(size for size in shape.second_order if next(cones)),
            semidefinite=tuple(order for order in shape.semidefinite if next(cones)),
            hermitian=tuple(order for order in shape.hermitian if next(cones)),
            enforced=np.append(enforced & self._inside, np.ones(len(squares), dtype=bool)),
        )

    def cutoff(self, priced: ConicProgram, target: float, room: float, centre: Floats, dual: Floats) -> Cutoff:
        """It is idle if the target is infinite. Variables outside the subprogram take their cheapest value in the box.

        `priced` is the program, on this box or a wider one, whose rows `dual` prices; it must lie in the dual cone.
        """
        if target == np.inf:
            return Cutoff(np.zeros(len(self._costed)), 1.0, np.zeros(len(self._curved)), centre[self._curved])
        shape, reach = priced.shape, np.maximum(-priced.lower, priced.upper)
        dual = np.where(self._kept, 0.0, dual)
        weighted = priced.entries * dual[shape.row]
        slopes = priced.linear - sum_by(shape.column, weighted, shape.variables) + 2 * priced.quadratic * centre
        fixed = priced.constant - dual @ priced.offset - priced.quadratic @ centre**2
        fixed += np.minimum(slopes * priced.lower, slopes * priced.upper)[~self._inside].sum()
        magnitude = abs(target) + abs(priced.constant) + np.abs(dual) @ np.abs(priced.offset)
        magnitude += np.abs(weighted) @ reach[shape.column]
        magnitude += (np.abs(priced.linear) + 4 * priced.quadratic * reach) @ reach
        level = float(target - fixed + rounding_share(shape.rows + shape.variables) * magnitude)
        roots = np.sqrt(priced.quadratic[self._curved] / room)
        return Cutoff(slopes[self._costed] / room, level / room, roots, centre[self._curved])

    def multipliers(self, duals: Floats) -> tuple[Floats, Floats]:
        """From dual vectors of the subprogram, one in each row: those of the whole program, and the cutoff's own."""
        whole = np.zeros((len(duals), len(self._kept)))
        whole[:, self._kept] = np.hstack([duals[:, : self._at], duals[:, self._at + 1 + 3 * len(self._curved) :]])
        return whole, duals[:, self._at]

    def program(self, whole: ConicProgram, cutoff: Cutoff, start: Floats | None) -> ConicProgram:
        """The kept rows of `whole` and the cutoff, without an objective. `start` may lack the variables a."""
        ones = np.ones(len(self._curved))
        entries = [whole.entries[self._kept_entries], -cutoff.slopes, -ones, ones, ones, 2 * cutoff.roots]
        cones = np.array([ones, -ones, -2 * cutoff.roots * cutoff.centre]).T.ravel()
        kept = whole.offset[self._kept]
        farthest = np.maximum(whole.upper[self._curved] - cutoff.centre, cutoff.centre - whole.lower[self._curved])
        nothing = np.zeros(self.shape.variables)
        return ConicProgram(
            self.shape,
            np.concatenate(entries)[self._order],
            np.concatenate([kept[: self._at], [cutoff.level], cones, kept[self._at :]]),
            np.concatenate([whole.lower, 0 * ones]),
            np.concatenate([whole.upper, 1.001 * (cutoff.roots * farthest) ** 2 + 1e-3]),
            nothing,
            nothing,
            interior=None if start is None else np.append(start, nothing[len(start) :]),
        )
