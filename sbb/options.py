"""The settings of a run."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, get_args

from instances.errors import InputError
from relaxations.parts import Part
from sbb.registry import SHIPPED, Registry

Split = Literal["periods", "none"]
BranchOn = Literal["auto", "voltage", "flow", "binaries"]


@dataclass(frozen=True, kw_only=True)
class Options:
    gap: float = 1e-4
    """Stop once objective − bound ≤ max(gap·|objective|, abs_gap)."""
    abs_gap: float = 1e-6
    time_limit: float | None = None
    """Seconds for the whole run."""
    node_limit: int | None = None
    """Nodes in all trees together. The outer root and its periods' roots always finish."""
    solve_limit: int | None = None
    """Convex solves in all. The search then stays in one process, so that it repeats exactly."""
    relaxation: str = "sdp"
    cuts: str | Sequence[str] | None = None
    """Families of cuts in place of the relaxation's usual ones, such as "loss-caps,angle-cuts", or "none"."""
    bundle_steps: int = 15
    """The most steps that LR and the hybrid take at a node. At a root they may take 100, if that is more."""
    tighten: str = "cutoff"
    """How boxes are narrowed by optimising over a relaxation."""
    split: Split = "periods"
    """One spatial tree per period, or one tree over the whole horizon."""
    branch_on: BranchOn = "auto"
    """What is split besides the binaries. With `binaries` nothing is, so a gap may remain."""
    branching: str | None = None
    """The rule that chooses among what may be split. The default depends on the relaxation and the tightening."""
    node_selection: str = "best-bound"
    """Which open node comes next, in every tree."""
    backend: str | None = None
    """The convex solver. The default is the native kernel."""
    local_solver: str = "ipopt"
    """What finds points, prices and reliefs. With `pounce`, IPOPT, MUMPS and METIS are never loaded."""
    plugins: Sequence[Part] = ()
    """Parts made with `sbb.plugins`. Heuristics and cuts are all used; the fields above choose the others by name."""
    workers: int | None = None
    """Local processes. The default is all cores, once a run is long enough to gain."""
    scheduler: str | None = None
    """The address of a Dask scheduler, to use in place of local processes."""
    checkpoint: str | Path | None = None
    """Save the search here regularly; resume from it if it exists."""
    proof: str | Path | None = None
    """Save the proof of the bound, or of infeasibility, here. `sbb verify` checks it."""
    seed: int = 0
    """Other than 0, it tilts the branching at random, to show how much node counts vary."""
    skip_unsurvivable: bool = False
    """Leave out the outages that no dispatch survives, and name them. Otherwise they make the instance infeasible."""
    savings_time: float | None = None
    """Seconds for working out what planning with scenarios saves; 0 skips it. By default 30, or the search's own."""
    quiet: bool = True
    """Write no log to standard error."""

    def __post_init__(self) -> None:
        for name in ("gap", "abs_gap"):
            self._require_number(name, float, 0)
        self._require_number("seed", int, 0)
        self._require_number("bundle_steps", int, 1)
        for name in ("time_limit", "savings_time"):
            if getattr(self, name) is not None:
                self._require_number(name, float, 0)
        for name in ("node_limit", "solve_limit", "workers"):
            if getattr(self, name) is not None:
                self._require_number(name, int, 1)
        self._require_known_names()
        if self.cuts is not None:
            object.__setattr__(self, "cuts", self.cuts_in_force)
        self.registry.local_solver(self.local_solver)  # a missing package shows before any work
        if self.branch_on == "flow" and self.registry.relaxations[self.relaxation].branches_on == "voltage":
            raise InputError(f"{self.relaxation} cannot converge by branching on flows; branch on voltage or auto.")
        if self.proof is not None and self.checkpoint:
            if os.path.realpath(self.proof) == os.path.realpath(self.checkpoint):
                raise InputError("proof and checkpoint are the same file; give each its own.")
            if os.path.realpath(self.proof) == os.path.realpath(self.journal or ""):
                raise InputError("proof is the file of the checkpoint's journal; give it another name.")
        if self.registry.cut_generators and not self.registry.relaxations[self.relaxation].is_conic:
            raise InputError(f"{self.relaxation} is not one conic program, so it cannot take a plugin's cuts.")
        if self.workers is not None and self.scheduler is not None:
            raise InputError("workers and scheduler exclude each other; a Dask cluster sets its own size.")

    @property
    def registry(self) -> Registry:
        return Registry(self.plugins)

    @property
    def cuts_in_force(self) -> tuple[str, ...]:
        return self.registry.cuts_for(self.relaxation, self.cuts)

    @property
    def journal(self) -> Path | None:
        """Where the journal of a proof lies, if the checkpoint has one."""
        return None if self.checkpoint is None else Path(f"{os.fspath(self.checkpoint)}.journal")

    @property
    def trusted_plugins(self) -> list[str]:
        """Those whose word a bound rests on. Heuristics, rules, selections and back ends are never believed."""
        own = [] if self.relaxation in SHIPPED.relaxations else [self.relaxation]
        return [*own, *self.registry.cut_generators]

    def as_record(self) -> dict[str, Any]:
        """As plain data, for a result."""
        record = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "plugins"}
        record["cuts"] = list(self.cuts_in_force)
        record["checkpoint"] = self.checkpoint and os.fspath(self.checkpoint)
        record["proof"] = self.proof and os.fspath(self.proof)
        if self.plugins:
            record["plugins"] = [part.name for part in self.plugins]
        return record

    def _require_known_names(self) -> None:
        if not isinstance(self.plugins, list | tuple) or not all(isinstance(part, Part) for part in self.plugins):
            raise InputError(f"plugins is {self.plugins!r}; it must be a list of parts made with sbb.plugins.")
        object.__setattr__(self, "plugins", tuple(self.plugins))
        registry = self.registry
        choices = {
            "relaxation": list(registry.relaxations),
            "tighten": list(registry.tightenings),
            "split": list(get_args(Split)),
            "branch_on": list(get_args(BranchOn)),
            "branching": list(registry.branching_rules),
            "node_selection": list(registry.node_selections),
            "backend": list(registry.backends),
            "local_solver": list(registry.local_solvers),
        }
        for name, allowed in choices.items():
            value = getattr(self, name)
            if isinstance(value, Part):
                raise InputError(f"{name} takes a name; give {name}={value.name!r}, and list the part in plugins.")
            if value not in allowed and not (value is None and getattr(Options, name) is None):
                raise InputError(f"{name} is {value!r}; choose from {', '.join(allowed)}.")

    def _require_number(self, name: str, kind: type[float], least: int) -> None:
        value = getattr(self, name)
        is_number = isinstance(value, Integral if kind is int else Real) and not isinstance(value, bool)
        if not is_number or not least <= value < math.inf:
            noun = "a whole number" if kind is int else "a finite number"
            raise InputError(f"{name} is {value!r}; it must be {noun} of at least {least}.")
        object.__setattr__(self, name, int(value) if isinstance(value, Integral) else float(value))  # not NumPy's
