"""Tables of a result's outages: those that bind, and those that cut off load."""

from collections.abc import Sequence

from instances.model.instance import Id, Instance
from instances.schema.wording import listed, named
from sbb.analysis.records import BindingLimit
from sbb.output.phrases import device_name
from sbb.output.record import ResultRecord
from sbb.output.report.actions import Clock, branch_name, figure
from sbb.output.report.cases import Case
from sbb.output.report.limits import gain_phrase
from sbb.output.table import Table


def binding_outages(instance: Instance, cases: Sequence[Case], gain: str = "Saving", gain_unit: str = "") -> Table:
    """One row for each limit of the network that binds after an outage, or for its units' limits if none does."""
    found: dict[Id, dict[tuple[str, Id, str, str], list[tuple[float, BindingLimit]]]] = {}
    for case in cases:
        for outage in case.sensitivities.binding_outages if case.sensitivities else []:
            for limit in outage.limits:
                key = limit.element, limit.id, limit.limit, limit.unit
                found.setdefault(outage.id, {}).setdefault(key, []).append((case.weight, limit))
    clock, lost, rows = Clock(instance), _losses(instance), []
    for outage_id, limits in found.items():
        for key in [key for key in limits if key[0] in ("bus", "branch")] or limits:
            element, name, field, unit = key
            total = sum(weight * limit.saving for weight, limit in limits[key])
            when = clock.spans(limit.period for _, limit in limits[key]) or "-"
            cells = outage_id, lost[outage_id], f"{field} of {named(element, name)}", when
            rows.append((total, (*cells, gain_phrase(total, unit, gain_unit))))
    ranked = [cells for _, cells in sorted(rows, key=lambda row: -row[0])]
    return Table(("Outage that binds", "Takes out", "Limit after it", "When", f"{gain} if widened"), ranked)


def load_cut_off(result: ResultRecord) -> Table:
    parts = sorted((part for part in result.unserved if part.outage is not None), key=lambda part: -part.p_mw)
    lost = _losses(result.to_instance()) if parts else {}
    rows = [(part.outage, lost.get(part.outage, ""), listed(part.buses), figure(part.p_mw)) for part in parts]
    return Table(("Outage that cuts off load", "Takes out", "Buses with load", "Unserved at the peak, MW"), rows)


def _losses(instance: Instance) -> dict[Id | None, str]:
    """What each outage takes out, by name."""
    branches, units = instance.rows("branches"), instance.rows("generators")
    return {
        outage.id: listed(
            [
                *(
                    f"{branch_name(key, branches[key].name)}, bus {branches[key].from_bus} to {branches[key].to_bus}"
                    for key in outage.branches
                ),
                *(named("generator", device_name(units[key])) for key in outage.generators),
            ]
        )
        for outage in instance.outages
    }
