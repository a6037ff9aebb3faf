"""The steps of a search's cost and bound, kept to a length that a result can hold."""

from sbb.outcome import Progress, relative_gap

LONGEST_HISTORY = 2000


def add_to_history(history: list[Progress], now: Progress) -> None:
    if not history or (now.objective, now.bound) != (history[-1].objective, history[-1].bound):
        history.append(now)
        history[:] = history if len(history) < LONGEST_HISTORY else _thinned(history)


def _thinned(history: list[Progress]) -> list[Progress]:
    """Every other step, and each at which the gap first reached a power of ten, since comparisons report those."""
    gaps = [relative_gap(step.objective, step.bound) for step in history]
    levels = [10.0**-digits for digits in range(9)]
    firsts = {next((k for k, gap in enumerate(gaps) if gap <= level), 0) for level in levels}
    return [step for k, step in enumerate(history) if k % 2 == 0 or k in firsts]
