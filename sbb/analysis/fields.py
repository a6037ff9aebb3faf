"""The fields of an instance that the analyses speak of."""

import math

from instances.devices.catalog import KINDS
from instances.formulation import Formulation

_UNITS = {"mw": "MW", "mvar": "Mvar", "mva": "MVA", "mwh": "MWh", "deg": "deg", "hour": "MW/h", "pq": "MVA"}
_UNITS |= {"min": "", "max": ""}  # of a constraint, whose unit only the user knows


def tables() -> dict[str, str]:
    """The table of each element."""
    return {"bus": "buses", "branch": "branches", "constraint": "constraints"} | {
        kind.record.noun(): table for table, kind in KINDS.items()
    }


def unit_of(field: str) -> str:
    return _UNITS.get(field.rpartition("_")[2], "p.u.")


def one_per_unit(formulation: Formulation, field: str) -> float:
    """What one unit of the problem, per unit or radians, is in the field's unit."""
    special = {"p.u.": 1.0, "deg": math.degrees(1.0), "MW/h": formulation.base / formulation.instance.period_hours}
    return special.get(unit_of(field), formulation.base)
