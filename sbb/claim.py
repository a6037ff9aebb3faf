"""The part of a result that a check or a start needs, so that other programs may write one with little effort."""

import os
from typing import Any, Self

from pydantic import StrictBool, model_validator

from instances.model.instance import Id, Record
from instances.model.solution import BranchDecision, LoadState, Solution
from instances.schema.fields import Number
from sbb.options import Options
from sbb.outcome import Status
from sbb.output import result_file
from sbb.result import Result


class _ClaimedLoad(LoadState):
    activated: StrictBool | None = None


class _ClaimedSolution(Solution):
    loads: list[_ClaimedLoad]  # type: ignore[assignment]
    branches: list[BranchDecision] = []  # type: ignore[assignment]

    @model_validator(mode="before")
    @classmethod
    def _without_flows(cls, solution: Any) -> Any:
        """Flows follow from the voltages, and each program spells them its own way. Only the controls are read."""
        if not isinstance(solution, dict):
            return solution
        rows = solution.get("branches")
        rows = [row for row in rows if isinstance(row, dict)] if isinstance(rows, list) else []
        return solution | {"branches": [row for row in rows if "position" in row or "closed" in row]}


class _ClaimedScenario(Record):
    id: Id
    cost: float | None = None
    solution: _ClaimedSolution


class _Skipped(Record):
    id: Id


class _ClaimedSecurity(Record):
    unsurvivable: list[_Skipped] = []


class Tolerances(Record):
    gap: Number = Options.gap
    abs_gap: Number = Options.abs_gap


class Claim(Record):
    status: Status | None = None
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    options: Tolerances = Tolerances()
    solution: _ClaimedSolution | None = None
    scenarios: list[_ClaimedScenario] = []
    hosting_mw: float | None = None
    security: _ClaimedSecurity | None = None

    def whole_solution(self) -> Solution | None:
        return self.solution and self.solution.with_scenarios((row.id, row.solution) for row in self.scenarios)

    @classmethod
    def of(cls, source: Result | str | os.PathLike[str]) -> Self:
        if isinstance(source, Result):
            return cls.model_validate(source.model_dump(include=set(cls.model_fields)), extra="ignore")
        return result_file.load(source, cls)
