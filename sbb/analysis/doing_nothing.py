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
from instances.model.at_rest import BrokenRuleError, at_rest, curtailable
from instances.model.instance import Id, Instance
from instances.model.periods import select_periods
from instances.model.scenarios import scenarios_of
from instances.schema.wording import listed
from sbb.analysis.infeasibility import unsupplied_buses, without_costs
from sbb.analysis.levers import Levers, levers_of
from sbb.analysis.records import Change
from sbb.analysis.relief_search import ReliefSearch
from sbb.options import Options
from sbb.runtime.driver import run_search
from sbb.runtime.watch import OverdueError, Watch

MOST_BUS_STATES = 30_000  # buses times states; a larger search would not end in a report's time
MOST_BUS_STATES_WITH_OUTAGES = 3_000  # beyond it, only the outages that bind are stated
NODES_PER_STATE, FURTHER_NODES = 5, 30
GRACE = 0.5  # seconds


@dataclass(frozen=True)
class Alternative:
    """What is known of one way to run the network. Infeasibility and the bound are proved."""

    cost: float | None = None  # of a feasible point
    bound: float | None = None
    is_infeasible: bool = False
    overloads: list[Change] = field(default_factory=list)  # the least that a local search found
    remark: str = ""  # a sentence on what else is at fault, or on why little is known

    @property
    def fails(self) -> bool:
        return self.is_infeasible or bool(self.overloads)


@dataclass(frozen=True)
class Inaction:
    nothing: Alternative
    curtailing: Alternative | None = None  # tried if doing nothing fails, and something can be curtailed


@dataclass(frozen=True)
class Hints:
    """From the result: where to look if the whole instance is too large."""

    periods: Sequence[int] = ()
    outages: Collection[Id] = ()


def try_doing_nothing(instance: Instance, options: Options, hints: Hints, also_curtailing: bool) -> Inaction:
    """It ends within the options' time limit. It only adds to a report, so nothing that goes wrong in it is raised."""
    with Watch(Deadline(options.time_limit)) as watch:
        units = curtailable(instance)
        goes_on = also_curtailing and bool(units)
        nothing = _attempt(instance, units, options, hints, watch, share=0.6 if goes_on else 1.0, explain=True)
        if not (nothing.fails and goes_on):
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
    """Leaving out outages keeps a bound valid. Leaving out periods keeps only a proof of infeasibility."""
    part, periods = held, list(range(held.periods))
    if _size(part) * (1 + len(part.outages)) > MOST_BUS_STATES_WITH_OUTAGES:
        part = part.model_copy(update={"outages": [own for own in part.outages if own.id in hints.outages]})
    if _size(part) * (1 + len(part.outages)) > MOST_BUS_STATES:
        if not (explain and hints.periods and _has_loose_periods(part)):
            return Alternative(remark="The study is too large to solve again for a report.")
        periods = sorted(set(hints.periods))
        part = select_periods(part, periods)
    formulation = Formulation(part)
    limited = replace(options, node_limit=FURTHER_NODES + NODES_PER_STATE * len(formulation.problem.states))
    outcome = run_search(formulation, limited, deadline=Deadline(deadline.remaining * (0.6 if explain else 1.0)))
    cost, bound = (value if math.isfinite(value) else None for value in (outcome.final.objective, outcome.final.bound))
    if outcome.point is not None and part.periods < held.periods:
        return Alternative(remark=f"It keeps the limits in the {part.periods} critical periods; no others were tried.")
    if outcome.point is not None and len(part.outages) < len(held.outages):
        return Alternative(bound=bound, remark="Only the outages that bind were tried.")
    if outcome.point is not None:
        return Alternative(cost, bound)
    found = Alternative(None, bound if part.periods == held.periods else None, outcome.status == "infeasible")
    if not explain:
        return found
    if cut_off := unsupplied_buses(part):
        return replace(found, remark=f"It leaves the load at bus {listed(cut_off)} without a source.")
    changes = _least_overloads(formulation, options, deadline)
    overloads = [own.model_copy(update={"periods": [periods[t] for t in own.periods]}) for own in changes]
    remark = f"Only the {part.periods} critical periods were tried." * (part.periods < held.periods)
    return replace(found, overloads=overloads, remark=remark)


def _least_overloads(formulation: Formulation, options: Options, deadline: Deadline) -> list[Change]:
    """Of the network alone or, if that is not enough, also of the units that balance it."""
    search = ReliefSearch(without_costs(formulation), deadline, options.registry.local_solver(options.local_solver))
    network = levers_of(search.formulation, Levers.network_limits)
    moving = {unit.id for unit in formulation.instance.generators if unit.pmin_mw != unit.pmax_mw}
    outputs = levers_of(search.formulation, partial(Levers.device_limits, relief="output"))
    units = [own for own in outputs if own.id in moving and own.field in ("pmin_mw", "pmax_mw")]
    relief = search.find("network_limits", network) or (search.find("combined", network + units) if units else None)
    return relief.changes if relief else []


def _size(instance: Instance) -> int:
    return len(instance.buses) * instance.periods * max(len(instance.scenarios), 1)


def _has_loose_periods(held: Instance) -> bool:
    """Whether each feasible point of an instance at rest stays feasible without some of its periods."""
    return all(own.each_period for own in held.constraints) and not any(
        any(load.block for load in case.loads)
        or any(store.charge_mw != 0 for store in case.storage)
        or any(unit.commitment or unit.profile or unit.ramp_mw_per_hour is not None for unit in case.generators)
        for case in scenarios_of(held)
    )
