"""An instance in which nothing is done: its offers are declined, and its controls stay as they stand."""

from collections.abc import Collection
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from pydantic import BaseModel

from instances.arrays import per_period
from instances.deadline import end_if_abandoned
from instances.devices.constraint import Name, with_known
from instances.errors import InputError
from instances.model.instance import Branch, Constraint, Generator, Id, Instance, Load, Outage, Storage, Term
from instances.model.outages import cut_off_buses
from instances.model.scenarios import in_each_scenario, scenarios_of
from instances.schema.control_rules import check_radial
from instances.schema.setting import branch_ids

STAYING_OFF = "what is off stays off"  # the id of a constraint


class BrokenRuleError(Exception):
    """Doing nothing breaks a rule of the instance, whatever the flows. The message completes "It ..."."""


def curtailable(instance: Instance) -> set[Id]:
    """The units that would give all their available power if left alone. One unit must stay to balance the network."""
    idle = [0.0] * instance.periods
    units = [unit for unit in instance.generators if unit.baseline_mw is None]
    ids = {
        unit.id
        for unit in units
        if not unit.commitment and unit.profile is None and unit.curtailed_mw(instance.objective, idle) is not None
    }
    if len(ids) == len(units):
        references = {bus.id for bus in instance.buses if bus.reference}
        ids -= {unit.id for unit in units if unit.bus in references}
    return ids


def at_rest(instance: Instance, uncurtailed: Collection[Id]) -> Instance:
    """The units in `uncurtailed` give their available power. Other generators and DC lines still move.

    What has no present state stays a decision: a required block's start, or a tap's one position if it has no
    `initial`. So does charging that a final energy demands, and a store with an inflow, which is a plant.
    """
    cases = scenarios_of(instance)
    units = [unit for case in cases for unit in case.generators if unit.commitment]
    running = {unit.id for unit in units if unit.commitment and unit.commitment.initially_on}
    running -= {unit.id for unit in units if not _is_always_available(unit, instance.periods)}
    stores = [store for case in cases for store in case.storage]
    flows = {store.id: {"discharge_mw": 0.0} for store in stores if _must_charge(store)}
    flows |= {store.id: {} for store in stores if np.any(store.inflow_mw)}
    held = in_each_scenario(instance, partial(_devices_at_rest, uncurtailed, running, flows))

    keyed = list(zip(branch_ids(instance), instance.branches, strict=True))
    opened = {key for key, branch in keyed if branch.switch and not branch.switch.closed}
    closed = [_as_it_stands(key, branch) for key, branch in keyed if key not in opened]
    # What an outage cuts off is dropped. So open branches must stay if they are all that keeps a bus from that.
    spares = [key for key, _ in keyed if key in opened] if stranded_buses(instance) else []
    kept = [_as_it_stands(key, own).model_copy(update={"switch": own.switch}) for key, own in keyed if key in spares]
    gone = opened.difference(spares)
    fields: dict[str, Any] = dict(held) | {
        "branches": closed + kept,
        "shunts": [shunt.model_copy(update={"max_moves": 0}) for shunt in instance.shunts],
        "constraints": _constraints(instance, running, opened, spares),
        "outages": [left for outage in instance.outages if (left := _without(outage, gone))],
        "scenarios": [own.model_copy(update={"outage": _without(own.outage, gone)}) for own in held.scenarios],
    }
    try:
        check_radial(instance.model_copy(update={"branches": closed}))
    except InputError:
        raise BrokenRuleError("leaves the network meshed or parted, although it must be radial") from None
    return Instance(**fields)


def stranded_buses(instance: Instance) -> list[Id]:
    """Those that the first such outage cuts off only because some switches stand open."""
    closed = [own for own in instance.branches if not own.switch or own.switch.closed]
    if len(closed) == len(instance.branches):
        return []
    standing = BaseModel.model_copy(instance, update={"branches": closed})
    in_scenarios = dict.fromkeys(tuple(own.outage.branches) if own.outage else () for own in instance.scenarios)
    for earlier, later in product(in_scenarios or [()], [(), *(own.branches for own in instance.outages)]):
        end_if_abandoned()
        out = [*earlier, *later]
        if (lost := cut_off_buses(standing, out)) and (lost := lost - cut_off_buses(instance, out)):
            return [bus.id for bus in instance.buses if bus.id in lost]
    return []


def idle(store: Storage) -> Storage:
    lowest = -np.inf if store.qmin_mvar is None else store.qmin_mvar
    highest = np.inf if store.qmax_mvar is None else store.qmax_mvar
    q = min(max(0.0, lowest), highest)
    changes = {"charge_mw": 0.0, "discharge_mw": 0.0, "qmin_mvar": q, "qmax_mvar": q}
    # With losses it would have a binary for its direction in each period.
    return store.model_copy(update=changes | {"charge_efficiency": 1.0, "discharge_efficiency": 1.0})


def at_baseline(load: Load) -> Load:
    """A required block is demand like any other, and has no baseline start."""
    block = load.block if load.block and load.block.required else None
    return load.model_copy(update={"flexibility": None, "block": block})


def _devices_at_rest(
    uncurtailed: Collection[Id], running: set[Id], flows: dict[Id, dict[str, float]], case: Instance
) -> Instance:
    """`flows` has the changes to each store that cannot be idle."""

    def held(unit: Generator) -> Generator:
        power = unit.pmax_mw if unit.id in uncurtailed else None if unit.commitment else unit.baseline_mw
        if power is not None:
            return unit.model_copy(update={"pmin_mw": power, "pmax_mw": power, "ramp_mw_per_hour": None})
        return unit.model_copy(update={"commitment": None}) if unit.id in running else unit

    stores = [own.model_copy(update=flows[own.id]) if own.id in flows else idle(own) for own in case.storage]
    loads = list(map(at_baseline, case.loads))
    return case.model_copy(update={"generators": list(map(held, case.generators)), "loads": loads, "storage": stores})


def _must_charge(store: Storage) -> bool:
    final = store.initial_mwh if store.final_mwh is None else store.final_mwh
    return final > (0.0 if np.any(store.standing_loss) else store.initial_mwh)


def _is_always_available(unit: Generator, periods: int) -> bool:
    return bool((per_period(unit.pmin_mw, periods, -np.inf) <= per_period(unit.pmax_mw, periods, np.inf)).all())


def _as_it_stands(key: Id, branch: Branch) -> Branch:
    """It keeps its id, although open branches before it are left out."""
    changer = branch.tap_changer and branch.tap_changer.model_copy(update={"max_moves": 0})
    return branch.model_copy(update={"id": key, "switch": None, "tap_changer": changer})


def _without(outage: Outage | None, gone: set[Id]) -> Outage | None:
    if outage is None:
        return None
    branches = [key for key in outage.branches if key not in gone]
    return outage.model_copy(update={"branches": branches}) if branches or outage.generators else None


def _constraints(instance: Instance, running: set[Id], opened: set[Id], spares: list[Id]) -> list[Constraint]:
    known: dict[Name, float] = {("loads", load.id, "activated"): 0 for load in instance.loads}
    known |= {("generators", key, "on"): 1 for key in running}
    for key, branch in zip(branch_ids(instance), instance.branches, strict=True):
        known["branches", key, "closed"] = key not in opened
        if key in opened and branch.tap_changer:
            known["branches", key, "position"] = branch.tap_changer.initial or 0
    try:
        constraints = with_known(instance.constraints, known, instance.periods)
    except InputError as error:
        raise BrokenRuleError(f"breaks a rule of the input, since {error}") from None
    # A unit that is off keeps its record, since the objective may price its unused power.
    off = [unit.id for unit in instance.generators if unit.commitment and not unit.commitment.initially_on]
    terms = [Term(table="generators", id=key, field="on", weight=1.0) for key in off]
    terms += [Term(table="branches", id=key, field="closed", weight=1.0) for key in spares]
    if terms:
        constraints.append(Constraint(id=STAYING_OFF, terms=terms, max=0.0, each_period=True))
    return constraints
