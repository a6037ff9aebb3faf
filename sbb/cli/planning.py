"""The commands `hosting` and `range`."""

import os
from typing import Any, Literal

import click

from instances.errors import InputError
from sbb.cli import INTERRUPTED
from sbb.cli.files import guard_outputs, input_paths
from sbb.cli.flags import checkpoint_flag, question_flags, reading_flags, take_options
from sbb.cli.outputs import Output, write_outputs
from sbb.runtime.budget import Budget
from sbb.runtime.watch import Watch

_plot_flag = click.option("--plot", metavar="FILE", help="Draw the answer, as .png, .svg or .pdf.")
_report_flag = click.option("--report", metavar="REPORT.html", help="Write the answer as one offline page.")


def _read(source: str, flags: dict[str, Any]) -> Any:
    from sbb.planning.questions import read_network

    return read_network(source, **{name: value for name, value in flags.items() if value is not None})


def _guard(outputs: list[Any], plot: str | None, inputs: list[str | None], flags: dict[str, Any]) -> None:
    from sbb.output.pictures import picture_format

    if plot is not None:
        picture_format(plot)
    guard_outputs([*outputs, plot], input_paths(inputs, flags))


def _finish(
    answer: Any, output: str | None, report: str | None, plot: str | None, default_name: str, quiet: bool
) -> int:
    """Writes and prints a map or a range, and returns the exit code."""
    try:
        others = [Output(report, answer.write_report), Output(plot, answer.write_plot)]
        write_outputs(others, Output(output, answer.write_csv), default_name)
    finally:
        click.echo(("" if quiet else "\n") + str(answer))
    return INTERRUPTED if answer.interrupted else 0


@click.command()
@click.argument("source", metavar="INPUT")
@click.option("--at", required=True, metavar="BUS,...", help="The sites, by their buses' ids or names, or all.")
@click.option("--each", is_flag=True, help="Make a map: what each of those buses can take alone.")
@click.option(
    "--site-profile",
    metavar="SHARES",
    help="A site's output by period, as a share of its size: a table, a list such as 0,0.6,1, or a generator's id.",
)
@click.option("--power-factor", type=float, default=1.0, metavar="PF", help="The least of a site.  [default: 1]")
@click.option("--max-mw", type=float, metavar="MW", help="The most that one site may be.")
@click.option(
    "--existing",
    type=click.Choice(["firm", "flexible"]),
    default="firm",
    show_default=True,
    help="Whether wind, solar, storage and loads carry on as they are, or make room.",
)
@click.option(
    "-o", "--output", metavar="FILE", help="Write the answer here: as JSON with its operating point, or a map as CSV."
)
@_report_flag
@_plot_flag
@checkpoint_flag
@question_flags
@reading_flags
@click.pass_obj
def hosting(
    started: float,
    source: str,
    at: str,
    each: bool,
    site_profile: str | None,
    power_factor: float,
    max_mw: float | None,
    existing: Literal["firm", "flexible"],
    output: str | None,
    report: str | None,
    plot: str | None,
    **flags: Any,
) -> int:
    """Find the most new generation that some buses can take."""
    from sbb.planning.hosting import Premises, Question
    from sbb.planning.hosting_map import find_map
    from sbb.planning.sites import find_buses

    options = take_options(flags)
    if each and output is not None and output.lower().endswith((".json", ".gz", ".xlsx")):
        raise InputError(f"{output}: a map is written as CSV; end its name in .csv.")
    budget = Budget(started, options.time_limit, outputs=1 + (report is not None))
    instance = budget.read(lambda: _read(source, flags))
    premises = Premises.of(instance, site_profile, power_factor, max_mw, existing)
    table = site_profile if site_profile and os.path.exists(site_profile) else None
    _guard([output, report, options.checkpoint], plot, [source, table], flags)
    if each:
        with Watch():
            found = find_map(instance, at, premises, options, started)
            return _finish(found, output, report, plot, "map.csv", options.quiet)
    question = Question(premises, find_buses(instance, at, with_references=False))
    with Watch() as watch:
        answer = question.answer(options, started, budget.outputs)
        try:
            others = [Output(report, answer.write_report), Output(plot, answer.write_plot)]
            write_outputs(others, Output(output, answer.save), "hosting.json")
        finally:
            click.echo(("" if options.quiet else "\n") + str(answer))
    return INTERRUPTED if watch.interrupted or answer.stopped_by == "interrupt" else 0


@click.command("range")
@click.argument("source", metavar="INPUT")
@click.option("--directions", type=int, default=16, show_default=True, metavar="N", help="In the plane of P and Q.")
@click.option("-o", "--output", metavar="OUT.csv", help="Write one row for each period and direction here.")
@_report_flag
@_plot_flag
@question_flags
@reading_flags
@click.pass_obj
def exchange_range(
    started: float, source: str, directions: int, output: str | None, report: str | None, plot: str | None, **flags: Any
) -> int:
    """Find the P and Q that can be drawn from the grid.

    The time limit is shared among all directions and periods.
    """
    from sbb.planning.exchange import find_range

    options = take_options(flags)
    instance = Budget(started, options.time_limit).read(lambda: _read(source, flags))
    _guard([output, report], plot, [source], flags)
    with Watch():
        found = find_range(instance, directions, options, started)
        return _finish(found, output, report, plot, "range.csv", options.quiet)
