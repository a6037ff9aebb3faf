"""Earlier stages of a state's search, from which a search at other prices can start.

While its gap is wide, a search cuts off only what costs well more than its best point. That margin pays for a change
of prices. So a state's tree restarts from its latest snapshot whose removed parts still cost more than the best point
at the new prices, and the rounds that shrank its boxes need not be repeated.
"""

import math
from collections import deque
from dataclasses import dataclass

from instances.arrays import Floats, Indices
from sbb.decomposition.cuts import Cut
from sbb.search.tree import Node, Search

MOST_KEPT = 24  # per state
MOST_NODES = 4096  # in a snapshot
SPACING = 0.4  # a snapshot is kept once the gap is this share of the last one's


@dataclass(frozen=True, eq=False)
class Snapshot:
    removed: Cut  # holds for every point of the region that lies in no node
    nodes: list[Node]
    gap: float  # by the nodes' own bounds, since an earlier evaluation's bound says nothing about these boxes


class Snapshots:
    def __init__(self, powers: Indices) -> None:
        """`powers` are the linking ones among the state's variables."""
        self._powers = powers
        self._kept = deque[Snapshot](maxlen=MOST_KEPT)

    def keep(self, search: Search, charges: Floats, is_last: bool = False) -> None:
        if not (search.open and len(search.open) <= MOST_NODES and search.target < search.floor):
            return
        gap = search.objective - min(search.objective, *(node.own_bound for node in search.open))
        if not gap < math.inf:
            return
        last = self._kept[-1] if self._kept else None
        spacing = 0.99 if is_last else SPACING
        if last and (last.removed.charges == charges).all() and spacing * last.gap < gap <= last.gap:
            return
        removed = Cut(charges, search.floor, search.region.part(self._powers))
        nodes = [Node(own.box, own.bound, own.depth, state=own.state, own_bound=own.own_bound) for own in search.open]
        self._kept.append(Snapshot(removed, nodes, gap))

    def resume(self, search: Search, charges: Floats) -> bool:
        """Plants the most advanced snapshot whose pruned nodes are all still too dear, if any, in an empty search."""
        region = search.region.part(self._powers)
        floors = {
            snapshot: snapshot.removed.implied(charges, region)
            for snapshot in self._kept
            if snapshot.removed.holds_in(region)
        }
        usable = [snapshot for snapshot, floor in floors.items() if floor >= search.objective - 0.1 * search.abs_gap]
        if not usable:
            return False
        snapshot = min(usable, key=lambda snapshot: snapshot.gap)
        search.discard(floors[snapshot])
        for node in snapshot.nodes:
            box = node.box.narrowed(slice(len(search.linear)), search.region.lower, search.region.upper)
            if not box.is_empty():
                bound, own_bound = (
                    Cut(snapshot.removed.charges, known, region).implied(charges, box.part(self._powers))
                    for known in (node.bound, node.own_bound)
                )
                search.push(Node(box, bound, node.depth, state=node.state, own_bound=own_bound))
        return True
