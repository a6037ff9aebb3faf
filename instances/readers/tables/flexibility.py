"""The flexibility table: which loads may be activated, for what fee, and how far they then move."""

import math

from instances.devices.load import check_window
from instances.errors import InputError
from instances.model.instance import Flexibility, Series
from instances.readers.tables import blocks
from instances.readers.tables.draft import Draft, Kind, Target
from instances.readers.tables.headings import fold
from instances.readers.tables.selection import Reach, Selection, Terms, combined, narrowed, nothing_selected, reach_of
from instances.readers.tables.shares import CEILING, MOVE
from instances.readers.tables.table import Field, Record, Table, records

FIELDS = {
    "load": Field("load id name loadid"),
    "bus": Field("bus node"),
    "fee": Field("fee activationfee availabilityfee activationcost", ("money",), implied=True),
    "annual_fee": Field("annualfee yearlyfee", ("money",), implied=True),
    "band": Field("band flexibility", ("MW", "share"), usual=MOVE),
    "down": Field("down decrease", ("MW", "share")),
    "up": Field("up increase", ("MW", "share"), usual=MOVE),
    "min": Field("min pmin minp", ("MW", "share")),
    "max": Field("max pmax maxp", ("MW", "share"), usual=CEILING),
    "window": Field("window windowh windowhours", ("hours",), implied=True),
    "price": Field("price energyprice", ("price",), implied=True),
    **blocks.FIELDS,
}
_BAND = ("band", "down", "up", "min", "max")
DAY = 24.0  # hours
_ROUNDING = 1e-9  # MW


def apply_flexibility(draft: Draft, tables: list[Table]) -> None:
    rows = [_select(draft, record) for table in tables for record in records(table, FIELDS)]
    named: set[Target] = set()
    for row in (row for row in rows if row.reach == Reach.NAMED):
        if row.targets[0] in named:
            raise row.record.error(f"{draft.describe(row.targets[0])} has a row already; keep one")
        named.add(row.targets[0])
    for load, terms in combined(draft, rows):
        terms.give_way((*_BAND, "window", "price"), to=["block"])
        terms.give_way(blocks.FIELDS, to=_BAND)
        terms.give_way(["fee"], to=["annual_fee"])
        terms.give_way(["annual_fee"], to=["fee"])
        (_set_block if "block" in terms else _set_band)(draft, load, terms)

    for (position, side), edge in draft.bands.items():
        load = Target("load", position)
        if draft[load].flexibility is None:
            raise InputError(
                f"the profiles give {draft.describe(load)} a {side}, but it has no fee; add it to the flexibility table"
            )
        draft.change(load, flexibility=draft[load].flexibility.model_copy(update={f"p{side}_mw": edge}))


def _fee(draft: Draft, terms: Terms, least: float = -math.inf) -> float | None:
    """For the whole study."""
    if "annual_fee" not in terms:
        return terms.number("fee", least)
    if "fee" in terms:
        raise terms.error("the row has a fee for the whole study too; keep one of the two", "annual_fee")
    return draft.over_study(terms.quantity("annual_fee", least).value)


def _set_block(draft: Draft, load: Target, terms: Terms) -> None:
    block = blocks.read_block(draft, terms, _fee(draft, terms) or 0.0)
    terms.finish("a block")
    if draft[load].flexibility or draft[load].block:
        terms.remark("the block replaces the terms that {} had")
    draft.change(load, block=block, flexibility=None)


def _set_band(draft: Draft, load: Target, terms: Terms) -> None:
    if (fee := _fee(draft, terms, 0)) is None:
        raise terms.error("the fee is missing; enter what activation costs in a column 'fee', or 0")
    low, high = _edge(draft, terms, load, "min", "down", -1), _edge(draft, terms, load, "max", "up", 1)
    window = _window(draft, terms)
    band = Flexibility(fee=fee, pmin_mw=list(low), pmax_mw=list(high), window_hours=window, price=_price(draft, terms))
    _check_band(draft, terms, load, low, high, window)
    terms.finish("a flexible load without a 'block [MW]'")
    replaced = ", in place of the network's terms" * bool(draft[load].flexibility or draft[load].block)
    draft.change(load, block=None, flexibility=band)
    terms.remark(f"{{}} is flexible for a fee of {fee:g}{replaced}")
    if draft.periods == 1:
        terms.remark("with one period, a load has nowhere to shift its energy; add profiles")


def _window(draft: Draft, terms: Terms) -> float | None:
    """In hours, or None for the whole horizon. By default it is a day, as nearly as the periods allow."""
    if "window" not in terms:
        length = round(DAY / draft.period_hours)
        if not 1 < length < draft.periods:
            return None
        hours = DAY if math.isclose(length * draft.period_hours, DAY, rel_tol=1e-3) else length * draft.period_hours
        terms.assume(
            f"a flexible load keeps its energy within each {hours:g} h, unless a 'window' is given", "yielding"
        )
        return hours
    if fold(terms.text("window")) in ("all", "horizon"):
        return None
    hours = terms.quantity("window").value
    try:
        check_window(hours, draft.periods, draft.period_hours)
    except InputError as error:
        raise terms.error(f"{str(error).replace('window_hours', 'the window')}, or 'all'", "window") from None
    return hours


def _price(draft: Draft, terms: Terms) -> Series:
    prices = terms.numbers("price", spaced=False) if "price" in terms else [0.0]
    if min(prices) < 0 or len(prices) not in (1, draft.periods):
        raise terms.error(f"give one price of 0 or more, or one for each of the {draft.periods} periods", "price")
    return prices if len(prices) > 1 else prices[0]


def _check_band(
    draft: Draft, record: Terms, load: Target, low: list[float], high: list[float], window: float | None
) -> None:
    baseline, name = draft.series(draft[load].p_mw), draft.describe(load)
    for period, (least, most) in enumerate(zip(low, high, strict=True), 1):
        if least > most:
            raise record.error(f"in period {period} the min ({least:g} MW) exceeds the max ({most:g} MW); change one")
    length = round(window / draft.period_hours) if window else draft.periods
    for first in range(0, draft.periods, length):
        lows, usual, highs = (own[first : first + length] for own in (low, baseline, high))
        if not sum(lows) - _ROUNDING <= sum(usual) <= sum(highs) + _ROUNDING:
            where = f" in the window from period {first + 1}" * (length < draft.periods)
            raise record.error(
                f"{name} draws {sum(usual) / len(usual):g} MW on average{where}, which its band does not allow, so "
                "it could never be activated; widen the band, or state it as 'down' and 'up'"
            )
    if any(not least - _ROUNDING <= p <= most + _ROUNDING for least, p, most in zip(low, baseline, high, strict=True)):
        record.remark("the baseline of {} leaves its band, so activation forces it to move")


def _select(draft: Draft, record: Record) -> Selection:
    if "load" not in record and "bus" not in record:
        raise record.error("the load is missing; enter it in a column 'load', or its bus in a column 'bus'")
    field: Kind = "load" if "load" in record else "bus"
    if (reach := reach_of(draft, record, field, field)) == Reach.NAMED:
        return Selection(record, [_load(draft, record)])
    row = narrowed(draft, record, field, reach if field == "load" else Reach.ALL, draft.consumers())
    if not row.targets:
        raise nothing_selected(draft, record, field, "load", "load")
    return row


def _load(draft: Draft, record: Record) -> Target:
    if "load" in record:
        load = draft.require(record, "load", "load")
        if "bus" in record and not draft.is_at(load, draft.require(record, "bus", "bus")):
            raise record.error(f"{draft.describe(load)} is at bus {draft[load].bus}; correct one of the two", "bus")
        return load
    bus = draft.require(record, "bus", "bus")
    loads = [Target("load", position) for position in draft.loads_at(bus, record.text("bus")) or draft.loads_at(bus)]
    if not loads:
        raise record.error(f"{draft.describe(bus)} has no load; add one with a profile column for that bus", "bus")
    if len(loads) > 1:
        names = ", ".join(map(draft.describe, loads))
        raise record.error(f"{draft.describe(bus)} has several loads ({names}); name one in a column 'load'", "bus")
    return loads[0]


def _edge(draft: Draft, record: Terms, load: Target, limit: str, move: str, sign: int) -> list[float]:
    """One edge of the band: a limit, a move from the baseline, or a column of the profiles."""
    profile = draft.bands.pop((load.position, limit), None)
    filled = [name for name in (limit, move, "band") if record.text(name)]
    given = [name for name in filled if not any(record.outranks(other, name) for other in filled)]
    if profile is not None:  # a load's own column outranks a row for many
        given = [name for name in given if record.is_named(name)]
    if len(given) + (profile is not None) != 1:
        fault = "is given twice" if given else "is missing"
        raise record.error(
            f"the band's {limit} {fault}; give one of '{move} [%]', '{move} [MW]', '{limit} [MW]' and 'band [%]', "
            f"or a profile column '{draft.describe(load)} {limit} [MW]'"
        )
    if profile is not None:
        return profile
    baseline = draft.series(draft[load].p_mw)
    if given == [limit]:
        value, dimension = record.quantity(limit)
        return [value * p if dimension == "share" else value for p in baseline]
    value, dimension = record.quantity(given[0], 0)
    edge = [p + sign * value * (abs(p) if dimension == "share" else 1) for p in baseline]
    floored = [max(moved, 0.0) if p >= 0 else moved for moved, p in zip(edge, baseline, strict=True)]
    if floored != edge:
        record.remark("the band of {} stops at 0 MW; use 'min [MW]' to let it produce")
    return floored
