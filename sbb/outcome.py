"""What a search ends with, before it is dressed as a result."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Literal

from instances.formulated.problem import Point
from instances.formulated.tags import Label

Status = Literal["optimal", "feasible", "infeasible", "unknown"]
StoppedBy = Literal["gap", "exhausted", "time_limit", "node_limit", "solve_limit", "interrupt", "numerics", "size"]
ClosedBy = Literal["propagation", "tightening", "relaxation", "incumbent", "exhaustion"]
Activity = Literal["bounding", "tightening", "master"]  # each has its seconds in `Statistics`
Timer = Callable[[Activity], AbstractContextManager[object]]  # counts the seconds of a block as an activity's


@dataclass
class Statistics:
    """Counts over all trees."""

    nodes: int = 0
    outer_nodes: int = 0  # those in the tree that links the periods; none with `split` none
    closed_by_propagation: int = 0
    closed_by_relaxation: int = 0
    closed_by_tightening: int = 0
    convex_solves: int = 0
    convex_seconds: float = 0.0  # inside the convex solvers, summed over workers
    native_solves: int = 0  # of those, by the native kernel
    fallback_solves: int = 0  # and by Clarabel in its place
    local_solves: int = 0
    local_seconds: float = 0.0  # inside IPOPT
    tightening_solves: int = 0  # the convex solves that served bound tightening
    # With `local_seconds`, these split the search's time. Each includes the Python round its solves.
    bounding_seconds: float = 0.0  # on the bounds of nodes, and on choosing their splits
    tightening_seconds: float = 0.0
    master_seconds: float = 0.0  # on the master programs that link the periods

    def to_dict(self) -> dict[str, int | float]:
        """With `bounding_solves`, all the other convex solves: nodes' bounds and the master programs."""
        return vars(self) | {"bounding_solves": self.convex_solves - self.tightening_solves}

    def add(self, other: "Statistics") -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)


@dataclass(frozen=True)
class Progress:
    seconds: float
    nodes: int
    objective: float  # +inf without a feasible point
    bound: float  # never above the objective; −inf without a bound, +inf once infeasibility is proved
    convex_solves: int = 0
    open_nodes: int = 0  # in the outer tree, and in the periods' trees that are under way
    phase: str = ""  # what the search is doing, in the log's words
    working_gap: float | None = None  # the relative gap that it is working towards; None without a feasible point


@dataclass(frozen=True)
class Root:
    """The state after root tightening, before any tree branches."""

    bound: float
    seconds: float
    infeasibility: float | None  # of the relaxed point, by the paper's sum of squares


OUTER, HORIZON = -2, -1  # the trees that belong to no one state


@dataclass(slots=True)
class NodeRecord:
    """What became of one node."""

    key: int
    parent: int | None  # its key
    tree: int  # a state, OUTER or HORIZON
    outer: int | None  # in a state's tree, the key of the outer node that it served
    bound: float = float("-inf")
    branched_on: Label | None = None
    children: int = 0
    closed_by: ClosedBy | None = None


@dataclass
class Outcome:
    status: Status
    stopped_by: StoppedBy
    point: Point | None  # has passed the feasibility check
    final: Progress
    root: Root | None  # None if the run stopped first
    statistics: Statistics
    history: list[Progress] = field(default_factory=list)
    widening: float = 0.0  # per unit by which the search had to widen the limits; see `sbb.search.near_miss`
    rests_on: list[str] = field(default_factory=list)  # the plugins whose word the bound takes
    proof_fault: str | None = None  # why the proof that was asked for could not be saved
    tree: list[NodeRecord] = field(default_factory=list)  # those of earlier runs on the checkpoint too
    states: list[str] = field(default_factory=list)  # the names of their trees


def allowed_gap(objective: float, gap: float, abs_gap: float) -> float:
    """How far under a finite objective a bound may lie, and still close the gap."""
    return max(gap * abs(objective), abs_gap)


def relative_gap(objective: float, bound: float) -> float:
    """(objective − bound) / |objective|: zero when they meet, and infinite when either is missing."""
    if objective == float("inf") or bound == float("-inf"):
        return float("inf")
    if bound >= objective:
        return 0.0
    return (objective - bound) / abs(objective) if objective else float("inf")
