"""Paired ratios between two methods, with confidence intervals over the instances.

An instance is one observation: its seeds are averaged first, since they tell nothing about other instances. The ratio
is the geometric mean over the instances, and its interval is Student's for the mean of the logarithms. Both leave out
every instance on which a run did not finish, which favours the method that finishes less often. So each ratio comes
with counts over all instances, in which an unfinished run decides only what it can.
"""

import math
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from scipy.special import stdtrit

from sbb.experiments.comparison.rows import as_table, by_instance
from sbb.experiments.comparison.summary import MEASURES, Figure, Measure, Standing
from sbb.output.phrases import counted
from sbb.output.table import Table

CONFIDENCE = 0.95
VERDICTS = ("fewer", "same", "more", "undecided")
EXPLANATION = (
    "A ratio is the geometric mean over the instances that both methods finished, with its 95% confidence interval."
    " The counts after it cover all instances: on how many the first method needed fewer, the same or more, and on"
    " how many an unfinished run leaves that open."
)


@dataclass(frozen=True)
class Ratio:
    """What `method` needs of a measure, over what `against` needs."""

    method: Standing
    against: Standing
    measure: Measure

    @property
    def pairs(self) -> list[tuple[Figure, Figure]]:
        """By instance."""
        return list(zip(_by_instance(self.method, self.measure), _by_instance(self.against, self.measure), strict=True))

    @property
    def logarithms(self) -> list[float]:
        return [math.log(own.value / other.value) for own, other in self.pairs if own.exact and other.exact]

    @property
    def value(self) -> float | None:
        return math.exp(statistics.fmean(logs)) if (logs := self.logarithms) else None

    @property
    def interval(self) -> tuple[float, float] | None:
        """None unless both methods finished at least two instances."""
        if len(logs := self.logarithms) < 2:
            return None
        reach = stdtrit(len(logs) - 1, (1 + CONFIDENCE) / 2) * statistics.stdev(logs) / math.sqrt(len(logs))
        return math.exp(statistics.fmean(logs) - reach), math.exp(statistics.fmean(logs) + reach)

    @property
    def verdicts(self) -> dict[str, int]:
        counts = Counter(_verdict(*pair) for pair in self.pairs)
        return {name: counts[name] for name in VERDICTS}

    @property
    def differs_in_one_setting(self) -> bool:
        return sum(own != other for own, other in zip(self.method.method, self.against.method, strict=True)) == 1

    def cells(self) -> dict[str, Any]:
        finished = Counter((own.exact, other.exact) for own, other in self.pairs)
        low, high = self.interval or (None, None)
        return {
            "method": str(self.method.method),
            "against": str(self.against.method),
            "measure": self.measure.column,
            "ratio": self.value,
            "low": low,
            "high": high,
            "instances": finished.total(),
            "both_finished": finished[True, True],
            "only_method_finished": finished[True, False],
            "only_against_finished": finished[False, True],
            **self.verdicts,
        }

    def __str__(self) -> str:
        if self.value is None:
            return "-"
        interval = " ({} to {})".format(*(Figure(end, True) for end in ends)) if (ends := self.interval) else ""
        return f"{Figure(self.value, True)}{interval}"


class Ratios:
    def __init__(self, standings: Sequence[Standing]) -> None:
        """Each method is set against every earlier one."""
        pairs = combinations(standings, 2)
        self._all = [Ratio(later, earlier, measure) for earlier, later in pairs for measure in MEASURES]
        # One instance has no interval, and methods that differ in several ways do not tell which of them mattered.
        self.shown = [ratio for ratio in self._all if len(ratio.pairs) > 1 and ratio.differs_in_one_setting]

    def records(self) -> list[dict[str, Any]]:
        return [ratio.cells() for ratio in self._all]

    def table(self) -> Table:
        return as_table(self.records())

    def readable(self) -> Table:
        lines = [
            [
                f"{ratio.method.method} / {ratio.against.method}",
                ratio.measure.heading,
                str(ratio),
                f"{len(ratio.logarithms)} of {len(ratio.pairs)}",
                *map(str, ratio.verdicts.values()),
            ]
            for ratio in self.shown
        ]
        return Table(["methods", "measure", "ratio (95% interval)", "both finished", *VERDICTS], lines)

    def remarks(self) -> list[str]:
        remarks = []
        for cells in (ratio.cells() for ratio in self.shown if ratio.measure is MEASURES[0]):
            if missing := cells["instances"] - cells["both_finished"]:
                remarks.append(
                    f"The ratios of {cells['method']} to {cells['against']} leave out {counted(missing, 'instance')},"
                    f" of which the first finished {cells['only_method_finished']} and the second"
                    f" {cells['only_against_finished']}. Raise the limit to cover all instances."
                )
        return remarks


def _by_instance(standing: Standing, measure: Measure) -> list[Figure]:
    """The geometric mean over the seeds. It is a lower limit unless all of them finished."""
    return [
        Figure(
            statistics.geometric_mean(max(measure.of(row.trial), measure.least) for row in rows),
            all(row.trial.solved for row in rows),
        )
        for rows in by_instance(standing.rows)
    ]


def _verdict(own: Figure, other: Figure) -> str:
    """An unfinished run needs at least what it has used."""
    if math.isclose(own.value, other.value):
        return "same" if own.exact and other.exact else "undecided"
    if own.value < other.value:
        return "fewer" if own.exact else "undecided"
    return "more" if other.exact else "undecided"
