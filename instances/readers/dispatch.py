"""The one way in: choose a reader for a source, then complete the network with the user's options."""

import json
from pathlib import Path

from instances.errors import InputError
from instances.model import Instance
from instances.readers.json_format import from_document
from instances.readers.matpower import read_matpower
from instances.shipped import shipped_paths


def read(
    source: object,
    *,
    objective: str | None = None,
    profiles: str | Path | None = None,
    flexibility: str | Path | None = None,
    units: str | Path | None = None,
    curtailment_price: float | None = None,
    loss_price: float | None = None,
    dispatchable_loads: str = "auto",
) -> Instance:
    if objective or profiles or flexibility or units or curtailment_price or loss_price:
        raise InputError("options that complete a network are not supported yet")
    if isinstance(source, Instance):
        return source
    path = shipped_paths().get(str(source), Path(str(source)))
    if not path.is_file():
        raise InputError(f"{path}: no such file or shipped instance; `sbb instances` lists the shipped ones")
    if path.suffix == ".m":
        return read_matpower(path)
    return from_document(json.loads(path.read_bytes()))
