"""Identical units that can be switched off. The proof may let their variables stand for *ranks* instead of units.

Take any way to operate them, and in each period hand their outputs to the ranks so that the running ones come first.
That changes no injection and no running cost, and each rank keeps the limits, which are the same for all. Nor does it
change the sum in a constraint that weighs them all alike. Let a rank start where its state rises. Together the ranks
then start by as much as the number of running units rises, and the units started at least that often. So the cost is no
higher, and the ranks keep the sum of the units' rows for the minimum times, in which more starts never help.
"""

from typing import Any

import numpy as np

from .constraints import Named
from .problem import Builder
from .reading import Fields, require
from .records import Record


def named_fleets(
    model: Builder, units: list[Fields], named: list[Named], header: Record
) -> list[list[tuple[str, int]]]:
    """By fleet that the proof names, its members in the order of their ranks."""
    fleets = header.fields.get("fleets", [])
    members = [position for fleet in fleets for position in fleet]
    exist = all(type(position) is int and 0 <= position < len(units) for position in members)
    require(exist and all(fleets) and len(set(members)) == len(members), "a fleet does not consist of distinct units")
    for fleet in fleets:
        first, *others = (_terms(model, units[position]) for position in fleet)
        require(all(own == first for own in others), "the units of a fleet differ")
        first, *others = (
            [
                (own.constraint, own.field, own.weight.tolist(), own.lag)
                for own in named
                if own.owner == ("generators", position)
            ]
            for position in fleet
        )
        require(all(own == first for own in others), "a constraint tells the units of a fleet apart")
    return [[("generators", position) for position in fleet] for fleet in fleets]


def _terms(model: Builder, unit: Fields) -> list[Any]:
    """All that decides what a unit can do, and what that costs."""
    is_free = unit.has("commitment") and not unit.has("ramp_mw_per_hour") and not unit.has("profile")
    require(is_free, "a unit of a fleet has a ramp or a profile, or cannot be switched off")
    rules = unit.part("commitment")
    start, stop = rules.number("startup_cost", 0.0), rules.number("shutdown_cost", 0.0)
    require(start >= -stop, "a unit of a fleet is paid to start and stop")
    times = [rules.number(name, 0.0) for name in ("min_up_hours", "min_down_hours")]
    arrays = [unit.series(name, model.periods, null=-np.inf) for name in ("pmin_mw", "qmin_mvar")]
    arrays += [unit.series(name, model.periods, null=np.inf) for name in ("pmax_mw", "qmax_mvar")]
    arrays.append(unit.matrix("pq", 3))
    for curve in map(unit.part, ("cost", "q_cost")):
        arrays += [curve.series(name, model.periods, 0.0) for name in ("linear", "quadratic", "constant")]
        arrays.append(curve.matrix("points", 2))
    flags = [unit.flag("grid"), rules.flag("initially_on", True)]
    return [model.network.position(unit.values["bus"]), start, stop, times, flags, *(own.tolist() for own in arrays)]


def constrain_fleet(model: Builder, members: list[tuple[str, int]]) -> None:
    """After the members have stated their own rows."""
    ranks = [model.ranks[owner] for owner in members]
    for owner, above, own in zip(members[1:], ranks, ranks[1:], strict=False):
        model.owner = owner
        model.constrain("rank", [(above.on, 1.0), (own.on, -1.0)], lower=0)
    model.owner = members[0]
    for rule, (_, upper) in ranks[0].minimum_times.items():
        terms = [term for rank in ranks for term in rank.minimum_times[rule][0]]
        model.constrain(f"fleet's {rule}", terms, upper=len(ranks) * upper)
