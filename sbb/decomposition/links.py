"""The rows that link periods, and what prices on them mean for each period."""

import numpy as np
from scipy import sparse

from instances.arrays import Floats
from instances.box import Box
from instances.problem import NO_PERIOD, Point, Problem
from relaxations.conic.assembly import Assembly, Cone, Rows, scaled
from relaxations.conic.certificate import certify
from relaxations.conic.program import Answer


class Links:
    """offset + form·x is zero in the first `equalities` rows and non-negative in the others.

    Its variables are the linking powers and those of no period. `prices` are multipliers on its rows.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        linking, equal = problem.row_period == NO_PERIOD, problem.row_lower == problem.row_upper
        sides = [equal, ~equal & np.isfinite(problem.row_lower), ~equal & np.isfinite(problem.row_upper)]
        rows = [np.flatnonzero(linking & side) for side in sides]
        self._source, self._sign = np.concatenate(rows), np.repeat([1.0, 1.0, -1.0], [len(own) for own in rows])
        self.equalities = len(rows[0])
        self.form = scaled(self._sign, problem.rows[self._source])
        self.offset = np.where(self._sign > 0, -problem.row_lower[self._source], problem.row_upper[self._source])
        self.shared = problem.period == NO_PERIOD
        # A period's cuts record only the box of its linking variables, so the outer tree may branch on no others.
        assert not (problem.binary & ~self.shared & ~problem.linking).any()
        self.variables = [np.flatnonzero(problem.period == t) for t in range(problem.periods)]
        self.powers = [own[problem.linking[own]] for own in self.variables]
        self.unit = (
            float(np.abs(problem.linear[~self.shared]).max(initial=0.0) + problem.quadratic.max(initial=0.0)) or 1.0
        )
        """A typical price; the master programs count cost in this unit."""
        self._assembly = Assembly(self.rows(self.form), np.ones(problem.size, dtype=bool))

    def rows(self, form: sparse.csr_array) -> list[Rows]:
        """The links, restated in other variables."""
        split = self.equalities
        return [
            Rows(Cone.ZERO, [form[:split]], self.offset[:split]),
            Rows(Cone.NONNEGATIVE, [form[split:]], self.offset[split:]),
        ]

    def violation(self, x: Floats) -> float:
        values = self.offset + self.form @ x
        return float(np.maximum(-values, values * (np.arange(len(values)) < self.equalities)).max(initial=0.0))

    def admissible(self, prices: Floats) -> Floats:
        return np.concatenate([prices[: self.equalities], np.maximum(prices[self.equalities :], 0.0)])

    def prices_at(self, point: Point) -> Floats:
        assert point.multipliers
        return self.admissible(-self._sign * point.multipliers.rows[self._source])

    def charges(self, prices: Floats) -> Floats:
        """By variable, what the prices add to its linear cost."""
        return -(self.form.T @ prices)

    def remainder(self, prices: Floats, box: Box) -> float:
        """The part of the Lagrangian bound that belongs to no period."""
        own = Box(np.where(self.shared, box.lower, 0.0), np.where(self.shared, box.upper, 0.0))
        program = self._assembly.program(own, self.problem.linear)
        return certify(program, Answer(own.lower, prices)).bound
