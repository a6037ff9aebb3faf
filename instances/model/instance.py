"""An instance as the user states it, in MW, Mvar and the user's own ids. It mirrors the JSON format."""

from typing import Any, Self

from pydantic import Field, model_validator

from instances.devices.block import Block
from instances.devices.catalog import KINDS, DeviceTables
from instances.devices.commitment import Commitment
from instances.devices.contract import Kind
from instances.devices.dc_line import DcLine
from instances.devices.generator_record import Cost, Generator
from instances.devices.load import Flexibility, Load
from instances.devices.shunt import Shunt, ShuntPosition
from instances.devices.storage import Storage
from instances.model.unused import current_notes
from instances.model.validation import validate
from instances.schema.assumptions import Assumed, Assumption, Topic, Unserved, marked_assumptions, topic_of
from instances.schema.fields import Text
from instances.schema.record import Id, Limit, Record, Series
from instances.schema.setting import Branch, Bus, Objective, Setting, Switch, TapChanger, TapPosition

__all__ = [
    "Assumption",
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
    "ShuntPosition",
    "Storage",
    "Switch",
    "TapChanger",
    "TapPosition",
    "Unserved",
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
    assumptions: list[Assumed] = Field(default_factory=list)  # those of the notes that can change the answer
    unserved: list[Unserved] = Field(default_factory=list)

    @classmethod
    def row_type(cls, kind: Kind) -> type[Record]:
        return kind.record

    def devices(self) -> dict[Kind, list[Any]]:
        """The records of each kind that the instance has."""
        return {kind: rows for kind in KINDS.values() if (rows := self.table(kind.table))}

    def assume(self, text: str, topic: Topic | None = None) -> None:
        """Adds an `Assumption` to the notes of an instance that is already built."""
        if text not in self.assumptions:
            self.assumptions.append(Assumption(text, topic))
        if text not in self.notes:
            self.notes.append(str(text))

    def without_assumptions(self, topic: Topic) -> Self:
        """A copy, for when something has settled that topic."""
        settled = {text for text in self.assumptions if topic_of(text) == topic}
        lists = {"assumptions": self.assumptions, "notes": self.notes}
        return self.model_copy(update={name: [own for own in lists[name] if own not in settled] for name in lists})

    @model_validator(mode="before")
    @classmethod
    def _list_assumptions(cls, fields: Any) -> Any:
        """Validation makes plain text of every note, so the marked ones are picked out first."""
        if not isinstance(fields, dict):
            return fields
        notes, stated = fields.get("notes", []), fields.get("assumptions", [])
        if isinstance(notes, list) and isinstance(stated, list) and (marked := marked_assumptions(notes)):
            return fields | {"assumptions": stated + marked}
        return fields

    @model_validator(mode="after")
    def _check(self) -> Self:
        validate(self, self.devices())
        stated = [*self.assumptions, *(note for note in self.notes if note not in self.assumptions)]
        notes = current_notes(self, self.devices(), stated)
        assumed = {*self.assumptions, *marked_assumptions(notes)}
        self.assumptions[:] = dict.fromkeys(note for note in notes if note in assumed)
        others = [note for note in notes if note not in assumed]
        self.notes[:] = [*(part.note() for part in self.unserved), *map(str, self.assumptions), *others]
        return self
