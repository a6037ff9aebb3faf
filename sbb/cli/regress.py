"""The `regress` command."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from instances.atomic import require_writable, write_atomically
from instances.deadline import Deadline
from instances.errors import InputError
from relaxations.parts import Part
from sbb.cli import CHECK_FAILED
from sbb.cli.files import guard_outputs
from sbb.cli.flags import choice
from sbb.cli.outputs import Output, write_outputs
from sbb.cli.plugin_files import plugin_flag
from sbb.options import Options
from sbb.registry import SHIPPED, Registry

if TYPE_CHECKING:
    from sbb.experiments.regression.baseline import Baseline, Run

COUNT = click.IntRange(min=0)


@click.command()
@click.argument("sources", metavar="[INPUT]...", nargs=-1)
@click.option("--baseline", "file", default="regression/baseline.json", show_default=True, metavar="FILE")
@click.option("--refresh", is_flag=True, help="Write the new figures into the baseline, and add any new INPUT.")
@click.option("--relaxations", metavar="LIST", help="With --refresh: add each INPUT with these.  [default: sdp]")
@click.option("--gap", type=float, metavar="G", help="With --refresh: add each INPUT with this gap.")
@click.option("--quick", is_flag=True, help="Only the runs marked quick, and one random instance for each setting.")
@click.option("--random", type=COUNT, metavar="N", help="Random instances to trace.  [default: the baseline's]")
@click.option("--first-seed", type=COUNT, default=0, metavar="S", help="Of the random instances.  [default: 0]")
@click.option("--trial", type=COUNT, multiple=True, metavar="SEED", help="Trace only this random instance.")
@click.option("--states", is_flag=True, help="Only random instances, and each with scenarios or outages.")
@click.option("--jobs", type=click.IntRange(min=1), metavar="N", help="Searches at once.  [default: all cores]")
@click.option("--junit", metavar="FILE.xml", help="Write the verdicts here as JUnit XML.")
@click.option("--history", metavar="FILE.csv", help="Append a row for each run, and test the suite for drift.")
@click.option("--report", metavar="FILE.html", help="Draw the trends of the history.")
@click.option("--accept-drift", is_flag=True, help="With --refresh: no longer hold the suite to the nights so far.")
@click.option("--time-limit", type=float, metavar="S", help="Seconds for the whole suite. Unfinished runs fail.")
@click.option(
    "--local-solver",
    type=choice(*SHIPPED.local_solvers),
    help="Use this one in every search. With --refresh: add each INPUT with it, and refresh only its runs.",
)
@plugin_flag
@click.pass_obj
def regress(
    started: float,
    sources: tuple[str, ...],
    file: str,
    refresh: bool,
    quick: bool,
    random: int | None,
    first_seed: int,
    trial: tuple[int, ...],
    states: bool,
    jobs: int | None,
    junit: str | None,
    history: str | None,
    report: str | None,
    accept_drift: bool,
    time_limit: float | None,
    local_solver: str | None,
    plugins: tuple[Part, ...],
    **settings: Any,
) -> int:
    """Hold searches to a baseline, and trace random instances.

    With INPUT, only its runs are repeated. The exit code is 3 if anything fails.
    """
    from sbb.experiments.regression.baseline import Baseline, input_name
    from sbb.experiments.regression.history import History
    from sbb.experiments.regression.junit import junit_xml
    from sbb.experiments.regression.suite import Suite
    from sbb.experiments.regression.trials import cycle
    from sbb.output.phrases import printable

    path, given = Path(file), any(value is not None for value in settings.values())
    if given and not (refresh and sources):
        raise InputError("--relaxations and --gap describe new runs; give them with --refresh and an INPUT.")
    if trial and (sources or refresh or quick or random is not None):
        raise InputError("--trial traces one random instance and nothing else; leave out the other arguments.")
    if states and (sources or refresh):
        raise InputError("--states traces random instances and nothing else; leave out INPUT and --refresh.")
    if accept_drift and not refresh:
        raise InputError("--accept-drift changes the baseline; give it with --refresh.")
    limit = Options(time_limit=time_limit).time_limit  # refuses what is no time
    deadline = Deadline(None if limit is None else started + limit - time.monotonic())
    if refresh:
        require_writable(path)
    registry = Registry(plugins)
    registry.local_solver(local_solver or Options.local_solver)  # a missing package shows before any work
    is_new = trial or (states and random is not None) or (refresh and sources and not path.exists())
    baseline = Baseline.empty() if is_new else Baseline.load(path, registry)
    names = list(dict.fromkeys(input_name(source, path.parent) for source in sources))
    if refresh:
        known = [run.input for run in baseline.runs]
        added = [name for name in names if given or local_solver or name not in known]
        baseline = _extended(baseline, added, registry, local_solver=local_solver, **settings)
    runs = [] if states else _selected(baseline, names, quick)
    if local_solver and refresh:  # one solver's counts must not be saved as the other's
        runs = [run for run in runs if run.settings(registry).local_solver == local_solver]
    elif local_solver:
        runs = [run.model_copy(update={"options": run.options | {"local_solver": local_solver}}) for run in runs]
    if random is None:
        random = 0 if refresh or sources else min(cycle(registry), baseline.random) if quick else baseline.random
    seeds = trial or range(first_seed, first_seed + random)
    if not runs and not seeds:
        raise InputError(f"{path}: there is nothing to run; add runs with --refresh INPUT..., or give --random N.")
    guard_outputs([junit, history, report], [path, *(run.source(path.parent) for run in baseline.runs)])
    record = None if history is None else History(Path(history))
    for note in record.notes if record else ():
        _say(f"Note: {note}")
    suite = Suite(baseline, path.parent, refresh, _say, registry, record, states)
    has_ended = False
    try:
        suite.run(runs, seeds, jobs, local_solver or Options.local_solver, deadline)
        has_ended = True
        if refresh:
            if not suite.failures:
                suite.refreshed(accept_drift).save(path)
            click.echo(printable(f"{path} is left as it was." if suite.failures else f"Wrote {path}."))
    finally:  # a job that is cancelled still shows what had failed
        verdicts = Output(junit if suite.verdicts else None, lambda to: write_atomically(to, junit_xml(suite.verdicts)))
        page = Output(report if has_ended else None, lambda to: write_atomically(to, suite.page().encode()))
        write_outputs([Output(history, lambda _: record.save() if record else None), verdicts, page])
    return CHECK_FAILED if suite.failures else 0


def _say(text: str) -> None:
    from sbb.output.phrases import printable

    click.echo("\n".join(map(printable, text.split("\n"))))


def _extended(
    baseline: "Baseline", names: list[str], registry: Registry, relaxations: str | None, **settings: Any
) -> "Baseline":
    from sbb.experiments.regression.baseline import Run

    runs = list(baseline.runs)
    given = {name: value for name, value in settings.items() if value is not None}
    for name in names:
        for relaxation in (relaxations or "sdp").lower().replace(" ", "").split(","):
            run = Run(input=name, options={"relaxation": relaxation} | given)
            if (name, run.settings(registry)) not in [(old.input, old.settings(registry)) for old in runs]:
                runs.append(run)
    return baseline.model_copy(update={"runs": runs})


def _selected(baseline: "Baseline", names: list[str], quick: bool) -> list["Run"]:
    if missing := [name for name in names if all(run.input != name for run in baseline.runs)]:
        raise InputError(f"The baseline has no run of {missing[0]}; add one with --refresh.")
    return [run for run in baseline.runs if (not names or run.input in names) and (run.quick or not quick)]
