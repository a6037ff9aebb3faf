"""What a result says of its outages, in words."""

from collections.abc import Iterator

from instances.model.instance import Id
from instances.schema.wording import listed, named
from sbb.analysis.records import BindingLimit, Security, Unsurvivable
from sbb.output.phrases import amount, counted
from sbb.output.record import HostingRecord, ResultRecord

MOST_NAMED = 12  # outages that bind, and likewise those that no dispatch survives


def security_paragraphs(result: ResultRecord) -> list[str]:
    if (security := result.security) is None:
        return []
    paragraphs = [" ".join(_survived(result, security))] if result.solution else []
    paragraphs += map(_unsurvivable, security.unsurvivable[:MOST_NAMED])
    if rest := security.unsurvivable[MOST_NAMED:]:
        paragraphs.append(f"The result file also has {listed(own.id for own in rest)}.")
    if security.unsurvivable and result.options.get("skip_unsurvivable"):
        paragraphs.append("These outages were skipped, so the answer does not cover them.")
    elif security.unsurvivable and result.status == "infeasible":
        paragraphs.append("--skip-unsurvivable gives the best dispatch for the other outages.")
    elif result.status == "infeasible":
        paragraphs.append(_conflict(security.stated))
    return paragraphs


def _conflict(stated: list[Id]) -> str:
    if not stated:
        return "The proof needs no outage: there is no operating point even before one."
    return f"The proof needs only these outages, which no dispatch survives together: {listed(stated)}."


def _survived(result: ResultRecord, security: Security) -> Iterator[str]:
    count = len(result.instance_data.get("outages", []))
    yield f"The dispatch survives {counted(count, 'outage')}; the bound needs {len(security.stated)} of them."
    if security.binding:
        names = [f"{key} ({_tightest(result, key)})" for key in security.binding[:MOST_NAMED]]
        more = len(security.binding) - len(names)
        yield f"These bind: {', '.join(names)}{f' and {more} more' * bool(more)}."
    elif security.binding is not None and security.cost_at_least:
        yield f"None binds at this point, but these rule out cheaper decisions: {listed(security.stated)}."
    elif security.binding is not None:
        yield "None binds."
    if isinstance(result, HostingRecord) or security.cost_at_least is None:
        return
    least, most = amount(security.cost_at_least), amount(security.cost_at_most)
    span = least if least == most else f"between {least} and {most}"
    span = f"at least {least}" if security.cost_at_most is None else span
    yield f"Security costs {span}: without outages, the best point found costs {amount(security.objective_without)}."


def _tightest(result: ResultRecord, outage: Id) -> str:
    """A limit of the network explains an outage better than one of the units that would relieve it."""
    assert result.sensitivities
    rows = result.sensitivities.all_binding_outages()
    limits: list[BindingLimit] = [limit for row in rows if row.id == outage for limit in row.limits]
    limit = max(limits, key=lambda own: (own.element == "branch", own.element == "bus", own.saving))
    return f"{limit.limit} of {named(limit.element, limit.id)}"


def _unsurvivable(outage: Unsurvivable) -> str:
    subject = named("outage", outage.id) + f" together with {listed(outage.together_with)}" * bool(outage.together_with)
    claim = f"No dispatch survives {subject}." if outage.proved else f"No dispatch was found that survives {subject}."
    return f"{claim} {outage.relief.summary}" if outage.relief else claim
