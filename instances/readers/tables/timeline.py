"""The periods of a profile table: their labels, order and length, through clock changes."""

import datetime as dt
import math
import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from instances.errors import InputError
from instances.readers.tables.clocks import is_utc, length_by_ends
from instances.readers.tables.table import Table
from instances.readers.tables.time_columns import counts_hours, take_time_columns
from instances.readers.tables.timestamps import NO_DATE, parse_timestamp, spelled_out

# Between them, these change their clocks at the local times that most grids do.
_CLOCK_CHANGES = (
    "Europe/Brussels Europe/London Europe/Helsinki America/New_York Australia/Sydney Pacific/Auckland America/Santiago"
)
_ONE_HOUR = 3600
_DRIFT = 2  # seconds


class Timeline(NamedTuple):
    labels: list[str] | None
    hours: float | None  # None where the table does not tell


class _Moment(NamedTuple):
    clock: dt.datetime
    elapsed: float = 0.0  # seconds since then, where hours are numbered within each day


def read_timeline(table: Table, period_hours: float | None) -> Timeline:
    """Takes the time columns out of `table.columns`, and puts `table.rows` in order of time."""
    stamps, counters, ends = take_time_columns(table, period_hours)
    labels, hours = _from_columns(table, stamps, counters, period_hours)
    return Timeline(labels, length_by_ends(table, stamps, ends, hours))


def _from_columns(table: Table, stamps: list[int], counters: list[int], period_hours: float | None) -> Timeline:
    if not stamps and not counters:
        return Timeline(None, None)
    may_shift = not any(is_utc(table, column) for column in stamps + counters)  # UTC has no summer time
    if may_shift:
        _drop_skipped_hour(table, stamps)
    texts = _stamp_texts(table, stamps)
    hour = next((column for column in counters if counts_hours(table.headings[column])), None)
    has_clock = any(re.search(r"[1-9]\d?:\d\d|:[1-5]", text) for text in texts)
    if stamps and (has_clock or not counters or _is_one_row_a_day(table, texts, counters)):
        for column in counters:
            table.note(f"column {table.headings[column].text!r} was not read, since the timestamps give the periods")
        return _from_readings(table, texts, _readings(table, texts, None), period_hours, may_shift)
    counter = counters[0] if hour is None else hour
    for column in set(counters) - {counter}:
        table.note(f"column {table.headings[column].text!r} was not read, since another column numbers the periods")
    numbers = [table.number(row, counter)[0] for row in table.rows]
    labels = [f"{text} {table.text(row, counter)}".strip() for text, row in zip(texts, table.rows, strict=True)]
    if not stamps:
        return _from_counter(table, labels, numbers, hour is not None, period_hours)
    length = 1.0 if hour is not None else period_hours or _length_from_full_days(numbers)
    if length is None:
        raise table.error("the periods are numbered, which does not give their length; give --period-hours")
    offsets = [number * length * _ONE_HOUR for number in numbers]
    return _from_readings(table, labels, _readings(table, texts, offsets), period_hours, may_shift)


def _is_one_row_a_day(table: Table, dates: list[str], counters: list[int]) -> bool:
    """The last period of one day and the first of the next also have different dates, but their count starts anew."""
    if len(set(dates)) < len(dates):
        return False
    counts = [[table.number(row, column)[0] for row in table.rows] for column in counters]
    return any(count == sorted(count) for count in counts)


def _length_from_full_days(numbers: list[float]) -> float | None:
    """Periods that are numbered within each day, from 1 to 24, 48, 96 or 288, show their length at midnight."""
    last = {before + 1 - after for before, after in pairwise(numbers) if after < before and after in (0, 1)}
    usual = last & {24, 48, 96, 144, 288}
    return 24 / min(usual) if len(usual) == 1 else None


def _drop_skipped_hour(table: Table, columns: list[int]) -> None:
    """Some exports keep rows without values for the hour that the clocks skip in spring."""
    kept = []
    for row in table.rows:
        has_values = any(re.search(r"\d", table.text(row, column)) for column in table.columns)
        text = " ".join(table.text(row, column) for column in columns)
        if not has_values and table.columns and _never_happens(parse_timestamp(text, True)):
            table.note(f"row {row.number} has no values and was not read, since the clocks skip its time")
        else:
            kept.append(row)
    table.rows[:] = kept or table.rows


def _never_happens(clock: dt.datetime | None) -> bool:
    if clock is None or clock.tzinfo:
        return False
    # Within a skipped hour, the offset before the change gives a later moment than the offset after it.
    zoned = (clock.replace(tzinfo=zone) for zone in _zones())
    return any(time.timestamp() > time.replace(fold=1).timestamp() for time in zoned)


def _stamp_texts(table: Table, columns: list[int]) -> list[str]:
    parts = []
    for column in columns:
        texts: list[str] = []
        for row in table.rows:
            text = table.text(row, column)
            if not text and not (texts and table.headings[column].key in ("date", "day", "datum")):
                raise table.error("the time is missing; enter it, or delete the row", row, column)
            texts.append(spelled_out(text) or texts[-1])  # a date may stand only on its day's first row
        if len(columns) > 1 and all(text.endswith(" 00:00") for text in texts):  # a workbook's dates
            texts = [text.removesuffix(" 00:00") for text in texts]
        parts.append(texts)
    return [" ".join(part[row] for part in parts) for row in range(len(table.rows))]


def _readings(table: Table, texts: list[str], offsets: list[float] | None) -> list[list[_Moment]]:
    """Each way to read the timestamps: day or month first, and numbered hours as elapsed or as on the clock."""
    readings: list[list[_Moment]] = []
    for day_first in (True, False):
        stamps: list[dt.datetime] = []
        for row, text in zip(table.rows, texts, strict=True):
            if (stamp := parse_timestamp(text, day_first)) is None:
                raise table.error(f"{text!r} is not a time; write it like 2025-06-21 13:00, or delete the row", row)
            if stamps and (stamp.tzinfo is None) != (stamps[0].tzinfo is None):
                raise table.error(f"only some times have an offset from UTC ({text!r}); give it for all or none", row)
            stamps.append(stamp)
        stamps = _without_drift(table, stamps)
        if offsets is None:
            candidates = [[_Moment(stamp) for stamp in _past_midnight(stamps)]]
        else:
            elapsed = [_Moment(stamp, offset) for stamp, offset in zip(stamps, offsets, strict=True)]
            candidates = [elapsed]
            if all(0 <= offset <= 25 * _ONE_HOUR for offset in offsets):
                candidates.append([_Moment(stamp + dt.timedelta(seconds=offset)) for stamp, offset in elapsed])
        readings += [candidate for candidate in candidates if candidate not in readings]
    return readings


def _without_drift(table: Table, stamps: list[dt.datetime]) -> list[dt.datetime]:
    """Spreadsheets hold times as fractions of a day, and an export that cuts them off turns 09:45 into 09:44:59."""
    shifted = [stamp + dt.timedelta(seconds=_DRIFT) for stamp in stamps]
    rounded = [stamp.replace(second=0, microsecond=0) for stamp in shifted]
    near_minutes = all(stamp.second + stamp.microsecond / 1e6 <= 2 * _DRIFT for stamp in shifted)
    are_seconds_apart = any(0 < abs((after - before).total_seconds()) < 30 for before, after in pairwise(stamps))
    if rounded == stamps or not near_minutes or are_seconds_apart:
        return stamps
    table.note(f"times within {_DRIFT} seconds of a whole minute are rounded to it")
    return rounded


def _past_midnight(stamps: list[dt.datetime]) -> Iterator[dt.datetime]:
    """Times of day without a date run on into the next day."""
    undated = all(stamp.date() <= NO_DATE.date() + dt.timedelta(days=1) for stamp in stamps)
    days, last = dt.timedelta(), stamps[0]
    for stamp in stamps:
        if undated and last - stamp >= dt.timedelta(hours=12):
            days += dt.timedelta(days=1)
        last = stamp
        yield stamp + days


def _seconds(moments: list[_Moment], zone: dt.tzinfo = dt.UTC) -> list[int]:
    """Absolute times, with clocks read in `zone`. A time that comes again belongs to the repeated hour."""
    seen: set[_Moment] = set()
    seconds = []
    for moment in moments:
        clock = moment.clock if moment.clock.tzinfo else moment.clock.replace(tzinfo=zone, fold=moment in seen)
        seconds.append(round(clock.timestamp() + moment.elapsed))
        seen.add(moment)
    return seconds


def _steps(seconds: list[int]) -> list[int]:
    return [after - before for before, after in pairwise(seconds)]


def _even_step(seconds: list[int]) -> int | None:
    steps = set(_steps(seconds))
    return min(steps) if len(steps) == 1 and min(steps) > 0 else None


def _zones() -> Iterator[dt.tzinfo]:
    for name in _CLOCK_CHANGES.split():
        try:
            yield ZoneInfo(name)
        except ZoneInfoNotFoundError:  # without a time zone database, --period-hours still admits a clock change
            return


def _from_readings(
    table: Table, labels: list[str], readings: list[list[_Moment]], period_hours: float | None, may_shift: bool
) -> Timeline:
    if len(labels) == 1:
        return Timeline(labels, None)
    plain = [_seconds(reading) for reading in readings]
    steps = {step for seconds in plain if (step := _even_step(seconds))}
    if len(steps) > 1 and period_hours is None:
        raise table.error(
            f"{labels[1]!r} is ambiguous: the periods last {min(steps) / _ONE_HOUR:g} h or longer, "
            "as the day or the month comes first; write dates like 2025-06-21, or give --period-hours",
            table.rows[1],
        )
    if steps:
        return Timeline(labels, min(steps, key=lambda step: abs(step - (period_hours or 0) * _ONE_HOUR)) / _ONE_HOUR)

    seconds = max(plain, key=lambda times: max(Counter(_steps(times)).values()))
    counts = Counter(step for step in _steps(seconds) if step > 0)
    usual = min(counts, key=lambda step: (-counts[step], step), default=0)
    odd = [(at, step) for at, step in enumerate(_steps(seconds), 1) if step != usual or not usual]
    at, step = odd[0]
    shifted = may_shift and len(odd) == 1 and abs(step - usual) == _ONE_HOUR
    zoned = (_even_step(_seconds(reading, zone)) for zone in _zones() for reading in readings if may_shift)
    if even := next(filter(None, zoned), usual if shifted and period_hours else None):
        table.note(
            f"the clocks change before row {table.rows[at].number} ({labels[at]}); no period is missing or doubled"
        )
        return Timeline(labels, even / _ONE_HOUR)

    for times in plain if readings[0][0].clock.year > NO_DATE.year else []:
        if even := _even_step(sorted(times)):
            order = sorted(range(len(times)), key=times.__getitem__)
            table.rows[:] = [table.rows[row] for row in order]
            # Unless the table simply runs backwards, a wrong date is as likely as a wrong order.
            tell = table.note if order == sorted(order, reverse=True) else table.assume
            tell("the rows were put in order of time")
            return Timeline([labels[row] for row in order], even / _ONE_HOUR)
    remedy = "; if the clocks change there, add the date and its offset from UTC, or give --period-hours" * shifted
    raise _uneven(table, labels, at, step > usual, remedy)


def _uneven(table: Table, labels: list[str], at: int, gap: bool, remedy: str = "") -> InputError:
    early = "comes too early; give each period one row, in order, and each bus or unit its own column"
    fault = "leaves a gap; add the missing rows" if gap else early
    return table.error(
        f"periods must be equally long, but {labels[at]!r} after {labels[at - 1]!r} {fault}{remedy}", table.rows[at]
    )


def _whole_minutes(hours: float) -> float:
    """Rounded hours such as 0.3333 and 0.3334 both mean 20 minutes."""
    minutes = round(60 * hours)
    return minutes / 60 if minutes and abs(60 * hours - minutes) <= _DRIFT / 60 else hours


def _from_counter(
    table: Table, labels: list[str], numbers: list[float], are_hours: bool, period_hours: float | None
) -> Timeline:
    steps = [after - before for before, after in pairwise(numbers)]
    if are_hours:  # hours of the day start again at midnight
        steps = [step + 24 if -24 < step <= -12 else step for step in steps]
        steps = [_whole_minutes(step) for step in steps]
    usual = Counter(steps).most_common(1)[0][0] if steps else None
    for at, step in enumerate(steps, 1):
        if usual is None or step <= 0 or not math.isclose(step, usual, rel_tol=1e-6):
            raise _uneven(table, labels, at, step > (usual or 0) > 0)
    return Timeline(labels, usual if are_hours else None)
