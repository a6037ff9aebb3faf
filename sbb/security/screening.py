"""Looks for a state after each outage, with the dispatch given.

A power flow finds most of them. The voltages and the generators' Q are free, so where it fails a local solve tries too.
A failure of both proves nothing; the search then states that outage, and decides it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from heuristics.ipopt import Ipopt, polish_tolerance
from heuristics.power_flow import Flow, limited_power_flow
from instances.arrays import Complexes, Floats, Mask, per_period
from instances.check.feasibility import checking_base, match_rows, match_scenarios, operation_of, rules_of, voltages
from instances.check.rules import GeneratorRule
from instances.deadline import Deadline, end_if_abandoned
from instances.formulated.problem import Point, Problem
from instances.formulated.states import State, States
from instances.model.instance import Id, Instance, Outage
from instances.model.outages import cut_off_buses
from instances.model.scenarios import scenarios_of
from instances.model.solution import DeviceState, OutageState, Solution, joined_solutions
from instances.physics.network import bus_positions
from instances.translation import bus_states
from relaxations.conic.kernel.indefinite import kernel_algebra
from sbb.registry import SHIPPED

BUSES_TOGETHER = 600  # over the periods that share one power flow, which saves Python's time
UNLIMITED = 1e6  # per unit; stands for no limit on a power


class _Left(NamedTuple):
    """What an outage leaves of a scenario."""

    buses: Mask
    branches: Mask
    units: Mask


@dataclass(eq=False)
class _Case:
    """Some periods of one scenario after one outage, side by side as a single state."""

    dispatch: "_Dispatch"
    outage: Outage
    periods: range
    flow: Flow


@dataclass(eq=False)
class Screening:
    failing: list[Outage]  # the worst first
    _solution: Solution
    _dispatches: list["_Dispatch"]
    _cases: list[_Case] = field(default_factory=list)
    suspects: set[Id | None] = field(default_factory=set)  # the outages for which the power flow found no state

    def solution(self) -> Solution:
        """With a state for each screened outage. That of a failing one passes some limits."""
        solutions = []
        for dispatch in self._dispatches:
            by_outage: dict[Id | None, list[_Case]] = {}
            for case in (own for own in self._cases if own.dispatch is dispatch):
                by_outage.setdefault(case.outage.id, []).append(case)
            states: dict[Id | None, OutageState] = {own.id: own for own in dispatch.solution.outages}
            states |= {key: dispatch.state(cases) for key, cases in by_outage.items()}
            ordered = [states[own.id] for own in dispatch.instance.outages if own.id in states]
            solutions.append(dispatch.solution.model_copy(update={"outages": ordered, "scenarios": []}))
        return joined_solutions([row.id for row in self._solution.scenarios], solutions)


class Screener:
    def __init__(self, instance: Instance, deadline: Deadline, local_solver: str) -> None:
        self._instance, self._deadline = instance, deadline
        self._base = checking_base(instance)
        self._solver = SHIPPED.local_solver(local_solver)
        self._scenarios = [_Scenario(case, self._base) for case in scenarios_of(instance)]

    def screen(self, solution: Solution, outages: Sequence[Outage], most: int | None = None) -> Screening | None:
        """It stops once `most` have failed. None if the time ran out first."""
        pairs = zip(self._scenarios, match_scenarios(self._instance, solution), strict=True)
        found = Screening([], solution, [_Dispatch(*pair) for pair in pairs])
        for dispatch, outage, periods in ((own, *rest) for own in found._dispatches for rest in own.cases(outages)):
            if self._is_late():
                return None
            problem, seed = dispatch.after(outage, periods)
            flow = limited_power_flow(problem, seed, polish_tolerance(problem))
            found._cases.append(_Case(dispatch, outage, periods, flow))
        for case in sorted((own for own in found._cases if own.flow.excess), key=lambda own: -own.flow.excess):
            found.suspects.add(case.outage.id)
            if case.outage in found.failing or len(found.failing) == most:
                continue
            ipopt = Ipopt(self._deadline, solver=self._solver, algebra=kernel_algebra())
            if point := ipopt.solve(case.dispatch.after(case.outage, case.periods)[0], case.flow.point):
                case.flow = Flow(point, 0.0)
            elif self._is_late():
                return None
            else:
                found.failing.append(case.outage)
        return found

    def _is_late(self) -> bool:
        end_if_abandoned()
        return self._deadline.expired()


class _Scenario:
    """What does not depend on the dispatch. The arrays of powers are by P or Q, period and unit."""

    def __init__(self, instance: Instance, base: float) -> None:
        self.instance, self.base = instance, base
        units, position = instance.generators, bus_positions(instance)
        self.bus = np.array([position[unit.bus] for unit in units], dtype=np.intp)
        self.step = np.array([unit.corrective_range(instance) for unit in units]) / base
        self.factor = np.array([branch.emergency_factor for branch in instance.branches])
        self.lower = self._limits(("pmin_mw", "qmin_mvar"), -np.inf)
        self.upper = self._limits(("pmax_mw", "qmax_mvar"), np.inf)
        lines = [(k, a, b, c / base) for k, unit in enumerate(units) for a, b, c in unit.pq]
        self.capabilities = np.array(lines).reshape(-1, 4).T
        self.left = cache(self._left)

    def _limits(self, names: tuple[str, str], missing: float) -> Floats:
        units, periods = self.instance.generators, self.instance.periods
        limits = np.array([[per_period(getattr(unit, name), periods, missing) for unit in units] for name in names])
        return np.clip(limits.reshape(2, len(units), periods).transpose(0, 2, 1) / self.base, -UNLIMITED, UNLIMITED)

    def _left(self, branches: tuple[Id, ...], generators: tuple[Id, ...]) -> _Left:
        instance, lost = self.instance, cut_off_buses(self.instance, branches)
        return _Left(
            np.array([bus.id not in lost for bus in instance.buses], dtype=bool),
            np.array([own.id not in branches and own.from_bus not in lost for own in instance.branches], dtype=bool),
            np.array([own.id not in generators and own.bus not in lost for own in instance.generators], dtype=bool),
        )


class _Dispatch:
    """One scenario as a solution operates it, in per unit."""

    def __init__(self, scenario: _Scenario, solution: Solution) -> None:
        self._scenario, self.solution = scenario, solution
        self.instance = instance = scenario.instance
        self._grid = operation_of(instance, solution).grid(scenario.base)
        self._voltage = voltages(instance, solution)
        self._fixed: Complexes = np.zeros(self._voltage.shape, dtype=complex)
        position = bus_positions(instance)
        for rule in (own for own in rules_of(instance, solution) if not isinstance(own, GeneratorRule)):
            for bus, power in rule.injections():
                self._fixed[:, position[bus]] += power / scenario.base
        rows, periods = match_rows(instance, solution, "generators"), instance.periods
        self._on = np.array([row.on or [True] * periods for row in rows], dtype=bool).reshape(-1, periods).T
        powers = np.array([(row.p_mw, row.q_mvar) for row in rows]).reshape(-1, 2, periods)
        self._powers = powers.transpose(1, 2, 0) / scenario.base
        self._limits = np.array([scenario.lower, scenario.upper]) * self._on
        p = self._powers[0]
        self._limits[:, 0] = np.clip(self._limits[:, 0], p - scenario.step, p + scenario.step)

    def cases(self, outages: Sequence[Outage]) -> Iterator[tuple[Outage, range]]:
        count, length = self.instance.periods, max(BUSES_TOGETHER // len(self.instance.buses), 1)
        return ((own, range(t, min(t + length, count))) for own in outages for t in range(0, count, length))

    def _left(self, outage: Outage) -> _Left:
        return self._scenario.left(tuple(outage.branches), tuple(outage.generators))

    def after(self, outage: Outage, periods: range) -> tuple[Problem, Point]:
        """A problem whose variables are the generators' powers, and the point before the outage as its seed."""
        scenario, left, times = self._scenario, self._left(outage), slice(periods.start, periods.stop)
        buses, branches = (np.add.outer(np.array(periods) * len(own), np.flatnonzero(own)).ravel() for own in left[:2])
        network = self._grid.part(buses, branches).rerated(np.tile(scenario.factor[left.branches], len(periods)))
        lower, upper = self._limits[:, :, times][..., left.units].reshape(2, -1)
        size, firsts = len(lower), np.array(periods) * len(left.buses)
        bus = np.searchsorted(buses, np.add.outer(firsts, scenario.bus[left.units]).ravel())
        rows, sides = self._capabilities(left, times)
        problem = Problem(
            states=States([State(network)]),
            lower=lower,
            upper=upper,
            binary=np.zeros(size, dtype=bool),
            state_of=np.zeros(size, dtype=np.intp),
            bus=np.tile(bus, 2),
            gain=np.repeat([1, 1j], size // 2),
            fixed_injection=self._fixed[times, left.buses].ravel(),
            rows=rows,
            row_lower=np.full(len(sides), -np.inf),
            row_upper=sides,
            quadratic=np.zeros(size),
            linear=np.zeros(size),
            constants=np.zeros(1),
        )
        return problem, Point(self._powers[:, times][..., left.units].ravel(), self._voltage[times, left.buses].ravel())

    def _capabilities(self, left: _Left, times: slice) -> tuple[sparse.csr_array, Floats]:
        """The rows a·P + b·Q ≤ c of the units that are on."""
        unit, a, b, c = self._scenario.capabilities
        unit, running = unit.astype(np.intp), self._on[times] & left.units
        period, line = np.nonzero(running[:, unit])
        count, norm = int(left.units.sum()), np.hypot(a, b)[line]
        p = period * count + (np.cumsum(left.units) - 1)[unit[line]]
        places = np.tile(np.arange(len(p)), 2), np.append(p, p + len(running) * count)
        entries = np.append(a[line] / norm, b[line] / norm), places
        return sparse.csr_array(entries, shape=(len(p), 2 * len(running) * count)), c[line] / norm

    def state(self, cases: list[_Case]) -> OutageState:
        """From those of one outage, which cover the periods in order."""
        outage, instance = cases[0].outage, self.instance
        left = self._left(outage)
        network = self._grid.part(np.flatnonzero(left.buses), np.flatnonzero(left.branches))
        voltage = np.concatenate([own.flow.point.voltage for own in cases]).reshape(instance.periods, -1)
        powers = np.hstack([own.flow.point.x.reshape(2, len(own.periods), left.units.sum()) for own in cases])
        units = zip(compress(instance.generators, left.units), (self._scenario.base * powers.T).tolist(), strict=True)
        return OutageState(
            id=outage.key,
            buses=bus_states(list(compress(instance.buses, left.buses)), network, network.rotated(voltage)),
            generators=[
                DeviceState(id=unit.id, p_mw=[p for p, _ in own], q_mvar=[q for _, q in own]) for unit, own in units
            ],
        )
