"""Tables of what holds an operating point back: loaded branches, binding limits, constraints and outages."""

from collections.abc import Iterable, Sequence
from typing import Any

from instances.model.instance import Id, Instance
from sbb.analysis.records import BindingLimit
from sbb.output.constraints import Standing, standings
from sbb.output.decisions import period_ranges
from sbb.output.phrases import amount
from sbb.output.report.cases import Case
from sbb.output.report.chart import period_slots
from sbb.output.report.clock import Clock
from sbb.output.report.names import Names, branch_name, figure_range, limit_name
from sbb.output.table import Table

MOST_BRANCHES_LISTED = 8
MOST_PERIODS_NAMED = 100  # in which one limit binds


def busiest_branches(case: Case) -> Table:
    pairs = zip(case.instance.branches, case.solution.branches, strict=True)
    rated = sorted(((own, row, row.loading) for own, row in pairs if row.loading), key=lambda entry: -max(entry[2]))
    slots, rows = period_slots(case.instance), []
    for own, row, loading in rated[:MOST_BRANCHES_LISTED]:
        when = slots[loading.index(max(loading))] if len(slots) > 1 else ""
        rows.append((branch_name(row.id, own.name), f"{row.from_bus} to {row.to_bus}", when, f"{max(loading):.1%}"))
    return without_empty_columns(Table(("Most loaded branches", "Buses", "Period", "Loading"), rows))


def without_empty_columns(table: Table) -> Table:
    kept = [k for k in range(len(table.columns)) if any(row[k] != "" for row in table.rows)]
    return Table([table.columns[k] for k in kept], [[row[k] for k in kept] for row in table.rows])


def binding_limits(
    instance: Instance, limits: Iterable[BindingLimit], gain: str = "Saving", gain_unit: str = ""
) -> Table:
    """One row for each limit, whatever the number of periods in which it binds. The network's come first."""
    grouped: dict[tuple[Any, ...], list[BindingLimit]] = {}
    for limit in limits:
        grouped.setdefault((limit.element, limit.id, limit.limit, limit.unit), []).append(limit)
    totals = {key: sum(limit.saving for limit in group) for key, group in grouped.items()}
    names, rows = Names(instance), []
    for key in sorted(grouped, key=lambda key: (key[0] not in ("bus", "branch"), -totals[key])):
        element, name, field, unit = key
        when = sorted({limit.period for limit in grouped[key]})
        periods = period_ranges(when)
        saving = gain_phrase(totals[key], unit, gain_unit)
        if len(when) > MOST_PERIODS_NAMED:
            periods = f"{len(when):,} periods, from {when[0] + 1} to {when[-1] + 1}"
        rows.append((names.of(element, name), limit_name(field), periods, saving))
    if instance.periods == 1:
        return Table(("Element", "Limit", f"{gain} if widened"), [(*row[:2], row[3]) for row in rows])
    return Table(("Element", "Limit", "Periods", f"{gain} if widened in those periods"), rows)


def gain_phrase(gain: float, unit: str, gain_unit: str) -> str:
    # Nobody widens a voltage band by a whole per unit.
    share, step = (0.01, "0.01 p.u.") if unit == "p.u." else (1.0, unit or "unit")
    return f"{amount(share * gain)}{gain_unit} per {step}"


def constraints(cases: Sequence[Case], gain: str = "Saving") -> Table:
    """One row for each of the user's constraints. Its shadow price is summed over periods and weighted scenarios."""
    rows: dict[Id, list[tuple[Case, Standing]]] = {}
    for case in cases:
        for standing in (own for group in standings(case.instance, case.solution, case.sensitivities) for own in group):
            rows.setdefault(standing.id, []).append((case, standing))
    prices = {key: sum(case.weight * abs(own.shadow_price or 0.0) for case, own in rows[key]) for key in rows}
    table = []
    for key in sorted(rows, key=lambda key: -prices[key]):
        every = [own for _, own in rows[key]]
        sides = {"at least": [own.min for own in every], "at most": [own.max for own in every]}
        limits = ", ".join(f"{word} {extent}" for word, values in sides.items() if (extent := _extent(values)))
        price = "-" if all(own.shadow_price is None for own in every) else amount(prices[key])
        reached = _reached([(case, own) for case, own in rows[key] if own.is_at_limit()], len(cases))
        table.append((key, _extent(own.value for own in every), limits, reached, price))
    return Table(("Constraint", "Value", "Limit", "At its limit", f"{gain} per unit of room"), table)


def _reached(pairs: Sequence[tuple[Case, Standing]], scenarios: int) -> str:
    if not pairs:
        return "no"
    periods = Clock(pairs[0][0].instance).spans([own.period for _, own in pairs if own.period is not None])
    count = f"in {len({case.id for case, _ in pairs})} of {scenarios} scenarios" * (scenarios > 1)
    return ", ".join(filter(None, (periods, count))) or "yes"


def _extent(values: Iterable[float | None]) -> str:
    known = [value for value in values if value is not None]
    return figure_range(min(known), max(known)) if known else ""
