"""Tasks that bound states at given charges, and then let go of all that they have built for them."""

import math
from dataclasses import dataclass

import numpy as np

from heuristics.rounding import NoPoints
from instances.arrays import Floats
from instances.formulated.box import Box
from instances.formulated.controls.steppers import Stepper, TapGroup
from instances.formulated.problem import Point
from relaxations.contracts import Goal, Relaxed
from relaxations.forms.conic_relaxation import ConicRelaxation
from relaxations.forms.soc import SecondOrderModel
from sbb.search import tasks
from sbb.search.batching import EarlyPropagation, bound_together
from sbb.search.engine import Engine
from sbb.search.inferences import Bound, Inference
from sbb.search.near_miss import PASSES
from sbb.search.toolkit import Toolkit, TreeParts
from sbb.search.tree import Node, Search

SETTLED = 0.02  # a relaxed level this near to 0 or 1 is not worth a split in a screening
STEPS_PER_STEPPER = 6  # in a screening


@dataclass(frozen=True, eq=False)
class Question:
    state: int
    charges: Floats  # on all its variables
    point: Point | None  # feasible
    allowance: float  # a bound this far under the point's priced cost is good enough
    steps: float = math.inf
    region: Box | None = None  # on its variables, if not their stated limits


@dataclass(frozen=True, eq=False)
class Finding:
    bound: float  # on the priced cost
    cost: float  # priced, of the best point that is known; +inf without one
    setting: Floats | None  # values for the binaries of its controls that promise a cheaper point
    linking: Floats | None = None  # the linking powers of the relaxed point that has this setting


def screen(toolkit: Toolkit, questions: list[Question]) -> list[Finding]:
    """The SOC relaxation on the stated limits, which splits only the ranges of taps and shunts.

    That takes a few milliseconds, and closes a state in which no limit of the network binds.
    """
    screenings = [_Screening(toolkit, own) for own in questions]
    while (busy := [own for own in screenings if own.goes_on]) and not toolkit.deadline.expired():
        with toolkit.timed("bounding"):
            bound_together((own.engine, own.search, own.search.open[0]) for own in busy)
        for own in busy:
            own.step()
    for question in questions:
        toolkit.release(question.state)
    return [Finding(own.search.bound, own.search.objective, own.setting, own.linking) for own in screenings]


def grow_tree(toolkit: Toolkit, questions: list[Question]) -> list[Finding]:
    """The state's own tree, with the run's relaxation and tightening."""
    findings = []
    for question in questions:
        parts = toolkit.tree(question.state)
        search = _unplanted(parts, question)
        if box := tasks.first_box(toolkit, question.state):
            search.push(Node(box))
        tasks.advance(toolkit, search, tasks.Stint(steps=question.steps))
        best = search.incumbent
        setting = best.x[parts.problem.sets_network] if best and best is not question.point else None
        findings.append(Finding(search.bound, search.objective, setting))
        toolkit.release(question.state)
    return findings


def _unplanted(parts: TreeParts, question: Question) -> Search:
    problem = parts.problem
    region = question.region or Box(problem.lower, problem.upper)
    search = Search(question.state, problem.linear + question.charges, region, abs_gap=question.allowance)
    if point := question.point:
        search.offer(point, problem.cost(point.x) + float(question.charges @ point.x))
    return search


class _Screening:
    """Of one state. It is its engine's branching rule too."""

    def __init__(self, toolkit: Toolkit, question: Question) -> None:
        self._parts = parts = toolkit.tree(question.state)
        self._steppers = parts.problem.controls.steppers if parts.problem.controls else []
        self._steps_left = 1 + STEPS_PER_STEPPER * len(self._steppers)
        self.setting: Floats | None = None
        self.linking: Floats | None = None
        self._linking = toolkit.problem.linking[toolkit.problem.variables_in(question.state)]
        self.search = _unplanted(parts, question)
        region = self.search.region
        self.search.push(Node(parts.space.whole().narrowed(parts.space.x, region.lower, region.upper)))
        self.engine = Engine(
            space=parts.space,
            propagate=EarlyPropagation(self._without_idle_variants),
            relaxation=_BoundsOnly(SecondOrderModel(parts.lifted, False, frozenset()), toolkit.backend),
            tightener=None,
            heuristic=NoPoints(),
            rule=self,
            deadline=toolkit.deadline,
            observers=[self._doubt_emptiness, *parts.observers],
            verify=lambda _: math.inf,
            settings=toolkit.settings,
            timed=toolkit.timed,
        )

    @property
    def goes_on(self) -> bool:
        return self._steps_left > 0 and not self.search.finished

    def step(self) -> None:
        self._steps_left -= 1
        self.engine.step(self.search, self.search.pop())

    def split(self, box: Box, relaxed: Relaxed, goal: Goal) -> list[Box]:
        """At the mean position of the stepper that is least settled. Without one, the node's setting is noted."""
        if relaxed.values is None:
            return []
        x = relaxed.values[: self._parts.problem.size]
        doubts = [np.minimum(x[own.levels], 1 - x[own.levels]).sum() for own in self._steppers]
        if self.setting is None or max(doubts, default=0.0) <= SETTLED:
            self.setting, self.linking = x[self._parts.problem.sets_network], x[self._linking]
        if max(doubts, default=0.0) <= SETTLED:
            self.search.cap = min(self.search.cap, relaxed.bound)  # no other node needs to prove more
            return []
        stepper = self._steppers[np.argmax(doubts)]
        [levels] = stepper.levels
        free = np.flatnonzero(box.width[levels] > 0)
        level = levels[np.clip(int(_mean_position(stepper, x)), free[0], free[-1])]
        return [box.narrowed(level, value, value) for value in (0.0, 1.0)]

    def _without_idle_variants(self, box: Box) -> Box | None:
        """All the propagation that a screening has: the order of the levels, and what follows for the circuit."""
        if not (couplings := self._parts.lifted.couplings):
            return box
        lower, upper = box.lower.copy(), box.upper.copy()
        for [levels] in (own.levels for own in self._steppers):
            lower[levels] = np.maximum.accumulate(lower[levels][::-1])[::-1]
            upper[levels] = np.minimum.accumulate(upper[levels])
        couplings.narrow(lower, upper)
        return Box(lower, upper)

    def _doubt_emptiness(self, search: Search, node: Node, inference: Inference) -> None:
        """Raises `NearMiss` if the box only just holds no point."""
        is_empty = isinstance(inference, Bound) and inference.relaxed.bound == math.inf
        if is_empty and self._parts.propagate(node.box, PASSES) is None:
            self._parts.watch_network.examine(node.box)


def _mean_position(stepper: Stepper, x: Floats) -> float:
    """Of a state's relaxed levels. A tap's is where a continuous one would give the same |V|²."""
    [levels] = x[stepper.levels]
    if not isinstance(stepper, TapGroup):
        return float(levels.sum())
    gains = 1 / stepper.ratio[0] ** 2
    order = np.argsort(gains)
    return float(np.interp(gains[0] + levels @ np.diff(gains), gains[order], order))


class _BoundsOnly(ConicRelaxation):
    def point(self, values: Floats) -> Point | None:
        """A screening seeds nothing, so it spares itself the voltages."""
        return None
