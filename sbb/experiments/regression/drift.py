"""Drift: a rise of the whole suite's counts, too small in any one run to reach its ceiling.

Tonight is held to the baseline and to every earlier night. The baseline alone would miss a drift that each refresh
takes in a little of, and the last night alone would miss any slow one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import geometric_mean

from sbb.experiments.regression.baseline import Run
from sbb.experiments.regression.history import Effort, Key, Night

MOST_DRIFT = 0.1
COUNTS = ("convex_solves", "nodes")
FLOORS = {"convex_solves": 1.0, "nodes": 1.0, "cpu_seconds": 0.01}  # a figure of 0 has no ratio
LEAST_OVERLAP = 0.5  # the share of tonight's runs that a night must have; a few runs say little about the suite

Efforts = Mapping[Key, Effort]


@dataclass(frozen=True)
class Drift:
    """Tonight's geometric mean of one count, over that of the reference against which it has risen most."""

    count: str
    ratio: float
    runs: int
    reference: str

    @property
    def fails(self) -> bool:
        return self.ratio > 1 + MOST_DRIFT

    @property
    def name(self) -> str:
        return f"geometric mean of {self.count.replace('_', ' ')}"

    def __str__(self) -> str:
        return f"{self.ratio - 1:+.1%} against {self.reference}; the ceiling is {MOST_DRIFT:+.0%}"


def expected_efforts(runs: Sequence[Run]) -> dict[Key, Effort]:
    return {Key.of(run): Effort(run.expected.nodes, run.expected.convex_solves) for run in runs if run.expected}


def ratios(efforts: Efforts, reference: Efforts, figure: str) -> dict[Key, float]:
    """By run, for those that have the figure on both sides."""
    found = {}
    for key, own in efforts.items():
        new, old = getattr(own, figure), getattr(reference.get(key), figure, None)
        if new is not None and old is not None:
            found[key] = max(new, FLOORS[figure]) / max(old, FLOORS[figure])
    return found


def drifts(tonight: Efforts, expected: Efforts, earlier: Sequence[Night]) -> list[Drift]:
    """A failed run is no reference, since an invalid bound makes its counts too low."""
    references = [("the baseline", expected, 0.0)]
    for night in reversed(earlier):
        passed = {key: effort for key, effort in night.efforts.items() if not effort.failed}
        references.append((f"the night of {night.day}", passed, LEAST_OVERLAP * len(tonight)))
    found = []
    for count in COUNTS:
        candidates = [
            Drift(count, round(geometric_mean(own.values()), 12), len(own), name)
            for name, reference, fewest in references
            if (own := ratios(tonight, reference, count)) and len(own) >= fewest
        ]
        if candidates:
            found.append(max(candidates, key=lambda drift: drift.ratio))
    return found
