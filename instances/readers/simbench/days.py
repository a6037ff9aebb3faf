"""The days and the resolution that the user picks, and the rows of a year's profiles that they cover."""

import datetime as dt
import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from instances.arrays import Floats
from instances.errors import InputError
from instances.schema.limits import SMALLEST_DIVISOR
from instances.schema.record import Id

if TYPE_CHECKING:
    import pandas as pd

Day = str | dt.date
Resolution = str | dt.timedelta

_DATE_FORMATS = ("%Y-%m-%d", "%d.%m.%Y", "%Y/%m/%d")
_RANGE_SEPARATOR = re.compile(r"\s*\.\.\s*|\s+to\s+|(?<=\d{4}-\d\d-\d\d)[/:](?=\d{4})")
_LENGTH = re.compile(r"(\d+(?:\.\d+)?|\.\d+)? ?(?:(m|mins?|minutes?)|h|hours?)")


@dataclass(frozen=True)
class Days:
    start: dt.datetime  # on the profiles' own clock
    end: dt.datetime
    minutes: float | None  # a period's length; None for that of the profiles

    @classmethod
    def of(cls, day: object, days: int | None, resolution: Resolution | None, hours: float | None) -> "Days | None":
        """From the options of `read`, where `hours` is period_hours. None if no day is picked."""
        if day is None:
            if days is not None or resolution is not None:
                raise InputError("--days and --resolution need a first day; add one, such as --day 2016-07-25")
            return None
        first, *others = (_moment(text) for text in _RANGE_SEPARATOR.split(str(day).strip(), maxsplit=1))
        if others and days is not None:
            raise InputError("--day gives a range already; leave --days out")
        count = (others[0].date() - first.date()).days + 1 if others else 1 if days is None else days
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or not 1 <= count <= 3660:
            raise InputError(f"{count!r} days are asked for; give 1 or more, or a range that runs forwards")
        minutes = None if hours is None else 60 * hours
        if resolution is not None:
            if minutes is not None and not math.isclose(minutes, _minutes(resolution)):
                raise InputError("--resolution and --period-hours differ; give only one of them")
            minutes = _minutes(resolution)
        return cls(first, first + dt.timedelta(days=int(count)), minutes)


def scenario_days(
    day: object, days: int | None, resolution: Resolution | None, hours: float | None
) -> dict[Id, tuple[float | None, Days]]:
    """By its date, the weight and the days of each scenario. Empty where `day` is one horizon.

    As text, the days have commas between them, and each may have its weight after "=".
    """
    pairs: list[tuple[Any, Any]]
    if isinstance(day, str) and re.search("[,=]", day):
        parts = (text.partition("=") for text in day.split(","))
        pairs = [(date, weight if mark else None) for date, mark, weight in parts]
    elif isinstance(day, Mapping) or hasattr(day, "items"):  # or a pandas Series
        pairs = list(day.items())
    elif isinstance(day, Iterable) and not isinstance(day, str):
        pairs = [(own, None) for own in day]
    else:
        return {}
    if not pairs:
        raise InputError("day is empty; give at least one, such as 2016-07-25")
    if len({weight is None for _, weight in pairs}) > 1:
        raise InputError("--day gives only some days a weight; give all or none, as in 2016-01-20=165,2016-07-25=200")
    scenarios: dict[Id, tuple[float | None, Days]] = {}
    for date, weight in pairs:
        chosen = Days.of(str(date), days, resolution, hours)
        assert chosen
        if (name := f"{chosen.start:%Y-%m-%d %H:%M}".removesuffix(" 00:00")) in scenarios:
            raise InputError(f"--day has {name} twice; list it once, with the sum of its weights")
        scenarios[name] = None if weight is None else _weight(name, weight), chosen
    return scenarios


def _weight(name: str, weight: Any) -> float:
    with suppress(ValueError, TypeError):
        if SMALLEST_DIVISOR <= float(weight) < math.inf:
            return float(weight)
    raise InputError(f"--day gives {name} the weight {weight!r}; give a number above 0, or leave the day out")


def _moment(text: str) -> dt.datetime:
    for date_format in _DATE_FORMATS:
        for time_format in ("", " %H:%M", "T%H:%M", " %H:%M:%S", "T%H:%M:%S"):
            with suppress(ValueError):
                if (moment := dt.datetime.strptime(text, date_format + time_format)).year < 3000:
                    return moment
    raise InputError(f"--day {text!r} is not a date; write 2016-07-25, or 2016-07-25..2016-07-31 for a range")


def _minutes(resolution: Resolution) -> float:
    if isinstance(resolution, dt.timedelta):
        return resolution.total_seconds() / 60
    if not (found := _LENGTH.fullmatch(str(resolution).strip().lower())):
        raise InputError(f"--resolution {resolution!r} is not a length with its unit; write 15min, 30min or 1h")
    return float(found[1] or 1) * (1 if found[2] else 60)


class Window:
    """The chosen rows of the profiles, in groups of one period each.

    The rows are evenly spaced, but their labels are clock times, so a day on which clocks change has 23 or 25 hours.
    """

    def __init__(self, times: "pd.Series", days: Days) -> None:
        clock = _clock_times(times)
        step = clock.diff().median()
        if not step > dt.timedelta():
            raise InputError("the times of net.profiles do not rise; give at least two rows, in order")
        if days.start < clock.iloc[0] or days.end > clock.iloc[-1] + step:
            raise InputError(
                f"the profiles cover {clock.iloc[0]:%Y-%m-%d} to {clock.iloc[-1]:%Y-%m-%d}; pick days within them"
            )
        rows = np.flatnonzero((clock >= days.start) & (clock < days.end))
        odd_steps = set(clock.iloc[rows].diff().dropna()) - {step}
        if not len(rows) or any(abs(odd - step) != dt.timedelta(hours=1) for odd in odd_steps):
            raise InputError("the rows of net.profiles are not evenly spaced on these days; add the missing ones")
        self.clocks_change = bool(odd_steps)
        self.own_minutes = step.total_seconds() / 60
        self.minutes = self.own_minutes if days.minutes is None else days.minutes
        ratio = self.minutes / self.own_minutes
        if not 1 <= ratio < math.inf or not math.isclose(ratio, round(ratio)) or len(rows) % round(ratio):
            raise InputError(
                f"periods of {self.minutes:g} minutes do not fit; give a --resolution that is a multiple of the "
                f"profiles' {self.own_minutes:g} minutes, and divides the {len(rows) * self.own_minutes / 60:g} hours"
            )
        self._rows = rows.reshape(-1, round(ratio))
        self.labels: list[str] = clock.iloc[self._rows[:, 0]].dt.strftime("%Y-%m-%d %H:%M").tolist()

    def means(self, values: Floats) -> Floats:
        """Each period's mean, which keeps the energy."""
        return np.asarray(values[self._rows].mean(axis=1))


def _clock_times(times: "pd.Series") -> "pd.Series":
    import pandas as pd

    for spelling in ("%d.%m.%Y %H:%M", "ISO8601"):
        with suppress(ValueError, TypeError, AttributeError):
            clock = pd.to_datetime(times, format=spelling).dt.tz_localize(None)
            if len(clock) and clock.notna().all():
                return clock
    raise InputError("the times of net.profiles are not readable; write them like 25.07.2016 13:00")
