"""An operating point in the user's ids and units, as result files hold it. Lists have one value per period."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from instances.devices.catalog import KINDS, DeviceTables
from instances.devices.contract import Kind
from instances.devices.dc_line import DcLineState
from instances.devices.shunt import ShuntState
from instances.devices.states import DeviceState, GeneratorState, LoadState
from instances.devices.storage import StorageState
from instances.schema.fields import Count, Flag
from instances.schema.record import Id, Record
from instances.schema.setting import branch_ids

__all__ = [
    "BranchState",
    "BusState",
    "DeviceState",
    "GeneratorState",
    "LoadState",
    "OutageState",
    "ScenarioSolution",
    "ShuntState",
    "Solution",
    "StorageState",
]


class BusState(Record):
    id: Id
    vm: list[float]
    va_deg: list[float]


class BranchDecision(Record):
    """How a branch's controls are set. A branch without an id goes by its place in the table, counted from 1."""

    id: Id
    position: list[Count] | None = None  # of its tap changer, counted from 0
    closed: Flag | None = None  # None for a branch without a switch

    @model_serializer(mode="wrap")
    def _without_absent_controls(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        fields = serialise(self)
        return {key: value for key, value in fields.items() if value is not None or key not in ("position", "closed")}


class BranchState(BranchDecision):
    """Adds the flows into the branch at each end."""

    from_bus: Id
    to_bus: Id
    p_from_mw: list[float]
    q_from_mvar: list[float]
    p_to_mw: list[float]
    q_to_mvar: list[float]
    loading: list[float] | None = None  # the largest share of a rating in use; None for an unrated branch


class OutageState(Record):
    """What differs after an outage. It lacks all that is out or cut off."""

    id: Id
    buses: list[BusState]
    generators: list[DeviceState]


class ScenarioSolution(Record):
    id: Id
    solution: "Solution"


class Solution(DeviceTables):
    buses: list[BusState]
    generators: list[GeneratorState]
    loads: list[LoadState]
    storage: list[StorageState] = []
    shunts: list[ShuntState] = []
    branches: list[BranchState] = []
    dc_lines: list[DcLineState] = []
    outages: list[OutageState] = Field(default=[], exclude_if=lambda rows: not rows)
    scenarios: list[ScenarioSolution] = Field(default=[], exclude_if=lambda rows: not rows)
    """Of an instance with scenarios, all of them. The other fields are then the first one's."""

    @classmethod
    def row_type(cls, kind: Kind) -> type[Record]:
        return kind.state

    def with_scenarios(self, rows: Iterable[tuple[Id, "Solution"]]) -> Self:
        return self.model_copy(update={"scenarios": [ScenarioSolution(id=key, solution=own) for key, own in rows]})

    def with_outages(self, outages: Sequence[Any]) -> Self:
        """With a state for each of these and no other. One that it lacks is a copy of the state before the outage."""
        given = {state.id: state for state in self.outages}
        units = [DeviceState(id=row.id, p_mw=row.p_mw, q_mvar=row.q_mvar) for row in self.generators]
        states = [given.get(own.id) or OutageState(id=own.id, buses=self.buses, generators=units) for own in outages]
        return self.model_copy(update={"outages": states})

    def cut_to(self, part: Any, whole: Any) -> Self:
        """Without the rows of what the instance `whole` has, and the instance `part` has not."""

        def ids(instance: Any, table: str) -> set[Id]:
            if table == "branches":
                return set(branch_ids(instance))
            return {key for row in instance.table(table) for key in (row.id, *getattr(row, "merged", ()))}

        out = {table: ids(whole, table) - ids(part, table) for table in ("buses", "branches", *KINDS)}
        left = {table: [row for row in self.table(table) if row.id not in out[table]] for table in out if out[table]}
        return self.model_copy(update=left)

    def after(self, state: OutageState, left: Any, whole: Any) -> Self:
        """The whole operating point after an outage that leaves the instance `left`. Its flows are still the old."""
        on = {row.id: row.on for row in self.generators}
        units = [GeneratorState.model_construct(**dict(row), on=on.get(row.id)) for row in state.generators]
        return self.model_copy(update={"buses": state.buses, "generators": units, "outages": []}).cut_to(left, whole)


def joined_solutions(ids: Sequence[Id], solutions: Sequence[Solution]) -> Solution:
    """From one for each of the scenarios with these ids, or from the only one of an instance without any."""
    return solutions[0].with_scenarios(zip(ids, solutions, strict=True)) if ids else solutions[0]
