"""The rows of the flexibility table that offer a block: a fixed shape with a free start."""

import math

from instances.model.instance import Block
from instances.readers.tables.draft import Draft
from instances.readers.tables.selection import Terms
from instances.readers.tables.table import Field, Record

FIELDS = {
    "block": Field("block shape blockp", ("MW",)),
    "block_q": Field("block shape blockq", ("Mvar",)),
    "duration": Field("duration durationh durationhours length lengthh", ("hours",), implied=True),
    "earliest": Field("earliest earlieststart firststart"),
    "latest": Field("latest lateststart laststart"),
    "required": Field("required mandatory"),
}


def read_block(draft: Draft, record: Terms, fee: float) -> Block:
    p = _shape(draft, record, "block")
    q = _shape(draft, record, "block_q") if "block_q" in record else None
    if q is not None and len(q) != len(p):
        raise record.error(f"the block has {len(p)} values of P and {len(q)} of Q; give as many", "block_q")
    if len(p) > draft.periods:
        raise record.error(f"the block lasts {len(p)} periods, but there are only {draft.periods}; shorten it", "block")
    fitting = range(draft.periods - len(p) + 1)
    first = _period(draft, record, "earliest", 0)
    last = _period(draft, record, "latest", fitting[-1])
    starts = [start for start in fitting if first <= start <= last]
    if not starts:
        raise record.error(f"the block fits nowhere between these starts; it can start in periods 1 to {len(fitting)}")
    required = bool(record.flag("required"))
    record.remark(
        f"{{}} {'must' if required else 'may'} add a block of {len(p)} period{'s' * (len(p) > 1)} "
        f"to its profile, starting in period {starts[0] + 1} to {starts[-1] + 1}, for a fee of {fee:g}"
    )
    return Block(p_mw=p, q_mvar=q, fee=fee, starts=None if starts == list(fitting) else starts, required=required)


def _shape(draft: Draft, record: Record, field: str) -> list[float]:
    """One value for each period, or one value and a duration."""
    values = record.numbers(field)
    if (hours := record.number("duration", 0)) is None:
        return values
    count = round(hours / draft.period_hours)
    if count < 1 or not math.isclose(count * draft.period_hours, hours, rel_tol=1e-3):
        raise record.error(
            f"{hours:g} h is no whole number of periods of {draft.period_hours:g} h; change it", "duration"
        )
    if count > draft.periods:
        raise record.error(
            f"the block lasts {count} periods, but there are only {draft.periods}; shorten it", "duration"
        )
    if len(values) not in (1, count):
        raise record.error(f"{len(values)} values do not last {hours:g} h; give one value, or no duration", field)
    return values * (count // len(values))


def _period(draft: Draft, record: Record, field: str, default: int) -> int:
    """From a period's number, counted from 1, or from its time."""
    if field not in record:
        return default
    text = record.text(field)
    spellings = {text, text.removesuffix(":00") if text.count(":") == 2 else text}
    spellings |= {"0" + own for own in spellings if own[1:2] == ":"}
    labels = [label.replace("T", " ") for label in draft.period_labels or []]
    matches = [k for k, label in enumerate(labels) if spellings & {label, label.rpartition(" ")[2][:5]}]
    if ":" in text and len(matches) == 1:
        return matches[0]
    if text.removesuffix(".0").isdecimal() and 1 <= float(text) <= draft.periods:
        return int(float(text)) - 1
    example = f", or a time that starts one period, such as {labels[0]!r}" if labels and ":" in labels[0] else ""
    raise record.error(f"{text!r} is no period; give a number from 1 to {draft.periods}{example}", field)
