"""Loosens the user's constraints where no slack could measure them, as when they limit the hours that units run.

A short search looks for any point without them, and the relief is what that point needs.
"""

from collections.abc import Iterator

import numpy as np

from instances.arrays import Floats, per_period
from instances.check.constraints import constraint_sums, largest_weight
from instances.check.feasibility import TOLERANCE, check_solution, match_scenarios
from instances.deadline import Deadline
from instances.formulation import Formulation
from instances.model.instance import Constraint, Instance
from instances.model.scenarios import scenarios_of
from instances.translation import to_solution
from sbb.analysis.records import Change, Relief
from sbb.analysis.relief import apply_relief
from sbb.analysis.sentences import describe_change, summarise_relief
from sbb.options import Options
from sbb.runtime.driver import run_search
from sbb.runtime.watch import OverdueError

MOST_ALONE = 6  # constraints that are left out one at a time, before all are


def waive_constraints(instance: Instance, options: Options, deadline: Deadline) -> Relief | None:
    """`options` are those of a search for any feasible point."""
    keys = [constraint.id for constraint in instance.constraints]
    for waived in [[key] for key in keys[:MOST_ALONE]] + [keys] * (len(keys) > 1):
        if deadline.expired():
            return None
        lenient = Formulation(instance.changed(constraints=dict.fromkeys(waived)))
        try:
            point = run_search(lenient, options, deadline=deadline).point
        except OverdueError:
            return None
        if point is None:
            continue
        solution = to_solution(lenient, point)
        sums: dict[object, list[Floats]] = {key: [] for key in keys}
        for case, own in zip(scenarios_of(instance), match_scenarios(instance, solution), strict=True):
            for constraint, values in constraint_sums(case, own):
                sums[constraint.id].append(values)
        changes = [
            change
            for key in waived
            if sums[key]
            for change in _needed(instance, instance.find("constraints", key), np.array(sums[key]))
        ]
        if changes:
            relief = Relief(
                kind="constraints", summary=summarise_relief(instance, "constraints", changes), changes=changes
            )
            return relief if check_solution(apply_relief(instance, relief), solution).feasible else None
    return None


def _needed(instance: Instance, constraint: Constraint, sums: Floats) -> Iterator[Change]:
    """`sums` are by scenario and period. A series of limits changes period by period, and one number for all."""
    noise = 0.1 * TOLERANCE * largest_weight(constraint, instance.periods)
    for field, sign in (("min", -1), ("max", 1)):
        stated = getattr(constraint, field)
        limits = per_period(stated, sums.shape[1], sign * np.inf)
        reached = (sign * sums).max(axis=0)
        broken = np.flatnonzero(reached - sign * limits > noise).tolist()
        for periods in [[t] for t in broken] if isinstance(stated, list) else [broken] * bool(broken):
            change = Change(
                element="constraint",
                id=constraint.id,
                field=field,
                periods=periods if constraint.each_period else [instance.periods - 1],
                before=limits[periods[0]],
                after=sign * reached[periods].max(),
                unit="",
                description="",
            )
            yield change.model_copy(update={"description": describe_change(instance, change)})
