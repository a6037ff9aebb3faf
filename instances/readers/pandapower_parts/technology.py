"""Which of a network's units are wind or solar, by the words that people describe them with."""

import re

from instances.readers.origins import Technology

_WORDS: dict[Technology, re.Pattern[str]] = {
    "solar": re.compile(r"(?<![a-z])(?:pv(?![a-z])|solar|photovolt)"),
    "wind": re.compile(r"(?<![a-z])(?:(?:wp|wt|wpp|wtg|wea|wka)(?![a-z])|wind(?!ing))"),
}


def technology(text: object) -> Technology | None:
    """From a text such as "PV", "WP", "Wind_MV" or "wind onshore"."""
    return next((name for name, words in _WORDS.items() if words.search(str(text).lower())), None)
