"""The closing summary of a run."""

from collections.abc import Iterator
from textwrap import wrap

from instances.model.instance import Instance
from instances.schema.wording import named
from sbb.analysis.records import Explanation
from sbb.output.constraints import constraints_sentence
from sbb.output.decisions import decisions
from sbb.output.hosting_summary import bottlenecks, hosting_figures
from sbb.output.overview import Overview
from sbb.output.phrases import activation, amount, counted, percent, period_name, printable, reading, start_verdict
from sbb.output.record import HostingRecord, ResultRecord
from sbb.output.scenarios import savings_sentences, scenario_lines, showing_shared_decisions
from sbb.output.security import security_paragraphs
from sbb.output.verdict import WIDTH, opening_lines, remarks

MOST_CHANGES_SHOWN = 5


def summary(result: ResultRecord) -> str:
    """A question of hosting has figures and findings of its own, and no cost."""
    decided = decisions(*showing_shared_decisions(result), shared=bool(result.scenarios)) if result.solution else []
    if isinstance(result, HostingRecord):
        figures, findings, overview = hosting_figures(result), [bottlenecks(result), *decided], None
    else:
        figures, findings = _figures(result), [activation(result), *decided, start_verdict(result)]
        overview = result.overview
    lines = [*opening_lines(result), ""]  # the log has shown the other notes already
    lines += [f"  {name:<16} {value}" for name, value in figures]
    for paragraph in filter(None, (*findings, constraints_sentence(result), *remarks(result))):
        lines += ["", *wrap(paragraph, WIDTH, break_on_hyphens=False)]
    lines += () if isinstance(result, HostingRecord) else scenario_lines(result)
    for paragraph in (*savings_sentences(result), *security_paragraphs(result)):
        lines += ["", *wrap(paragraph, WIDTH, break_on_hyphens=False)]
    if overview:
        lines += _overview_lines(result.to_instance(), overview)
    if result.infeasibility:
        lines += _explanation_lines(result.infeasibility)
    return "\n".join(map(printable, lines))


def _figures(result: ResultRecord) -> Iterator[tuple[str, str]]:
    yield "status", f"{result.status} (stopped by {result.stopped_by})"
    if result.objective is not None:
        yield "objective", amount(result.objective)
    if result.bound is not None:
        yield "bound", amount(result.bound)
    if result.gap is not None:
        yield "gap", percent(result.gap)
    if result.worst_violation:
        yield "worst violation", f"{result.worst_violation.size:.1e} per unit"
    yield "nodes", str(result.nodes)
    yield "seconds", f"{result.seconds:.2f}"


def _overview_lines(instance: Instance, overview: Overview) -> Iterator[str]:
    total = overview.total
    energies = {"load": total.load_mwh, "generation": total.generation_mwh, "curtailed": total.curtailed_mwh}
    energies |= {"imported": total.imported_mwh, "exported": total.exported_mwh, "losses": total.network_loss_mwh}
    yield from ["", f"Over {total.hours:,g} hours:"]
    yield from (
        f"  {name:<16} {amount(energy)} MWh" for name, energy in energies.items() if energy > 1e-6 * total.load_mwh
    )
    for row in overview.critical_periods:
        if row.rank == 1:
            where = "" if row.element is None or row.id is None else f" at {named(row.element, row.id)}"
            yield f"  {row.reason:<16} {reading(row.value, row.unit)}{where}, in {period_name(instance, row.period)}"


def _explanation_lines(explanation: Explanation) -> Iterator[str]:
    for paragraph in filter(None, (explanation.summary, explanation.flexibility)):
        yield from ["", *wrap(paragraph, WIDTH)]
    if explanation.reliefs:
        untested = counted(explanation.untested_outages, "other outage")
        caveat = f", though {untested} may need more" if explanation.untested_outages else ""
        yield from ["", f"Any one of these reliefs restores feasibility{caveat}:"]
    for number, relief in enumerate(explanation.reliefs, 1):
        yield from wrap(relief.summary, WIDTH, initial_indent=f"  {number}. ", subsequent_indent="     ")
        for change in relief.changes[:MOST_CHANGES_SHOWN]:
            yield from wrap(change.description, WIDTH, initial_indent="     - ", subsequent_indent="       ")
        if len(relief.changes) > MOST_CHANGES_SHOWN:
            yield f"     - and {len(relief.changes) - MOST_CHANGES_SHOWN} more, which the result file lists"
