"""A whole pypowsybl network as an instance."""

from typing import Any

from instances.model.instance import Generator, Instance
from instances.model.validation import check_bus_count
from instances.readers.capability import within_curve
from instances.readers.controls import Controls
from instances.readers.origins import Origins, Scaled
from instances.readers.powsybl_parts.circuit import Circuit
from instances.readers.powsybl_parts.hvdc import Hvdc
from instances.readers.powsybl_parts.loading import Imported
from instances.readers.powsybl_parts.omissions import check_network, importer_notes, note_omissions
from instances.readers.powsybl_parts.tables import BASE_MVA, End, Tables, limit
from instances.readers.powsybl_parts.topology import TECHNOLOGIES
from instances.readers.powsybl_parts.units import PLACEHOLDER_MW, Units, compensator_range, curves_of
from instances.readers.remarks import Remarks
from instances.readers.voltage_limits import untouched_buses
from instances.schema.wording import listed


def convert(source: Imported, name: str | None, controls: Controls, nameplate: bool) -> Instance:
    """As one period of an hour. `completed` follows, once the user's tables are applied."""
    tables, remarks = Tables(source.network), Remarks()
    check_bus_count(len(tables.buses))
    check_network(tables)
    circuit = Circuit(tables, controls, nameplate, remarks)
    units = Units(tables, circuit, nameplate, "commitment" in controls, remarks)
    hvdc = Hvdc(tables, circuit, units, remarks)
    buses = circuit.buses()
    note_omissions(tables, circuit, remarks)
    notes = importer_notes(source.network.source_format, source.warnings)
    notes.append("Voltage setpoints do not constrain the OPF, and loads take a constant power.")
    if len(references := [bus.id for bus in buses if bus.reference and bus.id in tables.buses]) > 1:
        notes.append(f"The network falls into islands, which are all solved, with the references {listed(references)}.")
    remarks.write(notes)
    return Instance(
        name=name or source.network.name,
        base_mva=BASE_MVA,
        buses=buses,
        branches=circuit.branches,
        generators=units.generators + hvdc.generators,
        loads=units.loads,
        shunts=circuit.shunts,
        dc_lines=hvdc.lines,
        notes=notes,
        unserved=units.unserved(),
    )


def completed(study: Instance, network: Instance, source: Imported) -> Instance:
    """Sets the limits on Q that depend on what the user's tables may have changed: voltage limits, and ranges of P."""
    tables = Tables(source.network)
    curves, compensators = curves_of(tables), tables.by_id("static_var_compensators")
    buses = {key: bus for bus in study.buses for key in (bus.id, *bus.merged)}
    generators: list[Generator] = []
    dented = []
    for unit in study.generators:
        if (row := compensators.get(str(unit.id))) and row.regulating:
            limits: dict[str, Any] = compensator_range(row, tables.kv(End.of(row).bus), buses[unit.bus])
            unit = unit.model_copy(update={name: q for name, q in limits.items() if getattr(unit, name) is None})
        elif (curve := curves.get(str(unit.id))) and unit.qmin_mvar != unit.qmax_mvar:
            unit, dent = within_curve(unit, curve, study.periods)
            dented += [unit.id] if dent else []
        generators.append(unit)
    study = study.model_copy(update={"generators": generators})
    levels = [tables.level(str(bus.id)) for bus in untouched_buses(network, study) if bus.id in tables.buses]
    if all(level.low_voltage_limit > 0 and limit(level.high_voltage_limit) for level in levels):
        study = study.without_assumptions("voltage limits")
    if dented:
        study.assume(f"These units keep to a convex part of their capability curve: {listed(dented)}.")
    return study


def origins_of(source: Imported) -> Origins:
    tables = Tables(source.network)
    units = [unit for unit in tables["generators"] if unit.energy_source in TECHNOLOGIES]
    return Origins(
        technologies={unit.id: TECHNOLOGIES[unit.energy_source] for unit in units},
        scaled={
            unit.id: Scaled(unit.max_p, 0.0, unit.target_p / unit.max_p, curtailable=True)
            for unit in units
            if 0 < unit.max_p < PLACEHOLDER_MW
        },
        load_buses={load.id: End.of(load).bus for load in tables["loads"]},
        kv={bus: tables.kv(bus) for bus in tables.buses},
    )
