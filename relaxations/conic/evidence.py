"""Why a bound or a new limit holds, for whoever keeps a proof. See `Backend.listener`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from instances.arrays import Floats, Mask
from instances.formulated.box import Box, Space
from relaxations.conic.assembly import Family
from relaxations.conic.program import ConicProgram


class Layout(Protocol):
    """Some rows, such as those of an `Assembly`."""

    @property
    def families(self) -> Sequence[Family | None]: ...


@dataclass(frozen=True, eq=False)
class Duals:
    """About rows on a box, and the problem's cost with `linear` as its linear part."""

    space: Space
    layout: Layout
    box: Box
    linear: Floats


@dataclass(frozen=True, eq=False)
class DualBound(Duals):
    dual: Floats
    bound: float  # +inf if the dual vector is a ray


@dataclass(frozen=True, eq=False)
class OutsidePrices:
    """Multipliers on an earlier box that count as part of the cost, such as those of the rows outside a subnetwork."""

    box: Box
    dual: Floats
    outside: Mask  # by row


@dataclass(frozen=True, eq=False)
class DualLimits(Duals):
    """Each weight·(cost − target) − dual·rows is at most 0. That, and then propagation, leaves `narrowed`."""

    target: float
    duals: Floats  # one row for each inequality
    weights: Floats
    narrowed: Box | None
    prices: OutsidePrices | None = None
    spares: tuple[ConicProgram, Floats] | None = None
    """The rows on the box, and by how much each inequality may be weakened and still give those limits."""


@dataclass(frozen=True, eq=False)
class Probe:
    """A box was split in two outside the tree, and each part was propagated."""

    space: Space
    box: Box
    parts: Sequence[Box]
    propagated: Sequence[Box | None]


Evidence: TypeAlias = DualBound | DualLimits | Probe
