"""Timestamps in their common spellings."""

import datetime as dt
import re
import warnings

from dateutil import parser

NO_DATE = dt.datetime(1904, 1, 1)  # fills in what a timestamp leaves out; a leap year, so that 29 February exists

_CLOCK = r"\d{1,2}:\d\d(?::\d\d)?"
_REWRITES = [
    (r"\s+(?:-|\u2013|to|bis)\s+(?=.*\d:\d\d).*", ""),  # an interval goes by its start
    (rf"^({_CLOCK})[-\u2013]{_CLOCK}$", r"\1"),
    (r"(?:^|(?<= ))(\d{1,2})[.h](\d\d)$", r"\1:\2"),
    (r"(\d)[AB](?=:)", r"\1"),  # 2A:00 and 2B:00, the two hours of a clock change
    (r"\s*(?:Uhr|\(.*\))$", ""),
    (r"(?:UTC|GMT)(?=[-+])", ""),  # dateutil would reverse the sign, as POSIX does
    (r"^(\d{8})(\d\d)$", r"\1 \2:00"),
    (r"^(\d{8}|\d{1,4}[-./]\d\d?[-./]\d{1,4})[ :T_](\d\d)(\d\d)$", r"\1 \2:\3"),  # a date, then 0100
]


def _from_serial(number: float) -> dt.datetime | None:
    """A spreadsheet's day number or Unix time, for the years from about 1980 to 2100."""
    if 29_000 < number < 73_000:
        return dt.datetime(1899, 12, 30) + dt.timedelta(minutes=round(number * 1440))
    for seconds in (number, number / 1000):
        if 3e8 < seconds < 1.9e9:  # from there on, ten digits spell a date and an hour
            return dt.datetime.fromtimestamp(seconds, dt.UTC) if not 1.9e11 < number < 2.1e11 else None
    return None


def spelled_out(text: str) -> str:
    """With a day number or Unix time written as a date and a time."""
    stamp = _from_serial(float(text.replace(",", "."))) if re.fullmatch(r"\d+(?:[.,]\d+)?", text) else None
    return stamp.isoformat(" ", "minutes") if stamp else text


def parse_timestamp(text: str, day_first: bool) -> dt.datetime | None:
    """None if `text` is no timestamp. Offsets from UTC are kept; names of zones, which are ambiguous, are not."""
    text = " ".join(text.split())
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    text, midnights = re.subn(r"(?<![\d:])24:00", "00:00", text)
    if not re.search(r"\d", text) or re.fullmatch(r"[-+]?\d{0,7}[.,]?\d{0,6}(?<!\d{8})", text):
        return None  # dateutil would make a date of any small number
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stamp = parser.parse(
                text,
                default=NO_DATE,
                dayfirst=day_first and not re.search(r"(?<![\d./:-])\d{4}[-/.\d]", text),
                tzinfos=lambda name, offset: offset,
            )
        stamp.utcoffset()  # raises beyond 24 hours
    except (ValueError, ArithmeticError):
        return None
    return stamp + dt.timedelta(days=midnights) if 1899 <= stamp.year < 3000 else None
