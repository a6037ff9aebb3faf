"""The constraints that link states, and what prices on them mean for each state."""

import numpy as np

from instances.arrays import Floats, for_products
from instances.formulated.box import Box
from instances.formulated.problem import NO_STATE, Point, Problem
from relaxations.conic.assembly import Assembly, Cone, Family, Rows, scaled
from relaxations.conic.certificate import certify
from relaxations.conic.program import Answer


class Links:
    """offset + form·x is zero in the first `equalities` rows, and non-negative in the others.

    `prices` are Lagrange multipliers on these rows, and `charges` are what they add to the cost of each variable.

    A variable is either shared, like a flexible load's binary or a battery's energy, or belongs to one state. A
    state's coupling variables are those in the links, and its binaries. The outer tree branches only on shared and
    coupling variables, so they are all that cuts and columns need to know about a state.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        linking = problem.row_state == NO_STATE
        equal = problem.row_lower == problem.row_upper
        sides = [equal, ~equal & np.isfinite(problem.row_lower), ~equal & np.isfinite(problem.row_upper)]
        rows = [np.flatnonzero(linking & side) for side in sides]
        self._source = np.concatenate(rows)
        self._sign = np.repeat([1.0, 1.0, -1.0], [len(own) for own in rows])
        self.equalities = len(rows[0])
        self.form = scaled(self._sign, problem.rows[self._source])
        self.offset = np.where(self._sign > 0, -problem.row_lower[self._source], problem.row_upper[self._source])
        self._charges_of_prices = for_products(-self.form.T)

        self.shared = problem.state_of == NO_STATE
        self.in_masters = self.shared | problem.linking | problem.binary
        # By state: its variables, where its coupling variables are among them, and where they are in the horizon.
        self.variables = [problem.variables_in(state) for state in range(len(problem.states))]
        self.coupling_in_state = [np.flatnonzero(self.in_masters[own]) for own in self.variables]
        self.coupling = [own[self.in_masters[own]] for own in self.variables]

        powers = ~self.shared & ~problem.binary
        self.unit = float(np.abs(problem.linear[powers]).max(initial=0.0) + problem.quadratic.max(initial=0.0)) or 1.0
        """A typical price; the master programs count cost in this unit."""
        split = self.equalities
        self.rows = (
            Rows(Cone.ZERO, [self.form[:split]], self.offset[:split]),
            Rows(Cone.NONNEGATIVE, [self.form[split:]], self.offset[split:]),
        )
        self._assembly = Assembly(self.rows, np.ones(problem.size, dtype=bool))

    def families(self) -> list[Family]:
        """The links as a proof names them."""
        sides = np.split(self._source, [self.equalities, int((self._sign > 0).sum())])
        return [(name, {"rows": rows}) for name, rows in zip(("equations", "floors", "ceilings"), sides, strict=True)]

    def region(self, state: int, box: Box) -> Box:
        """The limits on a state's variables in an outer node. A cut records only those of the coupling variables."""
        own = self.variables[state]
        coupling = self.coupling[state]
        stated = Box(self.problem.lower[own], self.problem.upper[own])
        return stated.narrowed(self.coupling_in_state[state], box.lower[coupling], box.upper[coupling])

    def violation(self, x: Floats) -> float:
        values = self.offset + self.form @ x
        return float(np.maximum(-values, values * (np.arange(len(values)) < self.equalities)).max(initial=0.0))

    def admissible(self, prices: Floats) -> Floats:
        return np.concatenate([prices[: self.equalities], np.maximum(prices[self.equalities :], 0.0)])

    def prices_at(self, point: Point) -> Floats:
        assert point.multipliers
        return self.prices_of(point.multipliers.rows)

    def prices_of(self, multipliers: Floats) -> Floats:
        """From multipliers on all the problem's rows, signed as in `Multipliers`."""
        return self.admissible(-self._sign * multipliers[self._source])

    def charges(self, prices: Floats) -> Floats:
        """By variable, what the prices add to its linear cost."""
        return self._charges_of_prices @ prices

    def rough_remainder(self, prices: Floats, box: Box) -> float:
        """`remainder` without its margin for rounding. It is much quicker, and only guides."""
        slopes = (self.problem.linear + self.charges(prices))[self.shared]
        least = slopes @ np.where(slopes > 0, box.lower[self.shared], box.upper[self.shared])
        return float(least - prices @ self.offset)

    def remainder(self, prices: Floats, box: Box) -> float:
        """The part of the Lagrangian bound that belongs to no state."""
        own = Box(np.where(self.shared, box.lower, 0.0), np.where(self.shared, box.upper, 0.0))
        program = self._assembly.program(own, self.problem.linear)
        return certify(program, Answer(own.lower, prices)).bound
