"""What would happen without the decisions: a short search of the instance at rest.

If that instance is infeasible, a local search finds what it overloads. Wind and solar may then be curtailed, with all
else still at rest, which gives a cost to compare with.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from instances.deadline import Deadline
from instances.formulation import Formulation
from instances.model.at_rest import STAYING_OFF, BrokenRuleError, at_rest, curtailable, stranded_buses
from instances.model.instance import Id, Instance
from instances.model.periods import select_periods
from instances.model.scenarios import in_each_scenario, in_scenario, scenarios_of
from instances.schema.wording import listed
from sbb.analysis.infeasibility import unsupplied_buses, without_costs
from sbb.analysis.levers import Levers, levers_of
from sbb.analysis.records import Change
from sbb.analysis.relief_search import ReliefSearch
from sbb.options import Options
from sbb.runtime.driver import run_search
from sbb.runtime.watch import OverdueError, Watch

OVERHEAD = 10  # of a state, counted in buses. The sizes below are buses times states.
LARGEST = 30_000  # a larger search would not end in a report's time
LARGEST_WITH_OUTAGES = 3_000  # beyond it, only the outages that the result's bound needs are stated
SMALL = 1_000  # beyond it, a part of about this size is tried first
LEAST_PERIODS = 3  # of that part
NODES_PER_STATE, FURTHER_NODES = 5, 30
GRACE = 0.5  # seconds


@dataclass(frozen=True)
class Alternative:
    """What is known of one way to run the network. Infeasibility and the bound are proved."""

    cost: float | None = None  # of a feasible point
    bound: float | None = None
    is_infeasible: bool = False
    overloads: list[Change] = field(default_factory=list)  # the least that a local search found
    scope: str = ""  # the part to which they belong, if the rest was not tried
    remark: str = ""  # a sentence on what else is at fault, or on why little is known

    @property
    def fails(self) -> bool:
        return self.is_infeasible or bool(self.overloads)


@dataclass(frozen=True)
class Inaction:
    nothing: Alternative
    curtailing: Alternative | None = None  # tried if doing nothing has no known cost, and something can be curtailed


@dataclass(frozen=True)
class Hints:
    """From the result: where doing nothing is likeliest to fail."""

    periods: Sequence[int] = ()  # the hardest first
    scenario: Id | None = None
    outages: Collection[Id] = ()


def try_doing_nothing(instance: Instance, options: Options, hints: Hints, also_curtailing: bool) -> Inaction:
    """It ends within the options' time limit. It only adds to a report, so nothing that goes wrong in it is raised."""
    with Watch(Deadline(options.time_limit)) as watch:
        units = curtailable(instance)
        goes_on = also_curtailing and bool(units)
        nothing = _attempt(instance, units, options, hints, watch, share=0.5 if goes_on else 1.0, explain=True)
        if nothing.cost is not None or not goes_on:
            return Inaction(nothing)
        return Inaction(nothing, _attempt(instance, (), options, hints, watch, share=1.0, explain=False))


def _attempt(
    instance: Instance, units: Collection[Id], options: Options, hints: Hints, watch: Watch, share: float, explain: bool
) -> Alternative:
    try:
        if watch.deadline.expired():
            raise OverdueError(watch.cause)
        with Watch(Deadline(share * watch.deadline.remaining)) as own:
            return own.call(lambda: _examine(at_rest(instance, units), options, hints, own.deadline, explain), GRACE)
    except BrokenRuleError as error:
        return Alternative(is_infeasible=True, remark=f"It {error}.")
    except OverdueError as cause:
        return Alternative(remark=f"The comparison ended because {cause}.")
    except Exception as error:
        return Alternative(remark=f"The comparison failed: {str(error).rstrip('.') or type(error).__name__}.")


def _examine(held: Instance, options: Options, hints: Hints, deadline: Deadline, explain: bool) -> Alternative:
    """Leaving out outages keeps a bound valid. Leaving out scenarios or periods keeps only a proof of infeasibility."""
    stated = held
    if _size(held) > LARGEST_WITH_OUTAGES:
        stated = held.model_copy(update={"outages": [own for own in held.outages if own.id in hints.outages]})
    remark = "The study is too large to solve again for a report."
    if explain and (part := _hardest_part(stated, hints)):
        found = _search(part.instance, options, deadline, explain)
        if found.fails:
            overloads = [part.restated(change) for change in found.overloads]
            return replace(found, bound=None, overloads=overloads, scope=f"{part.name}, and the rest was not tried")
        remark += f" It keeps the limits in {part.name}." * (found.cost is not None)
    if _size(stated) > LARGEST:
        return Alternative(remark=remark)
    found = _search(stated, options, deadline, explain)
    if found.cost is not None and len(stated.outages) < len(held.outages):
        return Alternative(bound=found.bound, remark="Only the outages that the bound needs were tried.")
    return found


def _search(held: Instance, options: Options, deadline: Deadline, explain: bool) -> Alternative:
    formulation = Formulation(held)
    limited = replace(options, node_limit=FURTHER_NODES + NODES_PER_STATE * len(formulation.problem.states))
    outcome = run_search(formulation, limited, deadline=Deadline(deadline.remaining * (0.7 if explain else 1.0)))
    cost, bound = (value if math.isfinite(value) else None for value in (outcome.final.objective, outcome.final.bound))
    found = Alternative(cost, bound, outcome.status == "infeasible")
    if cost is None and explain:
        if cut_off := unsupplied_buses(held):
            return replace(found, remark=f"It leaves the load at bus {listed(cut_off)} without a source.")
        found = replace(found, overloads=_least_overloads(formulation, options, deadline))
        if found.is_infeasible and (stranded := stranded_buses(held)):
            return replace(found, remark=f"It lets an outage cut off bus {listed(stranded)}.")
    if cost is None and not found.fails and outcome.stopped_by == "time_limit":
        return replace(found, remark="The comparison ended because the time ran out.")
    return found


@dataclass(frozen=True)
class _Part:
    instance: Instance
    periods: list[int]  # of the whole
    name: str

    def restated(self, change: Change) -> Change:
        return change.model_copy(update={"periods": [self.periods[t] for t in change.periods]})


def _hardest_part(held: Instance, hints: Hints) -> _Part | None:
    """None if the whole is small, or cannot be cut."""
    periods, names = list(range(held.periods)), []
    if _size(held) > SMALL and (hardest := [own for own in held.scenarios if own.id == hints.scenario]):
        held = in_scenario(held, hardest[0])
        names.append(f"scenario {hints.scenario}")
    count = max(SMALL * held.periods // _size(held), LEAST_PERIODS)
    if count < held.periods and hints.periods and _may_be_cut(held):
        periods = sorted(hints.periods[:count])
        held = select_periods(in_each_scenario(held, _unlinked), periods)
        names.insert(0, f"the {len(periods)} hardest periods")
    return _Part(held, periods, " of ".join(names)) if names else None


def _least_overloads(formulation: Formulation, options: Options, deadline: Deadline) -> list[Change]:
    """Of the network alone or, if that is not enough, also of the units that balance it and of the user's rules."""
    search = ReliefSearch(without_costs(formulation), deadline, options.registry.local_solver(options.local_solver))
    levers = partial(levers_of, search.formulation)
    network = levers(Levers.network_limits)
    moving = {("generator", unit.id) for unit in formulation.instance.generators if unit.pmin_mw != unit.pmax_mw}
    of_devices = (own for name in ("output", "ramp") for own in levers(partial(Levers.device_limits, relief=name)))
    others = [own for own in of_devices if (own.element, own.id) in moving]
    others += [own for own in levers(Levers.constraints) if own.id != STAYING_OFF]
    relief = search.find("network_limits", network) or (search.find("combined", network + others) if others else None)
    return relief.changes if relief else []


def _size(instance: Instance) -> int:
    return (len(instance.buses) + OVERHEAD) * instance.state_count()


def _may_be_cut(held: Instance) -> bool:
    """Whether, once `_unlinked`, it keeps every feasible point without some of its periods."""
    return not any(
        any(load.block for load in case.loads)
        or any(store.charge_mw != 0 or not store.is_plain for store in case.storage)
        or any(unit.profile is not None for unit in case.generators)
        for case in scenarios_of(held)
    )


def _unlinked(case: Instance) -> Instance:
    """Without ramps, minimum times and rules that link periods. Whatever is infeasible without them is so with them."""
    units = []
    for unit in case.generators:
        rules = unit.commitment and unit.commitment.model_copy(update={"min_up_hours": 0.0, "min_down_hours": 0.0})
        units.append(unit.model_copy(update={"ramp_mw_per_hour": None, "commitment": rules}))
    constraints = [own for own in case.constraints if not own.links_periods]
    return case.model_copy(update={"generators": units, "constraints": constraints})
