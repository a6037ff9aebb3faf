"""Reliefs that waive a discrete rule: a unit's minimum times, or when a block must start.

No slack can measure these, so a short search looks for any point without the rule, and the relief is what that point
needs.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from instances.check.feasibility import check_solution, match_scenarios
from instances.deadline import Deadline
from instances.devices.generator import CommittedGenerator
from instances.formulation import Formulation, ScenarioPart
from instances.model.instance import Id, Instance
from instances.model.solution import Solution
from instances.schema.wording import listed, named
from instances.translation import to_solution
from sbb.analysis.records import Change, Relief
from sbb.analysis.relief import apply_relief
from sbb.analysis.sentences import name_periods
from sbb.options import Options
from sbb.runtime.driver import run_search
from sbb.runtime.watch import OverdueError

MOST_RESTORED = 6  # devices whose rules are tried again, one at a time

Device = tuple[str, Id]  # its element and its id


def waive_rules(formulation: Formulation, options: Options, deadline: Deadline) -> Relief | None:
    """`options` are those of a search for any feasible point."""
    instance = formulation.instance
    waived = set(_bound_by_rules(instance))
    if not waived:
        return None
    # Moving a required block is milder than dropping it.
    solution = _any_point(instance, waived, options, deadline, drops_blocks=False)
    drops_blocks = solution is None and any(load.block and load.block.required for load in instance.loads)
    if drops_blocks:
        solution = _any_point(instance, waived, options, deadline, drops_blocks)
    if solution is None:
        return None
    changes = list(_needed(formulation, solution))
    for device in list(dict.fromkeys((change.element, change.id) for change in changes))[:MOST_RESTORED]:
        others = {(change.element, change.id) for change in changes} - {device}
        if others and (stricter := _any_point(instance, others, options, deadline, drops_blocks)):
            solution = stricter
            changes = list(_needed(formulation, solution))
    if not changes:
        return None
    summary = f"Waive rules: {listed(dict.fromkeys(f'{c.field} of {named(c.element, c.id)}' for c in changes))}."
    relief = Relief(kind="device_limits", summary=summary, changes=changes)
    return relief if check_solution(apply_relief(instance, relief), solution).feasible else None


def _bound_by_rules(instance: Instance) -> Iterator[Device]:
    for unit in instance.generators:
        if (
            unit.commitment
            and max(unit.commitment.min_up_hours, unit.commitment.min_down_hours) > instance.period_hours
        ):
            yield "generator", unit.id
    for load in instance.loads:
        if load.block and (load.block.required or load.block.starts):
            yield "load", load.id


def _any_point(
    instance: Instance, waived: set[Device], options: Options, deadline: Deadline, drops_blocks: bool
) -> Solution | None:
    def edited(record: Any, part: str, **changes: Any) -> Any:
        if (record.noun(), record.id) not in waived:
            return record
        return record.model_copy(update={part: getattr(record, part).model_copy(update=changes)})

    if deadline.expired():
        return None
    units = [edited(unit, "commitment", min_up_hours=0.0, min_down_hours=0.0) for unit in instance.generators]
    timed = {term.id for constraint in instance.constraints for term in constraint.terms if term.field == "start"}
    loads = [
        edited(load, "block", starts=None, **{"required": False} if drops_blocks and load.id not in timed else {})
        for load in instance.loads
    ]
    lenient = Formulation(instance.model_copy(update={"generators": units, "loads": loads}))
    try:
        point = run_search(lenient, options, deadline=deadline).point
    except OverdueError:
        return None
    return None if point is None else to_solution(lenient, point)


def _needed(formulation: Formulation, solution: Solution) -> Iterable[Change]:
    """The scenarios share these decisions, so all that have a device need the same of it."""
    pairs = zip(formulation.scenarios, match_scenarios(formulation.instance, solution), strict=True)
    return {(own.element, own.id, own.field): own for pair in pairs for own in _needed_in(*pair)}.values()


def _needed_in(part: ScenarioPart, solution: Solution) -> Iterator[Change]:
    instance = part.instance

    def change(
        owner: Device, field: str, periods: list[int], values: tuple[float, float], unit: str, text: str
    ) -> Change:
        element, name = owner
        before, after = values
        return Change(
            element=element,
            id=name,
            field=field,
            periods=periods,
            before=before,
            after=after,
            unit=unit,
            description=text,
        )

    for device, row in zip(part.tables.get("generators", []), solution.generators, strict=True):
        if isinstance(device, CommittedGenerator):
            for field, hours, periods in device.schedule.shortfalls(np.array(row.on)):
                stated = getattr(device.unit.commitment, field)
                text = f"lower {field} of {named('generator', row.id)} from {stated:g} to {hours:g} h"
                text += f", needed in {name_periods(instance, periods)}"
                yield change(("generator", row.id), field, periods, (stated, hours), "h", text)
    for load, state in zip(instance.loads, solution.loads, strict=True):
        if load.block is None:
            continue
        starts = load.block.allowed_starts(instance.periods)
        block = f"the block of {named('load', load.id)}"
        if state.start is None and load.block.required:
            yield change(("load", load.id), "required", starts, (1, 0), "", f"make {block} optional")
        elif state.start is not None and state.start not in starts:
            nearest = starts[int(np.abs(np.subtract(starts, state.start)).argmin())]
            text = f"let {block} start in {name_periods(instance, [state.start])}"
            yield change(("load", load.id), "starts", [state.start], (nearest, state.start), "", text)
