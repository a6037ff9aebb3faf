"""The decisions against doing nothing, in words. A saving is called proved only as far as a bound shows it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from instances.model.at_rest import curtailable
from instances.model.instance import Id, Instance
from instances.schema.wording import listed, named
from sbb.analysis.doing_nothing import Alternative, Hints, try_doing_nothing
from sbb.analysis.records import Change
from sbb.options import Options
from sbb.outcome import allowed_gap
from sbb.output.phrases import amount, counted, device_name, percent
from sbb.output.record import ResultRecord
from sbb.output.report import actions as kinds
from sbb.output.report.actions import Action, Clock, branch_name, figure, joined
from sbb.output.table import Table

LEAST_SECONDS = 10.0  # that the comparison may take, and
SHARE_OF_SEARCH = 0.1  # this share of the search's time on top
_FAULTS = {"branch": "overloads {}", "bus": "breaks the voltage limits at {}", "generator": "asks too much of {}"}


@dataclass(frozen=True)
class Savings:
    claim: str  # the first words, which stand out
    sentences: list[str]
    meaning: str  # of doing nothing
    overloads: Table = field(default_factory=lambda: Table((), ()))


def savings_of(result: ResultRecord, actions: Sequence[Action], seconds: float | None) -> Savings | None:
    """None if the result does nothing but dispatch. The searches take at most `seconds`, if that is given."""
    done = {action.kind for action in actions} - {kinds.DISPATCH, kinds.TRANSFERS}
    if not done or result.objective is None:
        return None
    instance, usual = result.to_instance(), LEAST_SECONDS + SHARE_OF_SEARCH * result.seconds
    settings = {name: result.options[name] for name in ("gap", "abs_gap", "local_solver") if name in result.options}
    options = Options(workers=1, time_limit=usual if seconds is None else min(seconds, usual), **settings)
    found = try_doing_nothing(instance, options, _hints(result), also_curtailing=done != {kinds.CURTAILMENT})
    noise = allowed_gap(result.objective, options.gap, options.abs_gap)
    nothing, meaning = found.nothing, _meaning(instance)
    if not nothing.fails:
        claim, *rest = _against("Doing nothing", nothing, result.objective, noise)
        return Savings(claim, rest, meaning)
    claim = "Doing nothing is infeasible." if nothing.is_infeasible else "Doing nothing seems infeasible."
    rest = [*_faults(nothing)]
    if found.curtailing:
        rest += _against("Curtailing alone", found.curtailing, result.objective, noise)
    return Savings(claim, rest, meaning, _overloads(instance, nothing.overloads))


def _hints(result: ResultRecord) -> Hints:
    overview = result.overview
    periods = [row.period for row in overview.critical_periods if row.rank <= 2] if overview else []
    return Hints(periods, result.security.stated if result.security else ())


def _against(name: str, other: Alternative, cost: float, noise: float) -> Iterator[str]:
    least = None if other.bound is None or other.bound - cost <= noise else other.bound - cost
    if other.is_infeasible:
        yield f"{name} is infeasible too."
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
        yield f"At best it {joined(parts)}." if nothing.is_infeasible else f"The best point found {joined(parts)}."
    if not nothing.is_infeasible:
        yield "No proof rules out a better one."
    yield nothing.remark


def _overloads(instance: Instance, changes: Sequence[Change]) -> Table:
    """A branch with several ratings has one row, for the one that it passes most."""
    clock, branches, buses = Clock(instance), instance.rows("branches"), instance.rows("buses")
    rows: dict[tuple[str, Id, str], tuple[str, str, str]] = {}
    for own in sorted(changes, key=lambda own: -abs(own.after - own.before) / max(abs(own.before), 1e-9)):
        if own.element == "bus":
            element = named("bus", device_name(buses[own.id]))
            reached = f"{own.after:.4f} p.u., past its limit of {own.before:g}"
        else:
            element = named(own.element, own.id)
            if own.element == "branch":
                element = branch_name(own.id, branches[own.id].name)
            reached = f"{figure(own.after)} {own.unit}, past its limit of {figure(own.before)}"
            if own.unit == "MVA" and own.before:
                reached = f"{own.after / own.before:.1%} of its rating"
        when = [clock.spans(own.periods), f"scenario {listed(own.scenarios)}" * bool(own.scenarios)]
        when += [f"after outage {listed(own.outages)}"] * bool(own.outages)
        key = own.element, own.id, own.unit if own.element == "branch" else own.field
        rows.setdefault(key, (element, "; ".join(filter(None, when)) or "-", reached))
    return Table(("Doing nothing overloads", "When", "It reaches"), list(rows.values()))


def _meaning(instance: Instance) -> str:
    branches, loads = instance.branches, instance.loads
    has = {
        "nothing is built": any(own.switch and own.switch.candidate for own in branches),
        "no contract is activated": any(load.flexibility for load in loads),
        "no optional block is used": any(load.block and not load.block.required for load in loads),
        "nothing is curtailed": curtailable(instance),
        "storage is idle": instance.storage,
        "units stay on or off": any(unit.commitment for unit in instance.generators),
        "controls stay as they stand": instance.shunts
        or any(own.tap_changer or (own.switch and not own.switch.candidate) for own in branches),
    }
    held = joined([part for part, applies in has.items() if applies])
    rest = "Set points, the other generators and whatever has no present state are still chosen at least cost."
    return f"Doing nothing means that {held}. {rest}" if held else rest
