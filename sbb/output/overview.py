"""A long horizon in a few hundred numbers: totals by year and month, duration curves, and the critical periods.

All of it follows from the solution, so a result of any release has one, and none is ever read from a file.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats, Indices, Mask
from instances.check.feasibility import match_rows
from instances.model.instance import Id, Instance, Record
from instances.model.solution import Solution
from sbb.analysis.records import BusPrices
from sbb.output.totals import Totals

LONG_FROM = 48  # a long horizon has more hours than this, and more periods
YEAR_HOURS = 8784  # of a leap year, so that one without dates is not cut in two
CRITICAL_OF_EACH = 5
CRITICAL_APART_HOURS = 24  # or one bad afternoon would fill the list
AT_VOLTAGE_LIMIT = 1e-4  # per unit
AT_RATING = 0.995
NEGLIGIBLE_MW = 1e-5

_DATE = re.compile(r"(?P<year>\d{4})-(?P<month>\d\d)-\d\d|\d\d\.(?P<dotted_month>\d\d)\.(?P<dotted_year>\d{4})")


class SpanTotals(Record):
    span: str  # "all", a year such as "2016" or "year 1", or a month such as "2016-07"
    hours: float
    load_mwh: float
    generation_mwh: float
    imported_mwh: float
    exported_mwh: float
    curtailed_mwh: float
    network_loss_mwh: float
    charged_mwh: float
    discharged_mwh: float
    conversion_loss_mwh: float
    hours_curtailed: float
    hours_at_rating: float  # of any branch
    hours_at_voltage_limit: float  # of any bus whose voltage is not a set point


class CriticalPeriod(Record):
    reason: str  # such as "highest loading"
    rank: int  # 1 for the worst
    period: int  # counted from 0
    value: float
    unit: str
    element: str | None = None  # "bus" or "branch"; None for a total over the network
    id: Id | None = None


class Overview(Record):
    total: SpanTotals
    years: list[SpanTotals]
    months: list[SpanTotals]  # empty unless the periods' labels are dates
    duration_curves: dict[str, list[float]]
    """Each curve falls. Its k-th value is reached or exceeded for the k-th of the `hours`, which is one of the keys."""
    critical_periods: list[CriticalPeriod]


@dataclass(frozen=True)
class _Extreme:
    """A quantity's most extreme value in each period, over the elements that have it."""

    values: Floats
    element: str | None = None
    ids: Sequence[Id] = ()  # by period

    @classmethod
    def over(cls, element: str, ids: Sequence[Id], table: Floats, sign: int = 1) -> "_Extreme":
        holders = (sign * table).argmax(axis=0)
        return cls(table[holders, np.arange(table.shape[1])], element, [ids[k] for k in holders])


# The reason, the curve, its unit, and whether high or low values are critical.
_REASONS = (
    ("highest loading", "highest_loading", "of the rating", 1),
    ("highest voltage", "highest_vm", "p.u.", 1),
    ("lowest voltage", "lowest_vm", "p.u.", -1),
    ("most curtailment", "curtailed_mw", "MW", 1),
    ("peak load", "load_mw", "MW", 1),
    ("peak import", "import_mw", "MW", 1),
    ("peak export", "import_mw", "MW", -1),
    ("highest price", "highest_price_per_mwh", "per MWh", 1),
)


def overview_of(instance: Instance, solution: Solution, prices: Sequence[BusPrices] = ()) -> Overview | None:
    """None if the horizon is short enough to be read period by period."""
    hours = instance.period_hours
    if min(instance.periods, instance.periods * hours) <= LONG_FROM:
        return None
    totals = Totals.of(instance, solution)
    names = ("load_mw", "generation_mw", "import_mw", "curtailed_mw", "network_loss_mw")
    curves = {name: _Extreme(getattr(totals, name)) for name in names}
    nowhere = np.zeros(instance.periods, dtype=bool)
    at_rating, at_voltage_limit = nowhere, nowhere
    if rated := [row for row in solution.branches if row.loading]:
        loadings = np.array([row.loading for row in rated])
        curves["highest_loading"] = _Extreme.over("branch", [row.id for row in rated], loadings)
        at_rating = curves["highest_loading"].values >= AT_RATING
    # A set point is no bottleneck, and would hide the buses whose voltage moves.
    buses = zip(instance.buses, match_rows(instance, solution, "buses"), strict=True)
    if free := [(bus, row.vm) for bus, row in buses if bus.vmin is None or bus.vmin != bus.vmax]:
        ids, vm = [bus.id for bus, _ in free], np.array([own for _, own in free])
        curves |= {"highest_vm": _Extreme.over("bus", ids, vm), "lowest_vm": _Extreme.over("bus", ids, vm, -1)}
        vmin, vmax = np.array([[bus.vmin or -np.inf, bus.vmax or np.inf] for bus, _ in free]).T[:, :, None]
        at_voltage_limit = (np.minimum(vm - vmin, vmax - vm) < AT_VOLTAGE_LIMIT).any(axis=0)
    if prices:
        table = np.array([row.p_per_mwh for row in prices])
        curves["highest_price_per_mwh"] = _Extreme.over("bus", [row.id for row in prices], table)

    def summed(spans: Sequence[str]) -> list[SpanTotals]:
        names = np.array(spans)
        return [_span(name, names == name, hours, totals, at_rating, at_voltage_limit) for name in dict.fromkeys(spans)]

    months = _months(instance)
    years = [month[:4] for month in months] or [f"year {int(t * hours / YEAR_HOURS) + 1}" for t in range(len(nowhere))]
    ranks = _ranks(instance.periods)
    falling = {name: np.sort(curve.values)[::-1][ranks].tolist() for name, curve in curves.items()}
    return Overview(
        total=summed(["all"] * instance.periods)[0],
        years=summed(years),
        months=summed(months),
        duration_curves={"hours": ((ranks + 1) * hours).tolist(), **falling},
        critical_periods=list(_critical(curves, hours)),
    )


def _months(instance: Instance) -> list[str]:
    """Of each period, as "2016-07". Empty unless every label begins with a date like 2016-07-25 or 25.07.2016."""
    dates = [date for label in instance.period_labels or [] if (date := _DATE.match(label))]
    if len(dates) < instance.periods:
        return []
    return [f"{date['year'] or date['dotted_year']}-{date['month'] or date['dotted_month']}" for date in dates]


def _span(name: str, within: Mask, hours: float, totals: Totals, at_rating: Mask, at_voltage_limit: Mask) -> SpanTotals:
    by_period = {
        "hours": within,
        "load_mwh": totals.load_mw,
        "generation_mwh": totals.generation_mw,
        "imported_mwh": totals.import_mw.clip(min=0),
        "exported_mwh": (-totals.import_mw).clip(min=0),
        "curtailed_mwh": totals.curtailed_mw,
        "network_loss_mwh": totals.network_loss_mw,
        "charged_mwh": totals.charge_mw,
        "discharged_mwh": totals.discharge_mw,
        "conversion_loss_mwh": totals.conversion_loss_mw,
        "hours_curtailed": totals.curtailed_mw > NEGLIGIBLE_MW,
        "hours_at_rating": at_rating,
        "hours_at_voltage_limit": at_voltage_limit,
    }
    return SpanTotals(span=name, **{field: float(own[within].sum()) * hours for field, own in by_period.items()})


def _ranks(periods: int) -> Indices:
    """Where a duration curve is sampled: at each percent, and ever more densely towards its ends, where it is steep."""
    from_an_end = np.geomspace(1, periods / 10, 25) - 1
    ranks = np.concatenate([np.linspace(0, periods - 1, 101), from_an_end, periods - 1 - from_an_end])
    return np.unique(np.rint(ranks).astype(np.intp))


def _critical(curves: dict[str, _Extreme], hours: float) -> Iterator[CriticalPeriod]:
    curtailed = curves["curtailed_mw"].values
    for reason, name, unit, sign in _REASONS:
        if (curve := curves.get(name)) is None:
            continue
        stress = sign * curve.values
        # Many periods stand at one limit. Of those, the ones that curtail most press hardest on it.
        order = np.lexsort((-stress, -curtailed.round(4), -stress.round(4)))
        if unit == "MW":
            order = order[stress[order] > NEGLIGIBLE_MW]
        for rank in range(1, CRITICAL_OF_EACH + 1):
            if not len(order):
                break
            period = int(order[0])
            value = stress[period] if unit == "MW" else curve.values[period]
            holder = curve.ids[period] if curve.element else None
            yield CriticalPeriod(
                reason=reason, rank=rank, period=period, value=value, unit=unit, element=curve.element, id=holder
            )
            order = order[np.abs(order - period) * hours >= CRITICAL_APART_HOURS]
