"""A hosting map: what each bus can take alone, with a proved limit and the element that sets it."""

import math
import os
import time
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from textwrap import wrap

import numpy as np

from instances.arrays import Floats, per_period
from instances.errors import InputError
from instances.model.instance import Bus, Generator, Id, Instance
from instances.model.scenarios import scenarios_of
from instances.schema.wording import listed
from sbb.options import Options
from sbb.output.log import say_before_run
from sbb.output.phrases import amount, counted, printable
from sbb.output.record import Existing
from sbb.output.search_log import SearchLog
from sbb.output.table import Table
from sbb.output.verdict import WIDTH, assumption_lines, qualified
from sbb.planning.bottleneck import Bottleneck, bottleneck
from sbb.planning.critical_periods import FOR_A_POINT
from sbb.planning.findings import Findings
from sbb.planning.hosting import Premises, Question
from sbb.planning.questions import has_only, has_rules, read_network, without_skipped
from sbb.planning.reduction import by_island, condensed
from sbb.planning.site_profile import ProfileSource
from sbb.planning.sites import Sites, find_buses
from sbb.runtime.budget import Budget
from sbb.runtime.callback import Callback
from sbb.runtime.signals import handling_signals
from sbb.runtime.watch import Watch
from sbb.solving import given, run
from sbb.survey import Ending, Survey, Task, deadline_of

COLUMNS = ("bus", "hosting_mw", "bound_mw", "limit", "status", "name")
MOST_BUSES_SHOWN = 20
MOST_LIMITS_SHOWN = 5
TAKES_ANY = "nothing: a unit at this bus can take any power"
NO_POINT_AS_IT_STANDS = (
    "The network meets its limits only if something new is connected, if at all. So a smaller site than one that fits "
    "may not. `sbb solve` says why."
)


@dataclass(frozen=True)
class BusHosting:
    """What is known of one bus. Both sizes are infinite where the grid connection itself takes any power."""

    bus: Id
    name: str | None = None
    hosting_mw: float | None = None  # a size that fits
    bound_mw: float | None = None  # no larger one does
    status: str = "unknown"  # as in a result
    limit: Bottleneck | None = None
    remark: str = ""  # why no limit is named

    def limit_text(self) -> str:
        return self.limit.text if self.limit else self.remark


@dataclass(frozen=True)
class HostingMap(Findings):
    """For each bus, the most new generation that it can take if no other bus gets any."""

    buses: list[BusHosting]
    existing: Existing

    def write_plot(self, path: str | os.PathLike[str]) -> None:
        """Draws the network with each bus in the colour of its size, as .png, .svg or .pdf."""
        from sbb.output.map_plot import write_map_plot

        sizes = {own.bus: own.hosting_mw for own in self.buses}
        limiting = Counter((own.limit.element, own.limit.id) for own in self.buses if own.limit)
        title = f"{self.instance.name}: {qualified('what each bus can host alone', self)}"
        write_map_plot(title, self.instance, sizes, limiting, path)

    def _page(self) -> str:
        from sbb.output.report.map_page import render

        return render(self)

    def _table(self) -> Table:
        rows = [(own.bus, own.hosting_mw, own.bound_mw, own.limit_text(), own.status, own.name) for own in self.buses]
        return Table(COLUMNS, rows)

    def __str__(self) -> str:
        closed = sum(own.status in ("optimal", "infeasible") for own in self.buses)
        claim = qualified(f"{closed:,} of {counted(len(self.buses), 'bus')} proved within the gap", self)
        verdict = " ".join(["Each size holds if no other bus gets any.", *(part.note() for part in self.unserved)])
        lines = [f"{self.instance.name}: {claim}.", *wrap(verdict, WIDTH), *assumption_lines(self), "", *self._sizes()]
        limits = [own.limit for own in self.buses if own.limit]
        kinds = Counter(limit.kind for limit in limits).most_common()
        shared = [
            pair for pair in Counter(limit.place for limit in limits).most_common(MOST_LIMITS_SHOWN) if pair[1] > 1
        ]
        paragraphs = [
            f"{opening}: {'; '.join(f'{what}, {count:,}' for what, count in counts)}."
            for opening, counts in (("Buses by the kind of their limit", kinds), ("Buses that share one limit", shared))
            if counts
        ]
        for status, opening in (("infeasible", "No size meets all limits"), ("unknown", "No size is known")):
            if buses := [own.bus for own in self.buses if own.status == status]:
                paragraphs.append(f"{opening} at bus {listed(buses)}.")
        for paragraph in paragraphs:
            lines += ["", *wrap(paragraph, WIDTH)]
        return "\n".join(map(printable, lines))

    def _sizes(self) -> list[str]:
        """Of many buses, the weakest and the strongest."""
        known = sorted((own for own in self.buses if own.hosting_mw is not None), key=lambda own: own.hosting_mw or 0.0)
        rows = [(own.bus, own.limit_text(), _mw(own.hosting_mw), _mw(own.bound_mw)) for own in known]
        if (hidden := len(rows) - MOST_BUSES_SHOWN) > 0:
            rows[MOST_BUSES_SHOWN // 2 : -MOST_BUSES_SHOWN // 2] = [("...", f"{hidden:,} more", "", "")]
        table = Table(("bus", "limit", "fits, MW", "at most, MW"), rows)
        return table.to_text(text_columns=2).splitlines() if rows else ["No feasible point is known."]

    def __repr__(self) -> str:
        return f"HostingMap({self.instance.name!r}, {counted(len(self.buses), 'bus')})"


def _mw(size: float | None) -> str:
    return "any" if size == math.inf else amount(size)


def hosting_map(
    instance: Instance | str | os.PathLike[str],
    at: Sites = "all",
    options: Options | None = None,
    *,
    profile: "ProfileSource | None" = None,
    power_factor: float = 1.0,
    max_mw: float | None = None,
    existing: Existing = "firm",
) -> HostingMap:
    """`hosting` for each of the buses `at` alone, side by side on the workers.

    The time limit is shared among the buses. After it, or after Ctrl-C, the map has what is known so far.
    """
    options = given(options)
    budget = Budget(time.monotonic(), options.time_limit)
    with handling_signals():
        loaded = budget.read(partial(read_network, instance))
        premises = Premises.of(loaded, profile, power_factor, max_mw, existing)
        return find_map(loaded, at, premises, options, budget.started)


def find_map(instance: Instance, at: Sites, premises: Premises, options: Options, started: float) -> HostingMap:
    if options.checkpoint is not None or options.proof is not None:
        raise InputError("a map is many short searches, and saves neither a checkpoint nor a proof; leave it out")
    buses = find_buses(instance, at)
    network = Instance(**dict(premises.network)).without_assumptions("costs")  # checking it ranks its notes
    say_before_run([network], options)
    with Watch(deadline_of(options, started)) as watch, SearchLog(started, options.quiet) as log:
        log.begin("solving the network as it stands")
        smaller = condensed(network)
        settings = replace(options, quiet=True, workers=1, scheduler=None, **FOR_A_POINT)
        as_it_stands = run(smaller, settings, None, started, analyse=False)
        network, smaller = without_skipped(network, as_it_stands), without_skipped(smaller, as_it_stands)
        options = replace(options, skip_unsurvivable=False)
        if as_it_stands.status == "infeasible":
            network.assume(NO_POINT_AS_IT_STANDS)
        searches = _Buses(buses, replace(premises, network=smaller), is_feasible=as_it_stands.solution is not None)
        Survey(searches, options, log, watch.deadline).run()
    rows = [
        replace(searches.known[bus.id], bus=key, name=bus.name if key == bus.id else None) for key, bus in buses.items()
    ]
    return HostingMap(instance, network.notes, network.assumptions, watch.interrupted, rows, premises.existing)


class _Buses:
    """One search for each electrical bus, however many ids it has."""

    def __init__(self, buses: dict[Id, Bus], premises: Premises, is_feasible: bool) -> None:
        self._buses = list({bus.id: bus for bus in buses.values()}.values())
        self._premises = premises
        self._is_feasible = is_feasible
        self._islands = by_island(premises.network) if is_feasible else {}
        self.known = {bus.id: BusHosting(bus.id, remark="not searched") for bus in self._buses}

    def __len__(self) -> int:
        return len(self._buses)

    def name(self, index: int) -> str:
        return f"bus {self._buses[index].id}"

    def task(self, index: int) -> Task[tuple[BusHosting, bool]] | None:
        bus = self._buses[index]
        if self._is_feasible and _takes_any(bus, self._premises):
            self.known[bus.id] = BusHosting(bus.id, None, math.inf, math.inf, "optimal", remark=TAKES_ANY)
            return None
        network = self._islands.get(bus.id, self._premises.network)
        return partial(_search_bus, replace(self._premises, network=network), bus)

    def take(self, index: int, finding: tuple[BusHosting, bool]) -> Ending:
        new, is_cut_short = finding
        old = self.known[new.bus]  # of an earlier and shorter search
        is_worse = old.hosting_mw is not None and (new.hosting_mw is None or new.hosting_mw < old.hosting_mw)
        best = old if is_worse and new.status != "optimal" else new
        bounds = [own.bound_mw for own in (old, new) if own.bound_mw is not None and best.status != "infeasible"]
        self.known[new.bus] = replace(best, bound_mw=max(min(bounds), best.hosting_mw or 0.0) if bounds else None)
        return "ended" if not is_cut_short else "empty" if best.hosting_mw is None else "cut short"


def _takes_any(bus: Bus, premises: Premises) -> bool:
    """Whether a unit at the bus can take up a site of any size, so that the network never sees it."""
    network = premises.network
    if premises.max_mw is not None or not has_only(network, "storage", "shunts", "dc_lines", "scenarios", "outages"):
        return False
    lost = {key for outage in network.outages for key in outage.generators}

    def takes(unit: Generator, shares: Floats) -> bool:
        is_free = unit.bus == bus.id and unit.id not in lost and not has_rules(unit)
        return is_free and bool(np.isinf(per_period(unit.pmin_mw, network.periods, -np.inf)[shares > 0]).all())

    cases = zip(scenarios_of(network), premises.shares, strict=True)
    return all(any(takes(unit, shares) for unit in case.generators) for case, shares in cases)


def _search_bus(premises: Premises, bus: Bus, options: Options, callback: Callback | None) -> tuple[BusHosting, bool]:
    """Also tells whether the time limit or a stop signal ended the search."""
    try:
        answer = Question(premises, {bus.id: bus}).answer(options, time.monotonic(), explain=False, callback=callback)
    except InputError as error:  # the network alone has passed, so it is about this site, and need not stop the others
        return BusHosting(bus.id, remark=str(error)), False
    limit = bottleneck(answer, answer.sites[0])
    remark = "no size meets all limits" if answer.status == "infeasible" else "" if limit else "not known"
    found = BusHosting(bus.id, None, answer.hosting_mw, answer.bound_mw, answer.status, limit, remark)
    if found.hosting_mw is not None:
        found = replace(found, hosting_mw=max(found.hosting_mw, 0.0))
    return found, answer.status in ("feasible", "unknown") and answer.stopped_by in ("time_limit", "interrupt")
