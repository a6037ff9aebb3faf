"""Tries to make the search exclude a feasible point of a random instance."""

import math
import time
import traceback
import warnings
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, product
from typing import Any, get_args

from heuristics.ipopt import Ipopt
from heuristics.solvers.contract import SolverFactory
from heuristics.solvers.ipopt import IpoptSolver
from instances.deadline import Deadline
from instances.formulated.problem import Point
from instances.formulation import Formulation
from instances.translation import to_point
from sbb.experiments.regression.dive import dive
from sbb.experiments.regression.random_angles import with_angle_rules
from sbb.experiments.regression.random_constraints import with_constraints, with_flexibility_terms, with_previous_terms
from sbb.experiments.regression.random_controls import CONTROLS, with_controls
from sbb.experiments.regression.random_instances import (
    INFEASIBLE_EVERY,
    SMALL_SHAPES,
    USUAL_SHAPES,
    Planted,
    random_instance,
)
from sbb.experiments.regression.random_networks import Dice
from sbb.experiments.regression.random_offers import FLEET, OFFERS, RESERVOIR, with_offers
from sbb.experiments.regression.random_states import STATES, with_states
from sbb.experiments.regression.ration import Ration
from sbb.experiments.regression.replaying import ProofError, replayed
from sbb.experiments.regression.runs import TRACEABLE
from sbb.options import Options, Split
from sbb.outcome import Outcome
from sbb.registry import SHIPPED, Registry
from sbb.runtime.driver import run_search
from sbb.search.audit import RefutedError
from sbb.search.trace import COST_SLACK, TraceError

OFFER_SHARE = 0.15  # of the trials have commitment, and as many a block, and as many a DC line
FLEET_SHARE = 0.1  # of the instances, which get identical units that can be switched off
RESERVOIR_SHARE = 0.15  # of the trials have storage that may be cyclic, leak, or have an inflow
CONTROL_SHARE = 0.1  # of the trials have tap changers, and as many shunts, switches, and a radial network
OTHER_CUTS_SHARE = 0.5  # of the trials draw their families of cuts, in place of the usual ones
CONSTRAINT_SHARE = 0.3  # of the trials have constraints, and as many have prices and windows of flexibility
PREVIOUS_SHARE = 0.1  # of the trials have a constraint that may look back by a period
STATES_EVERY = 5  # seeds: one of so many has scenarios or outages, even if they are not asked for
# Many short searches find more faults than a few long ones.
DEFAULT_RATION, OTHER_RATION, DIVE_RATION = 200, 100, 40
STATES_RATION = 70  # of the one search of a trial with scenarios or outages
DEFAULT_SEARCH_SHARE = 0.3  # of those trials; the others search without heuristics
DIVE_SHARE, REPLAY_SHARE = 0.3, 0.5  # of those trials
MORE_EXACT = 0.01  # the share of a point's violation that its replacement may have
BESIDE = 1e-4  # per unit


@dataclass(frozen=True)
class Trial:
    seed: int
    settings: str
    fault: str | None
    proved: bool  # the first search reached `optimal` or `infeasible` within its ration
    seconds: float  # of CPU


def trial_settings(registry: Registry = SHIPPED) -> list[tuple[str, str, Split]]:
    """Each relaxation with each tightening and each split. A user's own relaxations take the place of the others."""
    able = [name for name, part in registry.relaxations.items() if part.is_conic or not registry.cut_generators]
    own = [name for name in registry.relaxations if name not in SHIPPED.relaxations]
    return list(product(own or able, registry.tightenings, get_args(Split)))


def cycle(registry: Registry = SHIPPED) -> int:
    """So many seeds in a row meet all the settings. Over several cycles, so do the infeasible seeds."""
    return next(length for length in count(len(trial_settings(registry))) if math.gcd(length, INFEASIBLE_EVERY) == 1)


def trial_options(seed: int, registry: Registry = SHIPPED) -> Options:
    settings = trial_settings(registry)
    lap, turn = divmod(seed, cycle(registry))
    relaxation, tighten, split = settings[turn % len(settings)]
    has_choice = registry.relaxations[relaxation].branches_on != "voltage"
    rules = [name for name in registry.branching_rules if name not in SHIPPED.branching_rules]
    rules = rules or list(SHIPPED.branching_rules)
    selections = [name for name in registry.node_selections if name not in SHIPPED.node_selections]
    selections = selections or [Options.node_selection, *SHIPPED.node_selections]  # the default is half of the trials
    dice = Dice(seed, 23)
    cuts = [name for name in registry.relaxations[relaxation].admitted_cuts if dice.chance(0.6)]
    return Options(
        relaxation=relaxation,
        cuts=cuts if dice.chance(OTHER_CUTS_SHARE) else None,
        bundle_steps=2 if dice.chance(0.2) else Options.bundle_steps,
        tighten=tighten,
        split=split,
        branch_on="voltage" if has_choice and Dice(seed, 1).chance(0.25) else "auto",
        branching=rules[lap % len(rules)],
        node_selection=Dice(seed, 37).pick(*selections),
        plugins=registry.plugins_for(relaxation),
        workers=1,
    )


def run_trial(
    seed: int, registry: Registry = SHIPPED, local_solver: str = Options.local_solver, states: bool = False
) -> Trial:
    """With `states`, the instance has scenarios or outages whatever its seed."""
    states = states or seed % STATES_EVERY == 2
    options = replace(trial_options(seed, registry), local_solver=local_solver)
    started, fault, proved = time.process_time(), None, False
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            proved = (_try_states if states else _try)(seed, options)
    except (TraceError, ProofError, RefutedError) as error:
        fault = str(error)
    except Exception:
        fault = traceback.format_exc().strip()
    flags = ("relaxation", "tighten", "split", "branch_on", "branching", "node_selection")
    settings = " ".join(f"--{name.replace('_', '-')} {getattr(options, name)}" for name in flags)
    settings += f" --cuts {','.join(options.cuts_in_force) or 'none'} --bundle-steps {options.bundle_steps}"
    return Trial(seed, settings, fault, proved, time.process_time() - started)


def trial_instance(seed: int, states: bool) -> Planted:
    planted = random_instance(seed, SMALL_SHAPES if states else USUAL_SHAPES)
    offers = Dice(seed, 5)
    planted = with_offers(planted, offers, tuple(kind for kind in OFFERS if offers.chance(OFFER_SHARE)))
    fleet = Dice(seed, 17)
    planted = with_offers(planted, fleet, FLEET * fleet.chance(FLEET_SHARE))
    water = Dice(seed, 41)
    planted = with_offers(planted, water, RESERVOIR * water.chance(RESERVOIR_SHARE))
    controls = Dice(seed, 6)
    planted = with_controls(planted, controls, tuple(kind for kind in CONTROLS if controls.chance(CONTROL_SHARE)))
    planted = with_angle_rules(planted, Dice(seed, 9))
    rules = Dice(seed, 28)
    for add in (with_flexibility_terms, with_constraints):
        planted = add(planted, rules) if rules.chance(CONSTRAINT_SHARE) else planted
    lags = Dice(seed, 47)
    planted = with_previous_terms(planted, lags) if lags.chance(PREVIOUS_SHARE) else planted
    dice = Dice(seed, 29)
    return with_states(planted, dice, dice.pick(*STATES)) if states else planted


def _try(seed: int, options: Options) -> bool:
    planted, dice = trial_instance(seed, states=False), Dice(seed, 2)
    formulation = Formulation(planted.instance)
    known = to_point(formulation, planted.solution) if planted.solution else None
    first = _search(formulation, Options(workers=1, local_solver=options.local_solver), DEFAULT_RATION, traced=known)
    judge = partial(_judge, solver=SHIPPED.local_solver(options.local_solver))
    judge("The default search", formulation, first, known)
    if known is None:
        judge("The search", formulation, _search(formulation, options, OTHER_RATION), None)
        return first.status == "infeasible"
    # A point is followed only while it is under the target. So trace the best one, and keep the incumbent poor.
    best, start = first.point or known, known if dice.chance(0.7) else None
    second = _search(formulation, options, OTHER_RATION, start=start, traced=best, heuristics=False)
    judge("The search without heuristics", formulation, second, best)
    judge("The default search", formulation, first, second.point or known)
    _dive(formulation, options, best, known, dice)
    return first.status == "optimal"


def _try_states(seed: int, options: Options) -> bool:
    """Setting up many states costs as much as searching them. So there is one search, and a local solve finds the
    point to trace."""
    planted, dice = trial_instance(seed, states=True), Dice(seed, 2)
    formulation, solver = Formulation(planted.instance), SHIPPED.local_solver(options.local_solver)
    known = to_point(formulation, planted.solution) if planted.solution else None
    best = known and _improved(formulation, known, solver)
    search = partial(_search, formulation, ration=STATES_RATION, replay=dice.chance(REPLAY_SHARE), traced=best)
    if dice.chance(DEFAULT_SEARCH_SHARE):
        name, outcome = "The default search", search(Options(workers=1, local_solver=options.local_solver))
    else:
        start = known if dice.chance(0.7) else None
        name, outcome = "The search without heuristics", search(options, start=start, heuristics=False)
    _judge(name, formulation, outcome, best, solver)
    if best and known and dice.chance(DIVE_SHARE):
        _dive(formulation, options, best, known, dice)
    return outcome.status in ("optimal", "infeasible")


def _improved(formulation: Formulation, point: Point, solver: SolverFactory) -> Point:
    """A local optimum with the same discrete decisions, if it is exact enough to trace."""
    problem = formulation.problem
    found = Ipopt(Deadline(), solver=solver).solve(problem, point, formulation.decided_box(point.x))
    return found if found and problem.violation(found) < TRACEABLE else point


def _dive(formulation: Formulation, options: Options, best: Point, known: Point, dice: Dice) -> None:
    if dice.chance(0.5):
        dive(formulation, options, best, Ration(DIVE_RATION))
    else:  # the paper's tightening would only repeat what the search has traced
        tighten = "cutoff" if options.tighten == "paper" else options.tighten
        dive(formulation, replace(options, tighten=tighten), known, Ration(DIVE_RATION), dice)


def _search(formulation: Formulation, options: Options, ration: int, replay: bool = True, **arguments: Any) -> Outcome:
    """Its proof is replayed too. The checker's bound takes the place of a lower one, so that it is judged as well."""
    if not replay:
        return run_search(formulation, options, deadline=Ration(ration), **arguments)
    outcome, confirmed = replayed(
        formulation.instance, options, lambda own: run_search(formulation, own, deadline=Ration(ration), **arguments)
    )
    if formulation.problem.widening == outcome.widening and confirmed > outcome.final.bound:
        outcome.final = replace(outcome.final, bound=confirmed)
    return outcome


def _judge(
    search: str, formulation: Formulation, outcome: Outcome, feasible: Point | None, solver: SolverFactory = IpoptSolver
) -> None:
    """`feasible` is None for an instance that has no feasible point."""
    problem, bound = formulation.problem, outcome.final.bound
    if outcome.stopped_by == "interrupt":
        raise KeyboardInterrupt
    if feasible is None:
        if outcome.point is not None:
            raise TraceError(f"{search} returned a point, but the instance has none.")
        return
    slack = COST_SLACK * (abs(problem.linear).max(initial=0) + problem.quadratic.max(initial=0)) + 1e-12
    cost = problem.cost(feasible.x)
    if bound > cost + slack:
        cost = problem.cost(_more_exact(formulation, feasible, solver).x)
    if math.isnan(bound) or bound > cost + slack:
        raise TraceError(f"{search} ended {outcome.status} with the bound {bound:.12g}, but a point costs {cost:.12g}.")


def _more_exact(formulation: Formulation, point: Point, solver: SolverFactory) -> Point:
    """A local optimum right beside the point that keeps the constraints far more closely, or else the point itself.

    A bound is about the exact constraints. Where their multipliers are large, a point that misses them by 1e-8 can
    cost less than any exact one. The optimum may cost only as much more as that explains.
    """
    problem = formulation.problem
    polished = Ipopt(Deadline(), solver=solver).solve(problem, point, formulation.decided_box(point.x))
    violation = problem.violation(point)
    if polished is None or problem.violation(polished) >= MORE_EXACT * violation:
        return point
    worth = violation * sum(abs(own).sum() for own in vars(polished.multipliers).values())
    distance = max(abs(polished.x - point.x).max(), abs(polished.voltage - point.voltage).max())
    return polished if distance < BESIDE and problem.cost(polished.x) - problem.cost(point.x) < 2 * worth else point
