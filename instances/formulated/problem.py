"""The problem as the search sees it: a network, and a mixed-integer linear model of everything else.

    minimise    Σ quadratic·x² + linear·x + constant
    subject to  lower ≤ x ≤ upper, row_lower ≤ rows·x ≤ row_upper, x binary where marked,
                injections(x) = withdrawals(V) at each bus, and the network's limits on V.

Flexible loads, storage, ramps and piecewise costs are only rows here, so no relaxation needs to know them.
With `controls`, some of the binaries also decide the network's taps, shunts and switches.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from instances.arrays import Complexes, Floats, Indices, Mask
from instances.formulated.controls.circuit import Circuit, build_circuit
from instances.formulated.controls.decisions import Controls
from instances.physics.network import Network

NO_PERIOD = NO_BUS = -1
NETWORK_MULTIPLIERS = ("balance", "vm", "rating", "current", "angle")  # their last axis runs through the periods


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Of a local optimum. Each is the rise in cost per unit by which its constraint is made harder."""

    balance: Complexes  # by bus: of one more unit of active load, plus j times that of reactive load
    vm: Floats  # by bus: positive at the upper limit, negative at the lower
    rating: Floats  # by end (from, to) and branch, on |S|
    current: Floats  # by end and branch, on |I|
    angle: Floats  # by edge, signed like `vm`
    x: Floats  # by variable, signed like `vm`
    rows: Floats  # signed like `vm`, so the Lagrangian is cost + rows·(matrix·x)


@dataclass(frozen=True, eq=False)
class Point:
    x: Floats
    voltage: Complexes  # by bus of the problem's grid
    multipliers: Multipliers | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    network: Network  # of one period
    periods: int
    lower: Floats  # finite
    upper: Floats
    binary: Mask
    period: Indices  # NO_PERIOD for a variable of the whole horizon
    bus: Indices  # the bus of the grid into which a variable injects gain·x, or NO_BUS
    gain: Complexes
    fixed_injection: Complexes  # by bus of the grid
    rows: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    quadratic: Floats
    linear: Floats
    constants: Floats  # by period
    tolerance: float = 1e-6  # the feasibility check's, in this problem's per unit
    widening: float = 0.0  # how far its limits lie outside the stated ones
    controls: Controls | None = None

    def __post_init__(self) -> None:
        self.rows.sum_duplicates()  # SciPy would otherwise reorder the entries later, under those who index them

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def local_size(self) -> int:
        """How large a local solve is: x, the rows, and two variables for each bus and period."""
        return self.size + len(self.row_lower) + 2 * self.network.size * self.periods

    @cached_property
    def grid(self) -> Network:
        return self.network.repeated(self.periods)

    def grid_at(self, x: Floats) -> Network:
        """The grid with its controls as in x. In `grid` itself every switch is closed, and no position is applied."""
        return self.controls.operated(self.grid, x) if self.controls else self.grid

    @cached_property
    def circuit(self) -> Circuit | None:
        return build_circuit(self.network, self.controls) if self.controls else None

    def on_circuit(self) -> "Problem":
        """What relaxations start from: the same variables and rows, on the circuit's buses. Its copies have no
        balances of their own, so it is the same problem only together with the circuit's couplings.
        With or without controls, the network has its ties."""
        if self.circuit is None:
            return self if self.network.tied is self.network else replace(self, network=self.network.tied)
        real, buses = self.network.size, self.circuit.network.size
        bus = np.where(self.bus == NO_BUS, NO_BUS, self.bus // real * buses + self.bus % real)
        fixed = np.pad(self.fixed_injection.reshape(self.periods, real), ((0, 0), (0, buses - real))).ravel()
        return replace(self, network=self.circuit.network, bus=bus, fixed_injection=fixed, controls=None)

    @cached_property
    def sets_network(self) -> Mask:
        """The binaries of the controls."""
        marked = np.zeros(self.size, dtype=bool)
        if self.controls:
            marked[self.controls.binaries] = True
        return marked

    @cached_property
    def constant(self) -> float:
        return float(self.constants.sum())

    @cached_property
    def injection_matrix(self) -> sparse.csr_array:
        injects = np.flatnonzero(self.bus != NO_BUS)
        return sparse.csr_array((self.gain[injects], (self.bus[injects], injects)), shape=(self.grid.size, self.size))

    def injections(self, x: Floats) -> Complexes:
        return self.injection_matrix @ x + self.fixed_injection

    def cost(self, x: Floats) -> float:
        return float((self.quadratic * x + self.linear) @ x) + self.constant

    def cost_range(self) -> tuple[float, float]:
        """Loose limits on the cost of any point, with room for rounding."""
        at_lower, at_upper = self.linear * self.lower, self.linear * self.upper
        curved = float(self.quadratic @ np.maximum(self.lower**2, self.upper**2))
        least = float(np.minimum(at_lower, at_upper).sum()) + self.constant
        most = float(np.maximum(at_lower, at_upper).sum()) + curved + self.constant
        room = 1e-9 * (float(np.abs(at_lower).sum() + np.abs(at_upper).sum()) + curved + abs(self.constant))
        return least - room, most + room

    def violation(self, point: Point) -> float:
        """The worst violation of any constraint other than integrality, per unit."""
        x, activity = point.x, self.rows @ point.x
        grid = self.grid_at(x)
        mismatch = self.injections(x) - grid.withdrawals(point.voltage)
        parts = [self.lower - x, x - self.upper, self.row_lower - activity, activity - self.row_upper]
        parts += [np.abs(mismatch.real), np.abs(mismatch.imag), *grid.excesses(point.voltage).values()]
        worst = float(np.concatenate(parts).max())
        return worst if np.isfinite(worst) else np.inf

    def squared_infeasibility(self, point: Point) -> float:
        """The paper's measure of a relaxed point: squared violations of the power balances and the limits on |V|²."""
        grid, w = self.grid_at(point.x), np.abs(point.voltage) ** 2
        mismatch = self.injections(point.x) - grid.withdrawals(point.voltage)
        outside = np.maximum(0.0, np.maximum(grid.vmin**2 - w, w - grid.vmax**2))
        return float(np.sum(np.abs(mismatch) ** 2) + np.sum(outside**2))

    @cached_property
    def row_period(self) -> Indices:
        """The period to which a row belongs, or NO_PERIOD for a row that links periods."""
        entries = self.rows.tocoo()
        first, last = np.full(self.rows.shape[0], self.periods), np.full(self.rows.shape[0], NO_PERIOD)
        np.minimum.at(first, entries.row, self.period[entries.col])
        np.maximum.at(last, entries.row, self.period[entries.col])
        return np.where(first == last, first, NO_PERIOD)

    @cached_property
    def linking(self) -> Mask:
        """The powers that belong to a period and appear in a row that links periods."""
        used = np.zeros(self.size, dtype=bool)
        used[self.rows[self.row_period == NO_PERIOD].indices] = True
        return used & (self.period != NO_PERIOD)

    @cached_property
    def groups(self) -> Indices:
        """By variable, a label that it has in common with all that rows tie it to. A group is usually one device."""
        graph = sparse.block_array([[None, self.rows.T], [self.rows, None]])
        return np.asarray(connected_components(graph, directed=False)[1][: self.size], dtype=np.intp)

    @cached_property
    def scheduled(self) -> Mask:
        """The variables of the groups that span periods."""
        return np.isin(self.groups, self.groups[self.linking | (self.period == NO_PERIOD)])

    @cached_property
    def _variables_by_period(self) -> "_Groups":
        return _Groups(self.period, self.periods)

    @cached_property
    def _rows_by_period(self) -> "_Groups":
        return _Groups(self.row_period, self.periods)

    def variables_in(self, period: int) -> Indices:
        return self._variables_by_period.members(period)

    def rows_in(self, period: int) -> Indices:
        return self._rows_by_period.members(period)

    def in_period(self, period: int) -> "Problem":
        """One period alone, without the rows that link it to others. The time taken is that of one period."""
        own = self.variables_in(period)
        own_rows = self.rows_in(period)
        buses = self.network.size
        rows = self.rows[own_rows]
        columns = np.searchsorted(own, rows.indices)
        alone = Problem(
            network=self.network,
            periods=1,
            lower=self.lower[own],
            upper=self.upper[own],
            binary=self.binary[own],
            period=np.zeros(len(own), dtype=np.intp),
            bus=np.where(self.bus[own] == NO_BUS, NO_BUS, self.bus[own] - period * buses),
            gain=self.gain[own],
            fixed_injection=self.fixed_injection[period * buses : (period + 1) * buses],
            rows=sparse.csr_array((rows.data, columns, rows.indptr), shape=(len(own_rows), len(own))),
            row_lower=self.row_lower[own_rows],
            row_upper=self.row_upper[own_rows],
            quadratic=self.quadratic[own],
            linear=self.linear[own],
            constants=self.constants[period : period + 1],
            tolerance=self.tolerance,
            widening=self.widening,
            controls=self.controls.in_period(period, own) if self.controls else None,
        )
        vars(alone)["circuit"] = self.circuit  # it is the same in every period, and dear to build
        return alone

    def widened(self, amount: float) -> "Problem":
        """A relaxation, in which the limits of the network, of the powers and of the rows move outward."""
        of_powers = amount * (self.bus != NO_BUS)
        of_rows = amount * (self.row_lower != self.row_upper)
        return replace(
            self,
            network=self.network.widened(amount),
            lower=self.lower - of_powers,
            upper=self.upper + of_powers,
            row_lower=self.row_lower - of_rows,
            row_upper=self.row_upper + of_rows,
            widening=self.widening + amount,
        )

    def point_in_period(self, point: Point, period: int) -> Point:
        def own(by_grid: np.ndarray) -> np.ndarray:
            count = by_grid.shape[-1] // self.periods
            return by_grid[..., period * count : (period + 1) * count].copy()

        variables = self.variables_in(period)
        dual = point.multipliers
        if dual:
            network = map(own, (dual.balance, dual.vm, dual.rating, dual.current, dual.angle))
            dual = Multipliers(*network, x=dual.x[variables], rows=dual.rows[self.rows_in(period)])  # type: ignore[misc]
        return Point(point.x[variables], own(point.voltage), dual)

    @cached_property
    def _row_magnitudes(self) -> sparse.csr_array:
        return abs(self.rows)

    def row_activity(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest value of each row within limits on x."""
        middle, radius = self.rows @ ((lower + upper) / 2), self._row_magnitudes @ ((upper - lower) / 2)
        return middle - radius, middle + radius


class _Groups:
    """The positions in an array of periods, sorted by period."""

    def __init__(self, period: Indices, periods: int) -> None:
        self._order = np.argsort(period, kind="stable")
        self._starts = np.searchsorted(period[self._order], np.arange(periods + 1))

    def members(self, period: int) -> Indices:
        return self._order[self._starts[period] : self._starts[period + 1]]
