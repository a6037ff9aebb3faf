"""The settings of a run."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from instances.errors import InputError

RelaxationName = Literal["sdp", "soc", "nfr", "lr", "hybrid"]
Tighten = Literal["cutoff", "paper", "none"]
Split = Literal["periods", "none"]
BranchOn = Literal["auto", "voltage", "flow", "binaries"]
BackendName = Literal["native", "clarabel", "highs", "gurobi", "mosek"]


@dataclass(frozen=True, kw_only=True)
class Options:
    gap: float = 1e-4
    """Stop once objective − bound ≤ max(gap·|objective|, abs_gap)."""
    abs_gap: float = 1e-6
    time_limit: float | None = None
    """Seconds for the whole run."""
    node_limit: int | None = None
    """Nodes in all trees together. The outer root and its periods' roots always finish."""
    relaxation: RelaxationName = "sdp"
    tighten: Tighten = "cutoff"
    """SDP bound tightening: against a target just inside the gap; once and without a cutoff; or off."""
    split: Split = "periods"
    """One spatial tree per period, or one tree over the whole horizon."""
    branch_on: BranchOn = "auto"
    """What is split besides the binaries. With `binaries` nothing is, so a gap may remain."""
    backend: BackendName | None = None
    """The convex solver for node bounds. The default is HiGHS for NFR, and else the native kernel."""
    workers: int | None = None
    """Local processes. The default is all cores, once a run is long enough to gain."""
    scheduler: str | None = None
    """The address of a Dask scheduler, to use in place of local processes."""
    checkpoint: str | Path | None = None
    """Save the search here regularly; resume from it if it exists."""
    seed: int = 0
    """Other than 0, it tilts the branching at random, to show how much node counts vary."""
    quiet: bool = True
    """Write no log to standard error."""

    def __post_init__(self) -> None:
        for name in ("gap", "abs_gap"):
            self._require_number(name, float, 0)
        self._require_number("seed", int, 0)
        for name, kind, least in (("time_limit", float, 0), ("node_limit", int, 1), ("workers", int, 1)):
            if getattr(self, name) is not None:
                self._require_number(name, kind, least)
        choices = {"relaxation": RelaxationName, "tighten": Tighten, "split": Split, "branch_on": BranchOn}
        for name, allowed in (choices | ({} if self.backend is None else {"backend": BackendName})).items():
            if getattr(self, name) not in get_args(allowed):
                raise InputError(f"{name} is {getattr(self, name)!r}; choose from {', '.join(get_args(allowed))}.")
        if self.branch_on == "flow" and self.relaxation in ("nfr", "lr", "hybrid"):
            raise InputError(f"{self.relaxation} cannot converge by branching on flows; branch on voltage or auto.")
        if self.workers is not None and self.scheduler is not None:
            raise InputError("workers and scheduler exclude each other; a Dask cluster sets its own size.")

    def _require_number(self, name: str, kind: type[float], least: int) -> None:
        value = getattr(self, name)
        if isinstance(value, bool) or not isinstance(value, (int, kind)) or not least <= value < math.inf:
            noun = "a whole number" if kind is int else "a finite number"
            raise InputError(f"{name} is {value!r}; it must be {noun} of at least {least}.")
