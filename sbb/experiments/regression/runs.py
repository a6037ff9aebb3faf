"""Repeats one search of a baseline, traces its optimum, and says what has moved."""

import math
import time
import traceback
from dataclasses import dataclass, replace

from instances.errors import InputError
from instances.formulation import Formulation
from instances.model.instance import Instance
from instances.translation import to_point
from sbb.experiments.regression.baseline import Figures, Run
from sbb.experiments.regression.dive import dive
from sbb.experiments.regression.ration import Ration
from sbb.experiments.regression.replaying import ProofError, replayed
from sbb.options import Options
from sbb.outcome import allowed_gap
from sbb.registry import SHIPPED, Registry
from sbb.result import Result
from sbb.runtime.driver import run_search
from sbb.search.trace import TraceError
from sbb.solving import run as solve

SPARE = {"nodes": 4, "convex_solves": 30}  # on top of the headroom: one more branch can double a small count
GIVE_UP = 5  # times the ceiling on nodes
COST_NOISE = 1e-6  # relative: points are feasible only to a tolerance, so one can cost a hair less than a bound
TRACEABLE = 1e-8  # per unit; a point that violates more could rightly be excluded
DIVE_RATION = 300


@dataclass(frozen=True)
class Measured:
    run: Run
    figures: Figures | None
    fault: str | None  # a crash, a rejected proof, or the step that lost the traced optimum
    traced: bool
    seconds: float  # of CPU, with the replay of the proof and the trace
    search_seconds: float | None  # without them


def measure(run: Run, instance: Instance, headroom: float | None, registry: Registry = SHIPPED) -> Measured:
    """With a headroom, a search that has gone far past its ceiling is stopped."""
    options = run.settings(registry)
    if run.expected and headroom is not None and options.node_limit is None:
        options = replace(options, node_limit=GIVE_UP * ceiling(run.expected, "nodes", headroom))

    search_seconds: float | None = None

    def search(settings: Options) -> Result:
        nonlocal search_seconds
        began = time.process_time()
        result = solve(instance, settings, None, time.monotonic(), analyse=False)
        search_seconds = time.process_time() - began
        return result

    started = time.process_time()
    figures = None
    faults = []
    traced = False
    try:
        try:
            result, _ = replayed(instance, options, search)
        except ProofError as error:  # the figures and the trace may still show which step is at fault
            faults.append(str(error))
            result = search(options)
        if result.stopped_by == "interrupt":
            raise KeyboardInterrupt
        figures = Figures(
            status=result.status,
            objective=_rounded(result.objective),
            bound=_rounded(result.bound),
            nodes=result.nodes,
            convex_solves=int(result.statistics["convex_solves"]),
        )
        traced = _trace_optimum(instance, options, result)
    except (InputError, TraceError) as error:
        faults.append(str(error))
    except Exception:
        faults.append(traceback.format_exc().strip())
    return Measured(run, figures, "\n".join(faults) or None, traced, time.process_time() - started, search_seconds)


def _trace_optimum(instance: Instance, options: Options, result: Result) -> bool:
    """Raises `TraceError` at a step that excludes the run's best point. Returns whether there is one to trace.

    A result's bound is clipped to its objective, so a bound that is too high does not show there. The search is
    repeated to see the bounds themselves. It drops the point once that costs more than the target, so a dive with the
    target just above it follows.
    """
    violation = result.worst_violation.size if result.worst_violation else None
    if (solution := result.whole_solution()) is None or violation is None or violation > TRACEABLE:
        return False
    formulation = Formulation(instance)
    optimum = to_point(formulation, solution)
    if run_search(formulation, options, traced=optimum).stopped_by == "interrupt":
        raise KeyboardInterrupt
    if options.split == "none" or instance.periods == 1:  # a dive knows only one tree
        dive(formulation, options, optimum, Ration(DIVE_RATION))
    return True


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


def falls(old: Figures, new: Figures, headroom: float) -> list[str]:
    """Counts that fell by as much as would fail a rise. An invalid bound has that effect, and so has an improvement."""
    found = []
    for count in SPARE:
        before, after = getattr(old, count), getattr(new, count)
        if before > ceiling(new, count, headroom):
            found.append(f"{count.replace('_', ' ')}: {before} -> {after} ({after / before - 1:+.0%})")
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
