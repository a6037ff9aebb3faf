"""What the search learns about a node, as values. The engine makes them, observers see them, the tree applies them."""

from dataclasses import dataclass
from typing import Literal

from instances.formulated.box import Box
from relaxations.contracts import Relaxed

NarrowingStep = Literal["Propagation", "Reduced costs", "Tightening"]


@dataclass(frozen=True, eq=False)
class Narrowing:
    """Every feasible point of the node that costs less than `target` lies in `box`. None means that there is none."""

    step: NarrowingStep
    box: Box | None
    target: float  # +inf if no feasible point was removed

    @property
    def empties(self) -> bool:
        return self.box is None or self.box.is_empty()


@dataclass(frozen=True, eq=False)
class Bound:
    """No feasible point of the node costs less than `relaxed.bound`."""

    relaxed: Relaxed


@dataclass(frozen=True, eq=False)
class Split:
    """Every feasible point of the node lies in one of the boxes. Without any, the node is given up at its bound."""

    boxes: list[Box]
    relaxed: Relaxed  # what the split was chosen from
    failed_bounds: int  # the count that the children inherit; see `Node`


@dataclass(frozen=True, eq=False)
class Pruning:
    """The node's bound has reached the target."""


Inference = Narrowing | Bound | Split | Pruning


@dataclass(frozen=True, eq=False)
class Origin:
    """The split that made a node, along one coordinate."""

    coordinate: int
    upward: bool  # the node's lower limit rose; otherwise its upper limit fell
    distance: float  # from the parent's relaxed value to the node's range; 0 if that is inside it, or unknown
    parent_bound: float
    score: float = 0.0  # the error that the parent's relaxation blamed on the coordinate

    @classmethod
    def of(cls, parent: Box, bound: float, child: Box, relaxed: Relaxed) -> "Origin":
        """If several coordinates differ, it takes the one whose range shrank most."""
        coordinate = int((parent.width - child.width).argmax())
        lower = float(child.lower[coordinate])
        upper = float(child.upper[coordinate])
        value = lower if relaxed.values is None else float(relaxed.values[coordinate])
        upward = bool(lower > parent.lower[coordinate])
        score = 0.0 if relaxed.scores is None else float(relaxed.scores[coordinate])
        return cls(coordinate, upward, max(lower - value, value - upper, 0.0), bound, score)
