"""What a result proves, and of which problem: a verdict never stands without the load that it leaves out."""

from collections import defaultdict
from collections.abc import Iterator
from textwrap import wrap
from typing import Protocol

from instances.model.instance import Id, Unserved
from instances.schema.wording import listed
from sbb.output.phrases import amount, counted, percent
from sbb.output.record import HostingRecord, ResultRecord

WIDTH = 100  # of a summary's lines
WIDE_GAP = 1e-3  # beyond it, a bare "optimal" would promise more than the user's tolerance did

_HEADLINES = {
    "optimal": "Proved globally optimal",
    "feasible": "Feasible, but not proved optimal",
    "infeasible": "Proved infeasible",
    "unknown": "No feasible point found, and none ruled out",
}
_STOPS = {
    "gap": "",
    "exhausted": "Nothing was left to branch on.",
    "time_limit": "The time limit ended the search.",
    "node_limit": "The node limit ended the search.",
    "solve_limit": "The limit on convex solves ended the search.",
    "interrupt": "The search was interrupted.",
    "numerics": "Numerical precision ran out.",
    "size": "The rest of the gap needs a tree over the links between periods, for which the horizon is too long.",
}


class Answer(Protocol):
    """A result, or a range of exchange."""

    @property
    def unserved(self) -> list[Unserved]: ...

    @property
    def assumptions(self) -> list[str]: ...


def headline(result: ResultRecord) -> str:
    claim = _HEADLINES[result.status]
    if isinstance(result, HostingRecord) and result.hosting_mw is not None:
        claim = f"{amount(result.hosting_mw)} MW can be hosted"
    elif result.status == "optimal" and WIDE_GAP < (result.gap or 0) <= result.options.get("gap", 0):
        claim = f"Proved within {percent(result.gap)} of the global optimum"
    elif result.status == "optimal" and never_served(result):
        claim = "Optimal only for the supplied part"
    if result.security and result.security.unsurvivable and result.options.get("skip_unsurvivable"):
        claim += f", with {counted(len(result.security.unsurvivable), 'outage')} skipped"
    return qualified(claim, result)


def qualified(claim: str, answer: Answer) -> str:
    """The claim, with what restricts it."""
    if never_served(answer):
        depends = any(part.scenario is not None for part in answer.unserved)
        claim += f", with {'up to ' * depends}{unserved_mw(answer):.4g} MW of load unserved"
    if answer.assumptions:
        claim += f", under {counted(len(answer.assumptions), 'assumption')}"
    return claim


def never_served(answer: Answer) -> list[Unserved]:
    """What only an outage cuts off is served by the dispatch itself."""
    return [part for part in answer.unserved if part.outage is None]


def unserved_mw(answer: Answer) -> float:
    """In the scenario that cuts off most, since only one comes about."""
    by_scenario: dict[Id | None, float] = defaultdict(float)
    for part in never_served(answer):
        by_scenario[part.scenario] += part.p_mw
    return by_scenario.pop(None, 0.0) + max(by_scenario.values(), default=0.0)


def verdict(result: ResultRecord) -> str:
    """What is known, in a few sentences."""
    known = _hosting_sentences(result) if isinstance(result, HostingRecord) else _cost_sentences(result)
    stop = _STOPS[result.stopped_by] if result.status in ("feasible", "unknown") else ""
    return " ".join(filter(None, [*known, stop, *(part.note() for part in never_served(result)), _cut_off(result)]))


def _cut_off(result: ResultRecord) -> str:
    parts = sorted((part for part in result.unserved if part.outage is not None), key=lambda part: -part.p_mw)
    sizes = listed(f"{part.p_mw:.4g} MW after {part.outage}" for part in parts)
    return f"Some outages cut off load, which is then unserved: {sizes}." if parts else ""


def _cost_sentences(result: ResultRecord) -> Iterator[str]:
    cost, bound = amount(result.objective), amount(result.bound)
    if result.status == "infeasible":
        yield "No operating point meets all the limits."
    elif result.status == "optimal":
        yield f"This operating point costs {cost}, and no feasible one can cost less than {bound}."
    elif result.status == "feasible":
        yield f"The best point found costs {cost}."
        yield "No lower bound is proved yet." if result.bound is None else f"None can cost less than {bound}."
    elif result.bound is not None:
        yield f"If there is one, it costs at least {bound}."


def _hosting_sentences(answer: HostingRecord) -> Iterator[str]:
    if answer.status == "infeasible":
        yield "No operating point meets all the limits, whatever is built at these buses."
        if answer.existing == "firm":
            yield "With --existing flexible, any curtailment, storage and flexible loads count too."
    elif answer.bound_mw is None:
        yield "No limit is proved yet."
    else:
        yield f"No more than {amount(answer.bound_mw)} MW fits at bus {listed(site.bus for site in answer.sites)}."


def opening_lines(result: ResultRecord) -> list[str]:
    """The head of a summary."""
    title = headline(result)
    lines = [f"{result.instance}: {title[0].lower()}{title[1:]}.", *wrap(verdict(result), WIDTH)]
    return lines + assumption_lines(result)


def assumption_lines(answer: Answer) -> list[str]:
    lines = ["", "The answer rests on these assumptions:"] if answer.assumptions else []
    for text in answer.assumptions:
        lines += wrap(text, WIDTH, initial_indent="  - ", subsequent_indent="    ", break_on_hyphens=False)
    return lines


def remarks(result: ResultRecord) -> list[str]:
    """The notes on the solution and the search, which follow those of the instance."""
    return [note for note in result.notes if note not in result.instance_data.get("notes", [])]


def other_notes(result: ResultRecord) -> list[str]:
    """The instance's notes that the verdict does not give."""
    given = {*result.assumptions, *(part.note() for part in result.unserved), *remarks(result)}
    return [note for note in result.notes if note not in given]
