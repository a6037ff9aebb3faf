"""The checkpoint file: JSON in the `sbb-checkpoint` format, with a checksum over its content.

It holds what has been proved and found, and none of the solvers' caches. Boxes are by coordinate of `Space`, so a
release that changes that order, or the order of `Formulation`'s variables and rows, must raise VERSION and migrate.
"""

import base64
import hashlib
import json
import os
import zlib
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator

from instances.arrays import Floats
from instances.atomic import write_atomically
from instances.errors import InputError
from instances.model.solution import Solution

FORMAT = "sbb-checkpoint"
VERSION = 3


def _encode(array: Floats) -> dict[str, Any]:
    packed = zlib.compress(array.astype("<f8").tobytes(), level=1)
    return {"shape": list(array.shape), "data": base64.b64encode(packed).decode()}


def _decode(value: Any) -> Floats:
    if isinstance(value, np.ndarray):
        return value
    return np.frombuffer(zlib.decompress(base64.b64decode(value["data"])), "<f8").reshape(value["shape"]).astype(float)


Array = Annotated[Floats, PlainValidator(_decode), PlainSerializer(_encode)]


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="strings", arbitrary_types_allowed=True)


class Tree(_Record):
    """No feasible point outside the open nodes costs less than `floor`. Arrays have one row per node."""

    floor: float
    bounds: Array
    depths: list[int]
    lower: Array
    upper: Array
    enclosures: dict[int, list[int]] = {}  # by node, the buses that its SDP encloses; a hint, on which no bound rests
    keys: list[tuple[int, int | None]] = []  # by node, its own and its parent's in the `History`


class Period(_Record):
    """Cuts by row: charges, lower and upper limits of the linking powers. Samples by row: x, then e, then f."""

    cuts: Array
    cut_values: Array
    samples: Array


class Evaluation(_Record):
    node: int  # of the outer tree
    prices: Array
    trees: list[Tree]


class Split(_Record):
    periods: list[Period]
    proofs: list[Evaluation]  # the unfinished ones; they have nothing to do with a saved proof


class RootState(_Record):
    bound: float
    seconds: float
    infeasibility: float | None


class History(_Record):
    """Every node that has been worked on; see `tree_history`. No bound rests on it."""

    columns: Array
    labels: list[tuple[str, str, int | str | None, int | None, int | str | None, int | str | None]]


class Checkpoint(_Record):
    instance: dict[str, Any]
    settings: dict[str, Any]  # the options that decide when a node is given up
    bound: float  # holds for every feasible point
    incumbent: Solution | None
    root: RootState | None
    tree: Tree
    split: Split | None
    base_mva: float | None = None  # of the arrays. Version 1 has none, and used the instance's.
    disaggregated: bool = False  # the arrays have the variables of a `Disaggregation`, as none before version 3
    ranked: bool = False  # they stand for the ranks of `instances.devices.fleet`, as none before version 3
    widening: float = 0.0  # of the limits that the search worked with; see `sbb.search.near_miss`
    rests_on: list[str] = []  # the plugins whose word the saved bounds take
    journal: tuple[str, int] | None = None  # if a proof is being kept: its journal's token, and its length in bytes
    outages: list[int | str] = []  # the ids of those of the instance's that the search states
    history: History | None = None  # none before version 3


def write(path: str | os.PathLike[str], checkpoint: Checkpoint) -> None:
    """The content is written as the checksum reads it, so that a year's is put into text only once."""
    content = json.loads(checkpoint.model_dump_json())
    del checkpoint
    content = json.dumps(content, sort_keys=True, allow_nan=False).encode()
    head = json.dumps({"format": FORMAT, "version": VERSION, "sha256": hashlib.sha256(content).hexdigest()})
    write_atomically(path, [head[:-1].encode(), b', "content": ', content, b"}\n"])


def read(path: str | os.PathLike[str]) -> Checkpoint:
    try:
        text = Path(path).read_bytes()
    except OSError as error:
        raise refusal(path, f"cannot be read ({error.strerror})") from None
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        raise refusal(path, "is damaged" if FORMAT.encode() in text[:100] else "is not a checkpoint") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise refusal(path, "is not a checkpoint")
    if type(version := document.get("version")) is int and version > VERSION:
        raise InputError(f"{path}: has format version {version}, and this release reads up to {VERSION}; upgrade sbb.")
    if version not in range(1, VERSION + 1) or document.get("sha256") != _checksum(document.get("content")):
        raise refusal(path, "is damaged: its checksum does not match")
    try:
        return Checkpoint.model_validate(document["content"])
    except (ValueError, LookupError, TypeError, zlib.error):
        raise refusal(path, "is damaged: its content is incomplete") from None


def refusal(path: str | os.PathLike[str], fault: str) -> InputError:
    return InputError(f"{path}: {fault}. It was left as it is; remove it or name another checkpoint file.")


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
