"""Which runs a comparison makes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import NamedTuple

from instances.errors import InputError
from instances.model.instance import Instance
from sbb.options import Options

Names = str | Iterable[str]  # a string may hold several, with commas between them
CutSettings = str | Iterable[str | Sequence[str]]  # see `cut_settings`

USUAL = "usual"  # the setting that leaves each relaxation its own cuts
START_GAP = 1e-4  # the search for a common start closes at least this gap,
START_NODES, START_NODES_PER_PERIOD = 100, 10  # unless that takes more nodes than this


class Method(NamedTuple):
    """What is compared."""

    relaxation: str
    tighten: str
    cuts: str = USUAL  # or a `cuts_label`
    node_selection: str = Options.node_selection

    @property
    def with_cuts(self) -> str:
        """The relaxation, and its cuts if they were chosen."""
        cuts = "no cuts" if self.cuts == "none" else self.cuts
        return self.relaxation if self.cuts == USUAL else f"{self.relaxation} ({cuts})"

    @property
    def variant(self) -> str:
        """All but the tightening."""
        return self.with_cuts + self._selection

    @property
    def _selection(self) -> str:
        return "" if self.node_selection == Options.node_selection else f", {self.node_selection}"

    def __str__(self) -> str:
        tightening = "alone" if self.tighten == "none" else f"+ {self.tighten}"
        return f"{self.with_cuts} {tightening}{self._selection}"


def cuts_label(options: Options) -> str:
    """The families in force, in a form that `--cuts` takes."""
    return "+".join(options.cuts_in_force) or "none"


@dataclass(frozen=True)
class Run:
    position: int  # of the instance, since two may share a name
    options: Options

    def __hash__(self) -> int:
        return hash((self.position, self.method, self.options.seed))  # a plugin in the options need not be hashable

    @cached_property
    def method(self) -> Method:
        options = self.options
        cuts = USUAL if options.cuts is None else cuts_label(options)
        return Method(options.relaxation, options.tighten, cuts, options.node_selection)

    def untightened_root(self) -> "Run | None":
        """The run that shows what the relaxation proves by itself. None if this run does. Its seeds share it."""
        if self.options.tighten == "none":
            return None
        shared = replace(self.options, seed=0, node_selection=Options.node_selection, checkpoint=None)
        return Run(self.position, replace(shared, tighten="none", node_limit=1))

    def on_binaries_alone(self) -> "Run | None":
        """The paper's NFR is a mixed-integer program, whereas our root relaxes the binaries."""
        options = self.options
        if (options.relaxation, options.split, options.node_limit) != ("nfr", "none", 1):
            return None
        return Run(self.position, replace(options, branch_on="binaries", node_limit=None, checkpoint=None))

    def companions(self) -> list["Run"]:
        """The further runs that fill this one's row."""
        return [run for run in (self.untightened_root(), self.on_binaries_alone()) if run]


def plan_runs(
    inputs: int,
    relaxations: Names,
    tightenings: Names | None,
    seeds: int,
    options: Options,
    cuts: CutSettings | None = None,
    selections: Names | None = None,
) -> list[Run]:
    """By input, relaxation, cuts, tightening, node selection and seed. Each has one worker, so its counts repeat."""
    if not inputs:
        raise InputError("There is nothing to compare; give at least one instance.")
    if isinstance(seeds, bool) or not isinstance(seeds, int) or seeds < 1:
        raise InputError(f"seeds is {seeds!r}; it must be a whole number of at least 1.")
    registry = options.registry
    relaxations = _names(relaxations, "relaxation", registry.relaxations)
    tightenings = _names(options.tighten if tightenings is None else tightenings, "tightening", registry.tightenings)
    selections = options.node_selection if selections is None else selections
    selections = _names(selections, "node selection", registry.node_selections)
    settings = [options.cuts] if cuts is None else cut_settings(cuts)
    forms: dict[tuple[str, tuple[str, ...]], Options] = {}  # two settings may come to the same for one relaxation
    for relaxation, setting in product(relaxations, settings):
        registry.backend_for(relaxation, options.backend)  # a missing cone shows before any work
        form = replace(options, relaxation=relaxation, cuts=setting)
        forms.setdefault((relaxation, form.cuts_in_force), form)
    runs = []
    choices = product(range(inputs), forms.values(), tightenings, selections, range(seeds))
    for position, form, tighten, selection, step in choices:
        seed = options.seed + step
        label = f"{position + 1}-{form.relaxation}"
        label += f"-{cuts_label(form)}" if len(settings) > 1 else ""
        label += f"-{tighten}" if len(tightenings) > 1 else ""
        label += f"-{selection}" if len(selections) > 1 else ""
        label += f"-seed{seed}" if seeds > 1 else ""
        own = replace(form, tighten=tighten, node_selection=selection, seed=seed, workers=1, scheduler=None)
        # A cluster's workers need not share our disk.
        checkpoint = None if options.scheduler else beside_checkpoint(options, label)
        runs.append(Run(position, replace(own, checkpoint=checkpoint)))
    return runs


def cut_settings(given: CutSettings) -> list[str | Sequence[str] | None]:
    """Each entry is one value of `Options.cuts`, or USUAL.

    Neither `none` nor USUAL can be part of a list of families, so a string that holds one of them lists several
    settings. In that, `+` joins the families of one setting.
    """
    settings: list[str | Sequence[str]] = []
    for entry in [given] if isinstance(given, str) else given:
        parts = [part.strip().lower() for part in entry.split(",")] if isinstance(entry, str) else []
        settings += parts if {"none", USUAL} & set(parts) else [entry]
    if not settings:
        raise InputError("No setting of the cuts is named; give none, usual or a list of families.")
    return [None if setting == USUAL else setting for setting in settings]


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
