"""Numbers and sentences that the log, the summary and the report share."""

import math
from collections.abc import Iterable
from typing import Protocol

from instances.model.instance import Id, Instance
from instances.schema.wording import listed
from sbb.outcome import allowed_gap
from sbb.output.record import ResultRecord

ROUNDING = 1e-3  # per unit: a violation that a file's rounding or a local solver's tolerance can explain


def amount(value: float | None) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    return f"{value:.2f}" if 100 <= abs(value) < 1e11 else f"{value + 0.0:.5g}"


def reading(value: float, unit: str) -> str:
    """A critical period's value."""
    return f"{value:.1%} {unit}" if unit == "of the rating" else f"{amount(value)} {unit}"


def percent(share: float | None) -> str:
    if share is None or not math.isfinite(share):
        return "-"
    return f"{share:.2%}" if 0.01 <= abs(share) < 1e4 else f"{100 * share:.3g}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith(("s", "ch")) else "s")


def printable(text: str) -> str:
    """Keeps a name from a user's file from steering the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def period_name(instance: Instance, period: int) -> str:
    labels = instance.period_labels or []
    return f"period {period + 1}" + (f" ({labels[period]})" if 0 <= period < len(labels) else "")


class Named(Protocol):
    @property
    def id(self) -> Id | None: ...

    @property
    def name(self) -> str | None: ...


def device_name(device: Named) -> str:
    return f"{device.id} ({device.name})" if device.name and device.name != device.id else str(device.id)


def size_phrase(instance: Instance) -> str:
    counts = {"bus": len(instance.buses), "branch": len(instance.branches), "period": instance.periods}
    extras = {
        "scenario": len(instance.scenarios),
        "outage": len(instance.outages),
        "flexible load": sum(load.flexibility is not None for load in instance.loads),
        "storage unit": len(instance.storage),
        "block": sum(load.block is not None for load in instance.loads),
        "on/off unit": sum(unit.commitment is not None for unit in instance.generators),
        "DC line": len(instance.dc_lines),
        "tap changer": sum(branch.tap_changer is not None for branch in instance.branches),
        "switched shunt": len(instance.shunts),
        "switch": sum(not branch.switch.candidate for branch in instance.branches if branch.switch),
        "candidate": sum(branch.switch.candidate for branch in instance.branches if branch.switch),
        "constraint": len(instance.constraints),
    }
    counts |= {noun: count for noun, count in extras.items() if count}
    return ", ".join(counted(count, noun) for noun, count in counts.items())


def violation_phrase(instance: Instance, what: str, period: int, size: float | None) -> str:
    when = f" in {period_name(instance, period)}" if instance.periods > 1 else ""
    return f"the {what} is off by {math.inf if size is None else size:.1e} per unit{when}"


def activation(result: ResultRecord) -> str | None:
    solutions = [row.solution for row in result.scenarios] or filter(None, [result.solution])
    flexible = {load.id: load for own in solutions for load in own.loads if load.activated is not None}.values()
    if not flexible:
        return None
    active = [load.id for load in flexible if load.activated]
    if not active:
        return f"Activated none of {counted(len(flexible), 'flexible load')}."
    return f"Activated {len(active)} of {counted(len(flexible), 'flexible load')}: {_all_or_first(active)}."


def _all_or_first(names: Iterable[object]) -> str:
    texts = [str(name) for name in names]
    return ", ".join(texts) if len(texts) <= 100 else listed(texts)


def start_verdict(result: ResultRecord) -> str | None:
    if (start := result.start) is None:
        return None
    worst, cost = start.worst_violation, amount(start.cost)
    fault = violation_phrase(result.to_instance(), worst.what, worst.period, worst.size)
    if start.feasible:
        return f"The starting point is feasible and costs {cost}. {_distance(result)}".strip()
    if worst.size is not None and worst.size < ROUNDING:
        nearly = f"The starting point is not quite feasible, perhaps through rounding: {fault}."
        return f"{nearly} It costs {cost}. {_distance(result)}".strip()
    return f"The starting point is not feasible: {fault}. Its cost of {cost} is therefore not comparable."


def _distance(result: ResultRecord) -> str:
    if result.start is None or result.start.excess_at_least is None or result.objective is None:
        return ""
    least, most, best = result.start.excess_at_least, result.start.excess_at_most, amount(result.objective)
    noise = allowed_gap(result.objective, result.options.get("gap", 0), result.options.get("abs_gap", 0))
    share = f" ({percent(least / abs(result.objective))})" if result.objective else ""
    goal = "the global optimum" if result.status == "optimal" else "the best point found"
    limit = "" if most is None or result.status == "optimal" else f" It is at most {amount(most)} above the optimum."
    if abs(least) <= noise:
        return f"That matches {goal}, within the requested gap.{limit}"
    if least < 0:
        reason = "the search keeps only points that it has polished to 1e-8"
        return f"That is {amount(-least)} below {goal}, {best}; {reason}."
    return f"That is {amount(least)}{share} above {goal}, {best}.{limit}"
