"""Says in the user's terms what each state, and each coordinate of a tree's boxes, stands for."""

from functools import cached_property

import numpy as np

from instances.arrays import Indices
from instances.formulated.box import NETWORK_BLOCKS, Space
from instances.formulated.problem import NO_STATE
from instances.formulated.states import State
from instances.formulated.tags import NO_PERIOD, Label, when
from instances.formulation import Formulation
from instances.model.instance import Instance
from instances.schema.record import Id
from instances.schema.setting import branch_ids


class Labeller:
    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation
        self._branches: dict[tuple[int, int | None], dict[frozenset[Id], Id]] = {}  # by scenario and outage

    def tree_name(self, scope: int | None) -> str:
        if scope is None:
            return "the horizon"
        state = self._formulation.problem.states[scope]
        return when(*self._moment(state))

    def _moment(self, state: State) -> tuple[int, Id | None, Id | None]:
        """Its period, and the ids of its scenario and its outage."""
        scenario = self._formulation.scenarios[state.scenario]
        return state.period, scenario.id, None if state.outage is None else scenario.outages[state.outage].id

    def _instance(self, state: State) -> Instance:
        scenario = self._formulation.scenarios[state.scenario]
        return (scenario if state.outage is None else scenario.outages[state.outage]).instance

    def label(self, space: Space, scope: int | None, coordinate: int) -> Label:
        """`space` is that of one state, or with a `scope` of None that of the whole problem."""
        if coordinate < len(space.x):
            problem = self._formulation.problem
            return self._of_variable(coordinate if scope is None else problem.variables_in(scope)[coordinate])
        blocks = {name: getattr(space, name) for name in NETWORK_BLOCKS}
        quantity = next(name for name, block in blocks.items() if len(block) and coordinate <= block[-1])
        place, edges = coordinate - blocks[quantity][0], space.grid.edges
        of_a_bus = NETWORK_BLOCKS[quantity] == "buses"
        state, bus = self._bus(space, place if of_a_bus else edges.fr[place])
        if of_a_bus:
            return Label(quantity, "bus", bus, *self._moment(state))
        ends = frozenset((bus, self._bus(space, edges.to[place])[1]))
        if (key := (state.scenario, state.outage)) not in self._branches:
            self._branches[key] = _branches_by_ends(self._instance(state))
        return Label(quantity, "branch", self._branches[key].get(ends), *self._moment(state))

    def _of_variable(self, variable: int) -> Label:
        problem = self._formulation.problem
        tag = self._formulation.tags[self._tag_of[variable]]
        period = int(tag.periods[tag.index == variable][0])
        is_decided_once = problem.binary[variable] and problem.state_of[variable] == NO_STATE
        scenario = None if is_decided_once else self._formulation.scenarios[tag.scenario].id
        outage = None if tag.part == tag.scenario else self._formulation.parts[tag.part].id
        moment = None if period == NO_PERIOD else period, scenario, outage
        return Label(tag.rule, tag.owner.element, tag.owner.id, *moment)

    def _bus(self, space: Space, bus: int) -> tuple[State, Id]:
        """A bus that a circuit adds goes by the real one whose copy it is."""
        states = space.problem.states
        real = int(np.searchsorted(space.real, space.host[bus]))
        number = int(np.searchsorted(states.starts["buses"], real, side="right")) - 1
        instance = self._instance(states[number])
        return states[number], instance.buses[real - states.starts["buses"][number]].id

    @cached_property
    def _tag_of(self) -> Indices:
        """By variable, the position of its tag."""
        positions: Indices = np.zeros(self._formulation.problem.size, dtype=np.int32)
        for position, tag in enumerate(self._formulation.tags):
            if tag.block == "x":
                positions[tag.index] = position
        return positions


def _branches_by_ends(instance: Instance) -> dict[frozenset[Id], Id]:
    """Of parallel ones, that of least impedance leads their edge."""
    named = zip(branch_ids(instance), instance.branches, strict=True)
    leads: dict[frozenset[Id], Id] = {}
    for name, branch in sorted(named, key=lambda own: abs(complex(own[1].r, own[1].x))):
        leads.setdefault(frozenset((branch.from_bus, branch.to_bus)), name)
    return leads
