"""What stands in for the voltage limits that a network leaves out."""

import math

from instances.model.instance import Bus, Instance
from instances.readers.remarks import Remarks

OPEN_VM = (0.0, 2.0)  # of inner buses, and of others where limits are missing and none are assumed
NAMEPLATE_VM = (0.9, 1.1)


def completed_limits(low: float, high: float, nameplate: bool, bus: str, remarks: Remarks) -> tuple[float, float]:
    """A missing limit is 0 or infinite. It stays open where the other side's stated limit lies beyond the default."""
    if low and high < math.inf:
        return low, high
    least, most = NAMEPLATE_VM if nameplate else OPEN_VM
    remarks.assume(f"Missing voltage limits are taken as {least:g} to {most:g} p.u., at bus", bus, "voltage limits")
    if high == math.inf:
        high = most if low < most else max(OPEN_VM[1], low)
    return low or (least if least < high else 0.0), high


def untouched_buses(network: Instance, study: Instance) -> list[Bus]:
    """A table replaces each bus that it gives limits, so an identical object is one that it has left alone."""
    return [old for old, new in zip(network.buses, study.buses, strict=False) if old is new]
