"""Repeats one search of a baseline, and says what has moved."""

import math
import time
import traceback
from dataclasses import dataclass, replace

from instances.errors import InputError
from instances.model import Instance
from sbb.experiments.regression.baseline import Figures, Run
from sbb.options import Options
from sbb.outcome import allowed_gap
from sbb.solving import run as solve

SPARE = {"nodes": 4, "convex_solves": 30}  # on top of the headroom: one more branch can double a small count
GIVE_UP = 5  # times the ceiling on nodes
COST_NOISE = 1e-6  # relative: points are feasible only to a tolerance, so one can cost a hair less than a bound


@dataclass(frozen=True)
class Measured:
    run: Run
    figures: Figures | None
    crash: str | None
    seconds: float  # of CPU


def measure(run: Run, instance: Instance, headroom: float | None) -> Measured:
    """With a headroom, a search that has gone far past its ceiling is stopped."""
    options, started, figures, crash = run.settings(), time.process_time(), None, None
    if run.expected and headroom is not None and options.node_limit is None:
        options = replace(options, node_limit=GIVE_UP * ceiling(run.expected, "nodes", headroom))
    try:
        result = solve(instance, options, None, time.monotonic(), analyse=False)
    except InputError as error:
        crash = str(error)
    except Exception:
        crash = traceback.format_exc().strip()
    else:
        if result.stopped_by == "interrupt":
            raise KeyboardInterrupt
        figures = Figures(
            status=result.status,
            objective=_rounded(result.objective),
            bound=_rounded(result.bound),
            nodes=result.nodes,
            convex_solves=int(result.statistics["convex_solves"]),
        )
    return Measured(run, figures, crash, time.process_time() - started)


def ceiling(expected: Figures, count: str, headroom: float) -> int:
    return int(getattr(expected, count) * (1 + headroom)) + SPARE[count]


def contradictions(old: Figures, new: Figures, options: Options) -> list[str]:
    """Bounds that lie above a feasible point. Then one of the two proofs is wrong, or the input has changed."""
    found = []
    for whose, proof, other, point in (("new", new, "baseline's", old), ("baseline's", old, "new", new)):
        if point.objective is None:
            continue
        bound, noise = _bound(proof), allowed_gap(point.objective, COST_NOISE, options.abs_gap)
        if bound > point.objective + noise:
            claim = "proof of infeasibility" if bound == math.inf else f"bound {bound:.10g}"
            excess = "" if bound == math.inf else f", less by {_change(bound, point.objective)}"
            found.append(f"the {whose} {claim} is invalid: the {other} point costs {point.objective:.10g}{excess}")
    return found


def regressions(old: Figures, new: Figures, options: Options, headroom: float) -> list[str]:
    found = [] if new.status == old.status else [f"status: {old.status} -> {new.status}"]
    if old.objective is not None and new.objective is not None:
        allowed = allowed_gap(max(abs(old.objective), abs(new.objective)), options.gap, options.abs_gap)
        # Under the old objective is a better point, or else a contradiction.
        if new.objective > old.objective + allowed + COST_NOISE * abs(old.objective):
            moved = f"{old.objective:.10g} -> {new.objective:.10g}, up {_change(new.objective, old.objective)}"
            found.append(f"objective: {moved}; the tolerance is {allowed:.3g}")
        if old.status == "feasible" and old.bound is not None:  # it ended on a limit, so its bound is what it achieved
            least = old.bound - headroom * (old.objective - old.bound) - allowed
            if _bound(new) < least:
                found.append(f"bound: {old.bound:.10g} -> {_bound(new):.10g}; the floor is {least:.10g}")
    for count in SPARE:
        before, after, most = getattr(old, count), getattr(new, count), ceiling(old, count, headroom)
        if after > most:
            share = f" ({after / before - 1:+.0%})" if before else ""
            found.append(f"{count.replace('_', ' ')}: {before} -> {after}{share}; the ceiling is {most}")
    return found


def _bound(figures: Figures) -> float:
    if figures.status == "infeasible":
        return math.inf
    return -math.inf if figures.bound is None else figures.bound


def _change(higher: float, lower: float) -> str:
    return f"{higher - lower:.3g}" + (f" ({100 * (higher - lower) / abs(lower):.3g}%)" if lower else "")


def _rounded(cost: float | None) -> float | None:
    """Without the last digits, which would change at every refresh."""
    return None if cost is None else float(f"{cost:.10g}")
