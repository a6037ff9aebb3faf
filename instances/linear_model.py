"""Collects variables and rows, and turns them into a `Problem`."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from instances.arrays import Floats, Indices
from instances.errors import InputError
from instances.implied_limits import Injectors, NoImpliedLimit, implied_vmax, withdrawal_limits
from instances.network import Network
from instances.problem import NO_BUS, NO_PERIOD, Problem


@dataclass
class Variable:
    owner: str
    lower: float
    upper: float
    period: int = NO_PERIOD
    bus: int = NO_BUS  # of the network
    gain: complex = 0j
    binary: bool = False
    quadratic: float = 0.0
    linear: float = 0.0
    in_rows: bool = False


class LinearModel:
    def __init__(self, network: Network, periods: int) -> None:
        self.network, self.periods = network, periods
        self.variables: list[Variable] = []
        self.fixed_injection = np.zeros((periods, network.size), dtype=complex)
        self.constants = np.zeros(periods)
        self._rows: list[tuple[dict[int, float], float, float]] = []

    def add(self, variable: Variable) -> int:
        self.variables.append(variable)
        return len(self.variables) - 1

    def add_injection(
        self, owner: str, bus: int, gain: complex | np.ndarray, lower: Floats, upper: Floats, in_rows: bool
    ) -> Indices:
        gains = np.broadcast_to(gain, self.periods)
        series = (Variable(owner, lower[t], upper[t], t, bus, gains[t], in_rows=in_rows) for t in range(self.periods))
        return np.array([self.add(variable) for variable in series])

    def add_cost(self, series: Indices, linear: Floats, quadratic: Floats | None = None) -> None:
        for t, index in enumerate(series):
            self.variables[index].linear += linear[t]
            self.variables[index].quadratic += 0.0 if quadratic is None else quadratic[t]

    def add_row(self, terms: dict[int, float], lower: float = -np.inf, upper: float = np.inf) -> None:
        self._rows.append((terms, lower, upper))

    def make_finite(self, bus_names: list[str]) -> None:
        """Replaces each infinite limit by one that the physics implies."""
        injection = np.abs(self.fixed_injection)
        at_bus = defaultdict(list)
        for variable in self.variables:
            if variable.bus != NO_BUS:
                at_bus[variable.period, variable.bus].append(variable)
                injection[variable.period, variable.bus] += abs(variable.gain) * max(-variable.lower, variable.upper)
        try:
            self.network = replace(self.network, vmax=implied_vmax(self.network, injection.max(axis=0)))
        except NoImpliedLimit as error:
            raise InputError(
                f"Nothing limits the voltage at {bus_names[error.offenders[0]]}, and a proof needs a limit: "
                "give it a vmax."
            ) from None
        if np.isinf(injection).any():
            totals = withdrawal_limits(self.network) + np.abs(self.fixed_injection)
            for period, bus in np.argwhere(np.isinf(injection)):
                for axis in (1, 1j):  # active first: a flexible load's reactive power follows its active power
                    _limit_injections(at_bus[period, bus], axis, totals[period, bus], bus_names[bus])

    def problem(self, tolerance: float) -> Problem:
        def column(name: str, dtype: type) -> np.ndarray:
            return np.array([getattr(variable, name) for variable in self.variables], dtype=dtype)

        starts = np.cumsum([0] + [len(terms) for terms, _, _ in self._rows])
        columns = np.array([index for terms, _, _ in self._rows for index in terms], dtype=np.intp)
        values = np.array([value for terms, _, _ in self._rows for value in terms.values()], dtype=float)
        period, bus = column("period", np.intp), column("bus", np.intp)
        return Problem(
            network=self.network,
            periods=self.periods,
            lower=column("lower", float),
            upper=column("upper", float),
            binary=column("binary", bool),
            period=period,
            bus=np.where(bus == NO_BUS, NO_BUS, period * self.network.size + bus),
            gain=column("gain", complex),
            fixed_injection=self.fixed_injection.ravel(),
            rows=sparse.csr_array((values, columns, starts), shape=(len(self._rows), len(self.variables))),
            row_lower=np.array([lower for _, lower, _ in self._rows], dtype=float),
            row_upper=np.array([upper for _, _, upper in self._rows], dtype=float),
            quadratic=column("quadratic", float),
            linear=column("linear", float),
            constants=self.constants,
            tolerance=tolerance,
        )


def _limit_injections(variables: list[Variable], axis: complex, total: float, bus_name: str) -> None:
    feeding = [(v, (v.gain / axis).real) for v in variables if (v.gain / axis).real != 0]
    if not feeding:
        return
    ends = np.array([sorted((v.lower * share, v.upper * share)) for v, share in feeding])
    injectors = Injectors(
        lower=ends[:, 0],
        upper=ends[:, 1],
        quadratic=np.array([v.quadratic / share**2 for v, share in feeding]),
        linear=np.array([v.linear / share for v, share in feeding]),
        unconstrained=np.array([not v.in_rows for v, _ in feeding]),
    )
    try:
        lower, upper = injectors.finite_limits(total)
    except NoImpliedLimit as error:
        first, second = (feeding[index][0].owner for index in error.offenders)
        raise InputError(
            f"At {bus_name}, {first} can send {second} unlimited {'active' if axis == 1 else 'reactive'} power: "
            "give one of them a finite limit."
        ) from None
    for (variable, share), low, high in zip(feeding, lower, upper, strict=True):
        low, high = sorted((low / share, high / share))
        variable.lower = low if np.isinf(variable.lower) else variable.lower
        variable.upper = high if np.isinf(variable.upper) else variable.upper
