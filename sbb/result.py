"""What a run gives the user. It mirrors the result file, so whatever is not finite is None."""

import math
import os
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from instances.errors import InputError
from instances.feasibility import match_rows
from instances.model import Instance, Record
from instances.readers.files import blaming
from instances.readers.json_format import from_document
from instances.solution import Solution
from instances.translation import branch_ids
from sbb import result_file
from sbb.analysis.records import Explanation, Sensitivities
from sbb.atomic import write_atomically
from sbb.outcome import Status, StoppedBy

if TYPE_CHECKING:
    from pandas import DataFrame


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


class RootState(Record):
    """After root tightening, before any tree branches."""

    bound: float | None
    seconds: float
    infeasibility: float | None  # of the relaxed point, by the paper's sum of squares


class StartVerdict(Record):
    """How good the user's starting point was."""

    feasible: bool
    cost: float | None
    worst_violation: WorstViolation
    excess_at_least: float | None  # cost − objective
    excess_at_most: float | None  # cost − bound


class Result(Record):
    """The best point found, the proven bound, and all that is needed to report on them."""

    instance: str
    status: Status
    stopped_by: StoppedBy
    objective: float | None
    bound: float | None
    gap: float | None
    nodes: int
    seconds: float
    worst_violation: WorstViolation | None = None
    notes: list[str] = []
    options: dict[str, Any] = {}
    versions: dict[str, str] = {}
    statistics: dict[str, int | float] = {}
    root: RootState | None = None
    start: StartVerdict | None = None
    infeasibility: Explanation | None = None
    solution: Solution | None
    sensitivities: Sensitivities | None = None
    history: list[Milestone] = []
    instance_data: dict[str, Any]

    @cached_property
    def _instance(self) -> Instance:
        return from_document(self.instance_data)

    def to_instance(self) -> Instance:
        """The instance that was solved."""
        return self._instance

    def relieved(self, relief: int = 0) -> Instance:
        """The instance with the changes of `infeasibility.reliefs[relief]`."""
        from sbb.analysis.relief import apply_relief

        reliefs = self.infeasibility.reliefs if self.infeasibility else []
        if relief not in range(len(reliefs)):
            raise InputError(f"there is no relief {relief!r}: the result has {len(reliefs)}, counted from 0.")
        return apply_relief(self.to_instance(), reliefs[relief])

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        result = result_file.load(path, cls)
        with blaming(path):
            result._require_whole()
        return result

    def _require_whole(self) -> None:
        """Refuses a file whose parts no longer fit each other, as after an edit by hand."""
        instance, solution = self.to_instance(), self.solution
        if solution is None:
            return
        for table in ("buses", "generators", "loads", "storage"):
            match_rows(instance, solution, table)
        if [row.id for row in solution.branches] != branch_ids(instance):
            raise InputError("the solution's branches are not those of instance_data; solve again")
        prices = self.sensitivities.prices if self.sensitivities else []
        for row in (*solution.buses, *solution.storage, *solution.branches, *prices):
            for name, values in row:
                if isinstance(values, list) and len(values) != instance.periods:
                    raise InputError(f"{name} of {row.id!r} needs one value for each period; solve again")  # type: ignore[attr-defined]

    def save(self, path: str | os.PathLike[str]) -> None:
        fields = self.model_dump()
        for load in fields["solution"]["loads"] if self.solution else []:
            if load["activated"] is None:  # the format wants a boolean or nothing
                del load["activated"]
        write_atomically(path, result_file.dumps(fields).encode())

    def tables(self) -> "dict[str, DataFrame]":
        """By name, in the user's ids and units, with one row per element and period."""
        from sbb.presentation.tables import result_tables

        return {name: table.to_frame() for name, table in result_tables(self).items()}

    def write_csv(self, folder: str | os.PathLike[str]) -> None:
        """Writes each table as NAME.csv."""
        from sbb.presentation.tables import write_tables

        write_tables(self, folder)

    def write_report(self, path: str | os.PathLike[str]) -> None:
        """Writes one offline HTML page."""
        from sbb.report.page import render

        write_atomically(path, render(self).encode())

    def __str__(self) -> str:
        from sbb.presentation.summary import summary

        return summary(self)

    def __repr__(self) -> str:
        shown = ("instance", "status", "stopped_by", "objective", "bound", "gap")
        return f"Result({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"
