"""The restricted Dantzig-Wolfe master. Its columns are feasible points of the periods, and prove nothing.

No prices can prove more than the cheapest mixture of these points that satisfies the links.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from instances.arrays import Floats, Indices
from instances.box import Box
from instances.problem import Point, Problem
from relaxations.conic.assembly import Assembly, Cone, Rows
from relaxations.conic.program import Backend, ConicProgram
from sbb.decomposition.links import Links

MOST_KEPT = 60  # per period; the least recently useful go first
SAME = 1e-7  # linking powers nearer than this count as equal
KEPT = 1e-6  # a mixture's constraints hold this closely


@dataclass(frozen=True, eq=False)
class Column:
    point: Point
    cost: float
    powers: Floats


@dataclass(frozen=True, eq=False)
class MasterSolution:
    cost: float
    x: Floats  # the weighted mean, and the variables of no period
    parts: list[list[tuple[float, Column]]]  # by period, (weight, column), heaviest first


class RestrictedMaster:
    def __init__(self, links: Links, periods: list[Problem], linear: Backend, quadratic: Backend) -> None:
        """Mixtures often have no interior, so `linear` should be a simplex method."""
        self._links, self._periods, self._linear, self._quadratic = links, periods, linear, quadratic
        self._linking = [links.problem.linking[own] for own in links.variables]
        self.by_period: list[list[Column]] = [[] for _ in periods]

    def add(self, period: int, point: Point) -> None:
        new, known = (
            Column(point, self._periods[period].cost(point.x), point.x[self._linking[period]]),
            self.by_period[period],
        )
        for twin in [old for old in known if np.abs(old.powers - new.powers).max(initial=0.0) < SAME]:
            known.remove(twin)
            new = min(twin, new, key=lambda column: column.cost)
        known[:] = [*known[1 - MOST_KEPT :], new]

    def add_horizon(self, point: Point) -> None:
        for period in range(len(self._periods)):
            self.add(period, self._links.problem.point_in_period(point, period))

    def within(self, period: int, box: Box) -> list[Column]:
        own, known = box.part(self._links.powers[period]), self.by_period[period]
        powers = np.array([column.powers for column in known]).reshape(len(known), len(own.lower))
        inside = ((powers >= own.lower - SAME) & (powers <= own.upper + SAME)).all(axis=1)
        return [known[k] for k in np.flatnonzero(inside)]

    def best(self, period: int, charges: Floats, box: Box) -> tuple[float, Column | None]:
        own = charges[self._links.powers[period]]
        priced = ((column.cost + float(own @ column.powers), column) for column in self.within(period, box))
        return min(priced, key=lambda pair: pair[0], default=(np.inf, None))

    def estimate(self, prices: Floats, box: Box) -> float:
        """The bound that these prices would prove if no better points existed."""
        charges = self._links.charges(prices)
        return self._links.remainder(prices, box) + sum(
            self.best(t, charges, box)[0] for t in range(len(self._periods))
        )

    def solve(self, box: Box) -> MasterSolution | None:
        """None if no mixture keeps the links."""
        links, usable = self._links, [self.within(period, box) for period in range(len(self._periods))]
        if not all(usable):
            return None
        answer = self._linear.solve(self._program(usable, box), 0.0)
        if answer.x is None or not np.isfinite(answer.x).all():
            return None
        shared, *by_period, _ = np.split(answer.x, np.cumsum([links.shared.sum(), *map(len, usable)]))
        x, parts = np.zeros(links.problem.size), []
        x[links.shared], cost = shared, float(links.problem.linear[links.shared] @ shared)
        for period, (columns, weights) in enumerate(zip(usable, by_period, strict=True)):
            if weights.min() < -KEPT or abs(weights.sum() - 1) > KEPT:
                return None
            x[links.variables[period]] = weights @ np.array([column.point.x for column in columns])
            cost += float(weights @ [column.cost for column in columns])
            order = np.argsort(-weights, kind="stable")[: (weights > 1e-4).sum()]
            parts.append([(float(weights[k]), columns[k]) for k in order])
            self._keep(period, [column for _, column in parts[-1]])
        return MasterSolution(cost, np.clip(x, box.lower, box.upper), parts) if links.violation(x) <= KEPT else None

    def better_prices(self, centre: Floats, stride: float, box: Box, accuracy: float) -> Floats:
        """Maximises estimate − ‖prices − centre‖² / (2·stride): a proximal bundle step, solved in the primal."""
        usable = [self.within(period, box) for period in range(len(self._periods))]
        answer = self._quadratic.solve(self._program(usable, box, centre, stride), accuracy)
        if answer.dual is None or answer.infeasible or not np.abs(answer.dual).max(initial=0.0) < 1e30:
            return centre
        prices = answer.dual[len(usable) :]
        return self._links.admissible(prices) if prices.shape == centre.shape else centre

    def _keep(self, period: int, useful: list[Column]) -> None:
        self.by_period[period].sort(key=lambda column: column in useful)

    def _program(
        self, usable: list[list[Column]], box: Box, centre: Floats | None = None, stride: float = 0.0
    ) -> ConicProgram:
        """Variables: those of no period, a weight per column, and a slack per link.

        Without a centre the slacks are free of charge, but only as large as the errors in the columns.
        """
        links, shared = self._links, np.flatnonzero(self._links.shared)
        period: Indices = np.repeat(np.arange(len(usable)), [len(own) for own in usable])
        columns, count, slacks = [column for own in usable for column in own], len(period), len(links.offset)
        width = len(shared) + count + slacks
        starts = np.cumsum([0] + [len(column.powers) for column in columns])
        powers = np.concatenate([column.powers for column in columns])
        places = np.concatenate([links.powers[t] for t in period])
        by_column = sparse.csc_array((powers, places, starts), (links.problem.size, count))
        form = sparse.hstack([links.form[:, shared], links.form @ by_column, sparse.eye_array(slacks)], format="csr")
        sums = sparse.csr_array((np.ones(count), (period, len(shared) + np.arange(count))), shape=(len(usable), width))
        assembly = Assembly([Rows(Cone.ZERO, [sums], -1.0), *links.rows(form)], np.arange(width) < len(shared) + count)
        cheapest = np.array([min(column.cost for column in own) for own in usable])
        costs = np.array([column.cost for column in columns]) - cheapest[period]
        linear = np.concatenate([links.problem.linear[shared], costs, np.zeros(slacks) if centre is None else centre])
        quadratic = np.concatenate([np.zeros(width - slacks), np.full(slacks, stride / 2)])
        reach = np.full(slacks, 2e-8 if centre is None else 1e6)
        lower = np.concatenate([box.lower[shared], np.zeros(count), -reach])
        upper = np.concatenate([box.upper[shared], np.ones(count), reach])
        return assembly.program(Box(lower, upper), linear, quadratic)
