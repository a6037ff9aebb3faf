"""The connected parts of a network as the user states it."""

from collections.abc import Sequence

from instances.schema.setting import Branch, Bus


def islands(buses: Sequence[Bus], branches: Sequence[Branch]) -> list[list[Bus]]:
    """Each island's buses, in the order of the bus table."""
    parents = {bus.id: bus.id for bus in buses}

    def root(key: int | str) -> int | str:
        while parents[key] != key:
            parents[key] = parents[parents[key]]
            key = parents[key]
        return key

    for branch in branches:
        parents[root(branch.from_bus)] = root(branch.to_bus)
    members: dict[int | str, list[Bus]] = {}
    for bus in buses:
        members.setdefault(root(bus.id), []).append(bus)
    return list(members.values())
