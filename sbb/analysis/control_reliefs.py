"""What tap changers, switched shunts and switches mean for a relief: they are set to make it small, and their limits
on moves may be the fault themselves."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from heuristics.seeding import flat_start
from heuristics.switching import BranchExchange, single_flips
from instances.arrays import Floats, Mask
from instances.check.feasibility import check_solution, match_scenarios, operation_of
from instances.check.operation import moves
from instances.deadline import Deadline
from instances.formulated.problem import Point, Problem
from instances.formulation import Formulation
from instances.model.instance import Id, Instance, Objective
from instances.model.scenarios import in_each_scenario, scenarios_of
from instances.model.solution import Solution
from instances.schema.control_rules import MoveRules
from instances.schema.setting import branch_ids, tap_groups
from instances.schema.wording import listed, named
from instances.translation import to_solution
from sbb.analysis.records import Change, Relief
from sbb.analysis.relief import apply_relief
from sbb.options import Options
from sbb.runtime.driver import run_search
from sbb.runtime.watch import OverdueError

MOST_SETTINGS = 25  # that are tried for one relief
MOST_STATES = 5  # of the switches, round one setting
LEAST_GAIN = 1e-3  # of the relief's size
DEAR_MOVE = 1e4  # so that fees hardly count

Measure = Callable[[Floats], tuple[float, Mask]]
"""From an x with a setting of the controls, to the size of the relief and the states that need it."""


def most_helpful_setting(problem: Problem, measure: Measure, start: Floats | None) -> Floats:
    """An x whose controls make a relief small, by local search. It starts from their present state by default."""
    assert problem.controls
    flat = flat_start(problem)
    best = start if start is not None else problem.controls.rounded(flat.x, problem.lower, problem.upper)
    if best is None:  # the scenarios' networks are radial in no common state that rounding finds
        best = problem.controls.completed(flat.x)
    size, at_fault = measure(best)
    tried = {best[problem.sets_network].tobytes()}
    neighbours = _neighbours(problem, replace(flat, x=best), at_fault)
    while len(tried) < MOST_SETTINGS and (x := next(neighbours, None)) is not None:
        if (key := x[problem.sets_network].tobytes()) in tried:
            continue
        tried.add(key)
        own_size, at_fault = measure(x)
        if own_size < size * (1 - LEAST_GAIN):
            best, size = x, own_size
            neighbours = _neighbours(problem, replace(flat, x=best), at_fault)
    return best


def _neighbours(problem: Problem, point: Point, at_fault: Mask) -> Iterator[Floats]:
    """One step of one control, in all periods or in those at fault; then other states of the switches."""
    assert problem.controls
    steppers = ((stepper, own.states) for own in problem.controls.sets for stepper in own.steppers)
    for stepper, span in (entry for entry in steppers if entry[0].leader is None):
        for step in (1, -1, at_fault[span] * 1, at_fault[span] * -1):
            x = point.x.copy()
            stepper.place(np.clip(stepper.positions(x) + step, 0, stepper.count - 1), x)
            if (positions := stepper.nearest(x, problem.lower, problem.upper)) is not None:
                stepper.place(positions, x)
                yield problem.controls.completed(x)
    if switching := problem.controls.switching:
        states = list(islice(single_flips(problem, switching, point, 0 * problem.linear), 4 * MOST_STATES))
        if switching.topology.radial:  # low losses go with high voltages and even loading
            exchange = BranchExchange(problem, switching, point, 0 * problem.linear)
            closed = switching.state(point.x)
            states = [exchange.descend(closed), *islice(exchange.neighbours(closed), MOST_STATES), *states]
        for closed in states:
            x = point.x.copy()
            problem.controls.place_switches(closed, x)
            yield x


def without_generation_costs(instance: Instance) -> Instance:
    units = [unit.model_copy(update={"cost": None, "q_cost": None}) for unit in instance.generators]
    return instance.model_copy(update={"generators": units})


def allow_more_moves(instance: Instance, options: Options, deadline: Deadline) -> Relief | None:
    """Looks for a point without the limits on moves, where power is free and those moves are dear."""

    def freed(rules: Any) -> Any:
        if rules is None or rules.max_moves is None:
            return rules
        return rules.model_copy(update={"max_moves": None, "move_cost": DEAR_MOVE})

    changers: list[MoveRules] = [branch.tap_changer for branch in instance.branches if branch.tap_changer]
    changers += instance.shunts
    if deadline.expired() or all(rules.max_moves is None for rules in changers):
        return None
    branches = [branch.model_copy(update={"tap_changer": freed(branch.tap_changer)}) for branch in instance.branches]
    fields = {"branches": branches, "shunts": list(map(freed, instance.shunts)), "objective": Objective()}
    lenient = Formulation(
        in_each_scenario(instance, lambda own: without_generation_costs(own).model_copy(update=fields))
    )
    try:
        point = run_search(lenient, options, deadline=deadline).point
    except OverdueError:
        return None
    if point is None:
        return None
    solution = to_solution(lenient, point)
    needed = chain(*map(_moves_needed, scenarios_of(instance), match_scenarios(instance, solution)))
    largest: dict[tuple[str, Id], Change] = {}
    for change in needed:
        known = largest.setdefault((change.element, change.id), change)
        largest[change.element, change.id] = max(known, change, key=lambda own: own.after)
    changes = list(largest.values())
    if not changes:
        return None
    summary = f"Allow more moves: {listed(f'{c.after:g} for {named(c.element, c.id)}' for c in changes)}."
    relief = Relief(kind="device_limits", summary=summary, changes=changes)
    return relief if check_solution(apply_relief(instance, relief), solution).feasible else None


def _moves_needed(instance: Instance, solution: Solution) -> Iterator[Change]:
    owners: list[tuple[str, Id]] = [("branch", branch_ids(instance)[group[0]]) for group in tap_groups(instance)]
    owners += [("shunt", shunt.id) for shunt in instance.shunts]
    for owner, (_, rules, _, positions) in zip(owners, operation_of(instance, solution).stepped(), strict=True):
        made = moves(rules, positions)
        if made.sum() > (most := math.inf if rules.max_moves is None else rules.max_moves):
            yield Change(
                element=owner[0],
                id=owner[1],
                field="max_moves",
                periods=np.flatnonzero((made > 0) & (np.cumsum(made) > most)).tolist(),
                before=most,
                after=made.sum(),
                unit="",
                description=f"raise max_moves of {named(*owner)} from {most} to {made.sum():g}",
            )
