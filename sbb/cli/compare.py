"""The `compare` command."""

from typing import Any

import click

from instances.errors import InputError
from sbb.cli import INTERRUPTED
from sbb.cli.files import guard_outputs, input_paths, read_input
from sbb.cli.flags import CUT_FAMILIES, limit_flags, method_flags, reading_flags, take_options
from sbb.cli.generate import families, recipe_flags, take_recipe
from sbb.cli.outputs import Output, write_outputs
from sbb.options import Options
from sbb.registry import SHIPPED


@click.command()
@click.argument("sources", metavar="INPUT...", nargs=-1, required=True)
@click.option(
    "--relaxations",
    default="nfr,lr",
    show_default=True,
    metavar="LIST",
    help=f"Any of {', '.join(SHIPPED.relaxations)}, with commas between them.",
)
@click.option(
    "--tighten",
    default=Options.tighten,
    show_default=True,
    metavar="LIST",
    help=f"Any of {', '.join(SHIPPED.tightenings)}, with commas between them.",
)
@click.option(
    "--cuts",
    multiple=True,
    metavar="none|usual|LIST",
    help=f"Any of {CUT_FAMILIES}. Repeat the flag to compare several settings.  [default: usual]",
)
@click.option(
    "--node-selection",
    default=Options.node_selection,
    show_default=True,
    metavar="LIST",
    help=f"Any of {', '.join(SHIPPED.node_selections)}, with commas between them.",
)
@click.option("--seeds", type=click.IntRange(min=1), default=1, metavar="N", help="Repeat each run with N seeds.")
@click.option("--common-start", is_flag=True, help="First find each input's best point, and give it to every run.")
@click.option(
    "--family", type=click.IntRange(min=1), metavar="N", help="Generate N instances on each input, and use those."
)
@recipe_flags
@click.option("-o", "--output", metavar="TABLE.csv", help="Write the table here, with all its columns.")
@click.option("--summary", metavar="SUMMARY.csv", help="Write one row for each method here.")
@click.option("--ratios", metavar="RATIOS.csv", help="Write the paired ratios of every two methods here.")
@click.option("--report", metavar="REPORT.html", help="Write one offline page here, with performance profiles.")
@click.option("--plot", metavar="FILE", help="Draw the gap against nodes and time, as .png, .svg or .pdf.")
@limit_flags
@method_flags
@reading_flags
def compare(
    sources: tuple[str, ...],
    relaxations: str,
    tighten: str,
    cuts: tuple[str, ...],
    node_selection: str,
    seeds: int,
    common_start: bool,
    family: int | None,
    output: str | None,
    summary: str | None,
    ratios: str | None,
    report: str | None,
    plot: str | None,
    start: str | None,
    **flags: Any,
) -> int:
    """Compare relaxations under the same settings.

    There is one run for each input, relaxation, setting of the cuts, tightening, node selection and seed. The limits
    hold for each run, and each worker takes a whole run. With --checkpoint, repeating the command makes only the runs
    that are missing.

    For node counts that are the relaxations' own, try --common-start --seeds 3 --tighten none,self.
    """
    from sbb.experiments.comparison.running import Comparison
    from sbb.output.pictures import picture_format

    options = take_options(flags)
    recipe = take_recipe(flags)
    if family is not None:
        instances = families(sources, family, recipe, options.local_solver, flags)
    elif recipe:
        raise InputError(f"--{next(iter(recipe))} describes generated instances; add --family N, or leave it out.")
    else:
        instances = [read_input(source, flags) for source in sources]
    comparison = Comparison(
        instances, relaxations, tighten, seeds, options, start, common_start, cuts or None, node_selection
    )
    if plot is not None:
        picture_format(plot)
    guard_outputs(
        [output, summary, ratios, report, plot, *comparison.checkpoints()], input_paths([*sources, start], flags)
    )
    try:
        comparison.run()
    finally:  # the finished rows outlive a run that fails
        if comparison.rows():
            click.echo(("" if options.quiet else "\n") + comparison.text())
            others = [
                Output(summary, comparison.write_summary),
                Output(ratios, comparison.write_ratios),
                Output(report, comparison.write_report),
                Output(plot, comparison.write_plot),
            ]
            write_outputs(others, Output(output, comparison.write_table), "comparison.csv")
    return INTERRUPTED if comparison.interrupted else 0
