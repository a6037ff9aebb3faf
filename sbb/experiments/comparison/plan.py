"""Which runs a comparison makes."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

from instances.errors import InputError
from instances.model.instance import Instance
from sbb.options import Options

Names = str | Iterable[str]  # a string may hold several, with commas between them

START_GAP = 1e-4  # the search for a common start closes at least this gap,
START_NODES, START_NODES_PER_PERIOD = 100, 10  # unless that takes more nodes than this


class Method(NamedTuple):
    """What is compared."""

    relaxation: str
    tighten: str

    def __str__(self) -> str:
        return f"{self.relaxation} alone" if self.tighten == "none" else f"{self.relaxation} + {self.tighten}"


@dataclass(frozen=True)
class Run:
    position: int  # of the instance, since two may share a name
    options: Options

    def __hash__(self) -> int:
        return hash((self.position, self.method, self.options.seed))  # a plugin in the options need not be hashable

    @property
    def method(self) -> Method:
        return Method(self.options.relaxation, self.options.tighten)

    def untightened_root(self) -> "Run | None":
        """The run that shows what the relaxation proves by itself. None if this run does. Seeds share it."""
        if self.options.tighten == "none":
            return None
        return Run(self.position, replace(self.options, tighten="none", node_limit=1, seed=0, checkpoint=None))

    def on_binaries_alone(self) -> "Run | None":
        """The paper's NFR is a mixed-integer program, whereas our root relaxes the binaries."""
        options = self.options
        if (options.relaxation, options.split, options.node_limit) != ("nfr", "none", 1):
            return None
        return Run(self.position, replace(options, branch_on="binaries", node_limit=None, checkpoint=None))

    def companions(self) -> list["Run"]:
        """The further runs that fill this one's row."""
        return [run for run in (self.untightened_root(), self.on_binaries_alone()) if run]


def plan_runs(inputs: int, relaxations: Names, tightenings: Names | None, seeds: int, options: Options) -> list[Run]:
    """One for each input, relaxation, tightening and seed, in that order. Each has one worker, so its counts repeat."""
    if not inputs:
        raise InputError("There is nothing to compare; give at least one instance.")
    if isinstance(seeds, bool) or not isinstance(seeds, int) or seeds < 1:
        raise InputError(f"seeds is {seeds!r}; it must be a whole number of at least 1.")
    registry = options.registry
    relaxations = _names(relaxations, "relaxation", registry.relaxations)
    tightenings = _names(options.tighten if tightenings is None else tightenings, "tightening", registry.tightenings)
    for relaxation in relaxations:
        registry.backend_for(relaxation, options.backend)  # a missing cone shows before any work
    runs = []
    for position, relaxation, tighten, step in product(range(inputs), relaxations, tightenings, range(seeds)):
        seed = options.seed + step
        label = f"{position + 1}-{relaxation}"
        label += f"-{tighten}" if len(tightenings) > 1 else ""
        label += f"-seed{seed}" if seeds > 1 else ""
        own = replace(options, relaxation=relaxation, tighten=tighten, seed=seed, workers=1, scheduler=None)
        # A cluster's workers need not share our disk.
        checkpoint = None if options.scheduler else beside_checkpoint(options, label)
        runs.append(Run(position, replace(own, checkpoint=checkpoint)))
    return runs


def start_search(position: int, instance: Instance, options: Options) -> Run:
    """The search for the point that all runs start from. It uses the default method, whichever are compared."""
    settings = Options(
        gap=min(options.gap, START_GAP),
        abs_gap=options.abs_gap,
        time_limit=options.time_limit,
        node_limit=START_NODES + START_NODES_PER_PERIOD * instance.periods,
        local_solver=options.local_solver,
        workers=1,
        quiet=options.quiet,
    )
    return Run(position, settings)


def beside_checkpoint(options: Options, label: str) -> Path | None:
    if options.checkpoint is None:
        return None
    path = Path(options.checkpoint)
    return path.parent / f"{path.stem}-{label}{path.suffix}"


def _names(given: Names, noun: str, known: Iterable[str]) -> list[str]:
    parts = given.split(",") if isinstance(given, str) else given
    names = list(dict.fromkeys(filter(None, (str(name).strip().lower() for name in parts))))
    if not names:
        raise InputError(f"No {noun} is named; choose from {', '.join(known)}.")
    for name in names:
        if name not in known:
            raise InputError(f"There is no {noun} {name!r}; choose from {', '.join(known)}.")
    return names
