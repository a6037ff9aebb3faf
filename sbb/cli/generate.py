"""The `generate` command, and the flags that it shares with `compare`."""

from collections.abc import Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any, get_args

import click

from instances.atomic import write_atomically
from instances.errors import InputError
from sbb.cli.files import guard_outputs, input_paths
from sbb.cli.flags import LOCAL_SOLVER_HELP, choice, reading_flags, together
from sbb.experiments.generation.recipe import Kind, Recipe
from sbb.options import Options
from sbb.registry import SHIPPED

if TYPE_CHECKING:
    from instances.model.instance import Instance

# Reading flags whose effect a generated instance would replace.
REPLACED = ("objective", "flexibility", "curtailment_price", "loss_price", "storage_loss_price", "controls", "radial")

recipe_flags = together(
    click.option("--kind", type=choice(*get_args(Kind)), help=f"The objective.  [default: {Recipe.kind}]"),
    click.option("--horizon", type=int, metavar="N", help=f"Periods in the day.  [default: {Recipe.horizon}]"),
    click.option("--flexible", type=int, metavar="K", help=f"Flexible loads.  [default: {Recipe.flexible}]"),
    click.option("--hardness", type=float, metavar="H", help=f"From 0 to 1.  [default: {Recipe.hardness}]"),
)


@click.command()
@click.argument("source", metavar="NETWORK")
@recipe_flags
@click.option("--seed", type=int, metavar="S", help=f"Each seed gives another instance.  [default: {Recipe.seed}]")
@click.option("-o", "--output", required=True, metavar="OUT.json", help="Write the instance here.")
@click.option(
    "--local-solver", type=choice(*SHIPPED.local_solvers), default=Options.local_solver, help=LOCAL_SOLVER_HELP
)
@reading_flags
def generate(source: str, output: str, local_solver: str, **flags: Any) -> None:
    """Draw a feasible day with flexible loads on a network, in the paper's style.

    The same arguments give the same file.
    """
    from instances.readers.json_format import dumps
    from sbb.output.log import say_notes
    from sbb.output.phrases import printable, size_phrase

    if not output.lower().endswith(".json"):
        raise InputError(f"{output}: end the name in .json.")
    guard_outputs([output], input_paths([source], flags))
    [instance] = families([source], 1, take_recipe(flags), local_solver, flags)
    say_notes(instance)
    write_atomically(output, dumps(instance).encode())
    click.echo(printable(f"Wrote {output}: {size_phrase(instance)}."))


def take_recipe(flags: dict[str, Any]) -> dict[str, Any]:
    """Removes the fields of a recipe from `flags`, and returns those that were given."""
    taken = {field.name: flags.pop(field.name, None) for field in fields(Recipe)}
    return {name: value for name, value in taken.items() if value is not None}


def families(
    sources: Sequence[str], size: int, given: dict[str, Any], local_solver: str, flags: dict[str, Any]
) -> list["Instance"]:
    """That many instances on each network. `flags` are the reading flags."""
    from sbb.experiments.generation.generating import draw_family
    from sbb.experiments.generation.snapshot import read_network

    recipe = Recipe(**given)
    reading = {name: value for name, value in flags.items() if value is not None and value is not False}
    if replaced := [name.replace("_", "-") for name in REPLACED if name in reading]:
        raise InputError(
            f"--{replaced[0]} would have no effect: a generated instance has its own prices and flexible loads, and no "
            "controls. Leave it out, and give it when you solve the instance."
        )
    networks = [read_network(source, **reading) for source in sources]
    return [instance for network in networks for instance in draw_family(network, size, recipe, local_solver)]
