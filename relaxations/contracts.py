"""What the engine asks of a relaxation and of a tightener."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

from instances.arrays import Floats
from instances.formulated.box import Box
from instances.formulated.problem import Point


@dataclass(frozen=True, eq=False)
class Goal:
    """To prove: the problem's cost, with `linear` as its linear part, is at least `target`."""

    linear: Floats  # the problem's own, plus the prices on linking powers
    target: float  # +inf until a feasible point is known
    allowance: float = 0.0  # how far the target lies under the best known cost; finer accuracy is wasted
    incumbent: Point | None = None  # the best known point, which need not lie in the box
    enough: float = math.inf  # a bound that serves for now, if the search works on a looser gap than the target's

    @property
    def aim(self) -> float:
        """The bound at which work on the node can stop. Only what reaches `target` may be removed from its box."""
        return min(self.target, self.enough)


@dataclass(frozen=True, eq=False)
class Relaxed:
    bound: float
    """No feasible point of the box costs less. +inf proves that it has none; −inf says nothing."""
    box: Box
    """Holds every feasible point of the box that costs less than the target. The same object if none was cut."""
    point: Point | None = None
    """A near-feasible point, to seed the heuristic; None if the solve failed."""
    values: Floats | None = None
    """The relaxed solution, by coordinate of the box."""
    scores: Floats | None = None
    """By coordinate, how much of the relaxation's error is due to the box's width there. Zero where none is."""
    state: Any = None
    """Picklable plain data handed to this node's next call and to its children. Losing it may only cost time."""
    doubtful: bool = False
    """The solver failed, or its precision rather than the box is what keeps the bound under the target."""
    unfinished: bool = False
    """Another call would raise the bound further, so the node is not ready to be split."""
    solution: tuple[Floats, Floats] | None = None
    """The primal and dual vectors of a conic model, which spare the tightener a solve when the model is its own."""


class Relaxation(Protocol):
    def bound(self, box: Box, goal: Goal, state: Any) -> Relaxed: ...


@dataclass(frozen=True, eq=False)
class Tightened:
    box: Box | None
    """Holds every feasible point that costs less than the target; None if there is none."""
    memory: Any
    """Plain data for the next call on the same node."""
    state: Any = None
    """If given, it replaces the node's `Relaxed.state`, as when a stronger form of the relaxation should take over."""
    bound: float = -math.inf
    """No feasible point of `box` costs less. A tightener that solves another relaxation learns this on the way."""


class Tightener(Protocol):
    def tighten(self, box: Box, goal: Goal, relaxed: Relaxed, depth: int, memory: Any) -> Tightened | None:
        """One round on a node, or None once branching promises more."""
