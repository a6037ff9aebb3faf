"""The problem as the search sees it: a list of states, and a mixed-integer linear model of all but their networks.

    minimise    Σ quadratic·x² + linear·x + constant
    subject to  lower ≤ x ≤ upper, row_lower ≤ rows·x ≤ row_upper, x binary where marked,
                injections(x) = withdrawals(V) at each bus, and the networks' limits on V.

A variable belongs to one state, or is *shared*. A row that does not keep to one state is a *link*.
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
from instances.formulated.controls.decisions import Controls, ControlSet
from instances.formulated.states import States
from instances.physics.network import Network

NO_STATE = NO_BUS = -1
# Each with the elements of the grid that its last axis runs through.
NETWORK_MULTIPLIERS = {"balance": "buses", "vm": "buses", "rating": "branches", "current": "branches", "angle": "edges"}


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
    states: States
    lower: Floats  # finite
    upper: Floats
    binary: Mask
    state_of: Indices  # by variable; NO_STATE for a shared one
    bus: Indices  # the bus of the grid into which a variable injects gain·x, or NO_BUS
    gain: Complexes
    fixed_injection: Complexes  # by bus of the grid
    rows: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    quadratic: Floats
    linear: Floats
    constants: Floats  # by state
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
        """How large a local solve is: x, the rows, and two variables for each bus."""
        return self.size + len(self.row_lower) + 2 * len(self.fixed_injection)

    @property
    def grid(self) -> Network:
        return self.states.grid

    def grid_at(self, x: Floats) -> Network:
        """The grid with its controls as in x. In `grid` itself every switch is closed, and no position is applied."""
        return self.controls.operated(self.states, x) if self.controls else self.grid

    def controls_in(self, state: int) -> ControlSet:
        """Without controls, one empty set covers all states."""
        return self.controls.of(state) if self.controls else ControlSet(range(len(self.states)), (), None)

    @cached_property
    def circuits(self) -> dict[Network, Circuit]:
        """By network, if the problem has controls."""
        sets = {self.states[own.states.start].network: own for own in self.controls.sets} if self.controls else {}
        return {network: build_circuit(network, own) for network, own in sets.items()}

    def on_circuit(self) -> "Problem":
        """What relaxations start from: the same variables and rows, on the circuits' buses. Their copies have no
        balances of their own, so it is the same problem only together with the circuits' couplings.

        With or without controls, the networks have their ties."""
        if self.controls is None:
            states = self.states.with_networks({own: own.tied for own in self.states.networks})
            return self if states is self.states else replace(self, states=states)
        states = self.states.with_networks({own: circuit.network for own, circuit in self.circuits.items()})
        real = self.states.buses_from(states.starts["buses"][:-1])
        fixed = np.zeros(states.grid.size, dtype=complex)
        fixed[real] = self.fixed_injection
        bus = np.where(self.bus == NO_BUS, NO_BUS, real[self.bus])
        return replace(self, states=states, bus=bus, fixed_injection=fixed, controls=None)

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
    def row_state(self) -> Indices:
        """The state to which a row belongs, or NO_STATE for a row that links states."""
        entries = self.rows.tocoo()
        first, last = np.full(self.rows.shape[0], len(self.states)), np.full(self.rows.shape[0], NO_STATE)
        np.minimum.at(first, entries.row, self.state_of[entries.col])
        np.maximum.at(last, entries.row, self.state_of[entries.col])
        return np.where(first == last, first, NO_STATE)

    @cached_property
    def linking(self) -> Mask:
        """The powers that belong to a state and appear in a row that links states."""
        used = np.zeros(self.size, dtype=bool)
        used[self.rows[self.row_state == NO_STATE].indices] = True
        return used & (self.state_of != NO_STATE)

    @cached_property
    def groups(self) -> Indices:
        """By variable, a label that it has in common with all that rows tie it to. A group is usually one device."""
        # Each entry is tied to the next in its row. A vertex for each row would take a gigabyte for a year.
        columns, has_next = self.rows.indices.astype(np.int32), np.ones(self.rows.nnz + 1, dtype=bool)
        has_next[self.rows.indptr] = False
        ends = columns[has_next[1:]], columns[has_next[:-1]]
        graph = sparse.csr_array((np.ones(len(ends[0]), dtype=bool), ends), shape=(self.size, self.size))
        return np.asarray(connected_components(graph, directed=False)[1], dtype=np.intp)

    @cached_property
    def scheduled(self) -> Mask:
        """The variables of the groups that span states."""
        return np.isin(self.groups, self.groups[self.linking | (self.state_of == NO_STATE)])

    @cached_property
    def _variables_by_state(self) -> "_Groups":
        return _Groups(self.state_of, len(self.states))

    @cached_property
    def _rows_by_state(self) -> "_Groups":
        return _Groups(self.row_state, len(self.states))

    def variables_in(self, state: int) -> Indices:
        return self._variables_by_state.members(state)

    def rows_in(self, state: int) -> Indices:
        return self._rows_by_state.members(state)

    def restricted(self, variables: Indices, rows: Indices) -> "Problem":
        """With only these ascending variables and these rows, which lose their other terms, and without controls."""
        matrix = self.rows[rows]
        columns = np.searchsorted(variables, matrix.indices)
        kept = np.append(variables, -1)[columns] == matrix.indices
        entries = matrix.data[kept], columns[kept], np.append(0, np.cumsum(kept))[matrix.indptr]
        by_variable = ("lower", "upper", "binary", "state_of", "bus", "gain", "quadratic", "linear")
        return replace(
            self,
            **{name: getattr(self, name)[variables] for name in by_variable},
            rows=sparse.csr_array(entries, shape=(len(rows), len(variables))),
            row_lower=self.row_lower[rows],
            row_upper=self.row_upper[rows],
            controls=None,
        )

    def part(self, states: range, variables: Indices, rows: Indices) -> "Problem":
        """As `restricted`, and with only these states. It takes the time of the part, however large the whole is."""
        own, buses = self.restricted(variables, rows), self.states.among("buses", states.start, states.stop)
        return replace(
            own,
            states=States(self.states[states.start : states.stop]),
            state_of=np.maximum(own.state_of - states.start, NO_STATE),
            bus=np.maximum(own.bus - buses.start, NO_BUS),
            fixed_injection=self.fixed_injection[buses],
            constants=self.constants[states.start : states.stop],
        )

    def alone(self, state: int) -> "Problem":
        """One state, without the rows that link it to others."""
        own = self.variables_in(state)
        alone = self.part(range(state, state + 1), own, self.rows_in(state))
        if self.controls:
            alone, network = replace(alone, controls=self.controls.alone(state, own)), self.states[state].network
            vars(alone)["circuits"] = {network: self.circuits[network]}  # which is dear to build
        return alone

    def widened(self, amount: float) -> "Problem":
        """A relaxation, in which the limits of the network, of the powers and of the rows move outward."""
        of_powers = amount * (self.bus != NO_BUS)
        of_rows = amount * (self.row_lower != self.row_upper)
        return replace(
            self,
            states=self.states.with_networks({own: own.widened(amount) for own in self.states.networks}),
            lower=self.lower - of_powers,
            upper=self.upper + of_powers,
            row_lower=self.row_lower - of_rows,
            row_upper=self.row_upper + of_rows,
            widening=self.widening + amount,
        )

    def point_in(self, point: Point, state: int) -> Point:
        """The part of a point that belongs to `alone(state)`."""

        def own(by_grid: np.ndarray, kind: str) -> np.ndarray:
            return by_grid[..., self.states.among(kind, state)].copy()

        variables = self.variables_in(state)
        if dual := point.multipliers:
            network = {name: own(getattr(dual, name), kind) for name, kind in NETWORK_MULTIPLIERS.items()}
            dual = Multipliers(**network, x=dual.x[variables], rows=dual.rows[self.rows_in(state)])
        return Point(point.x[variables], own(point.voltage, "buses"), dual)

    @cached_property
    def _row_magnitudes(self) -> sparse.csr_array:
        return abs(self.rows)

    def row_activity(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest value of each row within limits on x."""
        middle, radius = self.rows @ ((lower + upper) / 2), self._row_magnitudes @ ((upper - lower) / 2)
        return middle - radius, middle + radius


class _Groups:
    """The positions in an array of states, sorted by state."""

    def __init__(self, state: Indices, states: int) -> None:
        self._order = np.argsort(state, kind="stable")
        self._starts = np.searchsorted(state[self._order], np.arange(states + 1))

    def members(self, state: int) -> Indices:
        return self._order[self._starts[state] : self._starts[state + 1]]
