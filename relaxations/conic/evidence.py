"""The dual vectors behind a bound or behind new limits, for whoever keeps a proof. See `Backend.listener`."""

from dataclasses import dataclass

from instances.arrays import Floats, Mask
from instances.box import Box, Space
from relaxations.conic.assembly import Assembly
from relaxations.conic.program import ConicProgram


@dataclass(frozen=True, eq=False)
class Evidence:
    """About the rows of an assembly on a box, and the problem's cost with `linear` as its linear part."""

    space: Space
    assembly: Assembly
    box: Box
    linear: Floats


@dataclass(frozen=True, eq=False)
class DualBound(Evidence):
    dual: Floats
    bound: float  # +inf if the dual vector is a ray


@dataclass(frozen=True, eq=False)
class OutsidePrices:
    """The multipliers at which the rows outside a subnetwork were moved into the cutoff, on an earlier box."""

    box: Box
    dual: Floats
    outside: Mask  # by row


@dataclass(frozen=True, eq=False)
class DualLimits(Evidence):
    """Each weight·(cost − target) − dual·rows is at most 0. That, and then propagation, leaves `narrowed`."""

    target: float
    duals: Floats  # one row for each inequality
    weights: Floats
    narrowed: Box | None
    program: ConicProgram  # the assembly on the box
    spares: Floats  # by how much each inequality may be weakened, and still give those limits
    prices: OutsidePrices | None = None
