"""Makes one instance with scenarios out of several that were read alone, from rows of the profiles or from days."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from instances.errors import InputError
from instances.model.instance import Assumption, Id, Instance, Scenario
from instances.model.scenarios import TABLES, fees_of
from instances.schema.wording import listed

Weights = Mapping[Id, float | None]

_MAY_DIFFER = (*TABLES, "objective", "period_labels", "notes", "assumptions", "unserved")
_CLOCK = re.compile(r"(?<![\d+:-])\d{1,2}:\d\d(?: ?[AP]M)?", re.IGNORECASE)


def settled_weights(of_days: Weights, of_profiles: Weights) -> tuple[dict[Id, float], list[str]]:
    """By scenario, and the notes on them. Where both days and profiles have scenarios, they are the same ones."""
    if of_days and of_profiles:
        if strangers := [key for key in of_profiles if key not in of_days]:
            raise InputError(f"the profiles have an unknown scenario {strangers[0]!r}; --day gives {listed(of_days)}")
        if missing := [key for key in of_days if key not in of_profiles]:
            raise InputError(f"the profiles have no rows for scenario {listed(missing)} of --day; add them")
        for key, weight in of_days.items():
            if weight and (other := of_profiles[key]) and not math.isclose(weight, other):
                raise InputError(f"--day gives {key} the weight {weight:g}, and the profiles {other:g}; keep one")
    stated = {key: of_days.get(key) or of_profiles.get(key) for key in of_days or of_profiles}
    weights = {key: weight or 1 / len(stated) for key, weight in stated.items()}
    if len(stated) > 1 and None in stated.values():
        return weights, [Assumption(f"No weights are given, so the {len(stated)} scenarios count as equally likely.")]
    return weights, []


def joined(cases: Sequence[Instance], weights: Mapping[Id, float], notes: list[str]) -> Instance:
    """The instance's own devices are those of the first scenario."""
    base, first = cases[0], next(iter(weights))
    for key, case in zip(weights, cases, strict=True):
        _require_alike(base, case, f"scenario {key!r}", repr(first))
    pairs = zip(weights.items(), cases, strict=True)
    scenarios = [Scenario(id=key, weight=weight).differing(base, case) for (key, weight), case in pairs]
    notes = [*notes, *_on_weights(base, sum(weights.values()))]
    clocks = {tuple(map(_clock, case.period_labels or ())) for case in cases}
    if len(clocks) > 1:
        notes.append(Assumption("The scenarios differ in their times of day, so their periods go by their order."))
    labels = base.period_labels
    if any(case.period_labels != labels for case in cases):  # as with several dates
        labels = list(min(clocks)) if len(clocks) == 1 and all(min(clocks)) else None
    fields: dict[str, Any] = {
        "scenarios": scenarios,
        "period_labels": labels,
        "notes": list(dict.fromkeys([*notes, *(note for case in cases for note in case.notes)])),
        "assumptions": list(dict.fromkeys(note for case in cases for note in case.assumptions)),
        "unserved": max((case.unserved for case in cases), key=lambda parts: sum(part.p_mw for part in parts)),
    }
    return Instance(**dict(base) | fields)


def _require_alike(base: Instance, case: Instance, name: str, first: str) -> None:
    if (case.periods, case.period_hours) != (base.periods, base.period_hours):
        raise InputError(
            f"{name} has {case.periods} periods of {case.period_hours:g} h, but {first} has {base.periods} of "
            f"{base.period_hours:g} h; scenarios must be equally long, so avoid a day on which the clocks change, "
            "and give each the same periods"
        )
    differing = [field for field, value in case if field not in _MAY_DIFFER and value != getattr(base, field)]
    differing += [table for table in TABLES if case.rows(table).keys() != base.rows(table).keys()]
    if differing:
        raise InputError(
            f"the tables give {name} other {differing[0]} than {first}, but those are the same in all scenarios; "
            "give every scenario the same times of day, and name periods by those"
        )


def _on_weights(base: Instance, total: float) -> list[str]:
    """Weights that are no probabilities change what a fee is worth."""
    if math.isclose(total, 1, rel_tol=0.01) or not fees_of(base):
        return []
    days = total * base.periods * base.period_hours / 24
    return [Assumption(f"The weights add up to {total:g}, so each fee is paid once for all of {days:.4g} days.")]


def _clock(label: str) -> str:
    return found[0] if (found := _CLOCK.search(label)) else ""
