"""The exact mixed-integer model in Pyomo, for other solvers and for users' own extensions.

The devices and the cost are generated from the formulated problem. The network is written from the instance alone.
"""

from pathlib import Path
from typing import get_args

import pyomo.environ as pyo
from pyomo.repn.plugins.nl_writer import NLWriter

from instances.errors import InputError
from instances.formulation import Formulation
from instances.model.instance import Instance
from instances.model.outages import require_no_outages
from instances.model.scenarios import require_no_scenarios
from sbb.pyomo_model.angles import add_angle_rules
from sbb.pyomo_model.controls import add_controls
from sbb.pyomo_model.devices import add_devices, injections
from sbb.pyomo_model.network import Form, add_network

__all__ = ["Form", "to_pyomo", "write_nl"]


def to_pyomo(instance: Instance, form: Form = "rectangular") -> pyo.ConcreteModel:
    """The model, in per unit, indexed by the instance's ids and by periods counted from 0.

    Both forms are exact. `rectangular` states the flows in the real and imaginary parts of the voltages; `lifted`
    states them in squared voltages and currents, which gives a global solver tighter relaxations.
    """
    if form not in get_args(Form):
        raise InputError(f"form is {form!r}; choose from {', '.join(get_args(Form))}.")
    instance = instance.changed()  # checks a copy that was put together from parts
    require_no_scenarios(instance, "The Pyomo model", "give an instance without them")
    require_no_outages(instance, "The Pyomo model", "give an instance without them")
    formulation = Formulation(instance, for_export=True)
    model = pyo.ConcreteModel(name=instance.name)
    model.periods = pyo.Set(initialize=range(instance.periods))
    x = add_devices(model, formulation)
    add_controls(model, formulation, x)
    add_network(model, instance, form, injections(formulation, x))
    add_angle_rules(model, instance)
    return model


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
