"""HVDC lines, with the losses of pypowsybl's load flow: a share in each converter, and R·P²/V² between them."""

import math
from typing import Any

import numpy as np

from instances.model.instance import Branch, DcLine, Generator
from instances.readers.powsybl_parts.circuit import LEFT_OUT, Circuit, Node
from instances.readers.powsybl_parts.tables import BASE_MVA, End, Row, Tables, limit, name_of
from instances.readers.powsybl_parts.topology import STATIONS
from instances.readers.powsybl_parts.units import Units, curves_of, fixed_unit
from instances.readers.remarks import Remarks


def inverter_id(line: Row) -> str:
    return f"{line.id} inverter"


def station_ids(line: Row) -> tuple[str, str]:
    """The rectifier's, and the inverter's."""
    one, two = line.converter_station1_id, line.converter_station2_id
    return (one, two) if _runs_forward(line) else (two, one)


def _runs_forward(line: Row) -> bool:
    return bool(line.converters_mode == "SIDE_1_RECTIFIER_SIDE_2_INVERTER")


class Hvdc:
    def __init__(self, tables: Tables, circuit: Circuit, units: Units, remarks: Remarks) -> None:
        self._circuit, self._units, self._remarks = circuit, units, remarks
        self._curves = curves_of(tables)
        self._ranges = {row.id: row for row in tables.extension("hvdcOperatorActivePowerRange")}
        self.lines: list[DcLine] = []
        self.generators: list[Generator] = []  # the converters that can give only reactive power
        stations = {row.id: row for table in STATIONS for row in tables[table]}
        steerable = tables.by_id("vsc_converter_stations")
        busy: set[str] = set()
        for line in tables["hvdc_lines"]:
            rectifier, inverter = (stations[key] for key in station_ids(line))
            near, far = circuit.node(End.of(rectifier)), circuit.node(End.of(inverter))
            if near and far and near is not far:
                add = self._add_dispatched if rectifier.id in steerable else self._add_scheduled
                add(line, rectifier, inverter, near, far)
                busy |= {rectifier.id, inverter.id}
            elif rectifier.connected and inverter.connected and (near or far):
                remarks.assume("These HVDC lines carry nothing, since they join no two supplied buses", line.id)
            else:
                remarks.add(LEFT_OUT, line.id)
        for station in steerable.values():
            if station.id not in busy and (node := circuit.node(End.of(station))):
                self.generators.append(fixed_unit(station.id, node, 0, **units.reactive_range(station)))

    def _add_scheduled(self, line: Row, rectifier: Row, inverter: Row, near: Node, far: Node) -> None:
        """A line-commutated converter takes Q in proportion to P, which a DC line of ours can state only at one P."""
        self._remarks.assume("HVDC lines with line-commutated converters hold their target_p", line.id)
        sent = line.target_p
        direct = sent * (1 - rectifier.loss_factor / 100)
        arrives = (direct - _resistance(line) * direct**2 / BASE_MVA) * (1 - inverter.loss_factor / 100)
        fields: dict[str, Any] = {"pmin_mw": sent, "pmax_mw": sent, "loss_mw": sent - arrives}
        for end, station, power in (("from", rectifier, sent), ("to", inverter, arrives)):
            taken = abs(power * math.tan(math.acos(station.power_factor)))
            fields |= dict.fromkeys((f"qmin_{end}_mvar", f"qmax_{end}_mvar"), 0.0 - taken)
        self.lines.append(DcLine(id=line.id, name=name_of(line), from_bus=near.id, to_bus=far.id, **fields))

    def _add_dispatched(self, line: Row, rectifier: Row, inverter: Row, near: Node, far: Node) -> None:
        """The resistance is a branch of its own between the converters, whose sending end stands at 1 p.u."""
        self._remarks.assume("HVDC lines may send from 0 to max_p, in their present direction only", line.id)
        most = line.max_p
        if allowed := self._ranges.get(line.id):
            most = min(most, allowed.opr_from_cs1_to_cs2 if _runs_forward(line) else allowed.opr_from_cs2_to_cs1)
        flow: dict[str, Any] = {"pmin_mw": 0.0, "pmax_mw": limit(most)}
        sending = {"id": line.id, "name": name_of(line), "from_bus": near.id, **flow}
        sending |= self._reactive_range("from", rectifier, -most)
        receiving = {"to_bus": far.id, **self._reactive_range("to", inverter, most)}
        shares = rectifier.loss_factor / 100, inverter.loss_factor / 100
        if not (r := _resistance(line)):
            self.lines.append(DcLine(**sending, **receiving, loss_share=1 - (1 - shares[0]) * (1 - shares[1])))
            return
        first, last = (self._circuit.add_node(f"{line.id} {end} end") for end in ("sending", "receiving"))
        first.held_vm, first.reference = 1.0, True
        self._circuit.branches.append(Branch(id=f"{line.id} cable", from_bus=first.id, to_bus=last.id, r=r, x=0.0))
        # No Q flows, as none leaves at the receiving end. Stating that at both ends would repeat an equation.
        spare: dict[str, Any] = {"qmin_to_mvar": -1.0, "qmax_to_mvar": 1.0}
        self.lines.append(DcLine(**sending, to_bus=first.id, loss_share=shares[0], **spare))
        self.lines.append(DcLine(id=inverter_id(line), from_bus=last.id, loss_share=shares[1], **flow, **receiving))

    def _reactive_range(self, end: str, station: Row, most_mw: float) -> dict[str, Any]:
        """`most_mw` is what the station injects at the line's full power."""
        low, high = self._units.reactive_range(station).values()
        if low != high and (curve := self._curves.get(station.id)):
            corners = np.clip([0.0, most_mw, *curve.p], min(most_mw, 0.0), max(most_mw, 0.0))
            least, most = np.transpose([curve.at(p) for p in corners])
            high = float(most.min())
            low = min(float(least.max()), high)
            if np.ptp(least) or np.ptp(most):
                self._remarks.assume("These converters keep to the Q that their curve allows at every P", station.id)
        return {f"qmin_{end}_mvar": low, f"qmax_{end}_mvar": high}


def _resistance(line: Row) -> float:
    """In per unit of the line's own voltage."""
    return float(line.r * BASE_MVA / line.nominal_v**2) if line.r else 0.0
