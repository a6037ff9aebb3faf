"""The SDP with a choice of cliques: a node names the buses that must be enclosed.

False currents are what lets the SDP undercut the optimum. At an enclosed bus whose injection is nearly fixed they must
obey Kirchhoff's law, which rules most of them out. But enclosing every bus doubles the size of the cliques, and makes
a solve up to a hundred times dearer. So the search encloses a few buses at a time, where the false currents are.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from relaxations.branch_flow.cliques import Enclosure, extensions, first_buses
from relaxations.branch_flow.lifted import Lifted
from relaxations.branch_flow.scores import false_currents
from relaxations.conic.backend import Backend
from relaxations.conic.program import sum_by
from relaxations.contracts import Goal, Relaxed
from relaxations.forms.conic_relaxation import ConicRelaxation
from relaxations.forms.sdp import SemidefiniteModel

COVERED = 0.7  # a step encloses the buses that carry this share of what could be gained
MOST_GROWTH = 5  # of the work, in one step
MOST_BUSES_FOR_ALL = 200  # with more, enclosing them all is never cheap
MOST_WORK = 3e8  # a solve then takes some seconds, and a few hundred megabytes
OTHER_WORK = 3000  # for each edge, in the units of `ChordalExtension.work`
KEPT_MODELS = 3


class EnclosingSdp(ConicRelaxation):
    def __init__(
        self, lifted: Lifted, voltages: bool, families: frozenset[str], backend: Backend, shared_bus_caps: bool = True
    ) -> None:
        super().__init__(SemidefiniteModel(lifted, voltages, families), backend)
        self._lifted = lifted
        self._states = lifted.problem.states
        self._voltages = voltages
        self._shared_bus_caps = shared_bus_caps
        self.families = families
        self._enclosing = lru_cache(maxsize=KEPT_MODELS)(self.build)

    def in_state(self, state: Enclosure | None) -> ConicRelaxation:
        return self._enclosing(state) if state else self

    def bound(self, box: Box, goal: Goal, state: Enclosure | None) -> Relaxed:
        relaxed = self._enclosing(state).bound(box, goal, None) if state else super().bound(box, goal, None)
        return replace(relaxed, state=state)

    def work(self, enclosure: Enclosure) -> float:
        """An estimate of the cost of one solve."""
        works = {
            network: max(own.work + OTHER_WORK * len(network.edges), 1.0)  # a network may have no branch
            for network, own in extensions(self._states, enclosure).items()
        }
        return sum(count * works[network] for network, count in self._states.networks.items())

    def larger(self, enclosure: Enclosure, box: Box, values: Floats, most_work: float = MOST_WORK) -> Enclosure | None:
        """The next enclosure to try, given the relaxed solution in this one. None if there is none to afford."""
        firsts = first_buses(self._states)
        currents, gains = self._gains(box, values)
        by_network = extensions(self._states, enclosure).items()
        enclosed = np.array(
            [firsts[network] + bus for network, own in by_network for bus in own.enclosed], dtype=np.intp
        )
        # Those that the order of elimination happened to enclose must stay so.
        kept = enclosure.union(enclosed[currents[enclosed] > 1e-3 * currents.max()].tolist())
        gains[enclosed] = 0.0
        if not gains.max() > 1e-3 * currents.max() > 0:
            return None
        order = np.argsort(-gains, kind="stable")
        count = int(np.searchsorted(np.cumsum(gains[order]), COVERED * gains.sum())) + 1
        while count:
            candidate = kept.union(order[:count].tolist())
            if self.work(candidate) <= min(MOST_GROWTH * self.work(enclosure), most_work):
                return candidate
            count //= 2
        return None

    def complete(self, enclosure: Enclosure, most_growth: float, most_work: float = MOST_WORK) -> Enclosure | None:
        """Every bus, if that is affordable. False currents that dodge each single cap may yet yield to all of them."""
        sizes = [network.size for network in self._states.networks]
        if len(enclosure) == sum(sizes) or max(sizes) > MOST_BUSES_FOR_ALL:
            return None
        every = frozenset(range(sum(sizes)))
        return every if self.work(every) <= min(most_growth * self.work(enclosure), most_work) else None

    def _gains(self, box: Box, values: Floats) -> tuple[Floats, Floats]:
        """By bus of an enclosure: the false |I|² on its edges, and what a cap could remove per pair that it adds."""
        lifted = self._lifted
        problem = lifted.problem
        buses = np.concatenate([lifted.edges.fr, lifted.edges.to])
        currents = sum_by(buses, np.tile(false_currents(lifted, values), 2), lifted.grid.size)
        free = np.where(problem.quadratic > 0, 0.0, box.width[: problem.size])  # the cost holds the others back
        slack = abs(problem.injection_matrix) @ (free / 2) ** 2  # of the cap's secants
        degree = np.bincount(buses, minlength=lifted.grid.size)
        gains = np.where(degree > 1, currents**2 / (currents + slack + 1e-12) / np.maximum(degree, 1) ** 2, 0.0)
        firsts = first_buses(self._states)
        alike = self._states.buses_from(firsts[state.network] for state in self._states)
        return sum_by(alike, currents, 0), sum_by(alike, gains, 0)

    def build(self, enclosure: Enclosure) -> ConicRelaxation:
        """Unlike `in_state`, this keeps no model."""
        model = SemidefiniteModel(self._lifted, self._voltages, self.families, enclosure, self._shared_bus_caps)
        return ConicRelaxation(model, self.backend)
