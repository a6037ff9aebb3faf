"""What the questions share: an instance whose own costs are set aside, and its links to the grid."""

import re
from typing import Any

from instances.errors import InputError
from instances.formulation import Formulation
from instances.model import Generator, Instance, Objective, Record
from instances.problem import NO_PERIOD
from instances.readers.dispatch import read
from instances.readers.objective import DEFAULT_LOSS_PRICE_NOTE
from instances.unused import NO_COSTS, UNUSED_COSTS

_COSTS = ("cost", "q_cost")
_FEES = ("fee", "startup_cost", "shutdown_cost", "move_cost", "cycle_cost", "linear_cost")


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
    fields = dict(_free(instance))
    fields["objective"] = Objective()
    fields["notes"] = [note for note in instance.notes if note not in (NO_COSTS, UNUSED_COSTS, DEFAULT_LOSS_PRICE_NOTE)]
    return instance.model_copy(update=fields)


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
    units = [unit for unit in instance.generators if unit.bus in references and not _is_consumer(unit)]
    return [unit for unit in units if unit.grid] or units


def _is_consumer(unit: Generator) -> bool:
    """Dispatchable loads, and pandapower's storage in one period, are listed among the generators."""
    return (unit.pmax_mw == 0 and unit.pmin_mw != 0) or bool(re.fullmatch(r"(load|storage) \d+", str(unit.id)))


def links_periods(instance: Instance) -> bool:
    """Whether what happens in one period can limit another."""
    return instance.periods > 1 and bool((Formulation(instance).problem.row_period == NO_PERIOD).any())
