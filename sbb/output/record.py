"""The content of a result. It mirrors the result file, so whatever is not finite is None."""

import math
from functools import cached_property
from typing import Any, Literal

from pydantic import Field

from instances.model.instance import Id, Instance, Record, Unserved
from instances.model.solution import Solution
from instances.readers.json_format import from_document
from sbb.analysis.records import Explanation, Security, Sensitivities
from sbb.outcome import Status, StoppedBy
from sbb.output.overview import Overview, overview_of

Existing = Literal["firm", "flexible"]  # whether the devices that are already connected make room for new ones


def finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


class WorstViolation(Record):
    what: str
    period: int  # counted from 0
    size: float | None  # per unit, radians, or per-unit hours


class Milestone(Record):
    seconds: float
    nodes: int
    objective: float | None
    bound: float | None
    convex_solves: int | None = None  # the earliest result files lack them


class RootState(Record):
    """After root tightening, before any tree branches."""

    bound: float | None
    seconds: float
    infeasibility: float | None  # of the relaxed point, by the paper's sum of squares


class TreeCell(Record):
    """A node in the picture of a tree, or a bundle of small subtrees."""

    start: int  # the nodes of its part that are drawn to its left
    size: int  # the nodes of its subtree
    depth: int
    fate: str
    levels: int = Field(default=1, exclude_if=lambda levels: levels == 1)  # that a bundle spans
    bound: float | None = Field(default=None, exclude_if=lambda bound: bound is None)
    branched_on: str | None = Field(default=None, exclude_if=lambda name: name is None)


class TreePart(Record):
    """The outer tree, the horizon's, or all trees of a period or of a run of periods."""

    name: str
    nodes: int
    roots: int
    cells: list[TreeCell]


class TreeSummary(Record):
    fates: dict[str, int]  # nodes
    branched_on: dict[str, int]  # splits, of the variables that had most, over all periods
    parts: list[TreePart]


class StartVerdict(Record):
    """How good the user's starting point was."""

    feasible: bool
    cost: float | None
    worst_violation: WorstViolation
    excess_at_least: float | None  # cost − objective
    excess_at_most: float | None  # cost − bound


class ScenarioResult(Record):
    id: Id
    weight: float
    cost: float  # if it comes about: without its weight, and without the shared decisions' cost
    solution: Solution


class Interval(Record):
    """Proved ends. None is an open one."""

    at_least: float | None
    at_most: float | None


class PlannedDecision(Record):
    """A decision that scenarios share, named as in the solution. A unit with a profile has a `size`, in MW."""

    table: str
    id: Id
    field: str
    value: bool | int | float | list[bool] | None


class Savings(Record):
    """`sbb.savings.intervals` defines them. `note` or `fails_in` says why one is missing."""

    against_mean: Interval | None = None  # the value of the stochastic solution
    perfect_forecast: Interval | None = None  # the expected value of perfect information
    mean_plan: list[PlannedDecision] = []  # where it differs from the result's
    fails_in: Id | None = None  # a scenario in which the mean's plan is proved infeasible
    is_tied: bool = False  # the result's plan differs, but is not proved worse for the mean
    note: str | None = None
    interrupted: bool = False
    seconds: float = 0.0


class ResultRecord(Record):
    """The fields of `sbb.Result`, from which every output is made."""

    instance: str
    status: Status
    stopped_by: StoppedBy
    objective: float | None
    bound: float | None
    gap: float | None
    nodes: int
    seconds: float
    worst_violation: WorstViolation | None = None
    unserved: list[Unserved] = []
    assumptions: list[str] = []  # those of the notes that can change the answer
    notes: list[str] = []
    rests_on: list[str] = Field(default=[], exclude_if=lambda names: not names)  # plugins that the proof trusts
    options: dict[str, Any] = {}
    versions: dict[str, str] = {}
    statistics: dict[str, int | float] = {}
    root: RootState | None = None
    start: StartVerdict | None = None
    infeasibility: Explanation | None = None
    security: Security | None = Field(default=None, exclude_if=lambda security: security is None)  # with outages
    solution: Solution | None  # with scenarios, the first one's
    shared_cost: float | None = Field(default=None, exclude_if=lambda cost: cost is None)  # that scenarios pay once
    scenarios: list[ScenarioResult] = Field(default=[], exclude_if=lambda rows: not rows)
    savings: Savings | None = Field(default=None, exclude_if=lambda savings: savings is None)
    sensitivities: Sensitivities | None = None
    history: list[Milestone] = []
    tree: TreeSummary | None = None
    instance_data: dict[str, Any]

    @cached_property
    def _instance(self) -> Instance:
        return from_document(self.instance_data)

    def to_instance(self) -> Instance:
        """The instance that was solved."""
        return self._instance

    @property
    def built(self) -> list[Id]:
        """The ids of the candidate branches that the solution builds."""
        solutions = [row.solution for row in self.scenarios] or filter(None, [self.solution])
        closed = {row.id for own in solutions for row in own.branches if row.closed}
        branches = self.to_instance().rows("branches")
        return [key for key, own in branches.items() if own.switch and own.switch.candidate and key in closed]

    def whole_solution(self) -> Solution | None:
        """With every scenario's, as a check or a start needs it."""
        return self.solution and self.solution.with_scenarios((row.id, row.solution) for row in self.scenarios)

    @property
    def overview(self) -> Overview | None:
        """Totals by year and month, duration curves and critical periods. None for a short horizon, or no solution.

        With scenarios, each has its own.
        """
        prices = self.sensitivities.prices if self.sensitivities else []
        return overview_of(self.to_instance(), self.solution, prices) if self.solution and not self.scenarios else None


class Site(Record):
    bus: Id
    generator: Id  # the new unit's id in the solution
    size_mw: float | None


class HostingRecord(ResultRecord):
    """The result of an instance whose cost is minus the MW hosted, with the answer in the question's own terms."""

    hosting_mw: float | None  # feasible
    bound_mw: float | None  # which nothing exceeds
    sites: list[Site]
    existing: Existing = "flexible"  # files without this field are from before there was a choice
