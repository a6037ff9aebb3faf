"""Opens PyPSA's files, without a request to any server and without its log."""

import logging
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from instances.errors import InputError
from instances.readers.extras import require_extra
from instances.readers.files import without_gz

SUFFIXES = (".nc", ".nc4", ".netcdf")


def holds_network(path: Path) -> bool:
    if path.is_dir():
        return any(entry.name.lower() == "buses.csv" for entry in path.glob("*"))
    return without_gz(path).suffix.lower() in SUFFIXES


def is_network(source: object) -> bool:
    """Whoever holds one has imported PyPSA already."""
    return isinstance(source, getattr(sys.modules.get("pypsa"), "Network", ()))


@contextmanager
def quiet_pypsa() -> Iterator[Any]:
    """PyPSA would ask a server for its latest version, and set up the root logger if that has no handler."""
    pypsa = require_extra("pypsa", "a PyPSA network")
    own, placeholder = logging.getLogger("pypsa"), logging.NullHandler()
    level = own.level
    own.setLevel(logging.CRITICAL)
    logging.root.addHandler(placeholder)
    try:
        with warnings.catch_warnings(action="ignore"), pypsa.option_context("general.allow_network_requests", False):
            yield pypsa
    finally:
        logging.root.removeHandler(placeholder)
        own.setLevel(level)


def load(path: Path, content: bytes, encoding: str | None, notes: list[str]) -> Any:
    """`content` is that of `path`, unless that is a folder. `notes` gets what was assumed, or not read."""
    from instances.readers.pypsa_parts.csv_folder import read_folder

    with quiet_pypsa() as pypsa:
        network = pypsa.Network()
        if path.is_dir():
            read_folder(path, network, encoding, notes)
        else:
            _read_netcdf(content, network)
    return network


def _read_netcdf(content: bytes, network: Any) -> None:
    import xarray

    from instances.readers.pypsa_parts.attributes import piecewise

    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "network.nc"
        copy.write_bytes(content)
        try:
            data = xarray.load_dataset(copy, engine="netcdf4")
        except (OSError, ValueError, RuntimeError):
            raise InputError("is no netCDF file, or is damaged; write it again by network.export_to_netcdf") from None
    if "buses_i" not in data:
        raise InputError("holds no buses of a PyPSA network; write one by network.export_to_netcdf")
    # Earlier versions of PyPSA would pass over the curves that later ones write.
    curves = [str(name) for name in data.variables if "_pw_" in str(name)]
    if used := [name for name in curves if "capital_cost" not in name and name in data.data_vars]:
        raise piecewise(used[0].replace("_pw_", " "))
    try:
        network.import_from_netcdf(data.drop_vars(curves))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"PyPSA cannot read it ({error}); write it again by network.export_to_netcdf") from None
