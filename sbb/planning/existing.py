"""What the devices that are already connected may do to make room for new generation."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from instances.arrays import per_period
from instances.devices.constraint import Name, with_known
from instances.errors import InputError
from instances.model.at_rest import at_baseline, idle
from instances.model.instance import Constraint, Generator, Id, Instance, Series, Storage
from instances.model.renewables import renewables
from instances.model.scenarios import in_each_scenario, scenarios_of
from instances.schema.wording import listed
from sbb.analysis.records import BindingLimit, BindingOutage, ScenarioSensitivities, Sensitivities
from sbb.output.states import restraints
from sbb.planning.questions import grid_links, is_consumer
from sbb.result import Result


def made_firm(instance: Instance) -> Instance:
    """Wind and solar keep their available power, storage is idle, and loads keep their baselines."""
    firm = in_each_scenario(instance, _held_still)
    powers = [_firm_powers(case) for case in scenarios_of(instance)]
    peak = max(np.max(sum(np.array(power) for power in own.values())) for own in powers)
    held = [f"wind and solar keep their available power of up to {peak:.4g} MW"] * any(powers)
    held += ["storage is idle"] * bool(instance.storage)
    held += ["loads keep their baselines"] * bool(_loads_among_generators(instance) or firm.loads != instance.loads)
    own = [f"What exists is firm, and makes no room: {', '.join(held)}. See --existing."] * bool(held)
    return firm.model_copy(update={"assumptions": own + firm.assumptions})


def _firm_powers(instance: Instance) -> dict[Id, Series]:
    powers = {unit.id: _available_power(unit, instance.periods) for unit in renewables(instance)}
    links = [unit.id for unit in grid_links(instance)]
    if all(key in powers for key in links):  # something must balance the network
        return {key: power for key, power in powers.items() if key not in links}
    return powers


def _held_still(instance: Instance) -> Instance:
    powers = _firm_powers(instance)
    loads = _loads_among_generators(instance)
    changes: dict[str, Any] = {
        "generators": [_held_at(unit, loads.get(unit.id, powers.get(unit.id))) for unit in instance.generators],
        "storage": [_idle(store) for store in instance.storage],
        "loads": [at_baseline(load) for load in instance.loads],
        "constraints": _firm_constraints(instance, loads.keys() | powers.keys()),
    }
    return instance.without_assumptions("yielding").model_copy(update=changes)


def _firm_constraints(instance: Instance, held_units: set[Id]) -> list[Constraint]:
    known: dict[Name, float] = {("loads", load.id, "activated"): 0 for load in instance.loads}
    known |= {("generators", key, "on"): 1 for key in held_units}
    try:
        return with_known(instance.constraints, known, instance.periods)
    except InputError as error:
        raise InputError(f"{error}, since what exists is firm; give --existing flexible") from None


def what_yields(instance: Instance) -> Iterator[str]:
    """A sentence on each kind of device that may make room."""
    links = {unit.id for unit in grid_links(instance)}
    cases = scenarios_of(instance)
    moving = {unit.id for case in cases for unit in case.generators if _can_move(unit, instance.periods)} - links
    charging = {store.id for case in cases for store in case.storage if store.charge_mw != 0}
    if units := [unit.id for unit in instance.generators if unit.id in moving]:
        yield f"These units may be turned down to make room: {listed(units)}."
    if stores := [store.id for store in instance.storage if store.id in charging]:
        yield f"This storage may charge to make room, whatever energy it loses: {listed(stores)}."
    if loads := [load.id for load in instance.loads if load.flexibility or load.block]:
        yield f"These loads may shift to make room: {listed(loads)}."


def without_premises(result: Result) -> Result:
    """Without the binding limits that hold a device still, in any scenario or after any outage.

    They are premises of the question, and the multipliers of two limits that meet may be of any size.
    """
    if (known := result.sensitivities) is None:
        return result
    instance = result.to_instance()
    cases = scenarios_of(instance)
    by_id = {own.id: case for own, case in zip(instance.scenarios, cases, strict=False)}
    scenarios = [own.model_copy(update=_restraining(own, by_id[own.id])) for own in known.scenarios]
    known = known.model_copy(update=_restraining(known, cases[0]) | {"scenarios": scenarios})
    result = result.model_copy(update={"sensitivities": known})
    security = result.security
    if security and security.binding:
        binding = {own.outage for own in restraints(result)}
        security = security.model_copy(update={"binding": [key for key in security.binding if key in binding]})
    return result.model_copy(update={"security": security})


def _restraining(known: Sensitivities | ScenarioSensitivities, case: Instance) -> dict[str, Any]:
    still = {store.id for store in case.storage if store.charge_mw == store.discharge_mw == 0}
    held = {
        (unit.id, name)
        for unit in case.generators
        for low, high, *more in (("pmin_mw", "pmax_mw", "corrective_mw"), ("qmin_mvar", "qmax_mvar"))
        for name in (low, high, *more)
        if getattr(unit, low) == getattr(unit, high)
    }

    def kept(limits: list[BindingLimit]) -> list[BindingLimit]:
        return [
            limit
            for limit in limits
            if not (limit.element == "storage" and limit.id in still)
            and not (limit.element == "generator" and (limit.id, limit.limit) in held)
        ]

    outages = [BindingOutage(id=own.id, limits=left) for own in known.binding_outages if (left := kept(own.limits))]
    return {"binding_limits": kept(known.binding_limits), "binding_outages": outages}


def _can_move(unit: Generator, periods: int) -> bool:
    lowest, highest = per_period(unit.pmin_mw, periods, -np.inf), per_period(unit.pmax_mw, periods, np.inf)
    return unit.commitment is not None or bool((lowest < highest).any())


def _available_power(unit: Generator, periods: int) -> Series:
    available = per_period(unit.pmax_mw, periods)
    if unit.profile is not None:
        shares = per_period(unit.profile, periods)
        available = shares * (available[shares > 0] / shares[shares > 0]).min()
    return [float(power) for power in available]


def _loads_among_generators(instance: Instance) -> dict[Id, Series]:
    """The baseline of each, by id. A dispatchable load that states none takes its whole demand, as in MATPOWER."""
    references = {bus.id for bus in instance.buses if bus.reference}
    baselines: dict[Id, Series] = {}
    for unit in instance.generators:
        if unit.baseline_mw is not None:
            baselines[unit.id] = unit.baseline_mw
        elif is_consumer(unit) and unit.bus not in references:  # there, it may be the way out for exports
            demand = per_period(unit.pmin_mw, instance.periods, -np.inf)
            if np.isfinite(demand).all():
                baselines[unit.id] = demand.tolist()
    return baselines


def _held_at(unit: Generator, power: Series | None) -> Generator:
    """Its reactive power stays as free as it was. The rules on how its active power may move no longer apply."""
    if power is None:
        return unit
    rules = dict.fromkeys(("commitment", "profile", "ramp_mw_per_hour"))
    return unit.model_copy(update={"pmin_mw": power, "pmax_mw": power, **rules})


def _idle(store: Storage) -> Storage:
    """Idle, it could not make up for what it loses, or reach a final energy."""
    changes = {"final_mwh": store.initial_mwh, "inflow_mw": 0.0, "standing_loss": 0.0, "elapsed_hours": None}
    return idle(store).model_copy(update=changes)
