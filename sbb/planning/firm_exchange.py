"""Makes all scenarios draw the same P and Q from the grid in one period.

Scenarios share the size of a unit that has a profile. So P and Q each get such a unit, whose output a constraint keeps
equal to the exchange. These units stand at a bus of their own, which has no branch, and a third one balances them.
"""

from typing import Any

import numpy as np

from instances.devices.generator import GeneratorModel
from instances.formulation import Formulation
from instances.model.instance import Bus, Constraint, Generator, Id, Instance, Term
from sbb.planning.questions import grid_links, unused_id

FIELDS = ("p_mw", "q_mvar")


def with_one_exchange(instance: Instance, period: int) -> Instance:
    links = [unit.id for unit in grid_links(instance)]
    now = (np.arange(instance.periods) == period).astype(float)
    bus = unused_id("agreed exchange", instance)
    keys = {field: unused_id(f"agreed {field}", instance) for field in FIELDS}

    def terms(ids: list[Id], field: str, sign: float) -> list[Term]:
        return [Term(table="generators", id=key, field=field, weight=(sign * now).tolist()) for key in ids]

    def unit(key: str, most: float, profile: list[float] | None) -> Generator:
        limits: dict[str, Any] = {"pmin_mw": -most, "pmax_mw": most, "qmin_mvar": 0.0, "qmax_mvar": 0.0}
        return Generator(id=key, bus=bus, **limits, profile=profile, corrective_mw=None)

    drawn = [term for field in FIELDS for term in terms(links, field, 1.0)]
    most = 2 * _most_drawn(instance, links, Constraint(id=bus, terms=drawn, min=0.0)) or instance.base_mva
    rules = [
        Constraint(id=key, terms=terms(links, field, 1.0) + terms([key], "p_mw", -1.0), min=0.0, max=0.0)
        for field, key in keys.items()
    ]
    units = [*(unit(key, most, now.tolist()) for key in keys.values()), unit(bus, 3 * most, None)]
    return instance.changed(
        buses=[*instance.buses, Bus(id=bus, vmin=1.0, vmax=1.0, reference=instance.radial)],
        generators=[*instance.generators, *units],
        constraints=[*instance.constraints, *rules],
    )


def _most_drawn(instance: Instance, links: list[Id], naming: Constraint) -> float:
    """A limit on the magnitude of P and of Q. While a constraint names the links, physics alone sets theirs."""
    formulation = Formulation(instance.model_copy(update={"constraints": [naming], "outages": []}))
    reach = np.maximum(-formulation.problem.lower, formulation.problem.upper) * formulation.base
    units = [own for own in formulation.tables["generators"] if isinstance(own, GeneratorModel)]
    return float(
        max(sum(reach[getattr(own, power).index].max() for own in units if own.unit.id in links) for power in "pq")
    )
