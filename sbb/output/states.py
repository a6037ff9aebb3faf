"""A result's operating points: one in each scenario, and one more after each outage."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from instances.errors import InputError
from instances.model.instance import Id, Instance, Outage
from instances.model.outages import require_known
from instances.model.scenarios import in_scenario
from instances.model.solution import Solution
from instances.translation import after_outage
from sbb.analysis.records import BindingLimit, Sensitivities
from sbb.output.record import ResultRecord, ScenarioResult


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    whole: Instance  # as it was solved
    instance: Instance  # without scenarios, and without all that is out or cut off
    solution: Solution
    sensitivities: Sensitivities | None = None
    scenario: Id | None = None

    def after(self, outage: Outage) -> "OperatingPoint":
        left, solution = after_outage(self.instance, self.solution, outage)
        return replace(self, instance=left, solution=solution, sensitivities=None)

    def lost(self, table: str) -> dict[Id, Any]:
        """The records that are out or cut off, by their ids."""
        left = self.instance.rows(table)
        return {key: record for key, record in self.whole.rows(table).items() if key not in left}


def operating_points(result: ResultRecord) -> Iterator[OperatingPoint]:
    """Before any outage: one for each scenario, or the only one. None without a solution."""
    instance = result.to_instance()
    if result.scenarios:
        yield from (_in_scenario(result, row) for row in result.scenarios)
    elif result.solution:
        yield OperatingPoint(vars(result).get("_whole", instance), instance, result.solution, result.sensitivities)


class Restraint(NamedTuple):
    """A binding limit of any state."""

    limit: BindingLimit
    saving: float  # in the objective, and so with its scenario's weight
    scenario: Id | None
    outage: Id | None

    def state(self) -> str:
        """In words that follow the name of the limit."""
        scenario = "" if self.scenario is None else f" in scenario {self.scenario}"
        return scenario + ("" if self.outage is None else f" after outage {self.outage}")


def restraints(result: ResultRecord) -> Iterator[Restraint]:
    if (known := result.sensitivities) is None:
        return
    weights: dict[Id | None, float] = {own.id: own.weight for own in result.scenarios}
    for scenario, weight in (weights or {None: 1.0}).items():
        own = known.in_scenario(scenario)
        for outage, limits in [(None, own.binding_limits), *((row.id, row.limits) for row in own.binding_outages)]:
            yield from (Restraint(limit, weight * limit.saving, scenario, outage) for limit in limits)


def chosen_point(result: ResultRecord, scenario: Id | None, outage: Id | None, library: str) -> OperatingPoint:
    """To hand to a library's power flow."""
    if result.solution is None:
        raise InputError(f"the result is {result.status}, so it has no operating point to hand to {library}")
    if scenario is None and len(result.scenarios) > 1:
        raise InputError(f"{library} takes one scenario; name one, as in scenario={result.scenarios[0].id!r}")
    point = next(operating_points(result)) if scenario is None else scenario_point(result, scenario)
    return point if outage is None else point.after(_find(point.instance.outages, outage, "outage"))


def scenario_point(result: ResultRecord, scenario: Id) -> OperatingPoint:
    return _in_scenario(result, _find(result.scenarios, scenario, "scenario"))


def _find(rows: list[Any], key: Id, noun: str) -> Any:
    if not rows:
        raise InputError(f"the result has no {noun}s; leave out {noun}={key!r}")
    require_known([key], [row.id for row in rows], noun)
    return next(row for row in rows if row.id == key)


def _in_scenario(result: ResultRecord, row: ScenarioResult) -> OperatingPoint:
    whole, known = result.to_instance(), result.sensitivities
    case = in_scenario(whole, whole.find("scenarios", row.id))
    return OperatingPoint(whole, case, row.solution, known and known.in_scenario(row.id), row.id)
