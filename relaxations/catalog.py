"""The relaxations and back ends by name. Each is imported only when it is chosen."""

from instances.deadline import Deadline
from instances.errors import InputError
from instances.network import Network
from relaxations.conic import Backend
from relaxations.conic_relaxation import ConicRelaxation
from relaxations.contracts import Relaxation
from relaxations.lifted import Lifted


def build_relaxation(name: str, lifted: Lifted, backend: Backend, voltages: bool, deadline: Deadline) -> Relaxation:
    """`voltages` tells that the search branches on (e, f)."""
    if name == "sdp":
        from relaxations.sdp import SemidefiniteModel

        return ConicRelaxation(SemidefiniteModel(lifted, voltages), backend)
    raise InputError(f"There is no relaxation {name!r}.")


def needs_voltages(name: str, network: Network) -> bool:
    """Whether the relaxation converges only if the boxes on (e, f) shrink."""
    return name in ("nfr", "lr", "hybrid") or (name == "soc" and not network.is_radial)


def open_backend(name: str | None, relaxation: str, deadline: Deadline) -> Backend:
    """None is the default, which never depends on what is installed."""
    from relaxations.backends.clarabel import ClarabelBackend

    return ClarabelBackend(deadline)
