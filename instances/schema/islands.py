"""The connected parts of a network as the user states it."""

from collections.abc import Sequence

from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from instances.schema.setting import Branch, Bus


def islands(buses: Sequence[Bus], branches: Sequence[Branch]) -> list[list[Bus]]:
    """Each island's buses, in the order of the bus table."""
    position = {bus.id: k for k, bus in enumerate(buses)}
    ends = [position[branch.from_bus] for branch in branches], [position[branch.to_bus] for branch in branches]
    count, labels = connected_components(coo_array(([1] * len(branches), ends), (len(buses),) * 2), directed=False)
    members: list[list[Bus]] = [[] for _ in range(count)]
    for bus, label in zip(buses, labels, strict=True):
        members[label].append(bus)
    return members
