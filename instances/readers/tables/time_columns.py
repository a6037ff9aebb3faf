"""Finds a profile table's time columns, and rewrites those that spell a date or a clock time in plain numbers."""

import datetime as dt
import re
from itertools import pairwise
from typing import NamedTuple

from instances.readers.tables.clocks import has_clock, one_clock
from instances.readers.tables.headings import Heading
from instances.readers.tables.table import Table
from instances.readers.tables.timestamps import NO_DATE, parse_timestamp

_ZONE = r"(?:utc|gmt|bst|[cew]es?t|mes?z|[ecmp][sdp]?t|ae[sd]t|local|iso|hhmm|/|\+\d{1,4}){0,3}"
_SPAN = r"(?:period|interval|delivery)?"
_WHEN = r"(?:date|datum|time|zeit|timestamp|date/?time)"
_START = r"(?:start|begin|beginning|from|von|anfang|beginn)"
_FINISH = r"(?:end|ending|stop|to|until|bis|ende)"
_CLOCK = re.compile(rf"(?:local|utc)?(?:time|(?:start|end)(?:time)?|from|to|zeit|uhrzeit|heure|hhmm){_ZONE}")
_STAMP = re.compile(
    rf"{_ZONE}{_SPAN}(?:{_WHEN}|{_START}{_WHEN}?|{_WHEN}{_START}|day|uhrzeit|zeitstempel|heure|hhmm|mtu|snapshot|"
    rf"period|interval|timestep|step|t){_ZONE}"
)
_HOUR = re.compile(rf"(?:hours?|hr|h|stunde|hourofday|hourending|timeh|timehours?){_ZONE}")
_END = re.compile(rf"{_ZONE}{_SPAN}(?:{_FINISH}{_WHEN}?|{_WHEN}{_FINISH}){_ZONE}")
_PARTS = {
    "year": ("year", "yr", "yyyy", "jahr", "année"),
    "month": ("month", "mo", "monat", "mois"),
    "day": ("day", "dy", "dd", "dayofmonth", "tag", "jour"),
    "minute": ("minute", "minutes"),
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def is_time(heading: Heading) -> bool:
    is_part = any(heading.key in spellings for spellings in _PARTS.values())
    return is_part or any(pattern.fullmatch(heading.key) for pattern in (_STAMP, _HOUR, _END))


def counts_hours(heading: Heading) -> bool:
    return bool(_HOUR.fullmatch(heading.key))


class TimeColumns(NamedTuple):
    stamps: list[int]  # together they spell each period's time
    counters: list[int]  # they number the periods
    ends: list[int]  # they give each period's end, beside its start


def take_time_columns(table: Table, period_hours: float | None) -> TimeColumns:
    """Takes them out of `table.columns`."""
    _join_date(table)
    _join_clock(table)
    stamps: list[int] = []
    counters: list[int] = []
    for column in list(table.columns):
        heading = table.headings[column]
        first = table.text(table.rows[0], column)
        if not is_time(heading) and not (column == 0 and not heading.text and parse_timestamp(first, True)):
            continue
        table.columns.remove(column)
        if _is_clock_without_colon(heading, table.texts(column), period_hours):
            digits = [text.zfill(4) for text in table.texts(column)]
            table.rewrite(column, [":".join(re.findall("..", text)) for text in digits])
            table.note(f"column {heading.text!r} is read as clock times, so that 0130 or 130 is 01:30")
            stamps.append(column)
        elif re.fullmatch(r"-?\d{1,4}(?:[.,]\d+)?", first) and not _is_dotted_clock(table, column):
            counters.append(column)
        else:
            stamps.append(column)
    ends = [column for column in stamps + counters if _END.fullmatch(table.headings[column].key)]
    starts = [column for column in stamps if column not in ends]
    numbers = [column for column in counters if column not in ends]
    end_has_the_only_clock = any(has_clock(table, end) for end in ends) and not any(has_clock(table, s) for s in starts)
    if not numbers and (not starts or (end_has_the_only_clock and len(table.rows) > 1)):
        return TimeColumns(one_clock(table, stamps), counters, [])
    for column in ends:
        table.note(f"column {table.headings[column].text!r} gives the periods' ends; they are labelled by their starts")
    return TimeColumns(one_clock(table, starts), numbers, [column for column in ends if column in stamps])


def _part(table: Table, name: str) -> int | None:
    return next((column for column in table.columns if table.headings[column].key in _PARTS[name]), None)


def _whole_numbers(table: Table, column: int) -> list[int]:
    """A year, month or day may stand only on the first row that it applies to."""
    numbers: list[int] = []
    for row in table.rows:
        text = table.text(row, column)
        value = float(text.replace(",", ".")) if re.fullmatch(r"\d{1,4}([.,]\d*)?([eE]\+?0*[0-3])?", text) else None
        if value is not None and value.is_integer():
            numbers.append(int(value))
        elif column == _part(table, "month") and text[:3].lower() in _MONTHS:
            numbers.append(_MONTHS.index(text[:3].lower()) + 1)
        elif not text and numbers and column != _part(table, "minute"):
            numbers.append(numbers[-1])
        else:
            raise table.error(f"{text!r} is not a whole number; enter one", row, column)
    return numbers


def _join_date(table: Table) -> None:
    """Year, Month and Day become one column of dates."""
    year, month, day = (_part(table, name) for name in ("year", "month", "day"))
    if month is None or day is None:
        return
    month_days = list(zip(_whole_numbers(table, month), _whole_numbers(table, day), strict=True))
    if year is not None:
        years = [number + 2000 * (number < 100) for number in _whole_numbers(table, year)]
    else:
        years = [NO_DATE.year + (4 if (2, 29) in month_days else 1)]
        for before, after in pairwise(month_days):
            years.append(years[-1] + (before[0] == 12 and after[0] == 1))
        table.note(f"the dates have no year, so they are labelled as in {years[0]}")
    dates = []
    for row, number, month_day in zip(table.rows, years, month_days, strict=True):
        try:
            dates.append(dt.date(number, *month_day).isoformat())
        except ValueError as error:
            raise table.error(f"year, month and day make no date ({error}); correct them", row) from None
    table.rewrite(day, dates)
    table.columns = [column for column in table.columns if column not in (year, month)]


def _join_clock(table: Table) -> None:
    """Hour and Minute become one column of clock times."""
    hour = next((column for column in table.columns if counts_hours(table.headings[column])), None)
    minute = _part(table, "minute")
    if hour is None or minute is None:
        return
    times = zip(_whole_numbers(table, hour), _whole_numbers(table, minute), strict=True)
    table.rewrite(hour, [f"{hours + minutes // 60:02}:{minutes % 60:02}" for hours, minutes in times])
    table.columns.remove(minute)


def _is_clock_without_colon(heading: Heading, texts: list[str], period_hours: float | None) -> bool:
    """Whether numbers such as 0100 are times of day, and not a count of hours or periods."""
    if not counts_hours(heading) and not _CLOCK.fullmatch(heading.key):
        return False
    if all(re.fullmatch(r"(?:[01]\d|2[0-4])[0-5]\d[0-5]\d", text) for text in texts):
        return True
    if not all(re.fullmatch(r"\d{1,4}", text) and int(text) <= 2400 and int(text) % 100 < 60 for text in texts):
        return False
    numbers = [int(text) for text in texts]
    steps = {after - before for before, after in pairwise(numbers)}
    if "hhmm" in heading.key:
        return True
    if all(len(text) == 4 for text in texts) and any(text.startswith("0") for text in texts) and steps != {1}:
        return True
    if len(steps) != 1:  # no count jumps from 945 to 1000, but one with a missing row still moves by 1
        return max(numbers) >= 100 and (1 not in steps or 41 in steps)
    [step] = steps
    if counts_hours(heading):
        return step != period_hours and (step % 100 == 0 or step in (15, 30) or (step in (5, 10) and numbers[0] >= 100))
    # Under 'time', 0, 300, 600 could as well be seconds. Only the step of an hour is taken for granted.
    return period_hours is None and (step == 100 or (step in (15, 30) and numbers[0] >= 100))


def _is_dotted_clock(table: Table, column: int) -> bool:
    return all(re.fullmatch(r"[0-2]\d\.[0-5]\d", text) for text in table.texts(column))
