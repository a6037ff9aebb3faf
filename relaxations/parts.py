"""How a relaxation or a back end describes itself.

Options, help texts, plots, random trials and the docs' tables read these descriptions, so none of them lists names.
A description imports nothing numerical; its `build` does, once the part is chosen.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from instances.deadline import Deadline
    from instances.physics.network import Network
    from relaxations.branch_flow.lifted import Lifted
    from relaxations.conic.backend import Backend
    from relaxations.contracts import Relaxation

ConeName = Literal["linear", "second-order", "semidefinite"]
BranchesOn = Literal["flow", "voltage", "flow if radial", "flow and angle"]


@dataclass(frozen=True, kw_only=True)
class Part:
    name: str  # as typed after its flag
    summary: str  # a sentence or two, for the docs' tables


@dataclass(frozen=True, kw_only=True)
class CutFamily(Part):
    """Inequalities that a relaxation converges without, and that `--cuts` adds to those that admit them."""


@dataclass(frozen=True, eq=False)
class Setting:
    """What a relaxation is built for."""

    lifted: Lifted  # one state, or the whole horizon
    backend: Backend
    voltages: bool  # the search branches on (e, f)
    cuts: frozenset[str]  # the families to add, from among those that the relaxation admits
    bundle_steps: int  # the most that a bundle method may take at a node


@dataclass(frozen=True, kw_only=True)
class RelaxationPart(Part):
    build: Callable[[Setting], Relaxation]
    cone: ConeName  # the richest that it needs; every back end meets ratings and quadratic costs
    branches_on: BranchesOn  # what has to shrink for its bound to converge: |V|², P and Q, or e and f
    admitted_cuts: tuple[str, ...] = ()  # the families that `build` adds if `Setting.cuts` names them
    usual_cuts: tuple[str, ...] = ()  # those that it gets by default
    backend: str = "native"  # its default, which never depends on what is installed
    is_conic: bool = True  # it is one conic program, so it can take cuts, and bound boxes in batches
    colour: str | None = None  # of its curves in plots

    def needs_voltages(self, network: Network) -> bool:
        """Whether it converges only if the boxes on (e, f) shrink."""
        return self.branches_on == "voltage" or (self.branches_on == "flow if radial" and not network.is_radial)


@dataclass(frozen=True, kw_only=True)
class BackendPart(Part):
    build: Callable[[Deadline], Backend]
    cones: tuple[ConeName, ...]
    library: str | None = None  # the module whose version a result records
