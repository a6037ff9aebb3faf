"""Earlier states of a period's search, from which a search at other prices can start.

While its gap is wide, a search cuts off only what costs well more than its best point. That margin pays for a change
of prices, so the boxes stay valid and the rounds that shrank them need not be repeated.
"""

import math
from collections import deque
from dataclasses import dataclass

from instances.arrays import Floats, Indices
from instances.box import Box
from sbb.search.tree import Node, Search
from sbb.split.master import Cut

MOST_KEPT = 24  # per period
MOST_NODES = 64  # in a stage
SPACING = 0.4  # a stage is kept once the gap is this share of the last one's


@dataclass(frozen=True, eq=False)
class Stage:
    removed: Cut  # holds for every point of the region that lies in no node
    nodes: list[tuple[float, Box, int]]  # bound, box, depth
    gap: float


class Stages:
    def __init__(self, powers: Indices) -> None:
        """`powers` are the linking ones among the period's variables."""
        self._powers, self._kept = powers, deque[Stage](maxlen=MOST_KEPT)

    def keep(self, search: Search, charges: Floats) -> None:
        gap, last = search.objective - search.bound, self._kept[-1] if self._kept else None
        if not (search.open and len(search.open) <= MOST_NODES and search.target < search.floor and gap < math.inf):
            return
        if last and (last.removed.charges == charges).all() and SPACING * last.gap < gap <= last.gap:
            return
        removed = Cut(charges, search.floor, search.region.part(self._powers))
        self._kept.append(Stage(removed, [(node.bound, node.box, node.depth) for node in search.open], gap))

    def resume(self, search: Search, charges: Floats) -> bool:
        """Plants the latest usable stage in an empty search. It is usable if all that it removed is still too dear."""
        region = search.region.part(self._powers)
        floors = {
            stage: stage.removed.implied(charges, region) for stage in self._kept if stage.removed.holds_in(region)
        }
        usable = [stage for stage, floor in floors.items() if floor >= search.objective - 0.1 * search.abs_gap]
        if not usable:
            return False
        stage = min(usable, key=lambda stage: stage.gap)
        search.discard(floors[stage])
        for bound, box, depth in stage.nodes:
            box = box.narrowed(slice(len(search.linear)), search.region.lower, search.region.upper)
            if not box.is_empty():
                known = Cut(stage.removed.charges, bound, region)
                search.push(Node(box, known.implied(charges, box.part(self._powers)), depth))
        return True
