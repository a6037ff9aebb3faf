"""The binaries with which `network` states what taps, shunts and switches do. They follow from the problem's own."""

from typing import Any

import pyomo.environ as pyo

from instances.formulated.controls.steppers import Stepper
from instances.formulation import Formulation, OutagePart, ScenarioPart
from instances.schema.setting import branch_ids


def add_controls(
    model: pyo.ConcreteModel, formulation: Formulation, part: ScenarioPart | OutagePart, x: list[Any]
) -> None:
    instance = part.instance
    controls = formulation.problem.controls_in(part.states.start)
    names = branch_ids(instance)

    def one_for_each_position(steppers: Any) -> dict[tuple[Any, ...], Any]:
        return {
            (name, j, t): _is_above(stepper, x, j - 1, t) - _is_above(stepper, x, j, t)
            for name, stepper in steppers
            for j in range(stepper.count)
            for t in model.periods
        }

    taps = [(names[k], group) for group in controls.tap_groups for k in group.branches]
    shunts = zip((shunt.id for shunt in instance.shunts), controls.shunt_banks, strict=True)
    define_binaries(model, "tap_position", one_for_each_position(taps))
    define_binaries(model, "shunt_position", one_for_each_position(shunts))
    define_binaries(model, "closed", closed_switches(formulation, part, x))


def closed_switches(formulation: Formulation, part: ScenarioPart | OutagePart, x: list[Any]) -> dict[Any, Any]:
    """By the id of each branch with a switch, the problem's own binary."""
    switching, names = formulation.problem.controls_in(part.states.start).switching, branch_ids(part.instance)
    if not switching:
        return {}
    return {names[k]: x[index] for k, index in zip(switching.topology.branches, switching.closed[0], strict=True)}


def _is_above(stepper: Stepper, x: list[Any], position: int, t: int) -> Any:
    return x[stepper.levels[t, position]] if 0 <= position < stepper.count - 1 else int(position < 0)


def define_binaries(model: pyo.ConcreteModel, name: str, values: dict[Any, Any]) -> None:
    model.add_component(name, binaries := pyo.Var(list(values), domain=pyo.Binary))
    rows = {key: binaries[key] == value for key, value in values.items()}
    model.add_component(f"{name}_definition", pyo.Constraint(list(rows), rule=rows))
