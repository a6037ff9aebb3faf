"""The region of P and Q that a network can draw from the grid, by its support function.

For a direction θ, one search maximises P·cos θ + Q·sin θ. Its point lies in the region, and its bound is a line that
no point of the region passes. The region need not be convex, so nothing is known of the places between the points.
"""

import math
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from textwrap import wrap
from typing import TYPE_CHECKING

import numpy as np

from instances.arrays import per_period
from instances.atomic import write_atomically
from instances.check.feasibility import match_rows
from instances.deadline import Deadline
from instances.errors import InputError
from instances.model.instance import Cost, Instance, Unserved
from instances.model.periods import keep_periods
from instances.model.solution import Solution
from instances.schema.wording import listed
from sbb.options import Options
from sbb.output.log import say_before_run
from sbb.output.phrases import amount, counted, period_name, printable
from sbb.output.table import Table
from sbb.output.verdict import WIDTH, assumption_lines, qualified
from sbb.planning.progress import SearchLog
from sbb.planning.questions import grid_links, links_periods, open_limits, read_network, without_costs
from sbb.result import Result
from sbb.runtime.budget import Budget
from sbb.runtime.signals import handling_signals
from sbb.runtime.watch import Watch
from sbb.solving import given, run
from sbb.start import load_start

if TYPE_CHECKING:
    from pandas import DataFrame

COLUMNS = ("period", "direction_deg", "p_mw", "q_mvar", "bound", "status", "time")
DIRECTIONS = range(3, 3601)  # fewer than three lines enclose nothing
GENEROSITY = 2.0  # a search may take this many times an even share of the time that is left
SHORTEST_SEARCH = 5.0  # seconds; many shorter ones would each end with nothing
MOST_PERIODS_SHOWN = 24


@dataclass(frozen=True)
class Support:
    """What is known in one direction of one period."""

    direction_deg: float
    power: complex | None = None  # P + jQ of a feasible point
    bound: float | None = None  # on P·cos + Q·sin
    status: str = "unknown"  # as in a result

    def along(self, power: complex) -> float:
        return float((power * _unit(self.direction_deg).conjugate()).real)


@dataclass(frozen=True)
class ExchangeRange:
    """For each period, feasible points and proved limits. P and Q are positive when drawn from the grid."""

    instance: Instance
    periods: list[list[Support]]
    notes: list[str]
    interrupted: bool
    unserved: list[Unserved]
    assumptions: list[str]  # those of the notes that can change the answer

    def table(self) -> "DataFrame":
        """One row for each period and direction. Periods count from 1."""
        return self._table().to_frame()

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        write_atomically(path, self._table().to_csv())

    def write_plot(self, path: str | os.PathLike[str]) -> None:
        """Draws each period's feasible points inside its proved polygon, as .png, .svg or .pdf."""
        from sbb.output.planning_plots import Region, write_range_plot

        regions = [
            Region(period_name(self.instance, t), _points(own), _corners(own), own[0].status == "infeasible")
            for t, own in enumerate(self.periods)
        ]
        write_range_plot(qualified(self.instance.name, self), regions, path)

    def _table(self) -> Table:
        labels = self.instance.period_labels
        rows = []
        for t, supports in enumerate(self.periods):
            for own in supports:
                power = (None, None) if own.power is None else (own.power.real, own.power.imag)
                when = labels[t] if labels else t * self.instance.period_hours
                rows.append((t + 1, own.direction_deg, *power, own.bound, own.status, when))
        return Table(COLUMNS, rows)

    def __str__(self) -> str:
        supports = [own for period in self.periods for own in period]
        closed = sum(own.status in ("optimal", "infeasible") for own in supports)
        claim = qualified(f"{closed} of {counted(len(supports), 'direction')} proved within the gap", self)
        unserved = wrap(" ".join(part.note() for part in self.unserved), WIDTH)
        lines = [f"{self.instance.name}: {claim}.", *unserved, *assumption_lines(self), ""]
        rows = [(t + 1, *_extent(own)) for t, own in enumerate(self.periods) if _points(own)][:MOST_PERIODS_SHOWN]
        headings = ("period", "P found, MW", "P proved, MW", "Q found, Mvar", "Q proved, Mvar")
        lines += Table(headings, rows).to_text(text_columns=1).splitlines() if rows else ["No feasible point is known."]
        lines += [f"and {len(self.periods) - len(rows)} more periods"] * (len(self.periods) > len(rows) > 0)
        if infeasible := [t + 1 for t, own in enumerate(self.periods) if own[0].status == "infeasible"]:
            lines += ["", f"No operating point meets all limits in period {listed(infeasible)}; `sbb solve` says why."]
        return "\n".join(map(printable, lines))

    def __repr__(self) -> str:
        return f"ExchangeRange({self.instance.name!r}, {len(self.periods)} periods, {len(self.periods[0])} directions)"


def exchange_range(
    instance: Instance | str | os.PathLike[str], directions: int = 16, options: Options | None = None
) -> ExchangeRange:
    """The region of P and Q that can be drawn from the grid in each period, in evenly spaced directions.

    The time limit is shared among all the searches. The gap is a share of the period's largest apparent power.
    """
    options = given(options)
    budget = Budget(time.monotonic(), options.time_limit)
    with handling_signals():
        return find_range(budget.read(partial(read_network, instance)), directions, options, budget.started)


def find_range(instance: Instance, directions: int, options: Options, started: float) -> ExchangeRange:
    if type(directions) is not int or directions not in DIRECTIONS:
        raise InputError(f"directions is {directions!r}; give a whole number from {DIRECTIONS[0]} to {DIRECTIONS[-1]}")
    if options.checkpoint is not None or options.proof is not None:
        raise InputError("a range is many short searches, and saves neither a checkpoint nor a proof; leave it out")
    if not (links := grid_links(instance)):
        raise InputError(f"{instance.name} has no generator at a reference bus, so nothing stands for the grid")
    free = without_costs(instance)
    linked = links_periods(free)
    notes = [f"P and Q are the total output of {listed(unit.id for unit in links)}. The input's costs do not count."]
    assumptions = [*open_limits(free)]
    if linked:
        assumptions.append("Each period's range holds on its own: the other periods adapt to it, and stay feasible.")
    assumptions += free.assumptions
    ranked = [*(part.note() for part in free.unserved), *assumptions, *notes, *free.notes]
    free = free.model_copy(update={"assumptions": assumptions, "notes": list(dict.fromkeys(ranked))})
    say_before_run([free], options)
    remaining = None if options.time_limit is None else started + options.time_limit - time.monotonic()
    with Watch(Deadline(remaining)) as watch, SearchLog(started, options.quiet) as log:
        searches = _Searches(options, watch, log, instance.periods * directions)
        periods: list[list[Support]] = []
        for t in range(instance.periods):
            angles = [360 * k / directions for k in range(directions)]
            if linked and periods and periods[0][0].status == "infeasible":
                periods.append(periods[0])
                continue
            if watch.deadline.expired():
                periods.append([Support(angle) for angle in angles])
                continue
            name = period_name(instance, t)
            own, period = (free, t) if linked else (keep_periods(free, t + 1), 0)
            periods.append(searches.around(own, period, angles, f"{name} of {instance.periods}"))
            p_found, _, q_found, _ = _extent(periods[-1])
            log.say(f"{name}: P {p_found}, Q {q_found}")
    return ExchangeRange(instance, periods, free.notes, watch.interrupted, free.unserved, free.assumptions)


class _Searches:
    def __init__(self, options: Options, watch: Watch, log: SearchLog, count: int) -> None:
        self._options = replace(options, quiet=True)
        self._watch = watch
        self._log = log
        self._left = count

    def around(self, instance: Instance, period: int, angles: list[float], name: str) -> list[Support]:
        supports = [Support(angle) for angle in angles]
        found: list[tuple[complex, Solution]] = []
        demand = sum(
            abs(complex(*(per_period(own, instance.periods)[period] for own in (load.p_mw, load.q_mvar))))
            for load in instance.loads
        )
        self._left -= len(angles)
        for k, support in enumerate(supports):
            if self._watch.deadline.expired():
                break
            self._log.begin(f"{name}, direction {k + 1} of {len(angles)}")
            best = max(found, key=lambda pair: support.along(pair[0]), default=None)
            scale = max([demand, *(abs(power) for power, _ in found)])
            priced = _priced(instance, period, support.direction_deg)
            result = self._search(priced, best[1] if best else None, scale, self._left + len(angles) - k)
            if result.status == "infeasible":
                return [replace(own, status="infeasible") for own in supports]
            if result.solution:
                found.append((_exchange(instance, result.solution, period), result.solution))
            bound = None if result.bound is None else 0.0 - result.bound
            supports[k] = replace(support, bound=bound, status=result.status)
        return list(_with_best_points(supports, [power for power, _ in found]))

    def _search(self, instance: Instance, start: Solution | None, scale: float, searches_left: int) -> Result:
        """P·cos + Q·sin is near 0 in some directions, where a relative gap would mean nothing."""
        options = replace(self._options, abs_gap=max(self._options.abs_gap, self._options.gap * scale))
        if math.isfinite(remaining := self._watch.deadline.remaining):
            share = max(remaining * GENEROSITY / searches_left, SHORTEST_SEARCH)
            options = replace(options, time_limit=max(min(share, remaining), 0.0))
        seed = load_start(instance, start) if start else None
        return run(instance, options, seed, time.monotonic(), analyse=False, callback=self._log.update)


def _unit(direction_deg: float) -> complex:
    angle = math.radians(direction_deg)
    return complex(round(math.cos(angle), 15), round(math.sin(angle), 15))  # so that the axes are exact


def _priced(instance: Instance, period: int, direction_deg: float) -> Instance:
    """Its cost is −(P·cos + Q·sin) in that period."""
    prices = np.zeros(instance.periods, dtype=complex)
    prices[period] = -_unit(direction_deg) / instance.period_hours
    costs = {"cost": Cost(linear=prices.real.tolist()), "q_cost": Cost(linear=prices.imag.tolist())}
    links = {unit.id for unit in grid_links(instance)}
    units = [unit.model_copy(update=costs) if unit.id in links else unit for unit in instance.generators]
    return instance.model_copy(update={"generators": units})


def _exchange(instance: Instance, solution: Solution, period: int) -> complex:
    links = {unit.id for unit in grid_links(instance)}
    rows = [row for row in match_rows(instance, solution, "generators") if row.id in links]
    return sum((complex(row.p_mw[period], row.q_mvar[period]) for row in rows), 0j)


def _with_best_points(supports: list[Support], points: list[complex]) -> Iterator[Support]:
    """A point that was found in one direction serves in all. It may pass a bound by the tolerance of the check."""
    for support in supports:
        if not points:
            yield support
            continue
        best = max(points, key=support.along)
        bound = None if support.bound is None else max(support.bound, support.along(best))
        yield Support(support.direction_deg, best, bound, "optimal" if support.status == "optimal" else "feasible")


def _points(supports: list[Support]) -> list[complex]:
    return [own.power for own in supports if own.power is not None]


def _corners(supports: list[Support]) -> list[complex]:
    """Of the polygon inside all the bounds. Empty if they do not enclose it."""
    known = [own for own in supports if own.bound is not None]
    angles = [own.direction_deg for own in known]
    if not known or np.diff([*angles, angles[0] + 360]).max() >= 180:
        return []
    far = 1e4 * (1 + max(abs(own.bound or 0.0) for own in known))
    corners = [far * corner for corner in (1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j)]
    for support in known:  # Sutherland and Hodgman's clipping
        excess = [support.along(corner) - (support.bound or 0.0) - 1e-14 * far for corner in corners]
        clipped = []
        for k, corner in enumerate(corners):
            if (excess[k] > 0) != (excess[k - 1] > 0):
                clipped.append(corner + (corners[k - 1] - corner) * excess[k] / (excess[k] - excess[k - 1]))
            if excess[k] <= 0:
                clipped.append(corner)
        corners = clipped
    return corners


def _extent(supports: list[Support]) -> tuple[str, str, str, str]:
    """The range of P among the points and within the bounds, and then that of Q."""

    def span(powers: list[complex], axis: complex) -> str:
        values = [round((power / axis).real, 7) for power in powers]
        return f"{amount(min(values))} to {amount(max(values))}" if values else "-"

    points = _points(supports)
    corners = _corners(supports)
    return span(points, 1), span(corners, 1), span(points, 1j), span(corners, 1j)
