"""Reliefs in words."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby

from instances.model.instance import Instance
from instances.schema.setting import branch_ids
from instances.schema.wording import listed, named
from sbb.analysis.fields import tables
from sbb.analysis.records import Change, ReliefKind

_ACTIONS: dict[ReliefKind, str] = {
    "constraints": "Loosen constraints",
    "network_limits": "Widen network limits",
    "source_voltage": "Change the source voltage",
    "device_limits": "Widen device limits",
    "load_shedding": "Shed load",
    "reactive_support": "Add reactive support",
    "new_supply": "Add a source",
    "combined": "Combine several changes",
}
LIMIT_NAMES = {
    "min": "lower limit",
    "max": "upper limit",
    "vmin": "lower voltage limit",
    "vmax": "upper voltage limit",
    "rate_mva": "rating",
    "current_rate_mva": "current rating",
    "current_rate_to_mva": "current rating",
    "emergency_factor": "emergency rating",
    "corrective_mw": "corrective range",
    "angmin_deg": "angle limit",
    "angmax_deg": "angle limit",
    "pmin_mw": "minimum output",
    "pmax_mw": "maximum output",
    "qmin_mvar": "minimum reactive output",
    "qmax_mvar": "maximum reactive output",
    "ramp_mw_per_hour": "ramp limit",
    "min_up_hours": "minimum up time",
    "min_down_hours": "minimum down time",
    "max_moves": "limit on moves",
    "required": "required block",
    "starts": "allowed starts",
    "final_mwh": "final energy",
    "p_mw": "demand",
    "supply_mw": "active power balance",
    "supply_mvar": "reactive power balance",
}


def name_periods(instance: Instance, periods: Iterable[int]) -> str:
    """Such as "periods 3, 7 to 9"."""

    def name(period: int) -> str:
        return f"{period + 1} ({instance.period_labels[period]})" if instance.period_labels else f"{period + 1}"

    ordered = sorted(set(periods))
    runs = [[period for _, period in run] for _, run in groupby(enumerate(ordered), lambda pair: pair[1] - pair[0])]
    names = (name(run[0]) if len(run) == 1 else f"{name(run[0])} to {name(run[-1])}" for run in runs)
    return f"period{'s' * (len(ordered) > 1)} {listed(names)}"


def when(instance: Instance, changes: list[Change]) -> str:
    """No period is named for a sum over all of them."""
    totals = {("constraint", own.id) for own in instance.constraints if not own.each_period}
    periods = [period for change in changes if (change.element, change.id) not in totals for period in change.periods]
    places = [name_periods(instance, periods)] if instance.periods > 1 and periods else []
    if scenarios := dict.fromkeys(key for change in changes for key in change.scenarios):
        places.append(f"scenario{'s' * (len(scenarios) > 1)} {listed(scenarios)}")
    outages = dict.fromkeys(key for change in changes for key in change.outages)
    is_only_then = outages and all(change.outages for change in changes)
    after = f" after outage{'s' * (len(outages) > 1)} {listed(outages)}" if is_only_then else ""
    return (f" in {' of '.join(places)}" if places else "") + after


def _owner(instance: Instance, change: Change) -> str:
    if change.element != "branch":
        return named(change.element, change.id)
    branch = instance.branches[branch_ids(instance).index(change.id)]
    return f"branch {change.id} (bus {branch.from_bus} to {branch.to_bus})"


def _owners(instance: Instance, changes: list[Change]) -> str:
    ids = list(dict.fromkeys(change.id for change in changes))
    return _owner(instance, changes[0]) if len(ids) == 1 else f"{tables()[changes[0].element]} {listed(ids)}"


def _size(change: Change) -> float:
    return abs(change.after - change.before)


def _by_field(changes: list[Change]) -> list[list[Change]]:
    groups = defaultdict(list)
    for change in changes:
        groups[change.field].append(change)
    return list(groups.values())


def describe_change(instance: Instance, change: Change) -> str:
    owner, needed = _owner(instance, change), when(instance, [change])
    if change.field.startswith("supply"):
        return f"{'supply' if change.after > 0 else 'absorb'} up to {_size(change):g} {change.unit} at {owner}{needed}"
    values = f"from {change.before:.7g} to {change.after:.7g} {change.unit}".rstrip()
    if change.element == "load":
        return f"shed {_size(change):.6g} MW of {owner}{needed}, {values}"
    verb = "raise" if change.after > change.before else "lower"
    return f"{verb} {change.field} of {owner} {values}{needed and ', needed' + needed}"


def summarise_relief(instance: Instance, kind: ReliefKind, changes: list[Change]) -> str:
    parts = []
    for group in _by_field(changes):
        first, owners, total = group[0], _owners(instance, group), sum(map(_size, group))
        if first.element == "load" and first.scenarios:  # only one of them comes about
            scenarios = {change.scenarios[0] for change in group}
            total = max(sum(_size(own) for own in group if own.scenarios == [key]) for key in scenarios)
            owners += " at most" * (len(scenarios) > 1)
        if first.element == "load" and len({change.periods[0] for change in group}) > 1:
            parts.append(f"{total * instance.period_hours:.4g} MWh of {owners}")
        elif first.element == "load":
            parts.append(f"{total:.4g} MW of {owners}")
        elif first.field.startswith("supply"):
            parts.append(f"{total:.4g} {first.unit} at {owners}")
        else:
            most = f"{'up to ' * (len(group) > 1)}{max(map(_size, group)):.4g} {first.unit}".rstrip()
            parts.append(f"{first.field} of {owners} by {most}")
    return f"{_ACTIONS[kind]}{when(instance, changes)}: {'; '.join(parts)}".removesuffix(".") + "."


def _limit_name(change: Change) -> str:
    is_output = change.field in ("pmin_mw", "pmax_mw")
    return change.field if is_output and change.element != "generator" else LIMIT_NAMES.get(change.field, change.field)


def name_faults(instance: Instance, changes: list[Change]) -> str:
    """The limits that a relief has to move, as a sentence."""
    faults = [
        f"the {_limit_name(group[0])} of {_owners(instance, group)}{when(instance, group)}"
        for group in _by_field(changes)
    ]
    if len(faults) > 1:
        faults[-1] = f"and {faults[-1]}"
    return f"The nearest operating point that was found misses {', '.join(faults)}."
