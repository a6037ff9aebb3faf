"""Earlier states of a period's search, from which a search at other prices can start.

While its gap is wide, a search cuts off only what costs well more than its best point. That margin pays for a change
of prices, so the boxes stay valid and the rounds that shrank them need not be repeated.
"""

import math
from collections import deque
from dataclasses import dataclass

from instances.arrays import Floats, Indices
from instances.box import Box
from sbb.decomposition.cuts import Cut
from sbb.search.tree import Node, Search

MOST_KEPT = 24  # per period
MOST_NODES = 64  # in a snapshot
SPACING = 0.4  # a snapshot is kept once the gap is this share of the last one's


@dataclass(frozen=True, eq=False)
class Snapshot:
    removed: Cut  # holds for every point of the region that lies in no node
    nodes: list[tuple[float, Box, int]]  # bound, box, depth
    gap: float


class Snapshots:
    def __init__(self, powers: Indices) -> None:
        """`powers` are the linking ones among the period's variables."""
        self._powers, self._kept = powers, deque[Snapshot](maxlen=MOST_KEPT)

    def keep(self, search: Search, charges: Floats) -> None:
        gap, last = search.objective - search.bound, self._kept[-1] if self._kept else None
        if not (search.open and len(search.open) <= MOST_NODES and search.target < search.floor and gap < math.inf):
            return
        if last and (last.removed.charges == charges).all() and SPACING * last.gap < gap <= last.gap:
            return
        removed = Cut(charges, search.floor, search.region.part(self._powers))
        self._kept.append(Snapshot(removed, [(node.bound, node.box, node.depth) for node in search.open], gap))

    def resume(self, search: Search, charges: Floats) -> bool:
        """Plants the latest snapshot whose pruned nodes are all still too dear, if any, in an empty search."""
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
        for bound, box, depth in snapshot.nodes:
            box = box.narrowed(slice(len(search.linear)), search.region.lower, search.region.upper)
            if not box.is_empty():
                known = Cut(snapshot.removed.charges, bound, region)
                search.push(Node(box, known.implied(charges, box.part(self._powers)), depth))
        return True
