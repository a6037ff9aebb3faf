"""The search over the whole horizon, and the form of it that is one tree."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from heuristics.seeding import flat_start
from instances.formulated.box import Box
from instances.formulated.problem import Point
from relaxations.forms.copper_plate import copper_plate_bound
from sbb.outcome import allowed_gap
from sbb.search import tasks
from sbb.search.dispatcher import Dispatcher
from sbb.search.head_start import bounding_meanwhile
from sbb.search.near_miss import contradicted
from sbb.search.trace import Witness
from sbb.search.tree import Node, Search

SLOW_ROOT_FROM = 500  # buses; the first solve can then take long enough that a rough bound before it is of use


class HorizonSearch(ABC):
    def __init__(self, dispatcher: Dispatcher, traced: Point | None) -> None:
        self._dispatcher, self._toolkit = dispatcher, dispatcher.toolkit
        self._parts, options = self._toolkit.tree(None), self._toolkit.options
        problem = self._parts.problem
        region = Box(problem.lower, problem.upper)
        self.search = Search(None, problem.linear, region, options.gap, options.abs_gap)
        self.planted, self.known_bound = False, problem.cost_range()[0]  # a checkpoint sets these
        # Called before `begin` waits for a slow root's SDP, so that the first point can be reported and saved.
        self.before_long_wait: Callable[[], object] = lambda: None
        self._witness = Witness.of(self._parts.space, traced, problem.linear, "the horizon's tree") if traced else None

    @abstractmethod
    def begin(self, start: Point | None) -> None:
        """Plants the root, unless the search has been restored, and tries the starting point."""

    @abstractmethod
    def can_advance(self) -> bool: ...

    @abstractmethod
    def advance(self) -> None:
        """One round, after which `search.bound` is valid."""

    def end(self) -> None:  # noqa: B027
        """After the last round, takes in any bound that has been computed and not yet used."""

    @abstractmethod
    def past_root(self) -> bool: ...

    @abstractmethod
    def root_infeasibility(self) -> float | None: ...

    def is_contradicted(self) -> bool:
        """Whether the incumbent lies where there is provably no exact point; see `sbb.search.near_miss`."""
        return contradicted(self.search, self._parts.space, self._parts.propagate)

    def open_nodes(self) -> int:
        return len(self.search.open)

    def working_gap(self) -> float:
        """In money. One tree always takes its lowest node next, so it needs no nearer goal than the last."""
        return allowed_gap(self.search.objective, self.search.gap, self.search.abs_gap)

    def _bound_by_copper_plate(self) -> None:
        bound = copper_plate_bound(self._parts.lifted, self._toolkit.backend.listener)
        self.known_bound = max(self.known_bound, bound)

    def _plant(self, box: Box | None) -> None:
        if self._witness:
            self._witness.survives("The first tightening", box, math.inf, self._parts.space)
        if box:
            self.search.push(Node(box, self.known_bound, witness=self._witness))


class WholeSearch(HorizonSearch):
    """One tree, whose boxes cover every state."""

    _is_solved_ahead = False  # the root's first program

    def begin(self, start: Point | None) -> None:
        search, toolkit = self.search, self._toolkit
        has_slow_root = toolkit.options.relaxation == "sdp" and self._parts.problem.grid.size >= SLOW_ROOT_FROM
        if not self.planted:
            if has_slow_root:
                self._bound_by_copper_plate()
            self._plant(self._first_box())
        overlaps = (
            has_slow_root and not self.planted and toolkit.sdp_backend.threads > 1 and toolkit.settings.head_start
        )
        if not overlaps:
            return self._seed(start)
        with bounding_meanwhile(self._parts.engine, search) as self._is_solved_ahead:
            self._seed(start)
            self.before_long_wait()

    def can_advance(self) -> bool:
        return bool(self._dispatcher.ready([self.search]))

    def advance(self) -> None:
        self._dispatcher.enter("tree" if self.past_root() else "root")
        self._dispatcher.advance([self.search], roots_only=not self.past_root())

    def end(self) -> None:
        search = self.search
        if self._is_solved_ahead and not search.finished and search.open[0].depth == search.open[0].visits == 0:
            self._parts.engine.step(search, search.pop(), bound_only=True)  # even a stopped solve has a bound

    def past_root(self) -> bool:
        return not self.search.open or self.search.open[0].depth > 0

    def root_infeasibility(self) -> float | None:
        return self.search.root_infeasibility

    def _seed(self, start: Point | None) -> None:
        self._dispatcher.enter("first point")
        for seed in filter(None, (start, flat_start(self._parts.problem))):
            if not self._toolkit.deadline.expired():
                self._parts.engine.seed(self.search, seed, self.search.region)

    def _first_box(self) -> Box | None:
        box = tasks.first_box(self._toolkit, None)
        problem = self._parts.problem
        if box is None or len(problem.states) == 1 or self._toolkit.options.tighten != "paper":
            return box
        for state, own in self._dispatcher.map(tasks.first_box, [(t,) for t in range(len(problem.states))]):
            if own is None:
                return None
            box = box.narrowed(self._parts.space.of_state(state), own.lower, own.upper)
        return box
