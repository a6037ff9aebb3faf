"""What pypowsybl's importers drop, and what its networks can hold that an instance cannot."""

import math
import re
from collections import defaultdict

from instances.errors import InputError
from instances.model.instance import Assumption
from instances.readers.powsybl_parts.circuit import Circuit
from instances.readers.powsybl_parts.tables import End, Tables
from instances.readers.remarks import Remarks
from instances.schema.wording import listed

MAX_WARNINGS = 12  # kinds of them, in the notes

_KNOWN_TYPES = {
    *("NETWORK", "SUBSTATION", "VOLTAGE_LEVEL", "AREA", "BUS", "BUSBAR_SECTION", "SWITCH", "GROUND"),
    *("LINE", "TIE_LINE", "BOUNDARY_LINE", "TWO_WINDINGS_TRANSFORMER", "THREE_WINDINGS_TRANSFORMER"),
    *("GENERATOR", "BATTERY", "LOAD", "SHUNT_COMPENSATOR", "STATIC_VAR_COMPENSATOR"),
    *("HVDC_LINE", "HVDC_CONVERTER_STATION", "OVERLOAD_MANAGEMENT_SYSTEM"),
}
# The importers say nothing of these, so they are named whether or not the file has any.
_DROPPED = {
    "PSS/E": [
        Assumption(
            "pypowsybl's importer drops PSS/E's voltage limits (NVHI, NVLO); "
            "rows of type 'voltage' in the units table give them.",
            "voltage limits",
        ),
        Assumption(
            "If the file has any, pypowsybl's importer also drops: every rating but the first, impedance correction "
            "tables, multi-terminal DC lines, series FACTS and GNE devices, induction machines, and the generation "
            "inside loads. It adds a load's constant current and admittance to its power."
        ),
    ],
    "UCTE": [
        Assumption(
            "If the file has any, pypowsybl's importer drops: tables of tap positions (##TT), scheduled exchanges "
            "(##E), the ratings of busbar couplers, and limits on a unit's P or Q that are equal."
        )
    ],
}
_NOT_APPLIED = {
    "standbyAutomaton": "The standby automata and their fixed susceptance are not applied, of",
    "twoWindingsTransformerPhaseAngleClock": "As in pypowsybl's load flow, the vector group shifts no phase, in",
    "threeWindingsTransformerPhaseAngleClock": "As in pypowsybl's load flow, the vector group shifts no phase, in",
}
_HARMLESS = re.compile(
    "PSS/E Validation warnings|Data extension is empty|Location of boundaries|does not match any Country"
    "|TWT has both Ratio and Phase"
)


def check_network(tables: Tables) -> None:
    """Refuses what would be read wrongly."""
    if unknown := [row for row in tables["identifiables"] if row.type not in _KNOWN_TYPES]:
        kinds = listed(sorted({row.type for row in unknown}))
        raise InputError(
            f"sbb does not model elements of type {kinds}: {listed(row.id for row in unknown)}; "
            "state a DC grid as HVDC lines between two converter stations"
        )
    if tables.network.get_validation_level().name != "STEADY_STATE_HYPOTHESIS":
        raise InputError(
            "it has equipment without setpoints, tap positions or loads' powers; for CGMES, give a folder or a zip "
            "file that has the SSH profile beside the EQ profile"
        )


def note_omissions(tables: Tables, circuit: Circuit, remarks: Remarks) -> None:
    for name, text in _NOT_APPLIED.items():
        for row in tables.extension(name):
            remarks.assume(text, row.id)
    for row in tables.extension("hvdcAngleDroopActivePowerControl"):
        if row.enabled:
            remarks.assume("These HVDC lines do not follow the angles, as their AC emulation would", row.id)
    for row in tables["voltage_angle_limits"]:
        remarks.assume("These limits on voltage angles are not enforced", row.id)
    for row in tables["overload_management_systems"]:
        remarks.add("These overload management systems are not run", row.id)
    for row in tables["areas"]:
        if math.isfinite(row.interchange_target):
            remarks.assume("The interchange targets of these areas are not enforced", row.id)
    if not any(row.p0 or row.q0 for row in tables["loads"]):
        for row in tables["loads"]:
            remarks.assume("No load takes any power, as if the network lacked its state", row.id)
    for row in tables["grounds"]:
        if circuit.node(End.of(row)):
            remarks.assume("These grounds are connected to a live bus, and are left out", row.id)


def importer_notes(source_format: str, warnings: list[str]) -> list[str]:
    """Each kind of warning once. Those that differ only in words with digits, such as ids, are of one kind."""
    kinds = defaultdict(list)
    for warning in warnings:
        if not _HARMLESS.search(warning):
            kinds[re.sub(r"\(.*\)|\S*\d\S*", "", warning)].append(" ".join(warning.split())[:240].rstrip("."))
    notes: list[str] = [*_DROPPED.get(source_format, [])]
    if count := sum(map(len, kinds.values())):
        where = "The notes quote each kind" if len(kinds) <= MAX_WARNINGS else "The logger 'powsybl' has them all"
        text = f"pypowsybl's importer warned of data that it dropped or changed ({count:,} in all). {where}."
        notes.append(Assumption(text))
    for first, *others in list(kinds.values())[:MAX_WARNINGS]:
        notes.append(f"pypowsybl: {first}{f' (and {len(others):,} like it)' * bool(others)}.")
    return notes
