"""The restricted Dantzig-Wolfe master: the cheapest mixture of each state's columns that satisfies the links.

No prices can prove more than the cost of that mixture, so it tells cheaply whether an evaluation is worth starting.
"""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from instances.arrays import Floats, Indices
from instances.formulated.box import Box
from instances.formulated.problem import Point, Problem
from relaxations.conic.backend import Backend
from relaxations.conic.program import ConicProgram, Shape
from sbb.decomposition.columns import Column, ColumnPool
from sbb.decomposition.links import Links
from sbb.outcome import Timer

KEPT = 1e-6  # a solution's constraints hold this closely
LEAST_WEIGHT = 1e-4  # a column with less takes no part in a solution
COLUMN_ERROR = 2e-8  # by how much columns from a feasible point may miss a link


@dataclass(frozen=True, eq=False)
class MasterSolution:
    cost: float
    x: Floats  # the weighted mean of the columns, and the shared variables
    parts: list[list[tuple[float, Column]]]  # by state, (weight, column), heaviest first


class RestrictedMaster:
    def __init__(
        self, links: Links, states: list[Problem], linear: Backend, quadratic: Backend, timed: Timer = nullcontext
    ) -> None:
        """The master often has no interior, so `linear` should be a simplex method."""
        self._links = links
        self._links_by_variable = links.form.T.tocsr()
        self._timed = timed
        self._linear = linear
        self._quadratic = quadratic
        self.pools = [ColumnPool(*own) for own in zip(states, links.coupling_in_state, strict=True)]
        # A quarter of the calls of `solve` find the same box and columns as the one before.
        self._last_question: tuple[Box, list[set[Column]]] | None = None
        self._last_answer: MasterSolution | None = None

    def add(self, state: int, point: Point) -> None:
        self.pools[state].add(point)

    def add_horizon(self, point: Point) -> None:
        for state, pool in enumerate(self.pools):
            pool.add(self._links.problem.point_in(point, state))

    def cheapest(self, state: int, charges: Floats, box: Box) -> tuple[float, Column | None]:
        coupling = self._links.coupling[state]
        return self.pools[state].cheapest(charges[coupling], box.part(coupling))

    def estimate(self, prices: Floats, box: Box) -> float:
        """The bound that these prices would prove if no better points than the columns existed."""
        charges = self._links.charges(prices)
        costs = (self.cheapest(state, charges, box)[0] for state in range(len(self.pools)))
        return self._links.rough_remainder(prices, box) + sum(costs)

    def solve(self, box: Box) -> MasterSolution | None:
        """None if no mixture of the columns in the box keeps the links."""
        usable = self._within(box)
        question = box, [set(own) for own in usable]
        if question != self._last_question:
            with self._timed("master"):
                self._last_answer = self._solve(usable, box) if all(usable) else None
            self._last_question = question
        return self._last_answer

    def _solve(self, usable: list[list[Column]], box: Box) -> MasterSolution | None:
        links = self._links
        answer = self._linear.solve(self._program(usable, box), 0.0)
        if answer.x is None or not np.isfinite(answer.x).all():
            return None
        shared, *by_state, _ = np.split(answer.x, np.cumsum([links.shared.sum(), *map(len, usable)]))
        x = np.zeros(links.problem.size)
        x[links.shared] = shared
        cost = float(links.problem.linear[links.shared] @ shared)
        parts = []
        for state, (columns, weights) in enumerate(zip(usable, by_state, strict=True)):
            if weights.min() < -KEPT or abs(weights.sum() - 1) > KEPT:
                return None
            x[links.variables[state]] = weights @ np.array([column.point.x for column in columns])
            cost += float(weights @ [column.cost for column in columns])
            order = np.argsort(-weights, kind="stable")[: (weights > LEAST_WEIGHT).sum()]
            parts.append([(float(weights[k]), columns[k]) for k in order])
            self.pools[state].keep([column for _, column in parts[-1]])
        return MasterSolution(cost, np.clip(x, box.lower, box.upper), parts) if links.violation(x) <= KEPT else None

    def proximal_prices(self, centre: Floats, stride: float, box: Box, accuracy: float) -> Floats:
        """Maximises estimate − ‖prices − centre‖² / (2·stride): a proximal bundle step, solved in the primal."""
        usable = self._within(box)
        with self._timed("master"):
            answer = self._quadratic.solve(self._program(usable, box, centre, stride), accuracy)
        if answer.dual is None or answer.infeasible or not np.abs(answer.dual).max(initial=0.0) < 1e30:
            return centre
        prices = answer.dual[len(usable) :]
        return self._links.admissible(prices) if prices.shape == centre.shape else centre

    def _within(self, box: Box) -> list[list[Column]]:
        return [pool.within(box.part(own)) for pool, own in zip(self.pools, self._links.coupling, strict=True)]

    def _program(
        self, usable: list[list[Column]], box: Box, centre: Floats | None = None, stride: float = 0.0
    ) -> ConicProgram:
        """Variables: the shared ones, a weight per column, and a slack per link.

        Without a centre the slacks are free of charge, but only as large as the errors in the columns.
        """
        links = self._links
        shared = np.flatnonzero(links.shared)
        state: Indices = np.repeat(np.arange(len(usable)), [len(own) for own in usable])
        columns = [column for own in usable for column in own]
        count = len(columns)
        slacks = len(links.offset)
        width = len(shared) + count + slacks

        # Each variable but the slacks stands for a point: a unit of one shared variable, or a column.
        starts = np.cumsum([0, *[1] * len(shared), *(len(column.coupling) for column in columns)])
        values = np.concatenate([np.ones(len(shared)), *(column.coupling for column in columns)])
        places = np.concatenate([shared, *(links.coupling[t] for t in state)])
        points = sparse.csr_array((values, places, starts), (width - slacks, links.problem.size))
        in_links = points @ self._links_by_variable
        # The rows: each state's weights add up to 1, and then the links.
        row = np.concatenate([state, len(usable) + in_links.indices, len(usable) + np.arange(slacks)])
        variable = np.repeat(np.arange(width - slacks), np.diff(in_links.indptr))
        variable = np.concatenate([len(shared) + np.arange(count), variable, np.arange(width - slacks, width)])
        entries = np.concatenate([np.ones(count), in_links.data, np.ones(slacks)])
        order = np.lexsort((row, variable))
        sizes = len(usable) + links.equalities, slacks - links.equalities
        shape = Shape(row[order], variable[order], *sizes, (), (), enforced=np.arange(width) < width - slacks)
        offset = np.concatenate([-np.ones(len(usable)), links.offset])

        cheapest = np.array([min(column.cost for column in own) for own in usable])
        costs = np.array([column.cost for column in columns]) - cheapest[state]
        linear = np.concatenate([links.problem.linear[shared], costs, np.zeros(slacks) if centre is None else centre])
        quadratic = np.concatenate([np.zeros(width - slacks), np.full(slacks, stride / 2)])
        reach = np.full(slacks, COLUMN_ERROR if centre is None else 1e6)
        lower = np.concatenate([box.lower[shared], np.zeros(count), -reach])
        upper = np.concatenate([box.upper[shared], np.ones(count), reach])
        return ConicProgram(shape, entries[order], offset, lower, upper, linear, quadratic)
