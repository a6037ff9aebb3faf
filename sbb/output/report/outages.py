"""Tables of a result's outages: those that bind, and those that cut off load."""

from collections.abc import Sequence

from instances.model.instance import Id, Instance
from instances.schema.wording import listed
from sbb.analysis.records import BindingLimit
from sbb.output.record import ResultRecord
from sbb.output.report.cases import Case
from sbb.output.report.clock import Clock
from sbb.output.report.limits import gain_phrase, without_empty_columns
from sbb.output.report.names import Names, figure, limit_name
from sbb.output.table import Table


def binding_outages(instance: Instance, cases: Sequence[Case], gain: str = "Saving", gain_unit: str = "") -> Table:
    """One row for each limit of the network that binds after an outage, or for its units' limits if none does."""
    found: dict[Id, dict[tuple[str, Id, str, str], list[tuple[float, BindingLimit]]]] = {}
    for case in cases:
        for outage in case.sensitivities.binding_outages if case.sensitivities else []:
            for limit in outage.limits:
                key = limit.element, limit.id, limit.limit, limit.unit
                found.setdefault(outage.id, {}).setdefault(key, []).append((case.weight, limit))
    clock, names, lost, rows = Clock(instance), Names(instance), _losses(instance), []
    for outage_id, limits in found.items():
        for key in [key for key in limits if key[0] in ("bus", "branch")] or limits:
            element, name, field, unit = key
            total = sum(weight * limit.saving for weight, limit in limits[key])
            when = clock.spans([limit.period for _, limit in limits[key]])
            cells = outage_id, lost[outage_id], f"{limit_name(field)} of {names.of(element, name)}", when
            rows.append((total, (*cells, gain_phrase(total, unit, gain_unit))))
    ranked = [cells for _, cells in sorted(rows, key=lambda row: -row[0])]
    headings = "Outage that binds", "Takes out", "Limit after it", "When", f"{gain} if widened"
    return without_empty_columns(Table(headings, ranked))


def load_cut_off(result: ResultRecord) -> Table:
    parts = sorted((part for part in result.unserved if part.outage is not None), key=lambda part: -part.p_mw)
    lost = _losses(result.to_instance()) if parts else {}
    rows = [(part.outage, lost.get(part.outage, ""), listed(part.buses), figure(part.p_mw)) for part in parts]
    return Table(("Outage that cuts off load", "Takes out", "Buses with load", "Unserved at the peak, MW"), rows)


def _losses(instance: Instance) -> dict[Id | None, str]:
    """What each outage takes out, by name."""
    names, branches = Names(instance), instance.rows("branches")

    def branch(key: Id) -> str:
        return f"{names.of('branch', key)} from bus {branches[key].from_bus} to {branches[key].to_bus}"

    return {
        outage.id: listed([*map(branch, outage.branches), *(names.of("generator", key) for key in outage.generators)])
        for outage in instance.outages
    }
