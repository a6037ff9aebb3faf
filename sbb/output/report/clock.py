"""Names periods by the user's labels, or else by their numbers."""

import numpy as np
from numpy.typing import ArrayLike

from instances.model.instance import Instance
from sbb.output.report.chart import period_slots

MOST_LETTERS = 110  # of a list of spans


class Clock:
    def __init__(self, instance: Instance) -> None:
        self._slots = period_slots(instance)
        self._has_labels = bool(instance.period_labels)

    def spans(self, periods: ArrayLike) -> str:
        """Such as "11:00–13:00, 17:00", or "periods 3–5". Each span includes its last period. Many are counted."""
        slots, ordered = self._slots, np.unique(periods).astype(int)
        if len(slots) == 1 or not len(ordered):
            return ""
        if len(ordered) == len(slots):
            return "all periods"
        ends = np.flatnonzero(np.diff(ordered) > 1)[:MOST_LETTERS]
        runs = zip(ordered[np.append(0, ends + 1)], ordered[np.append(ends, -1)], strict=True)
        dash = " to " if any(mark in slots[0] for mark in " -") else "–"
        text = ", ".join(dash.join(slots[t] for t in dict.fromkeys(run)) for run in runs)
        if len(ends) and len(text) > MOST_LETTERS:
            return f"{len(ordered):,} periods, from {slots[ordered[0]]} to {slots[ordered[-1]]}"
        return text if self._has_labels else f"period{'s' * (len(ordered) > 1)} {text}"

    def by_direction(self, **periods: ArrayLike) -> str:
        """Such as "Charge: 11:00–13:00", with a line for each keyword."""
        spans = {word: self.spans(own) for word, own in periods.items()}
        return "\n".join(f"{word.capitalize()}: {text}" for word, text in spans.items() if text)
