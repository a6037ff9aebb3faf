"""The constraints that a tightening solve keeps: some or all rows of a program, and cost ≤ target."""

import numpy as np

from instances.arrays import Floats, Mask
from relaxations.conic.certificate import ROUNDING
from relaxations.conic.program import ConicProgram, Shape, sum_by


def touching_rows(shape: Shape, variables: Mask) -> Mask:
    """The linear rows and whole cones in which one of the variables appears."""
    rows = np.zeros(shape.rows, dtype=bool)
    rows[shape.row[variables[shape.column]]] = True
    starts = shape.cone_starts
    if len(starts) > 1:
        rows[starts[0] :] = np.repeat(np.logical_or.reduceat(rows, starts[:-1]), np.diff(starts))
    return rows


class Subprogram:
    """Rows that are left out move into the cost at given multipliers, so the cutoff stays valid and keeps its bite.

    With a quadratic cost the cutoff is Σ quadratic·(x − centre)² ≤ s, where s is the target less the tangent at the
    centre. It is stated as the cone (s + 1, s − 1, 2·√quadratic·(x − centre)), in units of the room under the target.
    """

    def __init__(self, shape: Shape, kept: Mask, enforced: Mask, costed: Mask, curved: Mask) -> None:
        self._kept, self._kept_entries = kept, kept[shape.row]
        self._inside = np.zeros(shape.variables, dtype=bool)
        self._inside[shape.column[self._kept_entries]] = True
        self._inside |= kept.all()
        costed = costed | curved
        costed[shape.column[~self._kept_entries]] = True
        self._costed, self._curved = np.flatnonzero(costed & self._inside), np.flatnonzero(curved & self._inside)
        costs, curves = len(self._costed), len(self._curved)

        linear_rows, cones = shape.zero + shape.nonnegative, kept[shape.cone_starts[:-1]]
        self._at, added = int(kept[:linear_rows].sum()), 2 + curves if curves else 1
        row = (np.cumsum(kept) - 1)[shape.row[self._kept_entries]]
        rows, columns = [row + added * (row >= self._at)], [shape.column[self._kept_entries]]
        rows += [np.full(costs, self._at)]
        columns += [self._costed]
        if curves:
            rows += [np.full(costs, self._at + 1), self._at + 2 + np.arange(curves)]
            columns += [self._costed, self._curved]
        row, column = np.concatenate(rows), np.concatenate(columns)
        self._order = np.lexsort((row, column))
        second_order = np.array(shape.second_order, dtype=int)[cones[: len(shape.second_order)]].tolist()
        self.shape = Shape(
            row=row[self._order],
            column=column[self._order],
            zero=int(kept[: shape.zero].sum()),
            nonnegative=int(kept[shape.zero : linear_rows].sum()) + (not curves),
            second_order=tuple([added] * bool(curves) + second_order),
            semidefinite=tuple(np.array(shape.semidefinite, dtype=int)[cones[len(shape.second_order) :]].tolist()),
            enforced=enforced & self._inside,
        )

    def program(
        self, whole: ConicProgram, priced: ConicProgram, target: float, room: float, centre: Floats, dual: Floats
    ) -> ConicProgram:
        """The rows of `whole` without an objective, and the cutoff, which is idle if the target is infinite.

        `priced` is the program, on this box or a wider one, whose rows `dual` prices; it must lie in the dual cone.
        """
        slopes, level, root = np.zeros(len(self._costed)), 1.0, np.zeros(len(self._curved))
        if target < np.inf:
            slopes, level = self._tangent(priced, target, centre, np.where(self._kept, 0.0, dual))
            slopes, level, root = slopes / room, level / room, 2 * np.sqrt(whole.quadratic[self._curved] / room)
        if len(self._curved):
            entries, offset = [-slopes, -slopes, root], [[level + 1, level - 1], -root * centre[self._curved]]
        else:
            entries, offset = [-slopes], [[level]]
        kept, nothing = whole.offset[self._kept], np.zeros(self.shape.variables)
        return ConicProgram(
            self.shape,
            np.concatenate([whole.entries[self._kept_entries], *entries])[self._order],
            np.concatenate([kept[: self._at], *offset, kept[self._at :]]),
            whole.lower,
            whole.upper,
            nothing,
            nothing,
        )

    def _tangent(self, whole: ConicProgram, target: float, centre: Floats, dual: Floats) -> tuple[Floats, float]:
        """s = level − slopes·x over the variables inside; those outside take their cheapest value in the box."""
        shape, outside, reach = whole.shape, ~self._inside, np.maximum(-whole.lower, whole.upper)
        weighted = whole.entries * dual[shape.row]
        linear = whole.linear - sum_by(shape.column, weighted, shape.variables)
        slopes = linear + 2 * whole.quadratic * centre
        fixed = whole.constant - dual @ whole.offset - whole.quadratic @ centre**2
        fixed += np.minimum(slopes * whole.lower, slopes * whole.upper)[outside].sum()
        magnitude = abs(target) + abs(whole.constant) + np.abs(dual) @ np.abs(whole.offset)
        magnitude += (
            np.abs(weighted) @ reach[shape.column]
            + (np.abs(whole.linear) + 4 * whole.quadratic * np.abs(centre)) @ reach
        )
        return slopes[self._costed], float(target - fixed + ROUNDING * magnitude)
