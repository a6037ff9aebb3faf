"""Turns a user's function into a branching rule, a node selection or a heuristic. They only guide the search."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from heuristics.rounding import Heuristic
from instances.arrays import Floats
from instances.formulated.box import Box, Space
from instances.formulated.problem import Point
from instances.formulated.tags import Label
from relaxations.contracts import Goal, Relaxed
from sbb.plugins.node import Node, blaming_plugin, for_one_tree
from sbb.search.branching import BranchingSetting, Candidates, LargestError
from sbb.search.inferences import Origin
from sbb.search.selection import ByPriority, distance
from sbb.search.tree import Node as TreeNode


@dataclass(frozen=True)
class Candidate:
    """A variable that a branching rule may split."""

    index: int  # in `node.all`
    name: str
    lower: float
    upper: float
    value: float  # in the relaxed solution
    error: float  # the relaxation's error that its width causes; for a binary, its distance from 0 or 1 times its cost
    label: Label


@dataclass(frozen=True)
class OpenNode:
    """What a node selection is told."""

    bound: float
    depth: int
    estimate: float  # of its cheapest point
    distance: float  # from its parent's relaxed solution, along the variable that was split
    branched_on: Label | None  # that variable; None for a root, and for a node that was restored


class UserRule(LargestError):
    """The user picks a variable and a value. The children are made here, so that they always cover the box."""

    def __init__(self, name: str, definition: Any, setting: BranchingSetting) -> None:
        super().__init__(setting.space.problem, setting.continuous, setting.seed)
        self._name = name
        self._space = setting.space
        with blaming_plugin(name):
            self._function = for_one_tree(definition)

    def choose(self, candidates: Candidates, box: Box, relaxed: Relaxed, goal: Goal) -> tuple[int, float]:
        assert relaxed.values is not None
        node = Node(self._space, box, goal.linear, relaxed.values)
        values, space = node.all.value, self._space
        usual = {}  # where each would be cut by default
        for k, error, at in zip(candidates.coordinates.tolist(), candidates.errors, candidates.at, strict=True):
            usual[Candidate(k, space.name(k), box.lower[k], box.upper[k], values[k], error, space.label(k))] = at
        with blaming_plugin(self._name):
            answer = self._function(node, list(usual))
            chosen, at = answer if isinstance(answer, tuple) else (answer, None)
            if not isinstance(chosen, Candidate) or chosen not in usual:
                raise ValueError("it must return one of the candidates, or one of them and where to cut it")
            if at is not None and not self.is_binary(chosen.index) and not chosen.lower < at < chosen.upper:
                raise ValueError(f"it cuts {chosen.name} at {at}, which is not inside [{chosen.lower}, {chosen.upper}]")
        return chosen.index, usual[chosen] if at is None else at

    def hear(self, origin: Origin, gain: float) -> None:
        if hasattr(self._function, "hear"):
            with blaming_plugin(self._name):
                self._function.hear(origin.coordinate, origin.upward, gain)


class UserSelection(ByPriority):
    def __init__(self, name: str, definition: Any, space: Space) -> None:
        super().__init__(space)
        self._name = name
        self._space = space
        with blaming_plugin(name):
            self._function = for_one_tree(definition)

    def priority(self, node: TreeNode) -> tuple[float, ...]:
        label = self._space.label(node.origin.coordinate) if node.origin else None
        with blaming_plugin(self._name):
            answer = self._function(
                OpenNode(node.bound, node.depth, max(node.estimate, node.bound), distance(node), label)
            )
            numbers = np.atleast_1d(answer)
            if numbers.ndim != 1 or numbers.dtype.kind not in "biuf" or np.isnan(numbers).any():
                raise ValueError(f"it must return a number or a tuple of numbers, and not {answer!r}")
        return tuple(numbers.tolist())


class UserHeuristic:
    """Proposes what `inner` does. Each of the user's guesses then goes through it too, to be checked or repaired."""

    def __init__(self, name: str, definition: Any, space: Space, inner: Heuristic) -> None:
        self._name = name
        self._space = space
        self._inner = inner
        self._whole = space.whole()
        with blaming_plugin(name):
            self._function = for_one_tree(definition)

    def propose(self, seed: Point, box: Box, linear: Floats) -> Iterator[Point]:
        yield from self._inner.propose(seed, box, linear)
        x = self._space.x
        node = Node(self._space, self._whole.narrowed(x, box.lower[x], box.upper[x]), linear)
        with blaming_plugin(self._name):
            guesses = [_guess(seed, *own) for own in self._function(node, seed.x.copy(), seed.voltage.copy()) or ()]
        for guess in guesses:
            yield from self._inner.propose(guess, box, linear)


def _guess(seed: Point, x: Any, voltage: Any) -> Point:
    guess = Point(np.array(x, dtype=float), np.array(voltage, dtype=complex))
    for own, model in ((guess.x, seed.x), (guess.voltage, seed.voltage)):
        if own.shape != model.shape or not np.isfinite(own).all():
            raise ValueError("a guess must be a pair (x, voltage) of finite arrays, shaped like those it was given")
    return guess
