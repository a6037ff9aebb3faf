"""An instance as the user states it, in MW, Mvar and the user's own ids. It mirrors the JSON format."""

from typing import Any, Self

from pydantic import Field, model_validator

from instances.devices.block import Block
from instances.devices.catalog import KINDS, DeviceTables
from instances.devices.commitment import Commitment
from instances.devices.contract import Kind
from instances.devices.dc_line import DcLine
from instances.devices.generator import Cost, Generator
from instances.devices.load import Flexibility, Load
from instances.devices.shunt import Shunt
from instances.devices.storage import Storage
from instances.fields import Text
from instances.record import Id, Limit, Record, Series
from instances.setting import Branch, Bus, Objective, Setting, Switch, TapChanger, TapPosition
from instances.unused import current_notes
from instances.validation import validate

__all__ = [
    "Block",
    "Branch",
    "Bus",
    "Commitment",
    "Cost",
    "DcLine",
    "Flexibility",
    "Generator",
    "Id",
    "Instance",
    "Limit",
    "Load",
    "Objective",
    "Record",
    "Series",
    "Shunt",
    "Storage",
    "Switch",
    "TapChanger",
    "TapPosition",
]


class Instance(Setting, DeviceTables):
    """A whole problem. Construction checks it, and raises `InputError` at the first fault."""

    generators: list[Generator]
    loads: list[Load]
    storage: list[Storage] = Field(default_factory=list)
    shunts: list[Shunt] = Field(default_factory=list)
    dc_lines: list[DcLine] = Field(default_factory=list)
    period_labels: list[Text] | None = None  # the user's timestamps
    notes: list[Text] = Field(default_factory=list)  # what the reader dropped, converted or assumed

    @classmethod
    def row_type(cls, kind: Kind) -> type[Record]:
        return kind.record

    def devices(self) -> dict[Kind, list[Any]]:
        """The records of each kind that the instance has."""
        return {kind: rows for kind in KINDS.values() if (rows := self.table(kind.table))}

    def file_version(self) -> int:
        devices = [record for records in self.devices().values() for record in records]
        records = (self.objective, *self.buses, *self.branches, *devices)
        return 2 if self.radial else max(record.file_version() for record in records)

    @model_validator(mode="after")
    def _check(self) -> Self:
        validate(self, self.devices())
        self.notes[:] = current_notes(self)
        return self
