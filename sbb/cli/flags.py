"""Flags that several commands share. Each is named like the argument of `read` or `Options` that it sets."""

import re
from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import Any, get_args

import click

from instances.errors import InputError
from sbb.cli.plugin_files import plugin_flag
from sbb.options import BranchOn, Options, Split
from sbb.registry import SHIPPED

Decorator = Callable[[Any], Any]


def choice(*names: str) -> click.Choice[str]:
    return click.Choice(names, case_sensitive=False)


def together(*flags: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return decorate


def _setting(name: str, kind: Any, text: str, metavar: str | None = None) -> Decorator:
    default = getattr(Options, name.replace("-", "_"))
    return click.option(f"--{name}", type=kind, default=default, show_default=True, metavar=metavar, help=text)


def _part(name: str, shipped: Iterable[str], text: str) -> Decorator:
    """A plugin may add to the choices, so `Options` judges the name."""
    return _setting(name, str.lower, text, f"[{'|'.join(shipped)}]")


def _default_rules() -> str:
    usual = SHIPPED.rule_for(Options.relaxation, Options.tighten, None).name
    return f"{usual} with --tighten {Options.tighten}; else by relaxation and tightening"


CUT_FAMILIES = ", ".join(SHIPPED.cut_families)

relaxation_flags = together(
    _part("relaxation", SHIPPED.relaxations, "The bound at each node."),
    _setting("cuts", str, f"Any of {CUT_FAMILIES}.  [default: the relaxation's usual ones]", "none|LIST"),
)

limit_flags = together(
    _setting("gap", float, "Stop once objective - bound <= max(G*|objective|, A).", "G"),
    _setting("abs-gap", float, "The absolute gap that is good enough.", "A"),
    _setting("time-limit", float, "Seconds for the whole run.", "S"),
    _setting("node-limit", int, "Nodes in all trees together. The roots always finish.", "N"),
    _setting("solve-limit", int, "Convex solves in all. The search then stays in one process, and repeats.", "N"),
)

_tighten_flag = _setting(
    "tighten",
    choice(*SHIPPED.tightenings),
    "Bound tightening. " + " ".join(f"{part.name}: {part.summary}" for part in SHIPPED.tightenings.values()),
)

_selection_flag = _part("node-selection", SHIPPED.node_selections, "Which open node comes next.")

LOCAL_SOLVER_HELP = "What finds points, prices and reliefs. " + " ".join(
    f"{part.name}: {part.summary}" for part in SHIPPED.local_solvers.values()
)

_solver_flags = together(
    _setting("bundle-steps", int, "The most steps that LR and the hybrid take at a node.", "N"),
    _setting("split", choice(*get_args(Split)), "One spatial tree per period, or one for the whole horizon."),
    _setting("branch-on", choice(*get_args(BranchOn)), "What to split besides the binaries."),
    _part(
        "branching", SHIPPED.branching_rules, f"How to choose among what may be split.  [default: {_default_rules()}]"
    ),
    _part(
        "backend",
        SHIPPED.backends,
        f"The convex solver.  [default: {SHIPPED.backend_for(Options.relaxation, None).name}]",
    ),
    _setting("local-solver", choice(*SHIPPED.local_solvers), LOCAL_SOLVER_HELP),
    plugin_flag,
    _setting("workers", int, "Local processes.  [default: all cores, once a run is long enough to gain]", "N"),
    _setting("scheduler", str, "Run on this Dask cluster.", "ADDRESS"),
)

checkpoint_flag = _setting("checkpoint", str, "Save the search here regularly; resume from it if it exists.", "FILE")
_quiet_flag = click.option("-q", "--quiet", is_flag=True, help="Write no log.")
_skip_flag = click.option(
    "--skip-unsurvivable", is_flag=True, help="Name and leave out the outages that no dispatch survives."
)

method_flags = together(
    _solver_flags,
    checkpoint_flag,
    _skip_flag,
    click.option("--start", metavar="FILE", help="Judge, and start from, a result or a solved MATPOWER case."),
    _setting("seed", int, "The random seed.", "N"),
    _quiet_flag,
)

search_flags = together(limit_flags, _tighten_flag, _selection_flag, method_flags)
question_flags = together(
    relaxation_flags, limit_flags, _tighten_flag, _selection_flag, _solver_flags, _skip_flag, _quiet_flag
)

reading_flags = together(
    click.option(
        "--objective",
        type=choice("generation", "curtailment", "losses"),
        help="What to minimise.  [default: what the files price]",
    ),
    click.option("--periods", metavar="3|1-4", help="Keep only these periods, counted from 1."),
    click.option("--profiles", metavar="FILE", help="Loads, generation and prices by period, as CSV or Excel."),
    click.option("--flexibility", metavar="FILE", help="Flexible loads and block offers, as CSV or Excel."),
    click.option("--units", metavar="FILE", help="Units, controls and candidates to add or change, as CSV or Excel."),
    click.option("--constraints", metavar="FILE", help="Your own constraints on the devices, as CSV or Excel."),
    click.option(
        "--outages", metavar="all|FILE", help="What to survive: the loss of each branch, or those of a table."
    ),
    click.option("--curtailment-price", type=float, metavar="PRICE", help="Per MWh curtailed."),
    click.option("--loss-price", type=float, metavar="PRICE", help="Per MWh lost in the network."),
    click.option("--storage-loss-price", type=float, metavar="PRICE", help="Per MWh lost in charging and discharging."),
    click.option("--period-hours", type=float, metavar="H", help="A period's length, for profiles without times."),
    click.option(
        "--day",
        metavar="DATE",
        help="Of a SimBench network's own profiles: 2016-07-25, or FIRST..LAST. As scenarios: DATE=WEIGHT,DATE=WEIGHT.",
    ),
    click.option("--days", type=int, metavar="N", help="How many days, from --day on.  [default: 1]"),
    click.option("--resolution", metavar="LENGTH", help="Of those days' periods, such as 1h.  [default: 15min]"),
    click.option(
        "--controls",
        metavar="marked|none|LIST",
        help="The controls that are decisions: any of marked,taps,shunts,switches,commitment.  "
        "[default: marked, the taps and shunts that the file marks as moving]",
    ),
    click.option(
        "--limits",
        type=choice("nameplate", "stated"),
        help="Where a pandapower or pypowsybl network has none: 100% of each rating and 0.9 to 1.1 p.u., or no limit.  "
        "[default: nameplate]",
    ),
    click.option("--radial", is_flag=True, help="The closed branches must form a radial network."),
    click.option("--decimal", type=choice(".", ","), help="The tables' decimal mark, where it is ambiguous."),
    click.option("--encoding", metavar="NAME", help="Of text files that are not Unicode.  [default: cp1252]"),
    click.option(
        "--dispatchable-loads",
        type=choice("auto", "fixed-power-factor", "free"),
        help="Q of a MATPOWER unit with Pmin < 0 = Pmax: tied to P (MATPOWER) or free (PGLib).  [default: auto]",
    ),
)


def take_options(flags: dict[str, Any]) -> Options:
    """Removes the settings of the search from `flags`."""
    settings = {field.name: flags.pop(field.name) for field in fields(Options) if field.name in flags}
    try:
        return Options(**settings)
    except InputError as error:
        spelt = re.sub(rf"^({'|'.join(settings)})(?= is )", lambda name: f"--{name[0]}".replace("_", "-"), str(error))
        raise InputError(spelt) from None
