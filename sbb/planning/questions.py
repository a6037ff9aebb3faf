"""What the questions share: an instance whose own costs are set aside, and its links to the grid."""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

from instances.errors import InputError
from instances.formulated.problem import NO_STATE
from instances.formulation import Formulation
from instances.model.instance import Generator, Id, Instance, Objective, Record
from instances.model.renewables import renewables
from instances.model.scenarios import in_each_scenario, scenarios_of
from instances.model.unused import UNUSED_COSTS
from instances.readers.dispatch import read
from instances.readers.objective import DEFAULT_LOSS_PRICE_NOTE
from instances.schema.requirements import values_of
from instances.schema.setting import RATINGS, branch_ids
from instances.schema.wording import listed
from sbb.result import Result

_ALWAYS_LISTED = ("buses", "branches", "generators", "loads", "period_labels", "notes", "assumptions", "unserved")
_COSTS = ("cost", "q_cost")
_FEES = (
    "fee",
    "price",
    "startup_cost",
    "shutdown_cost",
    "move_cost",
    "cycle_cost",
    "linear_cost",
    "holding_cost",
    "spill_cost",
)


def read_network(source: object, **flags: Any) -> Instance:
    """As `read`, but missing or unusable costs are no fault, since no question needs them."""
    try:
        return read(source, **flags)
    except InputError as error:
        try:
            flags.setdefault("objective", "losses")
            return read(source, **flags)
        except InputError:
            raise error from None


def without_costs(instance: Instance) -> Instance:
    """The same limits, with every decision free of charge."""
    # Which units are wind and solar may follow from the costs, so it is settled while they are there.
    return in_each_scenario(instance, partial(_without_costs, _wind_and_solar(instance)))


def _wind_and_solar(instance: Instance) -> set[Id]:
    """Available power that differs between scenarios shows the weather, just as if it differed between periods."""
    weather = {unit.id for unit in renewables(instance)}
    available: dict[Id, list[float | None]] = defaultdict(list)
    for case in scenarios_of(instance) if instance.scenarios else ():
        weather |= {unit.id for unit in renewables(case)}
        for unit in case.generators:
            available[unit.id] += values_of(unit.pmax_mw)
    varying = (unit for unit in instance.generators if len(set(available[unit.id])) > 1)
    joined = (Record.model_copy(unit, update={"pmax_mw": available[unit.id]}) for unit in varying)
    return weather | {unit.id for unit in joined if unit.is_renewable(instance.objective)}


def _without_costs(weather: set[Id], instance: Instance) -> Instance:
    fields = dict(_free(instance.without_assumptions("costs")))
    fields["generators"] = [unit.model_copy(update={"renewable": unit.id in weather}) for unit in fields["generators"]]
    fields["objective"] = Objective()
    fields["notes"] = [note for note in fields["notes"] if note not in (UNUSED_COSTS, DEFAULT_LOSS_PRICE_NOTE)]
    return instance.model_copy(update=fields)


def open_limits(instance: Instance) -> Iterator[str]:
    """A question pushes the network as far as it goes, so its answer depends on every limit that is missing."""
    branches = zip(branch_ids(instance), instance.branches, strict=True)
    unrated = [key for key, branch in branches if all(getattr(branch, name) is None for name in RATINGS)]
    if unrated and len(unrated) == len(instance.branches):
        yield "No branch has a rating, so each may carry any current."
    elif unrated:
        yield f"These branches have no rating, so they may carry any current: {listed(unrated)}."
    if unlimited := [bus.id for bus in instance.buses if not bus.vmin or bus.vmax is None]:
        yield f"The voltage of these buses is unlimited on one side or both: {listed(unlimited)}."


def _free(record: Record) -> Any:
    changes: dict[str, Any] = {}
    for name, value in record:
        if name in _COSTS and isinstance(record, Generator):
            changes[name] = None
        elif name in _FEES or name in _COSTS:  # a switch's `cost` is a number
            changes[name] = 0.0
        elif isinstance(value, Record):
            changes[name] = _free(value)
        elif isinstance(value, list) and value and isinstance(value[0], Record):
            changes[name] = [_free(part) for part in value]
    return record.model_copy(update=changes)


def grid_links(instance: Instance) -> list[Generator]:
    """The units at reference buses: those that are marked as grid, if any is."""
    references = {bus.id for bus in instance.buses if bus.reference}
    units = [unit for unit in instance.generators if unit.bus in references and not is_consumer(unit)]
    return [unit for unit in units if unit.grid] or units


def is_consumer(unit: Generator) -> bool:
    """Dispatchable loads, and pandapower's storage in one period, are listed among the generators."""
    return (unit.pmax_mw == 0 and unit.pmin_mw != 0) or bool(re.fullmatch(r"(load|storage) \d+", str(unit.id)))


def has_only(instance: Instance, *tables: str) -> bool:
    """Whether it lists nothing but a network with generators and loads, and these tables.

    A short cut names what it can handle, so that whatever is added to instances later turns it off.
    """
    listed_fields = {name for name, value in instance if isinstance(value, list) and value}
    return listed_fields <= {*_ALWAYS_LISTED, *tables}


def has_rules(unit: Generator) -> bool:
    """Whether anything but its four limits restricts it."""
    return bool(unit.commitment or unit.pq) or unit.profile is not None or unit.ramp_mw_per_hour is not None


def unused_id(key: str, instance: Instance) -> str:
    """For a new generator, bus or constraint."""
    taken = {str(own) for table in ("generators", "buses", "constraints") for own in instance.rows(table)}
    while key in taken:
        key += "'"
    return key


def links_periods(instance: Instance) -> bool:
    """Whether what happens in one period can limit another."""
    if instance.periods > 1 and any(own.links_periods for own in instance.constraints):
        return True  # even where the earlier period's term is a constant, and so in no row
    cases = (case.model_copy(update={"outages": []}) for case in scenarios_of(instance))
    return instance.periods > 1 and any((Formulation(case).problem.row_state == NO_STATE).any() for case in cases)


def without_skipped(network: Instance, as_it_stands: Result) -> Instance:
    """Without the outages that a run has skipped. Many searches must agree on those, so none may skip any itself."""
    kept = as_it_stands.to_instance().rows("outages")
    if not (skipped := [own.id for own in network.outages if own.id not in kept]):
        return network
    network = network.changed(outages=dict.fromkeys(skipped))
    network.assume(f"These outages were skipped, since no dispatch was found that survives them: {listed(skipped)}.")
    return network
