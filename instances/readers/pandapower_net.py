"""Reads pandapower networks, with the meaning that pandapower gives each column."""

from os import PathLike
from typing import Any

from instances.model import Instance


def from_pandapower(net: Any, *, name: str | None = None, multi_period: bool = False) -> Instance:
    """Converts a pandapowerNet to one period, not yet validated.

    Pass `multi_period=True` when profiles follow: controllable storage then keeps its energy balance, which
    pandapower's own single-period OPF leaves out.
    """
    raise NotImplementedError


def read_pandapower(path: str | PathLike[str], *, multi_period: bool = False) -> Instance:
    """Reads a file written by `pandapower.to_json`, whose top level has "_class": "pandapowerNet"."""
    raise NotImplementedError
