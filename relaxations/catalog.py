"""The relaxations and back ends that ship with sbb. Each is imported only when it is chosen."""

from __future__ import annotations

from collections.abc import Callable
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from relaxations.parts import BackendPart, ConeName, RelaxationPart, Setting

if TYPE_CHECKING:
    from instances.deadline import Deadline
    from relaxations.conic.backend import Backend
    from relaxations.contracts import Relaxation

EVERY_CONE: tuple[ConeName, ...] = ("linear", "second-order", "semidefinite")


def lazily(path: str, **keywords: Any) -> Callable[..., Any]:
    """Calls the function or class that `path` names as "module:name", importing it only then."""
    return lambda *arguments: resolve_name(path)(*arguments, **keywords)


def _conic(model: str) -> Callable[[Setting], Relaxation]:
    """For a model that takes the lifted physics, and whether to hold e and f."""

    def build(setting: Setting) -> Relaxation:
        from relaxations.forms.conic_relaxation import ConicRelaxation

        return ConicRelaxation(lazily(model)(setting.lifted, setting.voltages), setting.backend)

    return build


_RELAXATIONS = (
    RelaxationPart(
        name="sdp",
        summary="W = V·Vᴴ ⪰ 0 on the cliques of a chordal extension, with loss caps.",
        build=_conic("relaxations.forms.sdp:SemidefiniteModel"),
        cone="semidefinite",
        branches_on="flow",
        colour="#0072b2",
    ),
    RelaxationPart(
        name="soc",
        summary="One cone for each edge, with loss caps. On a meshed network, McCormick envelopes tie it to (e, f).",
        build=_conic("relaxations.forms.soc:SecondOrderModel"),
        cone="second-order",
        branches_on="flow if radial",
        colour="#56b4e9",
    ),
    RelaxationPart(
        name="nfr",
        summary="The paper's network flow relaxation: a linear program but for quadratic costs and ratings.",
        build=lazily("relaxations.forms.nfr:build", cones=False),
        cone="linear",
        branches_on="voltage",
        colour="#d55e00",
    ),
    RelaxationPart(
        name="nfr-cone",
        summary="NFR with each edge's cone, the convex side of its losses.",
        build=lazily("relaxations.forms.nfr:build", cones=True),
        cone="second-order",
        branches_on="voltage",
        colour="#e69f00",
    ),
    # LR and the hybrid need their cone for the small blocks of the bundle's model.
    RelaxationPart(
        name="lr",
        summary="The paper's Lagrangian relaxation, maximised by a proximal bundle method.",
        build=lazily("relaxations.forms.lagrangian.relaxation:build", hybrid=False),
        cone="semidefinite",
        branches_on="voltage",
        is_conic=False,
        colour="#009e73",
    ),
    RelaxationPart(
        name="hybrid",
        summary="LR with the whole of NFR as its power subproblem.",
        build=lazily("relaxations.forms.lagrangian.relaxation:build", hybrid=True),
        cone="semidefinite",
        branches_on="voltage",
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
