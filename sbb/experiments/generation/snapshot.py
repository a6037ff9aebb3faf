"""What a generated instance takes from its network: the circuit, the units' ranges, and the loads at their peak."""

from dataclasses import dataclass
from math import fsum
from typing import Any

from instances.errors import InputError
from instances.model.instance import Cost, Generator, Instance, Load
from instances.readers.dispatch import read
from instances.schema.requirements import values_of
from sbb.experiments.generation.draws import mean, rounded

CIRCUIT = ("base_mva", "buses", "branches", "dc_lines", "plain_angles", "unserved")
DIGITS = 10  # a reader's trigonometry may differ in the last of a double's 16 from one machine to another


@dataclass(frozen=True)
class Snapshot:
    name: str
    circuit: dict[str, Any]  # fields of an instance
    units: list[Generator]  # without series
    loads: list[Load]  # likewise
    notes: list[str]
    assumptions: list[str]

    @property
    def demand(self) -> float:
        """In MW."""
        return fsum(max(number(load.p_mw), 0.0) for load in self.loads)


def read_network(source: object, **reading: Any) -> Instance:
    """A network needs no costs, since those that it lacks are drawn."""
    try:
        return read(source, controls="none", **reading)
    except InputError:
        return read(source, controls="none", objective="losses", **reading)


def take_snapshot(network: Instance) -> Snapshot:
    peak = max(range(network.periods), key=lambda t: fsum(_at(load.p_mw, t) for load in network.loads))
    loads = [
        Load(id=load.id, bus=load.bus, name=load.name, p_mw=_at(load.p_mw, peak), q_mvar=_at(load.q_mvar, peak))
        for load in network.loads
    ]
    notes = list(network.notes)
    if network.periods > 1:
        notes.append(f"The loads are those of the network's period {peak + 1}, and the units have their widest ranges.")
    if left_out := _left_out(network):
        notes.append(f"The paper's problem has no place for these, so they are left out: {', '.join(left_out)}.")
    circuit = _steady(network.model_dump(include=set(CIRCUIT), exclude_defaults=True))
    units = [_widest(unit) for unit in network.generators]
    snapshot = Snapshot(network.name, circuit, units, loads, notes, list(network.assumptions))
    if snapshot.demand <= 0:
        raise InputError(f"{network.name}: no load takes any power, so there is nothing to draw a day from.")
    if not units:
        raise InputError(f"{network.name}: there is no generator or link to a grid; add one with --units.")
    return snapshot


def number(value: object) -> float:
    """A field of a snapshot, which is never a series."""
    assert isinstance(value, int | float)
    return value


def _left_out(network: Instance) -> list[str]:
    restated = {*CIRCUIT, "name", "periods", "period_hours", "period_labels", "objective", "generators", "loads"}
    tables = [name for name, value in network if value and name not in {*restated, "notes", "assumptions"}]
    present = {
        "ramps": any(unit.ramp_mw_per_hour is not None for unit in network.generators),
        "costs of reactive power": any(unit.q_cost for unit in network.generators),
        "the loads' own offers": any(load.flexibility or load.block for load in network.loads),
    }
    return [*tables, *(name for name in present if present[name])]


def _widest(unit: Generator) -> Generator:
    limits = {}
    for name, pick in (("pmin_mw", min), ("pmax_mw", max), ("qmin_mvar", min), ("qmax_mvar", max)):
        value = getattr(unit, name)
        values = value if isinstance(value, list) else [value]
        limits[name] = None if None in values else pick(values)
    kept = unit.model_dump(include={"id", "bus", "name", "pq", "grid"})
    return Generator(**_steady(kept | limits), cost=unit.cost and _polynomial(unit.cost))


def _polynomial(cost: Cost) -> Cost:
    """Only a polynomial can vary by period, so a list of points becomes its chord."""
    if cost.points:
        (left, low), (right, high) = cost.points[0], cost.points[-1]
        return Cost(linear=rounded((high - low) / (right - left)))
    quadratic, linear, constant = (
        rounded(mean(values_of(own))) for own in (cost.quadratic, cost.linear, cost.constant)
    )
    return Cost(quadratic=quadratic, linear=linear, constant=constant)


def _at(series: float | list[float], period: int) -> float:
    return rounded(series[period] if isinstance(series, list) else series, DIGITS)


def _steady(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _steady(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_steady(value) for value in data]
    return rounded(data, DIGITS) if isinstance(data, float) else data
