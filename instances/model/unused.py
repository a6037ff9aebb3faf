"""Notes that follow from a valid instance itself: on fields that have no effect, and on prices that it lacks."""

from collections.abc import Mapping, Sequence
from typing import Any

from instances.devices.catalog import KINDS
from instances.devices.contract import Kind
from instances.schema.assumptions import UNSERVED, Assumption
from instances.schema.islands import islands
from instances.schema.setting import Bus, Setting, tap_groups

UNUSED_COSTS = "The generators' costs are not used: the objective prices only curtailment and losses."
NO_COSTS = Assumption("No generator has a cost, so generation is free.", "costs")
UNUSED_REFERENCES = "An island has several reference buses; only one of them fixes the angle."
UNUSED_MOVE_RULES = Assumption(
    "The tap changers of a group state different values of initial, max_moves or move_cost; "
    "only those of its first branch count."
)


def current_notes(instance: Setting, devices: Mapping[Kind, Sequence[Any]], stated: list[str]) -> list[str]:
    """The `stated` notes, with those on unused fields renewed: a copy may have another objective."""
    generation = instance.objective.kind == "generation"
    applies = {
        UNUSED_COSTS: not generation and has_costs(devices),
        NO_COSTS: generation and not has_costs(devices),
        UNUSED_REFERENCES: not instance.radial and _has_spare_references(instance),
        UNUSED_MOVE_RULES: _has_unused_move_rules(instance),
    }
    for kind in KINDS.values():
        applies |= kind.notes(devices.get(kind, []), instance)
    renewed = (*applies, f"{UNSERVED}: ")
    return [note for note in stated if not note.startswith(renewed)] + [note for note in applies if applies[note]]


def has_costs(devices: Mapping[Kind, Sequence[Any]]) -> bool:
    return any(kind.has_cost(record) for kind, records in devices.items() for record in records)


def _has_unused_move_rules(instance: Setting) -> bool:
    for group in tap_groups(instance):
        first, *others = (instance.branches[member].tap_changer for member in group)
        for field, unstated in (("initial", None), ("max_moves", None), ("move_cost", 0.0)):
            if any(getattr(other, field) not in (unstated, getattr(first, field)) for other in others):
                return True
    return False


def _has_spare_references(instance: Setting) -> bool:
    def has_spare(buses: list[Bus]) -> bool:
        angles = [bus.va_deg for bus in buses if bus.reference]
        return len(angles) > 1 and None in angles

    return has_spare(instance.buses) and any(map(has_spare, islands(instance.buses, instance.branches)))
