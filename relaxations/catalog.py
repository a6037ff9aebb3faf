"""The relaxations, families of cuts and back ends that ship with sbb. Each is imported only when it is chosen."""

from __future__ import annotations

from collections.abc import Callable
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from relaxations.parts import BackendPart, ConeName, CutFamily, RelaxationPart, Setting

if TYPE_CHECKING:
    from instances.deadline import Deadline
    from relaxations.conic.backend import Backend
    from relaxations.contracts import Relaxation

EVERY_CONE: tuple[ConeName, ...] = ("linear", "second-order", "semidefinite")


def lazily(path: str, **keywords: Any) -> Callable[..., Any]:
    """Calls the function or class that `path` names as "module:name", importing it only then."""
    return lambda *arguments: resolve_name(path)(*arguments, **keywords)


def _conic(model: str) -> Callable[[Setting], Relaxation]:
    """For a model that takes the lifted physics, whether to hold e and f, and the families of cuts."""

    def build(setting: Setting) -> Relaxation:
        from relaxations.forms.conic_relaxation import ConicRelaxation

        return ConicRelaxation(lazily(model)(setting.lifted, setting.voltages, setting.cuts), setting.backend)

    return build


_CUTS = (
    CutFamily(
        name="loss-caps",
        summary="At each end of an edge, |V|²·|I|² ≤ P² + Q², by McCormick's planes and secants on the box.",
    ),
    CutFamily(name="current-caps", summary="At each end of a rated branch, |I|² ≤ rating² / |V|², by its secant."),
    CutFamily(
        name="angle-cuts",
        summary="On each edge with angle limits, the two lifted nonlinear cuts of Coffrin, Hijazi and Van Hentenryck.",
    ),
    CutFamily(name="injection-caps", summary="The loss caps' like for the current that an enclosed bus injects."),
    CutFamily(name="perspectives", summary="The square in a unit's cost is divided by its on/off state."),
)
CUTS = {part.name: part for part in _CUTS}
BRANCH_CUTS = ("loss-caps", "current-caps", "angle-cuts")  # they are linear in a box's coordinates, so any model fits

_RELAXATIONS = (
    RelaxationPart(
        name="sdp",
        summary="W = V·Vᴴ ⪰ 0 on the cliques of a chordal extension.",
        build=_conic("relaxations.forms.sdp:SemidefiniteModel"),
        cone="semidefinite",
        branches_on="flow",
        admitted_cuts=tuple(CUTS),
        usual_cuts=tuple(CUTS),
        colour="#0072b2",
    ),
    RelaxationPart(
        name="soc",
        summary="One cone for each edge. On a meshed network, McCormick envelopes tie it to (e, f).",
        build=_conic("relaxations.forms.soc:SecondOrderModel"),
        cone="second-order",
        branches_on="flow if radial",
        admitted_cuts=BRANCH_CUTS,
        usual_cuts=BRANCH_CUTS,
        colour="#56b4e9",
    ),
    RelaxationPart(
        name="qc",
        summary="The QC relaxation: one cone for each edge, and envelopes of the voltages in polar form.",
        build=_conic("relaxations.forms.qc:QuadraticConvexModel"),
        cone="second-order",
        branches_on="flow and angle",
        admitted_cuts=BRANCH_CUTS,
        usual_cuts=("current-caps", "angle-cuts"),
        colour="#882255",
    ),
    RelaxationPart(
        name="nfr",
        summary="The paper's network flow relaxation: a linear program but for quadratic costs and ratings.",
        build=lazily("relaxations.forms.nfr:build", cones=False),
        cone="linear",
        branches_on="voltage",
        admitted_cuts=BRANCH_CUTS,
        colour="#d55e00",
    ),
    RelaxationPart(
        name="nfr-cone",
        summary="NFR with each edge's cone, the convex side of its losses.",
        build=lazily("relaxations.forms.nfr:build", cones=True),
        cone="second-order",
        branches_on="voltage",
        admitted_cuts=BRANCH_CUTS,
        usual_cuts=BRANCH_CUTS,
        colour="#e69f00",
    ),
    # LR and the hybrid need their cone for the small blocks of the bundle's model.
    RelaxationPart(
        name="lr",
        summary="The paper's Lagrangian relaxation, maximised by a proximal bundle method.",
        build=lazily("relaxations.forms.lagrangian.relaxation:LagrangianRelaxation", hybrid=False),
        cone="semidefinite",
        branches_on="voltage",
        admitted_cuts=BRANCH_CUTS,
        is_conic=False,
        colour="#009e73",
    ),
    RelaxationPart(
        name="hybrid",
        summary="LR with the whole of NFR as its power subproblem.",
        build=lazily("relaxations.forms.lagrangian.relaxation:LagrangianRelaxation", hybrid=True),
        cone="semidefinite",
        branches_on="voltage",
        admitted_cuts=BRANCH_CUTS,
        usual_cuts=BRANCH_CUTS,
        is_conic=False,
        colour="#cc79a7",
    ),
)

_BACKENDS = (
    BackendPart(
        name="native",
        summary="sbb's own interior-point kernel, which solves several programs at once.",
        build=lazily("relaxations.conic.backends.native:NativeBackend"),
        cones=EVERY_CONE,
    ),
    BackendPart(
        name="clarabel",
        summary="An interior-point solver. It also takes over any program that the kernel fails on.",
        build=lazily("relaxations.conic.backends.clarabel:ClarabelBackend"),
        cones=EVERY_CONE,
        library="clarabel",
    ),
    BackendPart(
        name="highs",
        summary="The dual simplex method, from the last basis. Tangent planes meet quadratic costs and ratings.",
        build=lazily("relaxations.conic.backends.highs:HighsBackend"),
        cones=("linear",),
        library="highspy",
    ),
    BackendPart(
        name="gurobi",
        summary="The wheel's licence takes 2,000 variables, or 200 with quadratic terms. A larger program is refused.",
        build=lazily("relaxations.conic.backends.gurobi:GurobiBackend"),
        cones=("linear", "second-order"),
        library="gurobipy",
    ),
    BackendPart(
        name="mosek",
        summary="Its solves are untested, for want of a licence.",
        build=lazily("relaxations.conic.backends.mosek:MosekBackend"),
        cones=EVERY_CONE,
        library="mosek",
    ),
)

RELAXATIONS = {part.name: part for part in _RELAXATIONS}
BACKENDS = {part.name: part for part in _BACKENDS}


def open_backend(name: str, deadline: Deadline) -> Backend:
    return BACKENDS[name].build(deadline)
