"""A result's scenarios in words."""

from collections.abc import Iterator

from instances.model.instance import Instance
from instances.model.scenarios import in_scenario
from instances.model.solution import Solution
from sbb.output.phrases import amount, counted
from sbb.output.record import ResultRecord

MOST_LISTED = 30


def showing_shared_decisions(result: ResultRecord) -> tuple[Instance, Solution]:
    """The instance and the solution of a scenario from which nothing is out, if there is one."""
    instance = result.to_instance()
    assert result.solution
    if not instance.scenarios:
        return instance, result.solution
    pairs = zip(instance.scenarios, result.scenarios, strict=True)
    scenario, row = min(pairs, key=lambda pair: pair[0].outage is not None)
    return in_scenario(instance, scenario), row.solution


def scenario_lines(result: ResultRecord) -> Iterator[str]:
    if not (rows := result.scenarios):
        return
    width = max(len("scenario"), *(len(str(row.id)) for row in rows[:MOST_LISTED]))
    yield ""
    yield f"The objective is {amount(result.shared_cost)} for the shared decisions, plus each cost times its weight:"
    yield f"  {'scenario':<{width}} {'weight':>10} {'cost':>14}"
    for row in rows[:MOST_LISTED]:
        yield f"  {row.id!s:<{width}} {row.weight:>10.6g} {amount(row.cost):>14}"
    if rest := [row.cost for row in rows[MOST_LISTED:]]:
        yield f"  and {counted(len(rest), 'more scenario')}, which cost from {amount(min(rest))} to {amount(max(rest))}"
