"""A point of a long horizon, from local solves of one overlapping window after another.

All that lies outside a window is held at schedules that keep the links. So any feasible point of the window, put in
its place, keeps them too. That is block coordinate descent. A window takes as long in a year as in a week.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from heuristics.ipopt import Ipopt, polish_tolerance
from heuristics.period_by_period import held_by_schedules
from heuristics.reduction import Propagate, optimum_in, rounded_optimum
from instances.arrays import Floats, Indices
from instances.formulated.box import Box
from instances.formulated.problem import NETWORK_MULTIPLIERS, NO_STATE, Multipliers, Point, Problem
from instances.formulated.states import State, States
from instances.physics.network import Network

WINDOW_SIZE = 200_000  # of `Problem.local_size`
OVERLAP = 0.2  # of a window; what one holds at its end, the next can then move
SHARED_REACH = 2  # rows; from a battery's power to its charge, and from that to its energy

SolveAlone = Callable[
    [int, Point, Box], Iterator[Point]
]  # feasible points of a state, with any setting of its controls


def spans(states: int, length: int, shifted: bool = False) -> list[range]:
    """Overlapping ranges of about that length, which cover the states. If `shifted`, the first is half as long."""
    overlap = int(OVERLAP * length)
    count = max(round((states - overlap) / (length - overlap)), 1)
    seams = (np.arange(1, count + shifted) - shifted / 2) * (states - overlap) / count if count > 1 else np.zeros(0)
    firsts = sorted({0, *seams.astype(int).tolist()})
    return [range(first, end + overlap) for first, end in zip(firsts, [*firsts[1:], states - overlap], strict=True)]


class Windows:
    def __init__(
        self, horizon: Problem, ipopt: Ipopt, propagator_of: Callable[[Problem], Propagate], solve_alone: SolveAlone
    ) -> None:
        self._horizon = horizon
        self._ipopt = ipopt
        self._propagator_of = propagator_of
        self._solve_alone = solve_alone
        rows = horizon.rows
        pattern = np.ones(rows.nnz, dtype=bool), rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
        self._rows_by_variable = sparse.csr_array(pattern, shape=rows.shape).T.tocsr()
        self._operated: dict[tuple[Network, bytes], Network] = {}  # by the setting of the controls
        self._passes = 0
        self.unsolved = range(0)  # the last window that has been left without a point

    def hold(self, point: Point, is_feasible: bool) -> None:
        """The point to begin with. It must keep the links, and have integral binaries in them and in the controls."""
        horizon = self._horizon
        buses, branches, edges = (horizon.states.starts[kind][-1] for kind in ("buses", "branches", "edges"))
        self._on_network = {
            "balance": np.zeros(buses, dtype=complex),
            "vm": np.zeros(buses),
            "rating": np.zeros((2, branches)),
            "current": np.zeros((2, branches)),
            "angle": np.zeros(edges),
        }
        self.point = Point(point.x.copy(), point.voltage.copy())
        self.bus_prices = np.zeros(buses, dtype=complex)  # with the binaries relaxed and the schedules free
        self._is_feasible = np.full(len(horizon.states), is_feasible)
        self._is_settled = np.zeros(len(horizon.states), dtype=bool)  # solved with free schedules, at its controls

    def snapshot(self) -> Point | None:
        """None while a state is not feasible. Only the network has multipliers."""
        if not self._is_feasible.all():
            return None
        network = {name: values.copy() for name, values in self._on_network.items()}
        on = Multipliers(**network, x=np.zeros(self._horizon.size), rows=np.zeros(len(self._horizon.row_lower)))
        return Point(self.point.x.copy(), self.point.voltage.copy(), on)

    def next_spans(self) -> list[range]:
        """Those of a new pass, whose seams lie between those of the last."""
        count = len(self._horizon.states)
        self._passes += 1
        return spans(count, math.ceil(WINDOW_SIZE / self._horizon.local_size * count), shifted=self._passes % 2 == 0)

    def make_feasible(self, span: range) -> bool:
        """Returns whether it could. The schedules stay as they are if that will do, which takes far less time."""
        missing = span.start + np.flatnonzero(~self._is_feasible[span])
        if not len(missing) or self._solve(self._window(range(missing[0], span.stop)), holds_schedules=True):
            return True
        if self._solve(window := self._window(span)):
            return True
        if (x := self._set_by_states(window)) is not None:
            window = self._window(span, x)
            if self._solve(window, holds_schedules=True) or self._solve(window):
                return True
        self.unsolved = span
        return False

    def improve(self, span: range, wanted: Floats | None, again: bool) -> None:
        """With the controls as in `wanted`. If that gives no better point, they stay as they are.

        States that have had free schedules at their present controls are solved once more only with `again`.
        """
        window = self._window(span, wanted)
        if window.moves_controls and self._solve(window):
            return
        if again or not self._is_settled[span].all():
            self._solve(self._window(span) if window.moves_controls else window)

    def _solve(self, window: "_Window", holds_schedules: bool = False) -> bool:
        """Whether it has found a point that is better than the held one, and put it in its place."""
        problem, span = window.problem, window.span
        box = Box(problem.lower, problem.upper)
        if holds_schedules:
            box = box.fixed(np.flatnonzero(held_by_schedules(problem)), window.held.x)
        propagate = self._propagator_of(problem)
        relaxed = optimum_in(problem, box, window.held, self._ipopt, propagate)
        if relaxed is None:
            return False
        to_beat = problem.cost(window.held.x) if self._is_feasible[span].all() else math.inf
        is_promising = problem.cost(relaxed.x) < to_beat
        point = rounded_optimum(problem, box, relaxed, self._ipopt, propagate) if is_promising else None
        self._ipopt.forget()
        is_better = point is not None and problem.cost(point.x) < to_beat
        if is_better or not window.moves_controls:
            assert relaxed.multipliers
            self._is_settled[span] = not holds_schedules
            # Near its start a window's prices feel what is held, so those of the window before are better there.
            settled = (
                int(OVERLAP / 2 * len(span)) if span.start and not (window.moves_controls or holds_schedules) else 0
            )
            own = relaxed.multipliers.balance[problem.states.among("buses", settled, len(span))]
            self.bus_prices[self._horizon.states.among("buses", span.start + settled, span.stop)] = own
        if point and is_better:
            self._place(window, point)
        return is_better

    def _place(self, window: "_Window", point: Point) -> None:
        states, span = self._horizon.states, window.span
        self.point.x[window.variables] = point.x
        self.point.voltage[states.among("buses", span.start, span.stop)] = point.voltage
        for name, kind in NETWORK_MULTIPLIERS.items():
            self._on_network[name][..., states.among(kind, span.start, span.stop)] = getattr(point.multipliers, name)
        self._is_feasible[span] = True

    def _set_by_states(self, window: "_Window") -> Floats | None:
        """Controls with which each state has a point while the schedules are held, as far as any are found."""
        horizon, x = self._horizon, self.point.x.copy()
        if horizon.controls is None:
            return None
        held = window.variables[held_by_schedules(window.problem) & ~horizon.sets_network[window.variables]]
        for state in window.span:
            own = horizon.variables_in(state)
            region = Box(horizon.lower[own], horizon.upper[own]).fixed(np.flatnonzero(np.isin(own, held)), x[own])
            if point := next(self._solve_alone(state, horizon.point_in(self.point, state), region), None):
                x[own] = point.x
        return horizon.controls.rounded(x, horizon.lower, horizon.upper)

    def _window(self, span: range, wanted: Floats | None = None) -> "_Window":
        """Its problem has no controls: their variables are fixed, and its networks are as those set them."""
        horizon, x = self._horizon, self.point.x
        variables = np.sort(np.concatenate([horizon.variables_in(state) for state in span]))
        for _ in range(SHARED_REACH):
            near = horizon.rows[self._rows_with(variables)].indices
            variables = np.union1d(variables, near[horizon.state_of[near] == NO_STATE])
        rows = self._rows_with(variables)
        part = horizon.part(span, variables, rows)
        touched = horizon.rows[rows]
        outside = touched @ x - part.rows @ x[variables]
        # A limit such as a ramp is left to the later window, if that has no point yet.
        latest = np.maximum.reduceat(horizon.state_of[touched.indices], touched.indptr[:-1]) if len(rows) else rows
        is_left = (latest >= span.stop) & ~self._is_feasible[latest] & (part.row_lower < part.row_upper)
        slack = np.where(is_left, np.inf, 0.0)
        part = replace(part, row_lower=part.row_lower - outside - slack, row_upper=part.row_upper - outside + slack)
        held = Point(x[variables], self.point.voltage[horizon.states.among("buses", span.start, span.stop)].copy())
        if horizon.controls is None:
            return _Window(span, variables, part, held, moves_controls=False)
        controls = np.flatnonzero(np.isin(variables, horizon.controls.variables, kind="table"))
        if wanted is None or not _keeps_rows(part, controls, wanted[variables]):  # as a limit on moves may forbid
            wanted = x
        box = Box(part.lower, part.upper).fixed(controls, wanted[variables])
        states = States(self._as_operated(state, wanted) for state in span)
        moves_controls = bool((wanted[variables] != held.x)[controls].any())
        return _Window(
            span, variables, replace(part, states=states, lower=box.lower, upper=box.upper), held, moves_controls
        )

    def _rows_with(self, variables: Indices) -> Indices:
        return np.unique(self._rows_by_variable[variables].indices)

    def _as_operated(self, number: int, x: Floats) -> State:
        horizon = self._horizon
        assert horizon.controls
        state, controls = horizon.states[number], horizon.controls.of(number)
        key = state.network, x[controls.binaries[number - controls.states.start]].astype(bool).tobytes()
        if key not in self._operated:
            own = horizon.variables_in(number)
            self._operated[key] = horizon.controls.alone(number, own).operated(States([state]), x[own])
        return replace(state, network=self._operated[key])


@dataclass(frozen=True, eq=False)
class _Window:
    span: range
    variables: Indices  # in the horizon
    problem: Problem
    held: Point
    moves_controls: bool  # they are not as in `held`


def _keeps_rows(problem: Problem, variables: Indices, x: Floats) -> bool:
    """Those rows that hold no other variables."""
    is_other = np.ones(problem.size)
    is_other[variables] = 0.0
    rows = np.flatnonzero(abs(problem.rows) @ is_other == 0)
    limits = Box(problem.row_lower, problem.row_upper).part(rows)
    return limits.contains((problem.rows @ x)[rows], polish_tolerance(problem))
