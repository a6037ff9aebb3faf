"""Notes on the fields of a valid instance that have no effect on its problem."""

from __future__ import annotations

from typing import TYPE_CHECKING

from instances.islands import islands

if TYPE_CHECKING:
    from instances.model import Instance

UNUSED_COSTS = "The generators' costs are not used: the objective prices only curtailment and losses."
NO_COSTS = "No generator has a cost, so generation is free."
UNUSED_REFERENCES = "An island has several reference buses; only one of them fixes the angle."


def current_notes(instance: Instance) -> list[str]:
    """The instance's notes, with those on unused fields renewed: a copy may have another objective."""
    generation = instance.objective.kind == "generation"
    applies = {
        UNUSED_COSTS: not generation and has_costs(instance),
        NO_COSTS: generation and not has_costs(instance),
        UNUSED_REFERENCES: _has_spare_references(instance),
    }
    return [note for note in instance.notes if note not in applies] + [note for note in applies if applies[note]]


def has_costs(instance: Instance) -> bool:
    return any(generator.cost is not None or generator.q_cost is not None for generator in instance.generators)


def _has_spare_references(instance: Instance) -> bool:
    return sum(bus.reference for bus in instance.buses) > 1 and any(
        sum(bus.reference for bus in island) > 1 for island in islands(instance.buses, instance.branches)
    )
