"""A result's scenarios in words."""

from collections.abc import Iterator

from instances.model.instance import Instance
from instances.model.scenarios import in_scenario
from instances.model.solution import Solution
from instances.schema.wording import listed, named
from sbb.output.decisions import period_ranges
from sbb.output.phrases import amount, counted, period_name
from sbb.output.record import Interval, PlannedDecision, ResultRecord, Savings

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


def savings_sentences(result: ResultRecord) -> list[str]:
    """As paragraphs. There are none without scenarios."""
    if (savings := result.savings) is None:
        return []
    paragraphs = [" ".join(_against_mean(result.to_instance(), savings)), savings.note]
    if savings.perfect_forecast:
        paragraphs.append(f"A perfect forecast would save {_span(savings.perfect_forecast)}.")
    if any(own and own.at_most is None for own in (savings.against_mean, savings.perfect_forecast)):
        paragraphs.append("Some of the searches for these figures were cut short; --savings-time gives them longer.")
    return [own for own in paragraphs if own]


def _against_mean(instance: Instance, savings: Savings) -> Iterator[str]:
    if savings.against_mean:
        yield f"Against planning for their mean, planning with the scenarios saves {_span(savings.against_mean)}."
    elif savings.fails_in is not None:
        yield f"The plan for the scenarios' mean leaves no feasible operating point in scenario {savings.fails_in}."
    else:
        return
    if not savings.mean_plan:
        yield "Both lead to the same decisions."
        return
    yield f"The mean's plan would {listed(_decision(instance, own) for own in savings.mean_plan)}."
    if savings.is_tied:
        yield "But the decisions above are not proved worse for the mean, so planning for it might give them too."


def _span(interval: Interval) -> str:
    least, most = interval.at_least, interval.at_most
    if most is None:
        return f"at least {amount(least)}" if least else "an amount that is not known"
    if least is None:
        return f"at most {amount(most)}"
    return "nothing" if least == most == 0 else f"between {amount(least)} and {amount(most)}"


def _decision(instance: Instance, decision: PlannedDecision) -> str:
    key, value = decision.id, decision.value
    if decision.field == "activated":
        return f"{'activate' if value else 'not activate'} {key}"
    if isinstance(value, float):
        return f"give {key} a size of {amount(value)} MW"
    if isinstance(value, list):
        running = [period for period, is_on in enumerate(value) if is_on]
        return (
            f"run {key} in period{'s' * (len(running) > 1)} {period_ranges(running)}" if running else f"not run {key}"
        )
    if decision.field == "start":
        return f"not use the block of {key}" if value is None else f"start {key} in {period_name(instance, value)}"
    branch = instance.find("branches", key)
    if branch.switch.candidate:
        return f"{'build' if value else 'not build'} {branch.name or key}"
    return f"have {named('branch', key)} {'closed' if value else 'open'}"
