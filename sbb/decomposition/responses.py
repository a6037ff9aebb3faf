"""How a state responds to charges on its coupling variables, as far as local solves can tell. These are columns."""

from functools import cached_property

import numpy as np

from instances.arrays import Floats, Indices
from instances.formulated.box import Box
from instances.formulated.problem import Point
from relaxations.tightening.fbbt import LinearPropagator
from sbb.decomposition.columns import Column, ColumnPool
from sbb.search.toolkit import Toolkit

FREE = 1e-8  # a narrower range is fixed
MOST_NEIGHBOURS = 12  # with more, rounding a relaxed optimum is cheaper than trying each


class Responses:
    """Of one state. A *setting* is a value for each of its binaries."""

    def __init__(self, toolkit: Toolkit, state: int, coupling: Indices, pool: ColumnPool) -> None:
        self._ipopt = toolkit.ipopt
        self._settings = toolkit.settings
        self._parts = toolkit.tree(state)
        self._problem = self._parts.problem
        self._coupling = coupling
        self._pool = pool
        self._binaries = np.flatnonzero(self._problem.binary)
        self._by_setting: dict[bytes, Point | None] = {}

    def respond(self, charges: Floats, region: Box) -> None:
        """Adds the local optimum at these charges to the pool. The arrays cover all of the state's variables."""
        column = self._cheapest(charges, region)
        if column is None or not (region.width[self._coupling] > FREE).any():
            return
        if (
            self._only_binaries_couple
            and self._settings.setting_descent
            and 0 < len(self._neighbours(column, region)) <= MOST_NEIGHBOURS
        ):
            self._descend(column, charges, region)
            return
        linear = self._problem.linear + charges
        point = self._ipopt.solve(self._problem, column.point, region, linear)
        if point and len(self._binaries):
            for rounded in self._parts.heuristic.propose(point, region, linear):
                self._pool.add(rounded)
        elif point:
            self._pool.add(point)

    def _descend(self, column: Column, charges: Floats, region: Box) -> None:
        """Flips one binary at a time. Charges cannot change the optimum of a setting, so each is solved only once."""
        while not self._ipopt.deadline.expired():
            for setting in self._neighbours(column, region):
                if point := self._optimum(setting, column.point):
                    self._pool.add(point)
            cheapest = self._cheapest(charges, region)
            if cheapest is None or np.array_equal(cheapest.coupling, column.coupling):
                return
            column = cheapest

    def _neighbours(self, column: Column, region: Box) -> list[Floats]:
        """The settings one flip away that keep the rows among binaries, such as the order of a tap's levels."""
        setting = column.point.x[self._binaries]
        free = np.flatnonzero(region.width[self._binaries] > 0)
        matrix, limits = self._rows_among_binaries
        activities = (matrix @ setting)[:, None] + matrix[:, free] * (1 - 2 * setting[free])
        allowed = ((limits.lower[:, None] - FREE <= activities) & (activities <= limits.upper[:, None] + FREE)).all(
            axis=0
        )
        return [np.where(np.arange(len(setting)) == k, 1 - setting, setting) for k in free[allowed]]

    def _optimum(self, setting: Floats, seed: Point) -> Point | None:
        key = setting.astype(bool).tobytes()
        if key not in self._by_setting:
            x = seed.x.copy()
            x[self._binaries] = setting
            box = self._propagate(Box(self._problem.lower, self._problem.upper).fixed(self._binaries, x))
            self._by_setting[key] = self._ipopt.solve(self._problem, Point(x, seed.voltage), box) if box else None
        return self._by_setting[key]

    def _cheapest(self, charges: Floats, region: Box) -> Column | None:
        return self._pool.cheapest(charges[self._coupling], region.part(self._coupling))[1]

    @cached_property
    def _only_binaries_couple(self) -> bool:
        return bool(self._problem.binary[self._coupling].all())

    @cached_property
    def _rows_among_binaries(self) -> tuple[Floats, Box]:
        problem = self._problem
        rows = np.flatnonzero(abs(problem.rows) @ ~problem.binary == 0)
        return problem.rows[rows][:, self._binaries].toarray(), Box(problem.row_lower[rows], problem.row_upper[rows])

    @cached_property
    def _propagate(self) -> LinearPropagator:
        return LinearPropagator.of(self._problem)
