"""The states after an outage, as variables and rows.

Every feasible point has such a state for each outage, period and scenario, and it costs nothing. So a proof may state
any of the outages and leave out the others, and its bound holds for all. It may also leave out any row that ties such
a state to the one before the outage.
"""

import math
from typing import Any

import numpy as np

from .balls import Array, Ball, up
from .controls import Controls
from .forms import Box
from .problem import Builder, Variables
from .reading import Fields, require
from .records import Record
from .scenarios import Scenario, kept_rows

RATINGS = ("rate_mva", "current_rate_mva", "current_rate_to_mva")


def stated_outages(instance: Fields, header: Record) -> list[Fields]:
    """Those that the proof names."""
    outages = {own.values["id"]: own for own in instance.table("outages", "outage")}
    named = header.fields.get("outages", [])
    require(set(named) <= outages.keys(), "the proof rests on an outage that the instance does not have")
    # In a scenario, what has no id goes by its position.
    unnamed = {k for k, branch in enumerate(instance.table("branches"), 1) if not branch.has("id")}
    require(all(unnamed.isdisjoint(outages[key].values.get("branches") or []) for key in named), "an id is ambiguous")
    return [outages[key] for key in named]


def after_outage(scenario: Scenario, outage: Fields) -> Scenario:
    """Its origins are positions in the scenario's tables. What the scenario lacks is out already."""
    instance = scenario.instance
    present = {name: {row.values.get("id") for row in instance.table(name)} for name in ("branches", "generators")}
    out = {name: [key for key in outage.values.get(name) or [] if key in present[name]] for name in present}
    kept = kept_rows(instance, Fields("outage", out))
    require(len(kept["dc_lines"]) == len(instance.table("dc_lines")), "an outage cuts off an end of a DC line")
    left = {table: [instance.values[table][k] for k in kept[table]] for table in kept}
    left["branches"] = [_in_emergency(Fields("branches", row)) for row in left["branches"]]
    return Scenario(Fields("instance", instance.values | left), scenario.weight, kept)


def _in_emergency(branch: Fields) -> dict[str, Any]:
    factor = branch.number("emergency_factor", 1.0)
    return branch.values | {name: float(up(branch.number(name) * factor)) for name in RATINGS if branch.has(name)}


def corrective_mw(instance: Fields, unit: Fields) -> float:
    """How far its P may move."""
    sources = (bus for bus in instance.values["buses"] if bus.get("reference"))
    is_source = unit.flag("grid") or any(bus["id"] == unit.values["bus"] for bus in sources)
    return math.inf if is_source and unit.flag("balancing", True) else unit.number("corrective_mw", 0.0, null=math.inf)


def hold_tied(model: Builder, instance: Fields) -> None:
    """Before any limit is implied: a power that an outage's state depends on cannot be moved towards zero at will."""
    units = instance.table("generators")
    for (table, position, rule), family in model.families.items():
        if table != "generators" or (rule == "p" and corrective_mw(instance, units[position]) < math.inf):
            family.free_prices = None


def hold_injections(model: Builder, before: Builder, kept: dict[str, list[int]]) -> None:
    """All that is no generator injects what it did."""
    model.fixed_injection = before.fixed_injection[:, np.array(kept["buses"], dtype=np.intp)]
    now = {(table, old): new for table in kept for new, old in enumerate(kept[table])}
    for (table, position, rule), family in before.families.items():
        if family.bus is None or table == "generators" or rule == "shed" or (table, position) not in now:
            continue
        model.owner = table, now[table, position]
        lower, terms = family.lower, [(family.index, 1.0)]
        if rule == "p" and (shed := before.families.get((table, position, "shed"))):  # the load takes p − shed
            lower, terms = (Ball.of(lower) - shed.upper).lower, [*terms, (shed.index, -1.0)]
        copy = model.add(rule, lower, family.upper)
        copy.bus, copy.gain = now["buses", family.bus], family.gain
        _tie(model, rule, copy.index, terms)


def _tie(model: Builder, rule: str, copy: Array, original: list[tuple[Array, float]], step: Any = 0.0) -> None:
    if model.has_rows(rule := f"{rule} as before the outage"):
        terms = [(copy, 1.0), *((index, -sign) for index, sign in original)]
        model.constrain(rule, terms, -step, step, len(copy))


class Redispatch:
    """A generator keeps its limits and its on/off state."""

    def __init__(self, model: Builder, unit: Fields, most_mw: float) -> None:
        self._model, self._unit, self._most_mw, self._owner = model, unit, most_mw, model.owner
        self._ranges = [model.limits(unit, "pmin_mw", "pmax_mw"), model.limits(unit, "qmin_mvar", "qmax_mvar")]
        zero = np.zeros(model.periods)
        self._powers: list[Variables] = []
        for rule, gain, limits in zip("pq", (1, 1j), self._ranges, strict=True):
            reach = limits.hull(Box(zero, zero)) if unit.has("commitment") else limits
            self._powers.append(power := model.inject(rule, unit.values["bus"], gain, reach))
            if not (unit.has("commitment") or unit.values.get("pq") or (rule == "p" and most_mw < math.inf)):
                power.free_prices = [zero]

    def constrain(self, before: Builder, position: int) -> None:
        """Once its limits are finite. `position` is the unit's before the outage."""
        model, (p, q), on = self._model, self._powers, None
        model.owner = self._owner
        if self._unit.has("commitment"):
            on = model.add("on", 0, 1).index
            _tie(model, "on", on, [(before.families["generators", position, "on"].index, 1.0)])
            for rule, power, stated in zip("pq", self._powers, self._ranges, strict=True):
                low, high = stated.intersection(Box(power.lower, power.upper))
                model.constrain(f"least {rule}", [(power.index, 1.0), (on, -low)], lower=0)
                model.constrain(f"most {rule}", [(power.index, 1.0), (on, -high)], upper=0)
        for a, b, c in self._unit.matrix("pq", 3):
            scale = Ball.of(1 / math.hypot(a, b))  # any positive number will do
            terms, side = [(p.index, scale * a), (q.index, scale * b)], scale * c / model.base
            if on is None:
                model.constrain("capability", terms, upper=side)
            else:
                model.constrain("capability", [*terms, (on, -side)], upper=0)
        if self._most_mw < math.inf:
            require(self._most_mw >= 0, "a corrective_mw is negative")
            original = before.families["generators", position, "p"].index
            _tie(model, "p", p.index, [(original, 1.0)], model.at_most(self._most_mw))


class HeldControls(Controls):
    """Copies of the positions and switches before the outage. No rule on moves or on connections holds for them."""

    def __init__(self, model: Builder, instance: Fields, before: Controls, kept: dict[str, list[int]]) -> None:
        self._before, self._kept = before, kept
        super().__init__(model, instance)

    def _add_steps(self, rules: Fields, positions: int) -> Array:
        model, before = self._model, self._before
        table, position = model.owner[0], self._kept[model.owner[0]][model.owner[1]]
        if table == "branches":
            position = before.group[position]
        if positions == 1:
            return np.zeros((model.periods, 0), dtype=np.intp)
        original = before.family(table, position, "level")
        levels = model.add("level", original.lower, original.upper, count=len(original.index), binary=True).index
        _tie(model, "level", levels, [(original.index, 1.0)])
        levels = levels.reshape(model.periods, -1)
        order = [(levels[:, :-1].ravel(), 1.0), (levels[:, 1:].ravel(), -1.0)]
        model.constrain("order", order, lower=0.0, count=levels[:, 1:].size)
        return levels

    def _add_switches(self, is_reference: Array) -> None:
        for branch in self._switched:
            position = self._kept["branches"][branch]
            original = self._before.family("branches", position, "closed")
            self._model.owner = ("branches", branch)
            closed = self._model.add("closed", original.lower, original.upper, binary=True).index
            _tie(self._model, "closed", closed, [(original.index, 1.0)])
            if position in self._before.closed:
                self.closed[branch] = closed
            if position in self._before.never_closed:
                self.never_closed.add(branch)
