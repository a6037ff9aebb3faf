"""Notes that follow from a valid instance itself: on fields that have no effect, and on prices that it lacks."""

from __future__ import annotations

from typing import TYPE_CHECKING

from instances.schema.assumptions import UNSERVED, Assumption
from instances.schema.islands import islands
from instances.schema.setting import Bus, tap_groups
from instances.schema.wording import listed

if TYPE_CHECKING:
    from instances.model.instance import Instance, Storage

UNUSED_COSTS = "The generators' costs are not used: the objective prices only curtailment and losses."
NO_COSTS = Assumption("No generator has a cost, so generation is free.")
UNUSED_REFERENCES = "An island has several reference buses; only one of them fixes the angle."
UNUSED_STORAGE_PRICE = "storage_loss_price has no effect, since no storage unit has an efficiency under 1."
DEFAULT_STORAGE_PRICE = Assumption(
    "No storage_loss_price is given, so energy lost in storage costs the larger of the curtailment and loss prices."
)
UNUSED_MOVE_RULES = Assumption(
    "The tap changers of a group state different values of initial, max_moves or move_cost; "
    "only those of its first branch count."
)
IDLE_STORAGE = "Storage that can never charge or discharge, given its power limits and its initial and final energy"


def current_notes(instance: Instance) -> list[str]:
    """The instance's notes, with those on unused fields renewed: a copy may have another objective."""
    generation = instance.objective.kind == "generation"
    is_lossy = has_lossy_storage(instance)
    storage_price = instance.objective.storage_loss_price
    applies = {
        UNUSED_COSTS: not generation and has_costs(instance),
        NO_COSTS: generation and not has_costs(instance),
        UNUSED_REFERENCES: not instance.radial and _has_spare_references(instance),
        UNUSED_MOVE_RULES: _has_unused_move_rules(instance),
        UNUSED_STORAGE_PRICE: not is_lossy and not _is_always_zero(storage_price or 0),
        DEFAULT_STORAGE_PRICE: is_lossy and storage_price is None and not generation,
    }
    if idle := [store.id for store in instance.storage if _never_acts(store)]:
        applies[f"{IDLE_STORAGE}: {listed(idle)}."] = True
    renewed = (IDLE_STORAGE, f"{UNSERVED}: ")
    stated = [*instance.assumptions, *(note for note in instance.notes if note not in instance.assumptions)]
    kept = [note for note in stated if note not in applies and not note.startswith(renewed)]
    return kept + [note for note in applies if applies[note]]


def has_lossy_storage(instance: Instance) -> bool:
    return any(store.charge_efficiency * store.discharge_efficiency < 1 for store in instance.storage)


def has_costs(instance: Instance) -> bool:
    if any(store.linear_cost for store in instance.storage) or any(line.linear_cost for line in instance.dc_lines):
        return True
    return any(generator.cost is not None or generator.q_cost is not None for generator in instance.generators)


def _has_unused_move_rules(instance: Instance) -> bool:
    for group in tap_groups(instance):
        first, *others = (instance.branches[member].tap_changer for member in group)
        for field, unstated in (("initial", None), ("max_moves", None), ("move_cost", 0.0)):
            if any(getattr(other, field) not in (unstated, getattr(first, field)) for other in others):
                return True
    return False


def _never_acts(store: Storage) -> bool:
    final = store.initial_mwh if store.final_mwh is None else store.final_mwh
    cannot_charge = _is_always_zero(store.charge_mw)
    cannot_discharge = _is_always_zero(store.discharge_mw)
    has_nothing_to_spare = store.initial_mwh <= final
    is_full = store.initial_mwh == store.capacity_mwh
    return (
        store.capacity_mwh == 0
        or (cannot_charge and (cannot_discharge or has_nothing_to_spare))
        or (cannot_discharge and is_full)
    )


def _is_always_zero(limit: object) -> bool:
    return all(value == 0 for value in (limit if isinstance(limit, list) else [limit]))


def _has_spare_references(instance: Instance) -> bool:
    def has_spare(buses: list[Bus]) -> bool:
        angles = [bus.va_deg for bus in buses if bus.reference]
        return len(angles) > 1 and None in angles

    return has_spare(instance.buses) and any(map(has_spare, islands(instance.buses, instance.branches)))
