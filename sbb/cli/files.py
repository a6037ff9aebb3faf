"""Reads a command's inputs, and guards its outputs before any work is done."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from instances.atomic import require_writable
from instances.errors import InputError
from instances.shipped import shipped_paths

if TYPE_CHECKING:
    from instances.model.instance import Instance


def read_input(source: str, flags: dict[str, Any]) -> "Instance":
    from instances.readers.dispatch import read

    return read(source, **{name: value for name, value in flags.items() if value is not None})


def input_paths(sources: Iterable[str | None], flags: dict[str, Any]) -> list[str | Path]:
    given = [*sources, *(flags.get(table) for table in ("profiles", "flexibility", "units", "constraints", "outages"))]
    in_folders = (entry for path in given if path and os.path.isdir(path) for entry in Path(path).glob("*.csv"))
    return [*filter(None, given), *in_folders, *shipped_paths().values()]


def guard_outputs(outputs: Iterable[str | Path | None], inputs: Iterable[str | Path]) -> None:
    taken = {_identity(path): "is an input of this command, and would be lost" for path in inputs}
    for path in outputs:
        if path is None:
            continue
        if (identity := _identity(path)) in taken:
            raise InputError(f"{path}: {taken[identity]}. Choose another path for the output.")
        require_writable(path)
        taken[identity] = "is given for two outputs"


def _identity(path: str | Path) -> object:
    """The same for every spelling of one file."""
    try:
        status = os.stat(path)
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino
