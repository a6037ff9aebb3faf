"""The root of the relaxation over the whole horizon, as `--split none` would bound it.

Prices from local optima suit a relaxation that is nearly exact. A weak one can prove far more at its own multipliers,
and one solve over the horizon finds those. So a run that ends on its node limit proves no less for being split.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from heuristics.rounding import NoPoints
from instances.formulated.box import Box
from instances.formulated.problem import Point
from sbb.decomposition.state_trees import StateTrees
from sbb.search.toolkit import Toolkit
from sbb.search.trace import Witness
from sbb.search.tree import Node, Search

# Sizes are those of `Problem.local_size`.
LARGEST = 350_000  # a larger program takes gigabytes
LARGEST_TIGHTENED = 2_500  # each round solves the whole horizon many times, and the rounds needed grow with it too
TIME_SHARE = 0.5  # of the time that is left, for one step


class UnsplitRoot:
    def __init__(self, toolkit: Toolkit, trees: StateTrees, traced: Point | None) -> None:
        self._kit = toolkit
        self._trees = trees
        self._traced = traced
        problem = toolkit.problem
        # A control's couplings are dense: each position has rows that hold all of its free levels.
        steppers = problem.controls.steppers if problem.controls else ()
        entries = sum(own.count * int((problem.lower < problem.upper)[own.levels].sum()) for own in steppers)
        size = problem.local_size + entries // 10
        self.can_bound = size <= LARGEST
        self.can_tighten = size <= LARGEST_TIGHTENED and toolkit.options.tighten not in ("none", "paper")

    def bounds(self, incumbent: Point | None) -> Iterator[float]:
        """Ever higher bounds on the horizon's cost, without tightening against a cutoff. Only the first call works."""
        if self.can_bound:
            self.can_bound = False
            yield from self._solve(incumbent, tightened=False)

    @property
    def has_more(self) -> bool:
        return self.can_bound or self.can_tighten

    def last_bounds(self, incumbent: Point | None) -> Iterator[float]:
        """The same with tightening if it is small. That pays only once the states' trees may go no further."""
        yield from self._solve(incumbent, tightened=self.can_tighten)
        self.can_bound = self.can_tighten = False

    def _solve(self, incumbent: Point | None, tightened: bool) -> Iterator[float]:
        parts = self._kit.tree(None)
        problem = parts.problem
        options = self._kit.options
        search = Search(None, problem.linear, Box(problem.lower, problem.upper), options.gap, options.abs_gap)
        if incumbent:
            search.offer(incumbent, problem.cost(incumbent.x))
        if box := self._first_box():
            witness = (
                Witness.of(parts.space, self._traced, problem.linear, "the unsplit root") if self._traced else None
            )
            search.push(Node(box, visits=1, witness=witness))  # it is the outer root again, and no further node
        else:
            yield math.inf
        engine = replace(parts.engine, heuristic=NoPoints(), tightener=parts.engine.tightener if tightened else None)
        in_time = True
        while in_time and not search.finished and search.open[0].depth == 0:
            with self._kit.deadline.share(TIME_SHARE):
                engine.step(search, search.pop())
                in_time = not self._kit.deadline.expired()
            yield search.bound

    def _first_box(self) -> Box | None:
        space = self._kit.tree(None).space
        box = space.whole()
        for state, own in self._trees.first_boxes().items():
            if own is None:
                return None
            coordinates = space.of_state(state)
            box.lower[coordinates] = own.lower
            box.upper[coordinates] = own.upper
        return box
