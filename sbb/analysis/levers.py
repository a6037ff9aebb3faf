"""The edits that could relieve an instance, each with its slacks in the elastic problem."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from heuristics.relief import Block, SlackGroup, Term
from instances.arrays import Indices, per_period
from instances.formulation import Formulation
from instances.model import Id, Limit
from instances.translation import branch_ids
from sbb.analysis.devices import RowFinder
from sbb.analysis.fields import one_per_unit
from sbb.analysis.records import Element

VOLTAGE_REACH = 0.5  # per unit; a wider band is no advice
SET_POINT_REACH = 0.2


@dataclass(frozen=True)
class Lever:
    element: Element
    id: Id
    field: str
    before: float  # in the field's unit
    direction: int  # +1 raises the field, −1 lowers it
    periods: list[int]  # of each slack
    group: SlackGroup


class Levers:
    """A change is weighed by its share: of 1 p.u. for voltages, of the rating for branches, of the load for powers."""

    def __init__(self, formulation: Formulation) -> None:
        self.formulation, self.instance, self.network = formulation, formulation.instance, formulation.problem.network
        self.periods = list(range(self.instance.periods))
        self._buses = self.network.size * np.arange(self.instance.periods)  # the first bus of each period

    @cached_property
    def _power_weight(self) -> float:
        load = sum(np.abs(per_period(load.p_mw, len(self.periods))) for load in self.instance.loads)
        return 1 / float(np.clip(np.max(load) / self.formulation.base, 1e-3, 10.0))

    @cached_property
    def _rows(self) -> RowFinder:
        return RowFinder(self.formulation.problem)

    def _limit(
        self,
        owner: tuple[Element, Id],
        field: str,
        stated: Limit,
        direction: int,
        constraints: tuple[Block, Indices],
        weight: float,
        reach: Callable[[float], float] = lambda _: math.inf,
    ) -> Iterator[Lever]:
        """One lever for a single number, or one per period for a series. `constraints` has a row for each period."""
        block, index = constraints
        parts = (
            [([t], value) for t, value in enumerate(stated)] if isinstance(stated, list) else [(self.periods, stated)]
        )
        for periods, value in parts:
            if value is not None and (most := reach(value / one_per_unit(self.formulation, field))) > 0:
                slacks = [[(block, int(k), float(direction)) for k in np.ravel(index[t])] for t in periods]
                yield Lever(*owner, field, value, direction, periods, SlackGroup(slacks, most, weight))

    def _voltages(self, at_references: bool, reach: float) -> Iterator[Lever]:
        references = set(self.network.references.tolist())
        for k, bus in enumerate(self.instance.buses):
            if (k in references) == at_references:
                owner: tuple[Element, Id] = "bus", bus.id
                limits: tuple[Block, Indices] = "vm", self._buses + k
                yield from self._limit(owner, "vmin", bus.vmin, -1, limits, 1.0, lambda vmin: min(reach, vmin / 2))
                yield from self._limit(owner, "vmax", bus.vmax, 1, limits, 1.0, lambda _: reach)

    def source_voltages(self) -> Iterator[Lever]:
        return self._voltages(True, SET_POINT_REACH)

    def network_limits(self) -> Iterator[Lever]:
        yield from self._voltages(False, VOLTAGE_REACH)
        count, base = len(self.instance.branches), self.formulation.base
        for k, (name, branch) in enumerate(zip(branch_ids(self.instance), self.instance.branches, strict=True)):
            owner: tuple[Element, Id] = "branch", name
            copies = k + count * np.arange(len(self.periods))
            ends = np.column_stack([copies, copies + count * len(self.periods)])
            ratings: list[tuple[str, Block, Indices]] = [
                ("rate_mva", "rating", ends),
                ("current_rate_mva", "current", ends if branch.current_rate_to_mva is None else ends[:, 0]),
                ("current_rate_to_mva", "current", ends[:, 1]),
            ]
            for field, block, index in ratings:
                if (rate := getattr(branch, field)) is not None:
                    yield from self._limit(owner, field, rate, 1, (block, index), base / rate)
            yield from self._limit(
                owner, "angmin_deg", branch.angmin_deg, -1, ("angle", copies), 1.0, lambda a: np.pi + a
            )
            yield from self._limit(
                owner, "angmax_deg", branch.angmax_deg, 1, ("angle", copies), 1.0, lambda a: np.pi - a
            )

    def generator_limits(self) -> Iterator[Lever]:
        sources, weight = {self.instance.buses[k].id for k in self.network.references}, self._power_weight
        for unit, own in zip(self.instance.generators, self.formulation.generators, strict=True):
            owner: tuple[Element, Id] = "generator", unit.id

            def down(pmin: float, absorbs: bool = unit.grid or unit.bus in sources) -> float:
                """A plant's minimum stops at zero; a source that stands for the upstream grid can take power."""
                return pmin if pmin > 0 or (pmin == 0 and not absorbs) else math.inf

            yield from self._limit(owner, "pmin_mw", unit.pmin_mw, -1, ("x", own.p), weight, down)
            yield from self._limit(owner, "pmax_mw", unit.pmax_mw, 1, ("x", own.p), weight)
            yield from self._limit(owner, "qmin_mvar", unit.qmin_mvar, -1, ("x", own.q), weight)
            yield from self._limit(owner, "qmax_mvar", unit.qmax_mvar, 1, ("x", own.q), weight)

    def ramps(self) -> Iterator[Lever]:
        for unit, own in zip(self.instance.generators, self.formulation.generators, strict=True):
            if unit.ramp_mw_per_hour is not None and len(self.periods) > 1:
                slacks: list[list[Term]] = [
                    [("row", self._rows(*step)[0], sign)] for step in pairwise(own.p) for sign in (1.0, -1.0)
                ]
                periods, group = (
                    np.repeat(self.periods[1:], 2).tolist(),
                    SlackGroup(slacks, math.inf, self._power_weight),
                )
                yield Lever("generator", unit.id, "ramp_mw_per_hour", unit.ramp_mw_per_hour, 1, periods, group)

    def final_energies(self) -> Iterator[Lever]:
        for store, own in zip(self.instance.storage, self.formulation.stores, strict=True):
            if (final := store.initial_mwh if store.final_mwh is None else store.final_mwh) > 0:
                slacks: list[list[Term]] = [[("row", self._rows(own.energy[-1])[0], -1.0)]]
                group = SlackGroup(
                    slacks, final / self.formulation.base, self._power_weight / self.instance.period_hours
                )
                yield Lever("storage", store.id, "final_mwh", final, -1, self.periods[-1:], group)

    def load_shedding(self) -> Iterator[Lever]:
        """A load shrinks at its power factor, even a negative one. A flexible load's band moves with it, down to 0."""
        position, count = {bus.id: k for k, bus in enumerate(self.instance.buses)}, len(self.periods)
        for load in self.instance.loads:
            p, q = per_period(load.p_mw, count), per_period(load.q_mvar, count)
            most = np.abs(p)
            if load.flexibility:
                most = np.where(p > 0, np.fmin(p, per_period(load.flexibility.pmin_mw, count)), 0.0)
            for t in np.flatnonzero(most > 0).tolist():
                bus, sign = int(self._buses[t]) + position[load.bus], int(np.sign(p[t]))
                terms: list[Term] = [("p", bus, sign), ("q", bus, q[t] / abs(p[t]))]
                group = SlackGroup([terms], most[t] / self.formulation.base, self._power_weight)
                yield Lever("load", load.id, "p_mw", float(p[t]), -sign, [t], group)

    def _sources(self, field: str, block: Block) -> Iterator[Lever]:
        for k, bus in enumerate(self.instance.buses):
            for direction in (1, -1):
                yield from self._limit(
                    ("bus", bus.id), field, 0.0, direction, (block, self._buses + k), self._power_weight
                )

    def reactive_support(self) -> Iterator[Lever]:
        return self._sources("supply_mvar", "q")

    def active_supply(self) -> Iterator[Lever]:
        return self._sources("supply_mw", "p")
