"""Loads, and all that an instance lists as generators: units, batteries, compensators and exchanges at boundaries."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from instances.model.instance import Bus, Commitment, Generator, Load, Unserved
from instances.readers.capability import Curve
from instances.readers.powsybl_parts.circuit import LEFT_OUT, Circuit, Node
from instances.readers.powsybl_parts.links import boundary_bus, unpaired
from instances.readers.powsybl_parts.tables import End, Row, Tables, limit, name_of, or_zero
from instances.readers.powsybl_parts.topology import TECHNOLOGIES
from instances.readers.remarks import Remarks
from instances.readers.voltage_limits import NAMEPLATE_VM, OPEN_VM

PLACEHOLDER_MW = 9999.0  # what PSS/E and UCTE have for a limit that nobody gave


def exchange_id(line: Row) -> str:
    return f"{line.id} exchange"


def curves_of(tables: Tables) -> dict[str, Curve]:
    return {
        key: Curve(*np.transpose(sorted((point.p, point.min_q, point.max_q) for point in points)))
        for (key,), points in tables.grouped("reactive_capability_curve_points", "id").items()
    }


def compensator_range(row: Row, kv: float, bus: Bus) -> dict[str, float]:
    """A compensator's Q is its susceptance times V². These limits can be met at every voltage that the bus may have."""
    low = bus.vmin or NAMEPLATE_VM[0]
    high = NAMEPLATE_VM[1] if bus.vmax in (None, OPEN_VM[1]) else bus.vmax or 0.0
    squares = (low * kv) ** 2, (high * kv) ** 2
    most = min(row.b_max * square for square in squares)
    return {"qmin_mvar": min(max(row.b_min * square for square in squares), most), "qmax_mvar": most}


class Units:
    def __init__(self, tables: Tables, circuit: Circuit, nameplate: bool, commitment: bool, remarks: Remarks) -> None:
        self._tables, self._circuit, self._remarks = tables, circuit, remarks
        self._nameplate, self._commitment = nameplate, commitment
        self._curves = curves_of(tables)
        self.loads = [
            Load(id=row.id, name=name_of(row), bus=node.id, p_mw=row.p0, q_mvar=row.q0)
            for row, node in self._placed("loads")
        ]
        self.generators = [self._generator(row, node) for row, node in self._placed("generators")]
        self.generators += [*self._batteries(), *self._compensators(), *self._exchanges(), *self._fictitious()]

    def _placed(self, table: str) -> Iterator[tuple[Row, Node]]:
        for row in self._tables[table]:
            if node := self._circuit.node(End.of(row)):
                yield row, node
            elif row.connected and table == "generators":
                self._remarks.assume("These units are left out, since their islands have no load", row.id)
            else:
                self._remarks.add(LEFT_OUT, row.id)

    def unserved(self) -> list[Unserved]:
        lost = [row for row in self._tables["loads"] if row.connected and not self._circuit.node(End.of(row))]
        if not (lost := [row for row in lost if row.p0 > 0]):
            return []
        return [Unserved(buses=sorted({End.of(row).bus for row in lost}), p_mw=sum(row.p0 for row in lost))]

    def _generator(self, row: Row, node: Node) -> Generator:
        is_slack = row.id in self._circuit.slacks
        low, high = self._active_range(row, is_slack)
        fields: dict[str, Any] = {"pmin_mw": low, "pmax_mw": high, **self.reactive_range(row)}
        if row.energy_source != "OTHER":
            fields["renewable"] = row.energy_source in TECHNOLOGIES and not is_slack
        has_minimum = low is not None and low > 0 and low != high and not is_slack
        if self._commitment and has_minimum:
            self._remarks.assume("These units may be switched off and on, with no minimum times", row.id)
            fields["commitment"] = Commitment(initially_on=row.target_p != 0)
        elif has_minimum and row.target_p == 0:
            self._remarks.assume("Connected at 0 MW, but without --controls commitment they run above min_p", row.id)
        return Generator(id=row.id, name=name_of(row), bus=node.id, **fields)

    def _active_range(self, row: Row, is_slack: bool) -> tuple[float | None, float | None]:
        target = or_zero(row.target_p)
        if row.energy_source in TECHNOLOGIES and not is_slack:
            text = "Without a profile, wind and solar units have their target_p available"
            self._remarks.add(text, row.id)
            return min(max(row.min_p, 0.0), target), target
        if row.max_p >= PLACEHOLDER_MW and self._nameplate and not is_slack:
            self._remarks.assume("These units have no real max_p, so they hold their target_p", row.id)
            return target, target
        if row.min_p <= -PLACEHOLDER_MW and self._nameplate and not is_slack:
            self._remarks.assume("These units have no real min_p, so it is taken as 0", row.id)
            return min(0.0, target, row.max_p), limit(row.max_p)
        return limit(row.min_p), limit(row.max_p)

    def reactive_range(self, row: Row) -> dict[str, Any]:
        """A capability curve gives its extremes here. It is applied once the profiles have settled the range of P."""
        is_slack = row.id in self._circuit.slacks
        if not (row.regulating or is_slack):
            self._remarks.assume("These do not regulate, so they hold their target Q", row.id)
            return dict.fromkeys(("qmin_mvar", "qmax_mvar"), or_zero(row.local_target_q))
        low, high = self._curves[row.id].extremes() if row.id in self._curves else (row.min_q, row.max_q)
        if low == high and is_slack and self._nameplate:
            self._remarks.assume("As in a load flow, Q is unlimited at a slack whose two limits are equal", row.id)
            return {"qmin_mvar": None, "qmax_mvar": None}
        return {"qmin_mvar": limit(low), "qmax_mvar": limit(high)}

    def _batteries(self) -> Iterator[Generator]:
        for row, node in self._placed("batteries"):
            self._remarks.assume("The network gives batteries no capacity, so these hold their target_p", row.id)
            yield fixed_unit(row.id, node, row.target_p, name=name_of(row), **self.reactive_range(row))

    def _compensators(self) -> Iterator[Generator]:
        """The limits of one that regulates follow from its bus's, and are set last of all."""
        for row, node in self._placed("static_var_compensators"):
            if row.regulating:
                text = "Static var compensators keep to the Q that they can give at their bus's lowest voltage"
                self._remarks.assume(text, row.id)
                yield fixed_unit(row.id, node, 0.0, name=name_of(row), qmin_mvar=None, qmax_mvar=None)
            else:
                self._remarks.assume("These static var compensators do not regulate, so they give nothing", row.id)
                yield fixed_unit(row.id, node, 0.0, name=name_of(row))

    def _exchanges(self) -> Iterator[Generator]:
        """What enters at the far end of each boundary line. It is no load, so a profile of all loads leaves it."""
        generation = self._tables.by_id("boundary_lines_generation")
        for line in unpaired(self._tables):
            if not (node := self._circuit.node(End(boundary_bus(line), line.connected))):
                continue
            self._remarks.assume("The exchange stays as scheduled, over the boundary lines", line.id)
            power, free = -complex(line.p0, line.q0), {}
            if source := generation.get(line.id):
                power += complex(or_zero(source.target_p), or_zero(source.target_q))
            if source and source.voltage_regulator_on:
                self._remarks.assume("The far end holds its target_v, with unlimited Q, of", line.id)
                node.held_vm = source.target_v / self._tables.kv(End.of(line).bus)
                free = {"qmin_mvar": None, "qmax_mvar": None}
            yield fixed_unit(exchange_id(line), node, power, **free)

    def _fictitious(self) -> Iterator[Generator]:
        """What a state estimator has left at a bus to balance it."""
        members = {row.bus_id: row.id for row in self._tables.buses.values()}
        for bus in self._tables["buses"]:
            power = complex(or_zero(bus.fictitious_p0), or_zero(bus.fictitious_q0))
            if power and (node := self._circuit.node(End(members[bus.id]))):
                yield fixed_unit(f"{bus.id} fictitious", node, -power)


def fixed_unit(key: str, node: Node, power: complex, **fields: Any) -> Generator:
    """One that injects `power`, unless `fields` has other limits on Q."""
    p, q = power.real + 0.0, power.imag + 0.0
    fields = {"pmin_mw": p, "pmax_mw": p, "qmin_mvar": q, "qmax_mvar": q} | fields
    return Generator(id=key, bus=node.id, renewable=False, **fields)
