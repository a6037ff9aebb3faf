"""The user's own constraints as rows. Each field that a term may name is stated here in the devices' variables."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .balls import Array, Ball, choose
from .controls import Controls
from .problem import Builder, Term
from .reading import Fields, require

# By table and field, the rule of the variables that stand for it.
RULES = {
    "generators": {"p_mw": "p", "q_mvar": "q", "on": "on"},
    "loads": {"p_mw": "p", "q_mvar": "q", "activated": "activated", "start": "start"},
    "storage": {"p_mw": "p", "q_mvar": "q", "energy_mwh": "energy"},
    "dc_lines": {"p_from_mw": "p from", "q_from_mvar": "q from", "q_to_mvar": "q to"},
    "shunts": {"position": "level"},
    "branches": {"position": "level", "closed": "closed"},
}
ONCE = ("activated", "start", "closed")  # decisions for all periods, which a total counts once
POWERS = ("_mw", "_mvar", "_mwh")


class Named(NamedTuple):
    """A term of a constraint."""

    constraint: int
    owner: tuple[str, int]
    device: Fields
    field: str
    weight: Array  # by period
    lag: int  # 1 if each period takes the field from the one before it

    @property
    def rule(self) -> str:
        return RULES[self.owner[0]][self.field]


def named_terms(model: Builder, instance: Fields) -> list[Named]:
    terms = []
    places: dict[str, dict[Any, list[tuple[int, Fields]]]] = {}
    for number, constraint in enumerate(instance.table("constraints")):
        for term in constraint.table("terms"):
            table, key, field = (term.values[name] for name in ("table", "id", "field"))
            require(field in RULES.get(table, ()), f"the checker knows no field {field!r} of the {table}")
            if table not in places:
                places[table] = {}
                for position, row in enumerate(instance.table(table)):
                    own = row.values["id"] if row.has("id") else position + 1
                    places[table].setdefault(own, []).append((position, row))
            require(len(places[table].get(key, [])) == 1, f"a constraint names no single one of the {table}")
            [(position, device)] = places[table][key]
            require(field not in ONCE or not isinstance(term.values["weight"], list), f"{field} has several weights")
            lag = int(term.flag("previous"))
            require(field not in ONCE or not lag, f"{field} has no previous value")
            weight = np.where(np.arange(model.periods) < lag, 0.0, term.series("weight", model.periods))
            terms.append(Named(number, (table, position), device, field, weight, lag))
    return terms


def hold_named(model: Builder, terms: list[Named]) -> None:
    """Before any limit is implied: a power in a constraint cannot be moved towards zero at will."""
    for term in terms:
        if family := model.families.get((*term.owner, term.rule)):
            family.free_prices = None


def add_constraints(model: Builder, instance: Fields, controls: Controls, terms: list[Named]) -> None:
    """What no decision changes is a variable of its own, the *fixed part*."""
    for number, constraint in enumerate(instance.table("constraints")):
        model.owner = ("constraints", number)
        own = [term for term in terms if term.constraint == number]
        count = model.periods if constraint.flag("each_period") else 1
        lower, upper = constraint.series("min", count, -np.inf), constraint.series("max", count, np.inf)
        limited = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        if not len(limited):
            continue
        units = [model.base if term.field.endswith(POWERS) else 1.0 for term in own]
        # Any positive number will do.
        scale = max(float(np.abs(term.weight * unit).max()) for term, unit in zip(own, units, strict=True)) or 1.0
        fixed = Ball.of(np.zeros(count))
        row: list[Term] = []
        for term, unit in zip(own, units, strict=True):
            # By row and entry, the period that the entry speaks of.
            t = np.arange(1 if term.field in ONCE and count == 1 else model.periods).reshape(count, -1)
            weight = Ball.of(term.weight) * unit / scale
            source = np.maximum(np.arange(model.periods) - term.lag, 0)  # where there is none, the weight is 0
            constant = _constant(model, term)[source]
            fixed += (weight * constant)[t.ravel()].sum_by(np.repeat(np.arange(count), t.shape[1]), count)
            t = t[limited]
            for variables, factor, is_used in _parts(model, controls, term):
                used = (term.weight != 0) & np.broadcast_to(is_used, model.periods)[source]
                factors = factor[source] if isinstance(factor, Ball) else factor
                row.append((variables[source][t], choose(used, weight * factors, 0.0)[t]))
        part = model.add("fixed part", fixed.lower[limited], fixed.upper[limited], count=len(limited))
        least, most = (Ball.of(np.where(np.isfinite(side), side, 0.0)) / scale for side in (lower, upper))
        sides = np.where(np.isfinite(lower), least.lower, -np.inf), np.where(np.isfinite(upper), most.upper, np.inf)
        model.constrain("sum", [*row, (part.index, 1.0)], sides[0][limited], sides[1][limited], len(limited))


def _constant(model: Builder, term: Named) -> Ball:
    """By period, the part of a field that is in no variable: the power of a load, or what its flexibility leaves."""
    if term.owner[0] != "loads" or term.field in ONCE:
        return Ball.of(np.zeros(model.periods))
    power = model.power(term.device, term.field)
    if not term.device.has("flexibility"):
        return power
    return choose((term.field == "q_mvar") & (term.device.series("p_mw", model.periods) == 0), power, 0.0)


def _parts(model: Builder, controls: Controls, term: Named) -> Iterator[tuple[Array, Any, Any]]:
    """The rest is a sum of variables times factors. Each comes by period, with where its factor is not 0."""
    (table, position), device, periods = term.owner, term.device, model.periods

    def index(rule: str) -> Array:
        require((*term.owner, rule) in model.families, f"a constraint names {term.field}, which its device lacks")
        return model.families[*term.owner, rule].index

    if term.field == "position":
        require(table == "shunts" or position in controls.group, "a constraint names a branch without a tap changer")
        levels = controls.shunts[position][1] if table == "shunts" else controls.levels[controls.group[position]]
        yield from ((level, 1.0, True) for level in levels.T)
    elif term.field == "start":
        block = device.part("block")
        require(block.flag("required"), "a constraint names the start of a block that need not run")
        starts = sorted(block.values["starts"]) if block.has("starts") else range(len(index("start")))
        for start, binary in zip(starts, index("start"), strict=True):
            yield np.full(periods, binary), float(start), start != 0
    elif table != "loads" or term.field == "activated":
        yield np.broadcast_to(index(term.rule), periods), 1.0, True
    elif device.has("flexibility"):
        p, q = (device.series(name, periods) for name in ("p_mw", "q_mvar"))
        factor, is_used = Ball.of(np.ones(periods)), np.ones(periods, dtype=bool)
        if term.field == "q_mvar":
            factor, is_used = Ball.of(q) / np.where(p == 0, 1.0, p), (p != 0) & (q != 0)
        yield index("p"), factor, is_used
        if (*term.owner, "shed") in model.families:
            yield index("shed"), -factor, is_used
    elif (*term.owner, term.rule) in model.families:  # what a block adds
        yield index(term.rule), 1.0, True
