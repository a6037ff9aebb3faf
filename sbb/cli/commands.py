"""The commands. Each imports what it needs when it runs, so that `sbb --help` is quick."""

import json
from pathlib import Path
from typing import Any

import click

from instances.atomic import write_atomically
from instances.errors import InputError
from instances.shipped import shipped_paths
from sbb import __version__
from sbb.cli import CHECK_FAILED, INTERRUPTED
from sbb.cli.compare import compare
from sbb.cli.files import guard_outputs, input_paths, read_input
from sbb.cli.flags import choice, reading_flags, relaxation_flags, search_flags, take_options
from sbb.cli.generate import generate
from sbb.cli.outputs import Output, write_outputs
from sbb.cli.planning import exchange_range, hosting
from sbb.cli.regress import regress
from sbb.runtime.budget import Budget
from sbb.runtime.watch import Watch


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="sbb")
def commands() -> None:
    """Prove the global optimum of multi-period AC optimal power flow with flexible loads.

    INPUT is a MATPOWER, pandapower, PSS/E, CGMES, UCTE, XIIDM or sbb file, or the name of a shipped instance.
    Try: sbb solve A-curt-4
    """


@commands.command()
@click.argument("source", metavar="INPUT")
@click.option("-o", "--output", metavar="RESULT.json", help="Write the result here; as a workbook if it ends in .xlsx.")
@click.option("--csv", metavar="DIR", help="Write the result's tables into this folder.")
@click.option("--xlsx", metavar="BOOK.xlsx", help="Write the result's tables as one workbook.")
@click.option("--report", metavar="REPORT.html", help="Write the report here.")
@click.option("--tree", metavar="TREE.json", help="Write every node of the search here.")
@click.option("--proof", metavar="FILE", help="Save the proof of the bound, or of infeasibility, for sbb verify.")
@relaxation_flags
@search_flags
@click.option(
    "--savings-time",
    type=float,
    metavar="S",
    help="Seconds for working out what planning with scenarios saves; 0 skips it.  "
    "[default: 30, or as long as the search]",
)
@reading_flags
@click.pass_obj
def solve(
    started: float,
    source: str,
    output: str | None,
    csv: str | None,
    xlsx: str | None,
    report: str | None,
    tree: str | None,
    start: str | None,
    **flags: Any,
) -> int:
    """Prove the global optimum."""
    from sbb.output.tables import make_folder, table_paths
    from sbb.savings.intervals import with_savings
    from sbb.solving import run
    from sbb.start import load_start

    options = take_options(flags)
    if xlsx is None and output is not None and output.lower().endswith(".xlsx"):
        output, xlsx = None, output
    budget = Budget(started, options.time_limit, outputs=1 + sum(path is not None for path in (csv, xlsx, report)))
    instance = budget.read(lambda: read_input(source, flags))
    starting_point = None if start is None else budget.read(lambda: load_start(instance, start, options.local_solver))
    outputs = [output, xlsx, report, tree, options.checkpoint, options.journal, options.proof]
    if csv is not None:
        make_folder(csv)
        outputs += table_paths(csv).values()
    guard_outputs(outputs, input_paths([source, start], flags))
    with Watch() as watch:
        result = run(instance, options, starting_point, started, outputs=budget.outputs)
        result = with_savings(result, options, budget, run)
        try:
            others = [
                Output(tree, result.write_tree),
                Output(csv, result.write_csv),
                Output(report, lambda path: result.write_report(path, budget.writing_deadline().remaining / 2)),
                Output(xlsx, result.write_xlsx),
            ]
            write_outputs(others, Output(output, result.save), "result.json", budget.writing_deadline())
        finally:  # if the disk is full, the summary is all that is left
            click.echo(("" if options.quiet else "\n") + str(result))
    analysis = result.sensitivities or result.infeasibility
    interrupted = result.stopped_by == "interrupt" or (analysis and analysis.interrupted) or watch.interrupted
    return INTERRUPTED if interrupted else 0


@commands.command()
@click.argument("source", metavar="INPUT")
@click.argument("result", metavar="RESULT.json")
@reading_flags
def check(source: str, result: str, **flags: Any) -> int:
    """Recompute a result's cost and violations.

    It also checks that the status, objective, bound and gap agree. The exit code is 3 if anything is wrong.
    """
    from sbb import checking

    outcome = checking.check(read_input(source, flags), result)
    click.echo(str(outcome))
    return 0 if outcome.passed else CHECK_FAILED


@commands.command()
@click.argument("source", metavar="INPUT")
@click.argument("proof", metavar="PROOF")
@click.option("--json", "as_json", is_flag=True, help='Print {"bound": number or null, "infeasible": boolean}.')
@reading_flags
def verify(source: str, proof: str, as_json: bool, **flags: Any) -> int:
    """Replay a proof from solve --proof, without any solver.

    Give the input as it was given to solve. The exit code is 3 if the proof does not hold.
    """
    from instances.readers.json_format import to_document
    from sbb.verify.command import report

    return report(to_document(read_input(source, flags)), proof, as_json)


@commands.command()
@click.argument("source", metavar="INPUT")
@click.option("-o", "--output", required=True, metavar="OUT", help="A .json or .nl file.")
@click.option("--form", type=choice("rectangular", "lifted"), help="Of the .nl model.  [default: rectangular]")
@reading_flags
def convert(source: str, output: str, form: Any, **flags: Any) -> None:
    """Write the instance as .json, or the exact model as .nl."""
    from instances.readers.json_format import dumps
    from sbb.output.log import say_notes
    from sbb.output.phrases import printable, size_phrase

    path = Path(output)
    suffix = path.suffix.lower()
    if suffix not in (".json", ".nl"):
        raise InputError(f"{output}: end the name in .json for an instance, or in .nl for the exact model.")
    if form is not None and suffix != ".nl":
        raise InputError("--form applies only to a .nl model; leave it out.")
    outputs = [path, path.with_suffix(".row"), path.with_suffix(".col")] if suffix == ".nl" else [path]
    guard_outputs(outputs, input_paths([source], flags))
    instance = read_input(source, flags)
    say_notes(instance)
    if suffix == ".nl":
        from sbb.pyomo_model import write_nl

        write_nl(instance, path, form or "rectangular")
    else:
        write_atomically(path, dumps(instance).encode())
    click.echo(printable(f"Wrote {', '.join(map(str, outputs))}: {size_phrase(instance)}."))


@commands.command()
@click.argument("result", metavar="RESULT.json")
@click.option("-o", "--output", metavar="REPORT.html", help="Write the page here.  [default: RESULT.html]")
@click.option("--csv", metavar="DIR", help="Also write the result's tables into this folder.")
@click.option("--xlsx", metavar="BOOK.xlsx", help="Also write them as one workbook.")
def report(result: str, output: str | None, csv: str | None, xlsx: str | None) -> None:
    """Write a result as one offline page."""
    from sbb.output.tables import make_folder, table_paths
    from sbb.result import Result

    loaded = Result.load(result)
    page: str | Path | None = Path(result.removesuffix(".gz")).with_suffix(".html") if output is None else output
    if xlsx is None and str(page).lower().endswith(".xlsx"):
        page, xlsx = None, output
    if csv is not None:
        make_folder(csv)
    guard_outputs([page, xlsx, *(() if csv is None else table_paths(csv).values())], [result])
    write_outputs([Output(page, loaded.write_report), Output(csv, loaded.write_csv), Output(xlsx, loaded.write_xlsx)])
    click.echo(f"Wrote {' and '.join(str(path) for path in (page, xlsx) if path)}.")


@commands.command()
def instances() -> None:
    """List the shipped instances."""
    from sbb.output.table import Table

    rows = []
    for name, path in shipped_paths().items():
        data = json.loads(path.read_bytes())
        flexible = sum("flexibility" in load for load in data["loads"])
        rows.append((name, data["objective"]["kind"], len(data["buses"]), data["periods"], flexible))
    rows.sort(key=lambda row: (row[0].rpartition("-")[0], row[3]))
    click.echo(Table(("name", "objective", "buses", "periods", "flexible loads"), rows).to_text(text_columns=2))
    click.echo(
        '\nNetworks A to D with gen and curt at 4 and 8 periods are "the paper\'s 14". They are reconstructions:\n'
        "A to C use the networks of Gemine, Ernst, Louveaux and Cornélusse, who published no profiles. Network D\n"
        "and all profiles, limits and prices are this project's, so costs and gaps differ from the paper's."
    )


commands.add_command(compare)
commands.add_command(exchange_range)
commands.add_command(generate)
commands.add_command(hosting)
commands.add_command(regress)
