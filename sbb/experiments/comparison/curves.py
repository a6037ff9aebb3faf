"""The charts of a comparison's page, as numbers: performance profiles, and the gap against solves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats
from sbb.experiments.comparison.plan import Method
from sbb.experiments.comparison.rows import Row
from sbb.experiments.comparison.summary import Measure, Standing
from sbb.experiments.comparison.trial import Trial, gap_at

MOST_STEPS = 200  # in one curve
FINEST_GAP = 1e-8


@dataclass(frozen=True)
class Curve:
    """Each value holds from its x up to the next."""

    method: Method
    x: Floats
    y: Floats
    band: tuple[Floats, Floats] | None = None
    finished: bool = False  # every run behind it was solved


def performance_profiles(standings: Sequence[Standing], measure: Measure) -> list[Curve]:
    """For each factor, the share of the problems that a method solved within that factor of the best on each.

    This is Dolan and Moré's profile. A problem is an input with a seed.
    """
    used = np.array(
        [[measure.of(row.trial) if row.trial.solved else math.inf for row in own.rows] for own in standings],
        dtype=float,
    )
    used = np.maximum(used, measure.least)
    best = used.min(axis=0)
    ratios = used / np.where(np.isfinite(best), best, 1.0)
    end = 1.5 * ratios[np.isfinite(ratios)].max(initial=1.5)
    curves = []
    for standing, own in zip(standings, ratios, strict=True):
        factors = np.unique([1.0, *own[np.isfinite(own)], end])
        curves.append(Curve(standing.method, factors, (own <= factors[:, None]).mean(axis=1)))
    return curves


def gap_curves(rows: Sequence[Row]) -> list[Curve]:
    """For each method on one input: the median gap over the seeds, in a band from the least to the greatest.

    A run that has ended keeps its last gap. A gap under the requested one is drawn as that.
    """
    curves = []
    for method in dict.fromkeys(row.run.method for row in rows):
        trials = [row.trial for row in rows if row.run.method == method]
        solves = np.unique([max(step.convex_solves or 0, 1) for trial in trials for step in trial.history])
        if len(solves) > MOST_STEPS:
            solves = np.unique(np.geomspace(solves[0], solves[-1], MOST_STEPS).round())
        gaps = np.maximum([_gaps_after(solves, trial) for trial in trials], requested_gap(rows))
        band = (gaps.min(axis=0), gaps.max(axis=0)) if len(trials) > 1 else None
        finished = all(trial.solved for trial in trials)
        curves.append(Curve(method, solves.astype(float), np.median(gaps, axis=0), band, finished))
    return curves


def requested_gap(rows: Sequence[Row]) -> float:
    return max(rows[0].run.options.gap, FINEST_GAP)


def _gaps_after(solves: Floats, trial: Trial) -> Floats:
    gaps = np.array([math.inf, *map(gap_at, trial.history)])
    if trial.solved:  # perhaps by the absolute gap, or as infeasible
        gaps[-1] = 0.0
    return gaps[np.searchsorted([step.convex_solves or 0 for step in trial.history], solves, side="right")]
