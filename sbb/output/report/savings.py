"""The decisions against doing nothing, in words. A saving is called proved only as far as a bound shows it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from instances.model.at_rest import curtailable
from instances.model.instance import Id, Instance
from instances.schema.wording import listed
from sbb.analysis.doing_nothing import Alternative, Hints, try_doing_nothing
from sbb.analysis.records import Change
from sbb.options import Options
from sbb.outcome import allowed_gap
from sbb.output.phrases import amount, counted, percent
from sbb.output.record import ResultRecord
from sbb.output.report import actions as kinds
from sbb.output.report.actions import Action
from sbb.output.report.cases import Case
from sbb.output.report.clock import Clock
from sbb.output.report.limits import without_empty_columns
from sbb.output.report.names import Names, figure, joined, limit_name
from sbb.output.table import Table

LEAST_SECONDS = 10.0  # that the comparison may take, and
SHARE_OF_SEARCH = 0.1  # this share of the search's time on top
_FAULTS = {
    "branch": "overloads {}",
    "bus": "breaks the voltage limits at {}",
    "generator": "asks too much of {}",
    "constraint": "breaks {}",
}


@dataclass(frozen=True)
class Savings:
    claim: str  # the first words, which stand out
    sentences: list[str]
    meaning: str  # of doing nothing
    overloads: Table = field(default_factory=lambda: Table((), ()))


def savings_of(
    result: ResultRecord, cases: Sequence[Case], actions: Sequence[Action], seconds: float | None
) -> Savings | None:
    """None if the result does nothing but dispatch. The searches take at most `seconds`, if that is given."""
    done = {action.kind for action in actions} - {kinds.DISPATCH, kinds.TRANSFERS}
    if not done or result.objective is None:
        return None
    instance, usual = result.to_instance(), LEAST_SECONDS + SHARE_OF_SEARCH * result.seconds
    settings = {name: result.options[name] for name in ("gap", "abs_gap", "local_solver") if name in result.options}
    options = Options(workers=1, time_limit=usual if seconds is None else min(seconds, usual), **settings)
    found = try_doing_nothing(instance, options, _hints(result, cases), also_curtailing=done != {kinds.CURTAILMENT})
    noise = allowed_gap(result.objective, options.gap, options.abs_gap)
    nothing, meaning = found.nothing, _meaning(instance)
    if nothing.fails:
        claim = "Doing nothing is infeasible." if nothing.is_infeasible else "Doing nothing seems infeasible."
        rest = [*_faults(nothing)]
    else:
        claim, *rest = _against("Doing nothing", nothing, result.objective, noise)
    if found.curtailing and (nothing.fails or found.curtailing.cost is not None):
        rest += _against("Curtailing alone", found.curtailing, result.objective, noise)
    if nothing.overloads:
        scope = f" in {nothing.scope}" if nothing.scope else ""
        meaning = f"These are the least overloads that a local search found{scope}. {meaning}"
    return Savings(claim, rest, meaning, _overloads(instance, nothing.overloads))


def _hints(result: ResultRecord, cases: Sequence[Case]) -> Hints:
    """Doing nothing is likeliest to fail where the decisions do most, and where the network is most loaded."""
    case = max(cases, key=lambda own: (round(own.totals.curtailed_mw.sum(), 4), own.cost))
    totals, overview = case.totals, result.overview
    by_curtailment = np.lexsort((-case.highest_loading, -totals.curtailed_mw.round(4)))
    by_exchange = np.argsort(-np.abs(totals.load_mw - totals.generation_mw - totals.curtailed_mw))
    critical = [row.period for row in overview.critical_periods if row.rank == 1] if overview else []
    ranked = [by_curtailment[0], *critical, *np.column_stack([by_curtailment, by_exchange]).ravel()]
    return Hints([int(t) for t in dict.fromkeys(ranked)], case.id, result.security.stated if result.security else ())


def _against(name: str, other: Alternative, cost: float, noise: float) -> Iterator[str]:
    least = None if other.bound is None or other.bound - cost <= noise else other.bound - cost
    if other.is_infeasible:
        yield f"{name} is infeasible."
    elif other.cost is not None and other.cost - cost > noise:
        saving = other.cost - cost
        share = f" ({percent(saving / other.cost)})" if cost >= 0 else ""
        yield f"The decisions save {amount(saving)}{share} against {name.lower()}, which costs {amount(other.cost)}."
        if least is None:
            yield "That saving is not proved: the short search has not ruled out a cheaper way."
        else:
            yield f"A saving of at least {amount(least)} is proved."
    elif other.cost is not None:
        relation = "as much, within the gap" if cost - other.cost <= noise else "less"
        yield f"{name} costs {amount(other.cost)}, which is {relation}."
    elif least is not None:
        yield f"The decisions are proved to save at least {amount(least)} against {name.lower()}."
        yield "Whether that is feasible at all is not known."
    else:
        yield f"What {name.lower()} would cost is not known."
        yield "" if other.remark else "The short search found no feasible point for it, and ruled none out."
    yield other.remark


def _faults(nothing: Alternative) -> Iterator[str]:
    if nothing.overloads:
        elements = Counter(element for element, _ in {(own.element, own.id) for own in nothing.overloads})
        parts = [text.format(counted(elements[key], key)) for key, text in _FAULTS.items() if elements[key]]
        yield f"It {joined(parts)}." if nothing.is_infeasible else f"The best point found {joined(parts)}."
    if not nothing.is_infeasible:
        yield "No proof rules out a better one."
    yield nothing.remark


def _overloads(instance: Instance, changes: Sequence[Change]) -> Table:
    """One row for each limit, with its worst value. A branch's ratings count as one."""
    alike: dict[tuple[str, Id, str], list[Change]] = {}
    for own in sorted(changes, key=lambda own: -abs(own.after - own.before) / max(abs(own.before), 1e-9)):
        alike.setdefault((own.element, own.id, own.unit if own.element == "branch" else own.field), []).append(own)
    clock, names = Clock(instance), Names(instance)
    rows = [(names.of(*key[:2]), _when(group, clock), _reached(group[0])) for key, group in alike.items()]
    return without_empty_columns(Table(("Doing nothing overloads", "When", "It reaches"), rows))


def _when(changes: Sequence[Change], clock: Clock) -> str:
    scenarios = dict.fromkeys(key for own in changes for key in own.scenarios)
    outages = dict.fromkeys(key for own in changes for key in own.outages)
    parts = [clock.spans([t for own in changes for t in own.periods])]
    parts += [f"scenario {listed(scenarios)}"] * bool(scenarios) + [f"after outage {listed(outages)}"] * bool(outages)
    return "; ".join(filter(None, parts))


def _reached(change: Change) -> str:
    if change.unit == "p.u.":
        return f"{change.after:.4f} p.u., past its limit of {change.before:g}"
    if change.element == "branch" and change.unit == "MVA" and change.before:
        return f"{change.after / change.before:.1%} of its rating"
    value = f"{figure(change.after)} {change.unit}".rstrip()
    return f"{value}, past its {limit_name(change.field)} of {figure(change.before)}"


def _meaning(instance: Instance) -> str:
    branches, loads = instance.branches, instance.loads
    has = {
        "nothing is built": any(own.switch and own.switch.candidate for own in branches),
        "no contract is activated": any(load.flexibility for load in loads),
        "no optional block is used": any(load.block and not load.block.required for load in loads),
        "nothing is curtailed": curtailable(instance),
        "storage is idle": any(not np.any(store.inflow_mw) for store in instance.storage),
        "units stay on or off": any(unit.commitment for unit in instance.generators),
        "controls stay as they stand": instance.shunts
        or any(own.tap_changer or (own.switch and not own.switch.candidate) for own in branches),
    }
    held = joined([part for part, applies in has.items() if applies])
    rest = "Set points, the other generators and whatever has no present state are still chosen at least cost."
    return f"Doing nothing means that {held}. {rest}" if held else rest
