"""The relaxations and back ends by name. Each is imported only when it is chosen."""

from importlib import import_module

from instances.deadline import Deadline
from instances.errors import InputError
from instances.network import Network
from relaxations.branch_flow.lifted import Lifted
from relaxations.conic.backend import Backend
from relaxations.contracts import Relaxation
from relaxations.forms.conic_relaxation import ConicRelaxation

# The richest cone that a relaxation needs. LR and the hybrid need theirs for the small blocks of the bundle's model.
CONE_NEEDED = {
    "nfr": "linear",
    "soc": "second-order",
    "sdp": "semidefinite",
    "lr": "semidefinite",
    "hybrid": "semidefinite",
}
CONES_OFFERED = {
    "native": ("linear", "second-order", "semidefinite"),
    "clarabel": ("linear", "second-order", "semidefinite"),
    "highs": ("linear",),
    "gurobi": ("linear", "second-order"),
    "mosek": ("linear", "second-order", "semidefinite"),
}


def build_relaxation(name: str, lifted: Lifted, backend: Backend, voltages: bool, deadline: Deadline) -> Relaxation:
    """`voltages` tells that the search branches on (e, f)."""
    if name == "sdp":
        from relaxations.forms.sdp import SemidefiniteModel

        return ConicRelaxation(SemidefiniteModel(lifted, voltages), backend)
    if name == "soc":
        from relaxations.forms.soc import SecondOrderModel

        return ConicRelaxation(SecondOrderModel(lifted, voltages), backend)
    if name == "nfr":
        from relaxations.forms.nfr import NetworkFlowModel, NetworkFlowRelaxation

        return NetworkFlowRelaxation(NetworkFlowModel(lifted), backend)
    if name in ("lr", "hybrid"):
        from relaxations.forms.lagrangian.relaxation import LagrangianRelaxation

        return LagrangianRelaxation(lifted, backend, deadline, hybrid=name == "hybrid")
    raise InputError(f"There is no relaxation {name!r}; choose from {', '.join(CONE_NEEDED)}.")


def needs_voltages(name: str, network: Network) -> bool:
    """Whether the relaxation converges only if the boxes on (e, f) shrink."""
    return name in ("nfr", "lr", "hybrid") or (name == "soc" and not network.is_radial)


def open_backend(name: str | None, relaxation: str, deadline: Deadline) -> Backend:
    """None is the default, which never depends on what is installed."""
    name, cone = name or ("highs" if relaxation == "nfr" else "native"), CONE_NEEDED[relaxation]
    if cone not in CONES_OFFERED[name]:
        able = " or ".join(other for other, cones in CONES_OFFERED.items() if cone in cones)
        raise InputError(f"The {name} back end lacks the {cone} cones that {relaxation} needs; choose {able}.")
    backend: Backend = getattr(import_module(f"relaxations.conic.backends.{name}"), f"{name.title()}Backend")(deadline)
    return backend
