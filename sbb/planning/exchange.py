"""The region of P and Q that a network can draw from the grid, by its support function.

For a direction θ, one search maximises P·cos θ + Q·sin θ. Its point lies in the region, and its bound is a line that
no point of the region passes. The region need not be convex, so nothing is known of the places between the points.
"""

import os
import time
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from textwrap import wrap
from typing import TYPE_CHECKING

import numpy as np

from instances.arrays import per_period
from instances.errors import InputError
from instances.model.instance import Instance
from instances.model.periods import keep_periods
from instances.schema.wording import listed
from sbb.options import Options
from sbb.output.log import say_before_run
from sbb.output.phrases import amount, counted, period_name, printable
from sbb.output.record import finite
from sbb.output.search_log import SearchLog
from sbb.output.table import Table
from sbb.output.verdict import WIDTH, assumption_lines, qualified
from sbb.planning.critical_periods import FOR_A_POINT
from sbb.planning.direction import Reach, search_direction, unit
from sbb.planning.findings import Findings
from sbb.planning.questions import grid_links, links_periods, open_limits, read_network, without_costs, without_skipped
from sbb.runtime.budget import Budget
from sbb.runtime.signals import handling_signals
from sbb.runtime.watch import Watch
from sbb.solving import given, run
from sbb.survey import Ending, Survey, Task, deadline_of

if TYPE_CHECKING:
    from sbb.output.planning_plots import Region

COLUMNS = ("period", "direction_deg", "p_mw", "q_mvar", "bound", "status", "time")
DIRECTIONS = range(3, 3601)  # fewer than three lines enclose nothing
MOST_PERIODS_SHOWN = 24
MOST_LIMITS_SHOWN = 5


@dataclass(frozen=True)
class Support:
    """What is known in one direction of one period."""

    direction_deg: float
    power: complex | None = None  # P + jQ of a feasible point
    bound: float | None = None  # on P·cos + Q·sin
    status: str = "unknown"  # as in a result
    limit: str = ""  # with scenarios or outages, what most holds the point back

    def along(self, power: complex) -> float:
        return float((power * unit(self.direction_deg).conjugate()).real)


@dataclass(frozen=True)
class ExchangeRange(Findings):
    """For each period, feasible points and proved limits. P and Q are positive when drawn from the grid."""

    periods: list[list[Support]]

    def write_plot(self, path: str | os.PathLike[str]) -> None:
        """Draws each period's feasible points inside its proved polygon, as .png, .svg or .pdf."""
        from sbb.output.planning_plots import write_range_plot

        write_range_plot(qualified(self.instance.name, self), self._regions(), path)

    def _page(self) -> str:
        from sbb.output.report.range_page import render

        return render(self, self._regions(), self._closed(), sum(map(len, self.periods)), self._limits())

    def _limits(self) -> Counter[str]:
        return Counter(own.limit for period in self.periods for own in period if own.limit)

    def _closed(self) -> int:
        return sum(own.status in ("optimal", "infeasible") for period in self.periods for own in period)

    def _regions(self) -> "list[Region]":
        from sbb.output.planning_plots import Region

        return [
            Region(period_name(self.instance, t), _points(own), _corners(own), own[0].status == "infeasible")
            for t, own in enumerate(self.periods)
        ]

    def _table(self) -> Table:
        """One row for each period and direction. Periods count from 1."""
        labels, has_states = self.instance.period_labels, bool(self.instance.scenarios or self.instance.outages)
        rows = []
        for t, supports in enumerate(self.periods):
            for own in supports:
                power = (None, None) if own.power is None else (own.power.real, own.power.imag)
                when = labels[t] if labels else t * self.instance.period_hours
                rows.append((t + 1, own.direction_deg, *power, own.bound, own.status, when, *[own.limit] * has_states))
        return Table((*COLUMNS, *["limit"] * has_states), rows)

    def __str__(self) -> str:
        searches = counted(sum(map(len, self.periods)), "direction")
        claim = qualified(f"{self._closed()} of {searches} proved within the gap", self)
        unserved = wrap(" ".join(part.note() for part in self.unserved), WIDTH)
        lines = [f"{self.instance.name}: {claim}.", *unserved, *assumption_lines(self), ""]
        rows = [(t + 1, *_extent(own)) for t, own in enumerate(self.periods[:MOST_PERIODS_SHOWN])]
        headings = ("period", "P found, MW", "P proved, MW", "Q found, Mvar", "Q proved, Mvar")
        if any(map(_points, self.periods)):
            lines += Table(headings, rows).to_text(text_columns=1).splitlines()
            lines += [f"and {counted(len(self.periods) - len(rows), 'more period')}"] * (len(self.periods) > len(rows))
        else:
            lines.append("No feasible point is known.")
        if limits := self._limits():
            parts = (
                f"{limit} ({counted(count, 'direction')})" for limit, count in limits.most_common(MOST_LIMITS_SHOWN)
            )
            lines += ["", *wrap(f"What holds it back: {'; '.join(parts)}.", WIDTH)]
        infeasible = [t + 1 for t, own in enumerate(self.periods) if own[0].status == "infeasible"]
        if infeasible and len(self.instance.scenarios) > 1:
            lines += ["", f"No one exchange meets all limits in every scenario, in period {listed(infeasible)}."]
        elif infeasible:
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
    free = without_costs(instance).without_assumptions("costs")  # that it now has none is no assumption
    linked = links_periods(free)
    notes = [f"P and Q are the total output of {listed(own.id for own in links)}. The input's costs do not count."]
    assumptions = [*open_limits(free)]
    if linked:
        assumptions.append("Each period's range holds on its own: the other periods adapt to it, and stay feasible.")
    if len(free.scenarios) > 1:
        assumptions.append("Each point is firm: every scenario can draw that same P and Q.")
    if free.outages:
        assumptions.append("P and Q are those before an outage. After it, the grid balances the network.")
    assumptions += free.assumptions
    ranked = [*(part.note() for part in free.unserved), *assumptions, *notes, *free.notes]
    free = free.model_copy(update={"assumptions": assumptions, "notes": list(dict.fromkeys(ranked))})
    say_before_run([free], options)
    with Watch(deadline_of(options, started)) as watch, SearchLog(started, options.quiet) as log:
        if options.skip_unsurvivable and free.outages:
            log.begin("finding the outages that no dispatch survives")
            settings = replace(options, quiet=True, workers=1, scheduler=None, **FOR_A_POINT)
            free = without_skipped(free, run(free, settings, None, started, analyse=False))
            options = replace(options, skip_unsurvivable=False)
        searches = _Directions(free, directions, linked, options, log)
        Survey(searches, options, log, watch.deadline).run()
    periods = [searches.supports(t) for t in range(instance.periods)]
    return ExchangeRange(instance, free.notes, free.assumptions, watch.interrupted, periods)


class _Directions:
    """One search for each period and direction. Every period gets one direction before any gets the next."""

    def __init__(self, instance: Instance, count: int, linked: bool, options: Options, log: SearchLog) -> None:
        self._instance = instance
        self._linked = linked
        self._options = options
        self._log = log
        self._angles = [360 * k / count for k in range(count)]
        periods = range(instance.periods)
        # The most and the least P come first, since they show the size of the exchange, on which the gap depends.
        order = sorted(range(count), key=lambda k: k not in (0, count // 2))
        self._searches = [(t, k) for k in order for t in periods]
        self._points: list[list[complex]] = [[] for _ in periods]
        self._bounds = np.full((instance.periods, count), np.inf)
        self._limits: dict[complex, str] = {}  # by point
        self._infeasible = np.zeros(instance.periods, dtype=bool)
        self._demand = np.zeros(instance.periods)
        for load in instance.loads:
            self._demand += np.hypot(per_period(load.p_mw, instance.periods), per_period(load.q_mvar, instance.periods))
        self._waiting = [set(order) for _ in periods]

    def __len__(self) -> int:
        return len(self._searches)

    def name(self, index: int) -> str:
        t, k = self._searches[index]
        return f"{period_name(self._instance, t)} of {self._instance.periods}, direction {k + 1} of {len(self._angles)}"

    def task(self, index: int) -> Task[Reach] | None:
        t, k = self._searches[index]
        if self._support(t, k).status in ("optimal", "infeasible"):
            return None
        own, period = (self._instance, t) if self._linked else (keep_periods(self._instance, t + 1), 0)
        return partial(search_direction, own, period, self._angles[k], self._scale(t))

    def take(self, index: int, finding: Reach) -> Ending:
        t, k = self._searches[index]
        # That the scenarios can agree on no exchange in one period says nothing of the others.
        spreads = self._linked and len(self._instance.scenarios) <= 1
        self._infeasible[slice(None) if spreads else t] |= finding.is_infeasible
        if finding.power is not None:
            self._points[t].append(finding.power)
            self._limits[finding.power] = finding.limit
        if finding.bound is not None:
            self._bounds[t, k] = min(self._bounds[t, k], finding.bound)
        self._waiting[t].discard(k)
        if not self._waiting[t]:
            p_found, _, q_found, _ = _extent(self.supports(t))
            self._log.say(f"{period_name(self._instance, t)}: P {p_found}, Q {q_found}")
        return "ended" if not finding.is_cut_short else "empty" if finding.power is None else "cut short"

    def supports(self, t: int) -> list[Support]:
        return [self._support(t, k) for k in range(len(self._angles))]

    def _scale(self, t: int) -> float:
        return max([float(self._demand[t]), *map(abs, self._points[t])])

    def _support(self, t: int, k: int) -> Support:
        """A point that was found in one direction serves in all. It may pass a bound by the tolerance of the check."""
        support = Support(self._angles[k])
        bound = float(self._bounds[t, k])
        if not self._points[t]:
            return (
                replace(support, status="infeasible") if self._infeasible[t] else replace(support, bound=finite(bound))
            )
        best = max(self._points[t], key=support.along)
        bound = max(bound, support.along(best))
        is_closed = bound - support.along(best) <= max(self._options.abs_gap, self._options.gap * self._scale(t))
        status = "optimal" if is_closed else "feasible"
        return Support(support.direction_deg, best, finite(bound), status, self._limits[best])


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
