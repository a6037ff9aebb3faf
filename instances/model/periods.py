"""Cuts an instance down to some of its periods."""

import math
import re
from collections.abc import Sequence
from numbers import Integral
from typing import Any, TypeVar, get_args

from instances.arrays import per_period
from instances.errors import InputError
from instances.model.instance import Assumption, Constraint, Instance, Load, Record
from instances.model.scenarios import in_each_scenario
from instances.schema.fields import Lowers, Numbers, Uppers
from instances.schema.wording import listed

Part = TypeVar("Part", bound=Record)

# A field is a series if it is declared as one of these types, which their validators tell apart.
_SERIES_MARKS = [get_args(kind)[1] for kind in (Numbers, Lowers, Uppers)]


def keep_periods(instance: Instance, periods: int | str) -> Instance:
    """`periods` is one period or a range such as "1-4", counted from 1. They become a horizon of their own."""
    first, last = parse_periods(periods, instance.periods)
    if (first, last) == (1, instance.periods):
        return instance
    if instance.scenarios:
        return Instance(**dict(in_each_scenario(instance, lambda own: keep_periods(own, periods))))
    kept = range(first - 1, last)
    note = f"Only period {first} is" if first == last else f"Only periods {first} to {last} are"
    note += f" kept, of {instance.periods}; the result counts from 1 again."
    assumed: list[str] = []
    if any(load.flexibility for load in instance.loads):
        assumed.append(Assumption("A flexible load keeps its energy over the kept periods alone.", "yielding"))
    if any(load.flexibility and load.flexibility.window_hours for load in instance.loads):
        assumed.append(Assumption("The windows of flexible loads begin with the first kept period.", "yielding"))
    if totals := [own.id for own in instance.constraints if not own.each_period]:
        assumed.append(f"The limits of these constraints stand, and hold for the kept periods alone: {listed(totals)}.")
    if timed := [own.id for own in instance.constraints if any(term.field == "start" for term in own.terms)]:
        raise InputError(f"--periods would renumber the starts in these constraints: {listed(timed)}; keep all periods")
    if instance.storage:
        assumed.append(
            Assumption("Storage has its initial and final energy at the ends of the kept periods.", "yielding")
        )
    fields = dict(_cut(instance, kept))
    fields["loads"] = [_with_block_cut(load, instance.periods, kept) for load in fields["loads"]]
    if first > 1 and (looking_back := [own.id for own in instance.constraints if _looks_back(own)]):
        fields["constraints"] = [_freed_at_first(own, len(kept)) for own in fields["constraints"]]
        assumed.append(
            f"These constraints need the period before, so the first is free of them: {listed(looking_back)}."
        )
    if lost := [
        old.id for old, new in zip(instance.loads, fields["loads"], strict=True) if old.block and not new.block
    ]:
        assumed.append(f"These loads' blocks fit nowhere in the kept periods, and are left out: {listed(lost)}.")
    if any(unit.commitment for unit in instance.generators):
        assumed.append("Units have their initial on/off state at the start of the kept periods.")
    fields["periods"] = last - first + 1
    fields["period_labels"] = instance.period_labels and [instance.period_labels[t] for t in kept]
    fields["notes"] = [*instance.notes, note]
    fields["assumptions"] = [*instance.assumptions, *assumed]
    return Instance(**fields)


def select_periods(instance: Instance, periods: Sequence[int]) -> Instance:
    """Only the series are cut, so this suits an instance without blocks. `periods` count from 0."""
    changes = {"periods": len(periods), "period_labels": None}
    return in_each_scenario(instance, lambda own: _cut(own, periods).model_copy(update=changes))


def parse_periods(periods: int | str, count: int) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,9})\s*(?:[-–]\s*(\d{1,9})\s*)?", str(periods))
    if not match:
        raise InputError(f"--periods is {periods!r}; give one period, such as 3, or a range, such as 1-4")
    first = int(match[1])
    last = int(match[2] or first)
    if not 1 <= first <= last <= count:
        raise InputError(f"--periods is {periods}, but the periods run from 1 to {count}")
    return first, last


def _cut(record: Part, kept: Sequence[int]) -> Part:
    changes: dict[str, Any] = {}
    for name, value in record:
        if isinstance(value, Record):
            changes[name] = _cut(value, kept)
        elif isinstance(value, list) and _is_series(record, name):
            changes[name] = [value[t] for t in kept]
        elif isinstance(value, list) and value and isinstance(value[0], Record):
            changes[name] = [_cut(part, kept) for part in value]
    return record.model_copy(update=changes)


def _looks_back(constraint: Constraint) -> bool:
    return constraint.each_period and any(term.previous for term in constraint.terms)


def _freed_at_first(constraint: Constraint, periods: int) -> Constraint:
    if not _looks_back(constraint):
        return constraint
    low, high = per_period(constraint.min, periods, -math.inf), per_period(constraint.max, periods, math.inf)
    return constraint.model_copy(update={"min": [None, *low[1:]], "max": [None, *high[1:]]})


def _with_block_cut(load: Load, periods: int, kept: range) -> Load:
    """Keeps the starts from which the whole block lies in the kept periods."""
    if load.block is None:
        return load
    last = kept.stop - len(load.block.p_mw)
    starts = [start - kept.start for start in load.block.allowed_starts(periods) if kept.start <= start <= last]
    block = load.block.model_copy(update={"starts": load.block.starts and starts})
    return load.model_copy(update={"block": block if starts else None})


def _is_series(record: Record, name: str) -> bool:
    field = type(record).model_fields[name]
    alternatives = get_args(field.annotation)  # as in `Numbers | None`
    marks = [*field.metadata, *(mark for kind in alternatives for mark in getattr(kind, "__metadata__", ()))]
    return any(mark in _SERIES_MARKS for mark in marks)


def period_index(instance: Instance, period: int | str) -> int:
    """Counted from 0, for a period that the user gives by its number from 1, or by its label."""
    labels = instance.period_labels or []
    if isinstance(period, str) and labels.count(period) == 1:
        return labels.index(period)
    if isinstance(period, Integral) and not isinstance(period, bool) and 1 <= int(period) <= instance.periods:
        return int(period) - 1
    label = f", or a label that occurs once, such as {labels[0]!r}" if labels else ""
    raise InputError(f"there is no period {period!r}; give a number from 1 to {instance.periods}{label}")
