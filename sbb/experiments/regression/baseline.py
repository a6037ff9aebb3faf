"""The baseline file: which searches to run, and what each gave when it was last refreshed."""

import datetime as dt
import json
import os
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, ValidationError

from instances.atomic import write_atomically
from instances.errors import InputError
from instances.model.instance import Record
from instances.readers.files import blaming, read_bytes
from instances.shipped import shipped_paths
from sbb.options import Options
from sbb.outcome import Status
from sbb.registry import SHIPPED, Registry

# A run has one worker and starts afresh, so that its counts repeat.
FIXED = ("workers", "scheduler", "checkpoint", "proof", "quiet", "plugins")
SETTABLE = [field.name for field in fields(Options) if field.name not in FIXED]


class Figures(Record):
    status: Status
    objective: float | None
    bound: float | None
    nodes: int = Field(ge=0)
    convex_solves: int = Field(ge=0)


class Run(Record):
    input: str  # a shipped instance, or a path from the baseline's folder
    options: dict[str, Any] = Field(default_factory=dict)
    quick: bool = False  # part of the short slice
    expected: Figures | None = None

    @property
    def label(self) -> str:
        return " ".join([self.input, *(f"--{key.replace('_', '-')} {value}" for key, value in self.options.items())])

    def settings(self, registry: Registry = SHIPPED) -> Options:
        with blaming(self.label):
            if unknown := [name for name in self.options if name not in SETTABLE]:
                raise InputError(f"{unknown[0]!r} cannot be set here; choose from {', '.join(SETTABLE)}.")
            plugins = registry.plugins_for(str(self.options.get("relaxation")))
            return Options(**self.options, plugins=plugins, workers=1)

    def source(self, folder: Path) -> Path:
        return shipped_paths().get(self.input) or folder / self.input


class Baseline(Record):
    format: Literal["sbb-baseline"]
    version: Literal[1, 2]  # 2 adds `accepted`
    headroom: float = Field(default=0.5, ge=0)  # the share by which a count may grow
    random: int = Field(default=0, ge=0)  # random instances to trace
    accepted: dt.date | None = None  # the drift up to this day was meant, so those nights are no reference
    runs: list[Run]

    @classmethod
    def empty(cls) -> Self:
        return cls(format="sbb-baseline", version=1, runs=[])

    @classmethod
    def load(cls, path: Path, registry: Registry = SHIPPED) -> Self:
        with blaming(path):
            if not path.exists():
                raise InputError("there is no such baseline; give --baseline FILE, or make one with --refresh INPUT...")
            try:
                baseline = cls.model_validate_json(read_bytes(path))
            except ValidationError as error:
                first = error.errors()[0]
                where = ", ".join(f"entry {key + 1}" if isinstance(key, int) else key for key in first["loc"])
                raise InputError(f"is not a valid baseline: {where}{': ' * bool(where)}{first['msg']}.") from None
            for run in baseline.runs:
                run.settings(registry)
        return baseline

    def save(self, path: Path) -> None:
        """One line for each run, so that a diff shows which ones moved."""
        head = json.dumps(self.model_dump(mode="json", exclude={"runs"}, exclude_none=True))[:-1]
        runs = ",\n".join(f" {json.dumps(run.model_dump(exclude_defaults=True))}" for run in self.runs)
        write_atomically(path, f'{head}, "runs": [\n{runs}\n]}}\n'.encode())


def input_name(source: str, folder: Path) -> str:
    """How a baseline in that folder names an input from the command line."""
    if source in shipped_paths() and not os.path.isfile(source):
        return source
    try:
        name = Path(os.path.relpath(os.path.realpath(source), os.path.realpath(folder))).as_posix()
    except ValueError:  # on another drive
        return os.path.realpath(source)
    return f"./{name}" if name in shipped_paths() else name
