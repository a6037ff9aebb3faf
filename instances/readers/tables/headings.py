"""Column headings: what a column is about and its unit, whatever the case, spacing and brackets."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

Dimension = Literal["MW", "Mvar", "MVA", "kA", "MWh", "MW/h", "share", "price", "money", "hours", "number"]


class Unit(NamedTuple):
    dimension: Dimension
    divisor: float = 1.0  # dividing by 1000 keeps 90 kW at exactly 0.09 MW, which a factor of 0.001 would not


CURRENCY = r"(?:[$€£¥]|eur|euros?|usd|gbp|chf|aud|cad|sek|nok|dkk|pln)"
_PER = r" ?(?:/|per) ?"
# A spelling comes before any that it ends with: "EUR/MWh" is a price, not an energy.
_SPELLINGS = [
    (rf"(?:ct|cents?){_PER}kwh", Unit("price", 0.1)),
    (rf"(?:{CURRENCY}|currency)?{_PER}mwh|{CURRENCY} mwh", Unit("price")),
    (rf"{CURRENCY}?{_PER}kwh|{CURRENCY} kwh", Unit("price", 0.001)),
    (rf"mw{_PER}h(?:our|r)?", Unit("MW/h")),
    (rf"kw{_PER}h(?:our|r)?", Unit("MW/h", 1000)),
    (rf"mw{_PER}min(?:ute)?", Unit("MW/h", 1 / 60)),
    ("mwh", Unit("MWh")),
    ("kwh", Unit("MWh", 1000)),
    ("mvar", Unit("Mvar")),
    ("kvar", Unit("Mvar", 1000)),
    ("mva", Unit("MVA")),
    ("kva", Unit("MVA", 1000)),
    ("mwp?", Unit("MW")),
    ("kwp?", Unit("MW", 1000)),
    ("%|percent|pct", Unit("share", 100)),
    (r"p\.? ?u\.?|per unit|(?:capacity |scaling |scale )?factor|scale|scaling|share|multiplier", Unit("share")),
    (CURRENCY, Unit("money")),
]
_ENDINGS = [(re.compile(rf"(?:^| in | |(?=[%$€£¥/]))(?:{spelling})$"), unit) for spelling, unit in _SPELLINGS]
# A name may well end in "A", as "Plant A" does, so amperes count only after a word for a current.
_AMPERES = {"a": Unit("kA", 1000), "ka": Unit("kA")}
_CURRENT = re.compile(r"(rating|ampacity|(?:max |rated )?current|i ?max|max i)(?: in)? (k?a)")
_ANNUAL = re.compile(
    rf"(?:annual |yearly )?(cost|fee)(?: in)?(?: ?{CURRENCY})?{_PER}(?:a|y|yr|year|annum)(?: {CURRENCY})?"
)


@dataclass(frozen=True)
class Heading:
    text: str  # as written
    key: str  # all of it, folded
    subject: str  # folded, without the unit
    unit: Unit | None

    @property
    def is_remark(self) -> bool:
        return self.text.startswith("#") or bool(re.fullmatch(r"(note|comment|remark|description)s?", self.key))


def spaced(text: str) -> str:
    plain = unicodedata.normalize("NFKC", text).casefold()
    return " ".join(re.sub(r"[_()\[\]{}:,-]", " ", plain).split())


def fold(name: object) -> str:
    """The form in which names are compared: "Load_18", "load 18" and "LOAD18" are the same."""
    return spaced(str(name)).replace(" ", "")


@lru_cache(maxsize=4096)
def parse_heading(text: str) -> Heading:
    words = spaced(text)
    if found := _CURRENT.fullmatch(words):
        return Heading(text, fold(text), fold(found[1]), _AMPERES[found[2]])
    if found := _ANNUAL.fullmatch(words):
        subject = f"annual{fold(found[1])}"
        return Heading(text, subject, subject, Unit("money"))
    for ending, unit in _ENDINGS:
        if found := ending.search(words):
            return Heading(text, fold(text), words[: found.start()].replace(" ", ""), unit)
    return Heading(text, fold(text), fold(text), None)


def parse_unit(text: str) -> Unit | None:
    """The unit that `text` spells with nothing else."""
    if fold(text) in ("h", "hr", "hrs", "hours"):  # at the end of a heading these are part of its name
        return Unit("hours")
    if fold(text) in _AMPERES:
        return _AMPERES[fold(text)]
    heading = parse_heading(text)
    return None if heading.subject else heading.unit
