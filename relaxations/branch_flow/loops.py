"""Round a loop of edges, the angles add up to a whole number of turns."""

from collections import defaultdict, deque

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from instances.arrays import Floats, Indices
from instances.formulated.box import Box
from instances.physics.angles import TURN
from relaxations.branch_flow.lifted import Lifted

MARGIN = 1e-9  # in turns; far more than the rounding in a sum of angles
LIVE = 1e-9  # a bus whose |V|² is at least this has an angle

Step = tuple[int, int]  # an edge, and 1 if it is passed from its from end or else −1


class Loops:
    """A basis of the network's loops. Each is as short as a greedy choice makes it, which leaves it few turns."""

    def __init__(self, lifted: Lifted) -> None:
        grid, edges = lifted.grid, lifted.edges
        loops = _short_loops(grid.size, edges.fr, edges.to, ~edges.angle_limited)
        edge, sign = np.array([step for loop in loops for step in loop], dtype=np.intp).reshape(-1, 2).T.copy()
        starts = np.cumsum([0, *map(len, loops)])
        self.signs = sparse.csr_array((sign.astype(float), edge.copy(), starts), shape=(len(loops), len(edges)))
        """By loop and edge."""
        self.hints = {"lengths": np.diff(starts), "edges": edge, "backward": (sign < 0).astype(np.intp)}
        self.members = abs(self.signs)
        self._w = lifted.space.w[np.array([edges.fr, edges.to])]
        branches = grid.plainly_limited
        within_half_turn = branches[(grid.plain_min[branches] > -np.pi) & (grid.plain_max[branches] < np.pi)]
        self._is_plain = self.members @ ~np.isin(np.arange(len(edges)), edges.of_branch[within_half_turn]) == 0

    def __len__(self) -> int:
        return int(self.signs.shape[0])

    def turns(self, box: Box, angles: Box) -> tuple[Floats, Floats]:
        """Limits on each loop's sum of angles, in turns, if the edges' angles lie in `angles`.

        The quotients V_fr / V_to round a loop multiply to 1, so the sum is a whole number. That needs every voltage on
        the loop to be other than zero. Where each edge's plain difference is limited to less than half a turn either
        way, that difference is the edge's angle, and the sum is 0.

        If no whole number fits, the box has no point. Any limits are then true, and these contradict `angles`.
        """
        middle, reach = self.signs @ angles.middle / TURN, self.members @ angles.width / (2 * TURN) + MARGIN
        least = np.where(self._is_plain, 0.0, np.ceil(middle - reach))
        most = np.where(self._is_plain, 0.0, np.maximum(np.floor(middle + reach), least))
        is_live = self.members @ (box.lower[self._w] < LIVE).any(axis=0) == 0
        return np.where(is_live, least, middle - reach - 1), np.where(is_live, most, middle + reach + 1)


def _short_loops(size: int, fr: Indices, to: Indices, late: np.ndarray) -> list[list[Step]]:
    """Adds the edges in breadth-first order, the `late` ones last. Each closes the shortest loop that it can."""
    graph = sparse.csr_array((np.ones(len(fr)), (fr, to)), shape=(size, size))
    rank = np.argsort(reverse_cuthill_mckee(graph)[::-1])
    leaving: defaultdict[int, list[tuple[int, Step]]] = defaultdict(list)
    loops = []
    for edge in np.lexsort((np.maximum(rank[fr], rank[to]), late)).tolist():
        tail, head = int(fr[edge]), int(to[edge])
        if leaving[tail] and (back := _shortest_path(leaving, head, tail)):
            loops.append([(edge, 1), *back])
        leaving[tail].append((head, (edge, 1)))
        leaving[head].append((tail, (edge, -1)))
    return loops


def _shortest_path(leaving: defaultdict[int, list[tuple[int, Step]]], start: int, goal: int) -> list[Step]:
    """Empty if there is none."""
    paths: dict[int, list[Step]] = {start: []}
    waiting = deque([start])
    while waiting and goal not in paths:
        bus = waiting.popleft()
        for neighbour, step in leaving[bus]:
            if neighbour not in paths:
                paths[neighbour] = [*paths[bus], step]
                waiting.append(neighbour)
    return paths.get(goal, [])
