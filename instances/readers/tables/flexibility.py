"""The flexibility table: which loads may be activated, for what fee, and how far they then move."""

from instances.errors import InputError
from instances.model.instance import Flexibility
from instances.readers.tables import blocks
from instances.readers.tables.draft import Draft, Kind, Target
from instances.readers.tables.selection import Reach, Selection, Terms, combined, narrowed, nothing_selected, reach_of
from instances.readers.tables.shares import CEILING, MOVE
from instances.readers.tables.table import Field, Record, Table, records

FIELDS = {
    "load": Field("load id name loadid"),
    "bus": Field("bus node"),
    "fee": Field("fee activationfee availabilityfee activationcost", ("money",), implied=True),
    "band": Field("band flexibility", ("MW", "share"), usual=MOVE),
    "down": Field("down decrease", ("MW", "share")),
    "up": Field("up increase", ("MW", "share"), usual=MOVE),
    "min": Field("min pmin minp", ("MW", "share")),
    "max": Field("max pmax maxp", ("MW", "share"), usual=CEILING),
    **blocks.FIELDS,
}
_BAND = ("band", "down", "up", "min", "max")
_ROUNDING = 1e-9  # MW


def apply_flexibility(draft: Draft, tables: list[Table]) -> None:
    rows = [_select(draft, record) for table in tables for record in records(table, FIELDS)]
    named: set[Target] = set()
    for row in (row for row in rows if row.reach == Reach.NAMED):
        if row.targets[0] in named:
            raise row.record.error(f"{draft.describe(row.targets[0])} has a row already; keep one")
        named.add(row.targets[0])
    for load, terms in combined(draft, rows):
        terms.give_way(_BAND, to=["block"])
        terms.give_way(blocks.FIELDS, to=_BAND)
        (_set_block if "block" in terms else _set_band)(draft, load, terms)

    for (position, side), edge in draft.bands.items():
        load = Target("load", position)
        if draft[load].flexibility is None:
            raise InputError(
                f"the profiles give {draft.describe(load)} a {side}, but it has no fee; add it to the flexibility table"
            )
        draft.change(load, flexibility=draft[load].flexibility.model_copy(update={f"p{side}_mw": edge}))


def _set_block(draft: Draft, load: Target, terms: Terms) -> None:
    block = blocks.read_block(draft, terms, terms.number("fee") or 0.0)
    terms.finish("a block")
    if draft[load].flexibility or draft[load].block:
        terms.remark("the block replaces the terms that {} had")
    draft.change(load, block=block, flexibility=None)


def _set_band(draft: Draft, load: Target, terms: Terms) -> None:
    if (fee := terms.number("fee", 0)) is None:
        raise terms.error("the fee is missing; enter what activation costs in a column 'fee', or 0")
    low, high = _edge(draft, terms, load, "min", "down", -1), _edge(draft, terms, load, "max", "up", 1)
    _check_band(draft, terms, load, low, high)
    terms.finish("a flexible load without a 'block [MW]'")
    replaced = ", in place of the network's terms" * bool(draft[load].flexibility or draft[load].block)
    draft.change(load, block=None, flexibility=Flexibility(fee=fee, pmin_mw=list(low), pmax_mw=list(high)))
    terms.remark(f"{{}} is flexible for a fee of {fee:g}{replaced}")
    if draft.periods == 1:
        terms.remark("with one period, a load has nowhere to shift its energy; add profiles")


def _check_band(draft: Draft, record: Terms, load: Target, low: list[float], high: list[float]) -> None:
    baseline, name = draft.series(draft[load].p_mw), draft.describe(load)
    for period, (least, most) in enumerate(zip(low, high, strict=True), 1):
        if least > most:
            raise record.error(f"in period {period} the min ({least:g} MW) exceeds the max ({most:g} MW); change one")
    if not sum(low) - _ROUNDING <= sum(baseline) <= sum(high) + _ROUNDING:
        raise record.error(
            f"{name} draws {sum(baseline) / draft.periods:g} MW on average, which its band does not allow, so it "
            "could never be activated; widen the band, or state it as 'down' and 'up'"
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
