"""Hosting capacity: the most new generation that some buses can take together."""

import math
import os
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Self, get_args

import numpy as np

from instances.arrays import Floats, Mask, per_period
from instances.errors import InputError
from instances.model.instance import Bus, Cost, Generator, Id, Instance
from instances.model.outages import cut_off_buses
from instances.model.periods import select_periods
from instances.model.scenarios import weights_of
from instances.schema.fields import show
from instances.schema.wording import listed
from sbb.analysis.remarks import PRICE_STORAGE_LOSSES
from sbb.options import Options
from sbb.output.log import HostingLog
from sbb.output.record import Existing, Site
from sbb.output.states import operating_points, restraints
from sbb.planning.critical_periods import CriticalPeriods, Moment, may_drop_periods
from sbb.planning.existing import made_firm, what_yields, without_premises
from sbb.planning.questions import grid_links, open_limits, read_network, unused_id, without_costs
from sbb.planning.site_profile import ProfileSource, read_profile
from sbb.planning.sites import Sites, find_buses
from sbb.result import Hosting, Result
from sbb.runtime.budget import Budget
from sbb.runtime.callback import Callback
from sbb.runtime.signals import handling_signals
from sbb.solving import given, run

_BY_SCENARIO = {"id", "pmax_mw", "qmin_mvar", "qmax_mvar", "cost", "profile"}  # the fields of a site that may differ


def hosting(
    instance: Instance | str | os.PathLike[str],
    at: Sites,
    options: Options | None = None,
    *,
    profile: "ProfileSource | None" = None,
    power_factor: float = 1.0,
    max_mw: float | None = None,
    existing: Existing = "firm",
) -> Hosting:
    """The most new generation that the buses `at` can take together, and a limit that nothing exceeds.

    Each site has one size for all periods and scenarios, and is never curtailed, even after an outage.
    Whatever else may move does so at no cost.

    Args:
        profile: The share of its size that a site produces in each period: numbers, a table with one column, or the
            id of a generator whose available power gives the shape. By default it always produces its size.
        power_factor: The least at which a site may supply or absorb reactive power.
        max_mw: The most that one site may be.
        existing: With "firm", wind and solar keep their available power, storage is idle and loads keep their
            baselines. With "flexible" they all make room. Controls and dispatchable units move either way.
    """
    options = given(options)
    budget = Budget(time.monotonic(), options.time_limit)
    with handling_signals():
        loaded = budget.read(partial(read_network, instance))
        premises = Premises.of(loaded, profile, power_factor, max_mw, existing)
        return Question(premises, find_buses(loaded, at, with_references=False)).answer(options, budget.started)


@dataclass(frozen=True, eq=False)
class Premises:
    """All of a question but its sites."""

    network: Instance  # without costs, and with what is firm held still
    shares: Floats  # of its size that a site produces, by scenario and period
    slope: float  # the most Q that a site has for each unit of P
    max_mw: float | None
    existing: Existing

    @classmethod
    def of(
        cls,
        instance: Instance,
        profile: "ProfileSource | None",
        power_factor: float,
        max_mw: float | None,
        existing: Existing,
    ) -> Self:
        if existing not in get_args(Existing):
            raise InputError(f"existing is {show(existing)}; give 'firm' or 'flexible'")
        if not _is_number(power_factor) or not 0 < power_factor <= 1:
            raise InputError(f"the power factor is {show(power_factor)}; give a number above 0 and at most 1")
        if max_mw is not None and not (_is_number(max_mw) and 0 < max_mw < math.inf):
            raise InputError(f"the most for one site is {show(max_mw)}; give a positive number of MW")
        notes: list[str] = []
        shape = len(weights_of(instance)), instance.periods
        shares = np.ones(shape) if profile is None else read_profile(profile, instance, notes)
        network = without_costs(instance)
        if existing == "firm":
            network = made_firm(network)
        assumptions = [*_assumptions(network, profile is not None, power_factor), *network.assumptions]
        notes = ["The input's own costs do not count.", *notes, *network.notes]
        network = network.model_copy(update={"assumptions": assumptions, "notes": notes})
        return cls(network, shares, math.tan(math.acos(power_factor)), max_mw, existing)


def _assumptions(instance: Instance, has_profile: bool, power_factor: float) -> Iterator[str]:
    output = "follows the profile" if has_profile else "produces its size" + " in every period" * (instance.periods > 1)
    reactive = f"at a power factor of at least {power_factor:g}" if power_factor < 1 else "with no reactive power"
    yield f"Each new unit {output}, {reactive}."
    if instance.scenarios or instance.outages:
        states = ["in every scenario"] * bool(instance.scenarios) + ["after every outage"] * bool(instance.outages)
        yield f"Each size holds {' and '.join(states)}, unless its site is then cut off."
    links = grid_links(instance)
    if capped := [unit.id for unit in links if per_period(unit.pmin_mw, instance.periods, -np.inf).min() >= 0]:
        yield (
            f"The grid takes no exports, since the minimum output of {listed(capped)} is not negative. "
            "A row of type 'grid' in the units table can lower it."
        )
    yield from what_yields(instance)
    yield from open_limits(instance)


class Question:
    """The instance with a new unit at each site."""

    def __init__(self, premises: Premises, buses: dict[Id, Bus]) -> None:
        network = premises.network
        note = "A result file's `objective` and `bound` are minus the MW hosted."
        self._network = network.model_copy(update={"notes": [note, *network.notes]})
        self._buses = buses
        self._slope = premises.slope
        self._existing = premises.existing
        self._keys = [unused_id(f"new at {name}", network) for name in buses]
        self.shares = premises.shares
        self.caps = [premises.max_mw] * len(buses)
        for name, is_host in zip(buses, self._hosts(network, self.shares), strict=True):
            if not is_host.any():
                raise InputError(f"bus {name} is cut off in every scenario in which a site there would produce")
        self.instance = self._with_sites(self._network, self.shares, self.caps)

    def _with_sites(self, network: Instance, shares: Floats, caps: Sequence[float | None]) -> Instance:
        """`shares` are by scenario and period."""
        weights, hosts = np.array(weights_of(network)), self._hosts(network, shares)
        units, changes = [], [list(own.generators) for own in network.scenarios]
        for key, bus, cap, is_host in zip(self._keys, self._buses.values(), caps, hosts, strict=True):
            unit = partial(self._unit, key, bus, cap, 1 / weights[is_host].sum())
            units.append(unit(shares.max(axis=0)))
            for rows, own in zip(changes, shares, strict=False):
                rows.append(unit(own).model_dump(include=_BY_SCENARIO))
        scenarios = [
            own.model_copy(update={"generators": rows}) for own, rows in zip(network.scenarios, changes, strict=True)
        ]
        return network.changed(generators=network.generators + units, scenarios=scenarios)

    def _hosts(self, network: Instance, shares: Floats) -> Mask:
        """By site and scenario, whether it produces anything. A scenario's outage may cut it off."""
        lost = [cut_off_buses(network, own.outage.branches if own.outage else ()) for own in network.scenarios]
        is_fed = np.array([[bus.id not in own for own in lost or [set()]] for bus in self._buses.values()])
        return np.asarray(is_fed & shares.any(axis=1))

    def _unit(self, key: str, bus: Bus, cap: float | None, earning: float, shares: Floats) -> Generator:
        """It earns so much for each MW of its size, in the period of its highest share. The weights make that 1."""
        highest = int(shares.argmax())
        price = np.zeros(len(shares))
        price[highest] = -earning / (shares[highest] * self._network.period_hours) if shares.any() else 0.0
        has_size = shares.any() and (len(shares) > 1 or bool(self._network.scenarios))
        pmax = [(None if share else 0.0) if cap is None else share * cap for share in shares.tolist()]
        qmax = [None if most is None and self._slope else self._slope * (most or 0.0) for most in pmax]
        return Generator(
            id=key,
            bus=bus.id,
            pmin_mw=0.0,
            pmax_mw=pmax,
            qmin_mvar=[None if most is None else 0.0 - most for most in qmax],
            qmax_mvar=qmax,
            pq=[(-self._slope, 1.0, 0.0), (-self._slope, -1.0, 0.0)] if self._slope else [],
            cost=Cost(linear=price.tolist()),
            profile=shares.tolist() if has_size else None,
            balancing=not self._network.outages,  # it is firm after an outage too, even at a reference bus
            renewable=False,  # its pmax_mw is the cap on its size, and what it leaves of that is no curtailment
        )

    def at(self, scenarios: list[int], periods: list[int]) -> Instance:
        network, shares = select_periods(self._network, periods), self.shares[:, periods]
        hosts = self._hosts(network, shares)
        if not hosts.any(axis=1).all():  # a site that earns nothing would be missing from the bound
            return self.instance
        kept = sorted({*scenarios, *(int(own.argmax()) for own in hosts if not own[scenarios].any())})
        if network.scenarios:
            network = network.model_copy(update={"scenarios": [network.scenarios[k] for k in kept]})
        return self._with_sites(network, shares[kept], self.caps)

    def capped_at(self, partial: Result) -> Instance:
        return self._with_sites(self._network, self.shares, self.sizes(partial))

    def pressures(self, result: Result) -> Counter[Moment]:
        position: dict[Id | None, int] = {own.id: k for k, own in enumerate(self._network.scenarios)}
        pressures: Counter[Moment] = Counter()
        for own in restraints(without_premises(result)):
            moment = position.get(own.scenario, 0), own.limit.period
            if own.limit.id not in self._keys and self.shares[moment] > 0:
                pressures.update({moment: own.saving})
        return pressures

    def sizes(self, result: Result) -> list[float | None]:
        if result.solution is None:
            return [None] * len(self._keys)
        earnings = dict.fromkeys(self._keys, 0.0)
        for point, weight in zip(operating_points(result), weights_of(result.to_instance()), strict=True):
            for unit, row in zip(point.instance.generators, point.solution.generators, strict=True):
                if unit.id in earnings and unit.cost:
                    earnings[str(unit.id)] -= weight * float(np.dot(unit.cost.linear, row.p_mw))
        return [max(own * self._network.period_hours, 0.0) for own in earnings.values()]

    def answer(
        self, options: Options, started: float, outputs: int = 1, explain: bool = True, callback: Callback | None = None
    ) -> Hosting:
        # A checkpoint, a saved proof, a limit on nodes or solves, and the outages to skip belong to one search.
        one_search = any((options.checkpoint, options.proof, options.node_limit, options.solve_limit))
        one_search |= options.skip_unsurvivable and bool(self.instance.outages)
        if self.shares.size > 1 and may_drop_periods(self._network) and not one_search:
            result = CriticalPeriods(self, options, started, outputs, explain).solve()
        else:
            search = partial(run, explain=explain, outputs=outputs, callback=callback, log_type=HostingLog)
            result = search(self.instance, options, None, started)
        parts = zip(self._buses, self._keys, self.sizes(result), strict=True)
        sites = [Site(bus=bus, generator=key, size_mw=size) for bus, key, size in parts]
        hosted, bound = (None if value is None else 0.0 - value for value in (result.objective, result.bound))
        notes = [note.partition(PRICE_STORAGE_LOSSES)[0] for note in result.notes]  # no price counts here
        fields: dict[str, Any] = dict(without_premises(result)) | {"notes": notes}
        return Hosting(**fields, hosting_mw=hosted, bound_mw=bound, sites=sites, existing=self._existing)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
