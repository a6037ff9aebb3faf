"""The search in one direction of one period: the most P·cos θ + Q·sin θ that can be drawn from the grid."""

import math
import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from instances.model.instance import Cost, Instance
from instances.model.scenarios import weights_of
from sbb.checking import gap_is_closed
from sbb.options import Options
from sbb.outcome import Progress
from sbb.planning.bottleneck import bottleneck
from sbb.planning.existing import without_premises
from sbb.planning.firm_exchange import with_one_exchange
from sbb.planning.one_period import alone, can_stand_alone, complete
from sbb.planning.questions import grid_links
from sbb.result import Result
from sbb.runtime.callback import Callback
from sbb.solving import run
from sbb.start import load_start

TIME_SHARE = 0.7  # for the period alone; the rest is for completing its point
GAP_SHARE = 0.9  # the same of the gap, since the completed point may be a little worse


@dataclass(frozen=True)
class Reach:
    power: complex | None  # P + jQ of a feasible point
    bound: float | None  # on P·cos + Q·sin
    is_infeasible: bool
    is_cut_short: bool  # by the time limit or a stop signal
    limit: str = ""  # with scenarios or outages, what most holds the point back


def unit(direction_deg: float) -> complex:
    angle = math.radians(direction_deg)
    return complex(round(math.cos(angle), 15), round(math.sin(angle), 15))  # so that the axes are exact


def search_direction(
    instance: Instance, period: int, direction_deg: float, scale: float, options: Options, callback: Callback | None
) -> Reach:
    """The gap is a share of `scale` too, since P·cos + Q·sin is near 0 in some directions."""
    started = time.monotonic()
    options = replace(options, abs_gap=max(options.abs_gap, options.gap * scale))
    priced = _priced(instance, period, direction_deg)
    has_states = bool(instance.scenarios or instance.outages)
    results: list[Result] = []
    best = None
    if instance.periods > 1 and can_stand_alone(instance):
        stricter = replace(options, gap=GAP_SHARE * options.gap, abs_gap=GAP_SHARE * options.abs_gap)
        stricter = replace(stricter, time_limit=options.time_limit and TIME_SHARE * options.time_limit)
        results.append(run(alone(priced, period), stricter, None, started, analyse=False, callback=callback))
        if solution := results[0].solution:
            heuristic = partial(complete, solution, period, options)
            results.append(best := run(priced, options, None, started, analyse=False, heuristic=heuristic))

    def is_closed(cost: float | None) -> bool:
        return cost is not None and math.isfinite(cost) and gap_is_closed(cost, _bound(results), options)

    def closes(progress: Progress) -> bool:
        if callback:
            callback(progress)
        return is_closed(progress.objective)

    if not is_closed(best.objective if best else None) and not any(map(_is_final, results)):
        start = load_start(priced, best) if best and best.solution else None
        results.append(
            whole := run(priced, options, start, started, analyse=has_states, explain=False, callback=closes)
        )
        best = whole if whole.solution else best
    limit = bottleneck(without_premises(best)) if best and has_states else None
    return Reach(
        power=_exchange(instance, best, period),
        bound=0.0 - bound if math.isfinite(bound := _bound(results)) else None,
        is_infeasible=any(result.status == "infeasible" for result in results),
        is_cut_short=not is_closed(best.objective if best else None) and any(map(_is_cut_short, results)),
        limit=limit.text if limit else "",
    )


def _bound(results: list[Result]) -> float:
    return max((result.bound for result in results if result.bound is not None), default=-math.inf)


def _is_cut_short(result: Result) -> bool:
    return result.stopped_by in ("time_limit", "interrupt")


def _is_final(result: Result) -> bool:
    """Whether a search over the horizon would be in vain after it."""
    return result.status == "infeasible" or _is_cut_short(result)


def _priced(instance: Instance, period: int, direction_deg: float) -> Instance:
    """Its cost is −(P·cos + Q·sin) in that period. All scenarios draw the same there, so their weights add up to 1."""
    prices = np.zeros(instance.periods, dtype=complex)
    prices[period] = -unit(direction_deg) / (instance.period_hours * sum(weights_of(instance)))
    costs = {"cost": Cost(linear=prices.real.tolist()), "q_cost": Cost(linear=prices.imag.tolist())}
    links = {own.id for own in grid_links(instance)}
    units = [own.model_copy(update=costs) if own.id in links else own for own in instance.generators]
    priced = instance.model_copy(update={"generators": units})
    return with_one_exchange(priced, period) if len(instance.scenarios) > 1 else priced


def _exchange(instance: Instance, result: Result | None, period: int) -> complex | None:
    if result is None or result.solution is None:
        return None
    links = {own.id for own in grid_links(instance)}
    rows = [row for row in result.solution.generators if row.id in links]
    return sum((complex(row.p_mw[period], row.q_mvar[period]) for row in rows), 0j)
