"""PyPSA's global constraints: limits on the primary energy, such as a cap on CO₂, and on a carrier's production."""

from collections.abc import Mapping

import numpy as np

from instances.arrays import Floats
from instances.devices.constraint import Constraint, Term
from instances.readers.pypsa_parts.assembly import Assembly
from instances.readers.pypsa_parts.attributes import require_zero
from instances.readers.pypsa_parts.components import Component
from instances.schema.wording import unknown

ON_OPERATION = ("primary_energy", "operational_limit")
ON_EXPANSION = (
    "tech_capacity_expansion_limit",
    "transmission_volume_expansion_limit",
    "transmission_expansion_cost_limit",
)
SENSES = ("<=", "==", ">=")


def add_global_constraint(assembly: Assembly, own: Component) -> None:
    """After all devices are added."""
    kind, sense = own.text("type"), own.text("sense")
    if kind in ON_EXPANSION:
        assembly.remarks.add("These global constraints have no effect, since nothing is extendable", own.name)
        return
    if kind not in ON_OPERATION:
        raise own.error(unknown("type", kind, ON_OPERATION + ON_EXPANSION))
    if sense not in SENSES:
        raise own.error(unknown("sense", sense, SENSES))
    require_zero(own, "investment_period", "set it to NaN")
    attribute = own.text("carrier_attribute")
    factors = _carrier_factors(assembly, own, attribute) if kind == "primary_energy" else {attribute: 1.0}
    terms = [
        assembly.term("generators", unit.id, "p_mw", factor * _energy_per_mw(assembly, unit, kind))
        for unit in assembly.components.active("Generator")
        if (factor := factors.get(unit.text("carrier")))
    ]
    drawn, at_start = _drawn_from_storage(assembly, factors)
    if not terms and not drawn:
        assembly.remarks.assume("These global constraints have no effect, since they cover no unit's carrier", own.name)
        return
    limit = own.number("constant", finite=False) - at_start
    low, high = (None if sense == free else limit for free in ("<=", ">="))
    assembly.constraints.append(Constraint(id=own.name, terms=terms + drawn, min=low, max=high))


def _carrier_factors(assembly: Assembly, own: Component, attribute: str) -> dict[str, float]:
    carriers = assembly.components.every("Carrier")
    if carriers and attribute not in carriers[0].static:
        raise own.error(unknown("carrier_attribute", attribute, carriers[0].static))
    return {carrier.name: carrier.number(attribute) for carrier in carriers}


def _energy_per_mw(assembly: Assembly, unit: Component, kind: str) -> Floats:
    efficiency = unit.series("efficiency") if kind == "primary_energy" else np.ones(unit.periods)
    if not efficiency.all():
        raise unit.error("efficiency is 0, so its primary energy is infinite; give a positive share")
    return assembly.components.weighting("generators") / efficiency / unit.number("sign")


def _drawn_from_storage(assembly: Assembly, factors: Mapping[str, float]) -> tuple[list[Term], float]:
    """Storage counts with its initial less its final energy. These are the terms, and the constant."""
    terms, at_start = [], 0.0
    is_last = np.arange(assembly.periods) == assembly.periods - 1
    for own, store in zip(assembly.components.active("StorageUnit", "Store"), assembly.storage, strict=True):
        of_bus = assembly.components.buses[own.text("bus")].text("carrier") if own.kind == "Store" else ""
        if not store.cyclic and (factor := factors.get(own.text("carrier") or of_bus, 0.0) / own.number("sign")):
            terms.append(assembly.term("storage", own.id, "energy_mwh", -factor * is_last))
            at_start += factor * store.initial_mwh
    return terms, at_start
