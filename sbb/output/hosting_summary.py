"""What the closing summary says of a question of hosting."""

from collections.abc import Iterator

from instances.schema.wording import named
from sbb.output.phrases import percent
from sbb.output.record import HostingRecord
from sbb.output.states import restraints

MOST_LIMITS_NAMED = 5


def hosting_figures(answer: HostingRecord) -> Iterator[tuple[str, str]]:
    for site in answer.sites:
        if site.size_mw is not None:
            yield named("bus", site.bus), f"{round(site.size_mw, 6):.5g} MW"
    yield "status", f"{answer.status} (stopped by {answer.stopped_by})"
    if answer.gap is not None:
        yield "gap", percent(answer.gap)
    yield "seconds", f"{answer.seconds:.2f}"


def bottlenecks(answer: HostingRecord) -> str | None:
    new = {site.generator for site in answer.sites}
    gains: dict[tuple[str, str], float] = {}
    for restraint in restraints(answer):
        limit = restraint.limit
        if limit.id not in new or (limit.limit == "pmax_mw" and limit.value > 0):
            key = (f"{limit.limit} of {named(limit.element, limit.id)}{restraint.state()}", limit.unit)
            gains[key] = gains.get(key, 0.0) + restraint.saving
    largest = sorted(gains, key=lambda key: -gains[key])[:MOST_LIMITS_NAMED]
    parts = [f"{what} ({gains[what, unit]:.3g} MW more per {unit})" for what, unit in largest]
    return f"What holds it back: {'; '.join(parts)}." if parts else None
