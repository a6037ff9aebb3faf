"""Reads pandapower networks, with the meaning that pandapower gives each column."""

from typing import Any

from instances.errors import InputError
from instances.model import Instance


def from_pandapower(net: Any, *, name: str | None = None, multi_period: bool = False) -> Instance:
    """Converts a pandapowerNet, which is left unchanged, to one period.

    Pass `multi_period=True` when profiles follow: controllable storage then keeps its energy balance, which
    pandapower's own single-period OPF leaves out.
    """
    _require_pandapower()
    from instances.readers.pandapower_parts.conversion import convert

    return convert(net, name, multi_period)


def load_net(document: dict[str, Any]) -> Any:
    """The network in a file written by `pandapower.to_json`, whose top level has "_class": "pandapowerNet"."""
    _require_pandapower()
    from instances.readers.pandapower_parts.document import net_from_document

    return net_from_document(document)


def _require_pandapower() -> None:
    try:
        import pandapower  # noqa: F401
    except ImportError:
        raise InputError("reading a pandapower network needs pandapower: pip install 'sbb-opf[pandapower]'") from None
