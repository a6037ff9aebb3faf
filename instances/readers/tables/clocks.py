"""Tables that tell the time more than once: in UTC and local time, or by each period's start and end."""

import datetime as dt
import re

from instances.readers.tables.table import Table
from instances.readers.tables.timestamps import NO_DATE, parse_timestamp, spelled_out

_HOUR, _DAY = 3600, 86_400
_SAMPLE = 3  # rows that show whether a column holds times of day
_SHORTFALL = 62  # seconds; an hour may be said to end at 13:59, and a spreadsheet may lose another second or two


def is_utc(table: Table, column: int) -> bool:
    return bool(re.search(r"(utc|gmt)(?!\+)", table.headings[column].key))


def has_clock(table: Table, column: int) -> bool:
    """False for dates alone, which a workbook holds as midnights."""
    return any(stamp and stamp.time() != dt.time() for stamp in _stamps(table, column, _SAMPLE))


def _has_date(table: Table, column: int) -> bool:
    [stamp] = _stamps(table, column, 1)
    return stamp is not None and stamp.date() > NO_DATE.date() + dt.timedelta(days=1)


def _stamps(table: Table, column: int, rows: int | None = None) -> list[dt.datetime | None]:
    return [parse_timestamp(spelled_out(table.text(row, column)), True) for row in table.rows[:rows]]


def _seconds_of_day(table: Table, column: int) -> list[int]:
    """These do not depend on whether the day or the month comes first."""
    seconds = []
    for row, stamp in zip(table.rows, _stamps(table, column), strict=True):
        if stamp is None:
            raise table.error(f"{table.text(row, column)!r} is not a time; write it like 2025-06-21 13:00", row, column)
        seconds.append(_HOUR * stamp.hour + 60 * stamp.minute + stamp.second)
    return seconds


def _agree(first: float, second: float) -> bool:
    """Whether two spans are equal, but for whole days."""
    return abs((first - second + _DAY / 2) % _DAY - _DAY / 2) <= _SHORTFALL


def one_clock(table: Table, columns: list[int]) -> list[int]:
    """The columns that together spell each time once. Local time is preferred, since a block's start refers to it."""
    if len(columns) < 2:
        return columns
    dates = [column for column in columns if _has_date(table, column)]
    clocks = [column for column in columns if has_clock(table, column)]
    whole = [column for column in clocks if column in dates or not dates]  # these need no other column
    whole.sort(key=lambda column: (is_utc(table, column), "local" not in table.headings[column].key))
    chosen = whole[:1] or dates[:1] + clocks[:1]
    for column in clocks:
        if column not in chosen:
            _check_same_instants(table, chosen[-1], column)
    for column in sorted({*dates, *clocks} - {*chosen}):
        own, other = (table.headings[each].text for each in (column, chosen[-1]))
        table.note(f"column {own!r} was not read, since {other!r} gives the same periods")
    return [column for column in columns if column in chosen or column not in (*dates, *clocks)]


def _check_same_instants(table: Table, chosen: int, other: int) -> None:
    """Two clocks keep their distance, but for the hour of summer time."""
    pairs = zip(_seconds_of_day(table, chosen), _seconds_of_day(table, other), strict=True)
    distances = [theirs - ours for ours, theirs in pairs]
    for row, distance in zip(table.rows, distances, strict=True):
        if not any(_agree(distance, distances[0] + shift) for shift in (0, _HOUR, -_HOUR)):
            raise table.error(
                f"this time does not keep step with column {table.headings[chosen].text!r}; "
                "correct it, or start one of the two headings with # to skip its column",
                row,
                other,
            )


def length_by_ends(table: Table, starts: list[int], ends: list[int], hours: float | None) -> float | None:
    """The periods' length in hours, which the ends must bear out. Where the starts leave it open, the ends give it."""
    start = next((column for column in starts if has_clock(table, column)), None)
    ends = [column for column in ends if has_clock(table, column)]
    if not starts or not ends or (start is None and len(table.rows) > 1):
        return hours
    start = starts[-1] if start is None else start
    end = min(ends, key=lambda column: is_utc(table, column) != is_utc(table, start))
    begins, finishes = _seconds_of_day(table, start), _seconds_of_day(table, end)
    if hours is None:
        return round((finishes[0] - begins[0]) % _DAY / 300) / 12 or None  # to five minutes, as 13:59 means 14:00
    for row, begin, finish, following in zip(table.rows, begins, finishes, [*begins[1:], finishes[-1]], strict=True):
        meets_next = row is not table.rows[-1] and _agree(finish, following)  # as it does when the clocks change
        if not meets_next and not _agree(finish - begin, hours * _HOUR):
            raise table.error(
                f"the periods start {hours:g} h apart, but this one lasts {(finish - begin) % _DAY / _HOUR:g} h; "
                "let each period end where the next starts, and make all equally long",
                row,
                end,
            )
    return hours
