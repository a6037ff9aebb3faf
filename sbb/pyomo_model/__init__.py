"""The exact mixed-integer model in Pyomo, for other solvers and for users' own extensions.

The devices and the cost are generated from the formulated problem. The network is written from the instance alone.
"""

from pathlib import Path
from typing import Any, get_args

import pyomo.environ as pyo
from pyomo.repn.plugins.nl_writer import NLWriter

from instances.errors import InputError
from instances.formulation import Formulation
from instances.model.instance import Instance
from sbb.pyomo_model.angles import add_angle_rules
from sbb.pyomo_model.controls import add_controls, closed_switches, define_binaries
from sbb.pyomo_model.devices import add_devices, injections
from sbb.pyomo_model.network import Form, add_network

__all__ = ["Form", "to_pyomo", "write_nl"]


def to_pyomo(instance: Instance, form: Form = "rectangular") -> pyo.ConcreteModel:
    """The model, in per unit, indexed by the instance's ids and by periods counted from 0.

    Both forms are exact. `rectangular` states the flows in the real and imaginary parts of the voltages; `lifted`
    states them in squared voltages and currents, which gives a global solver tighter relaxations.

    Each scenario is a block `scenario[id]`. Each outage is a block `outage[id]` of the model, or of each scenario.
    """
    if form not in get_args(Form):
        raise InputError(f"form is {form!r}; choose from {', '.join(get_args(Form))}.")
    instance = instance.changed()  # checks a copy that was put together from parts
    formulation = Formulation(instance, for_export=True)
    model = pyo.ConcreteModel(name=instance.name)
    blocks = _blocks(model, instance)
    x = add_devices(model, blocks, formulation)
    for block, part, injected in zip(blocks, formulation.parts, injections(formulation, x), strict=True):
        add_controls(block, formulation, part, x)
        add_network(block, part.instance, form, injected)
        add_angle_rules(block, part.instance)
    if instance.scenarios:
        switches = (closed_switches(formulation, part, x) for part in reversed(formulation.scenarios))
        define_binaries(model, "closed", {name: own for closed in switches for name, own in closed.items()})
    return model


def _blocks(model: pyo.ConcreteModel, instance: Instance) -> list[Any]:
    """One for each of the formulation's parts, in their order."""

    def inside(parent: Any, name: str, ids: list[Any]) -> list[Any]:
        if ids:
            parent.add_component(name, pyo.Block(ids))
        return [parent.component(name)[key] for key in ids]

    scenarios = inside(model, "scenario", [own.id for own in instance.scenarios]) or [model]
    outages = [block for own in scenarios for block in inside(own, "outage", [out.id for out in instance.outages])]
    for block in dict.fromkeys([model, *scenarios, *outages]):
        block.periods = pyo.Set(initialize=range(instance.periods))
    return [*scenarios, *outages]


def write_nl(instance: Instance, path: str | Path, form: Form = "rectangular") -> None:
    """Writes the model in AMPL's format, with the names of its constraints and variables in .row and .col beside it."""
    model, path = to_pyomo(instance, form), Path(path)
    model.name = " ".join(instance.name.split())  # it goes into a comment, which a line break would end
    try:
        with (
            path.open("w", encoding="utf-8", newline="") as body,
            path.with_suffix(".row").open("w", encoding="utf-8") as rows,
            path.with_suffix(".col").open("w", encoding="utf-8") as columns,
        ):
            # Presolve would drop variables that the reader of a solution looks for.
            NLWriter().write(
                model,
                body,
                rows,
                columns,
                symbolic_solver_labels=True,
                linear_presolve=False,
                export_defined_variables=False,
            )
    except OSError as error:
        raise InputError(f"{error.filename or path}: cannot write it ({error.strerror}).") from None
