"""An instance as the user states it, in MW, Mvar and the user's own ids. It mirrors the JSON format."""

import gzip
import os
from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, model_validator

from instances.atomic import write_atomically
from instances.devices.block import Block
from instances.devices.catalog import KINDS, DeviceTables
from instances.devices.commitment import Commitment
from instances.devices.constraint import Constraint, Term
from instances.devices.contract import Kind
from instances.devices.dc_line import DcLine
from instances.devices.generator_record import Cost, Generator
from instances.devices.load import Flexibility, Load
from instances.devices.shunt import Shunt, ShuntPosition
from instances.devices.storage import Storage
from instances.errors import InputError
from instances.model.changes import changed_rows, merged
from instances.model.document import dumps
from instances.model.expressions import Variables
from instances.model.outages import Outage, check_outages
from instances.model.scenarios import Scenario, checked_scenarios
from instances.model.unused import current_notes
from instances.model.validation import rows_by_id, validate
from instances.schema.assumptions import Assumed, Assumption, Topic, Unserved, marked_assumptions, topic_of
from instances.schema.fields import Text
from instances.schema.record import Id, Limit, Record, Series
from instances.schema.setting import Branch, Bus, Objective, Setting, Switch, TapChanger, TapPosition
from instances.schema.wording import known_id, unknown

__all__ = [
    "Assumption",
    "Block",
    "Branch",
    "Bus",
    "Commitment",
    "Constraint",
    "Cost",
    "DcLine",
    "Flexibility",
    "Generator",
    "Id",
    "Instance",
    "Limit",
    "Load",
    "Objective",
    "Outage",
    "Record",
    "Scenario",
    "Series",
    "Shunt",
    "ShuntPosition",
    "Storage",
    "Switch",
    "TapChanger",
    "TapPosition",
    "Term",
    "Unserved",
]


class Instance(Setting, DeviceTables):
    """A whole problem. Construction checks it, and raises `InputError` at the first fault."""

    generators: list[Generator]
    loads: list[Load]
    storage: list[Storage] = Field(default_factory=list)
    shunts: list[Shunt] = Field(default_factory=list)
    dc_lines: list[DcLine] = Field(default_factory=list)
    constraints: list[Constraint] = Field(default_factory=list)
    scenarios: list[Scenario] = Field(default_factory=list)
    outages: list[Outage] = Field(default_factory=list)  # the dispatch must survive each, in every scenario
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

    def state_count(self) -> int:
        """One for each period of each scenario, before any outage and after each."""
        return self.periods * max(len(self.scenarios), 1) * (1 + len(self.outages))

    def rows(self, table: str) -> dict[Id, Any]:
        """The records of a table, such as "loads", by their ids."""
        if table not in self._tables():
            raise InputError(unknown("table", table, self._tables()))
        return rows_by_id(self.table(table))

    def find(self, table: str, key: Id) -> Any:
        """The record with this id."""
        rows = self.rows(table)
        return rows[known_id(key, rows, table)]

    def variables(self) -> Variables:
        """The fields of the solution, from which to write constraints, as in `x.loads["dairy"].p_mw <= 2`."""
        return Variables(self.rows, self.periods)

    def changed(self, **changes: Any) -> Self:
        """A checked copy, as in `changed(loads={"l3": {"flexibility": {"fee": 80}}}, objective={"loss_price": 40})`.

        A dict changes only the fields that it names. A table takes a dict by id, in which None removes a row, and a
        whole record or a comparison of `variables` replaces or adds one. Any other value replaces the old one.
        """
        fields = dict(self)
        for name, change in changes.items():
            if name in self._tables() and isinstance(change, Mapping):
                fields[name] = changed_rows(name, self.rows(name), change)
            else:
                fields[name] = merged(fields.get(name), change)
        return type(self)(**fields)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """As `changed`, except for whole records and notes. Whether those fit the rest is checked when it is used."""
        if all(self._is_checked(name, value) for name, value in (update or {}).items()):
            return Record.model_copy(self, update=update, deep=deep)
        return Record.model_copy(self, deep=deep).changed(**update or {})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the instance file, which `read` gives back. A name that ends in .gz gives a gzip file."""
        content = dumps(self.changed()).encode()
        write_atomically(path, gzip.compress(content, mtime=0) if os.fspath(path).lower().endswith(".gz") else content)

    @classmethod
    def _tables(cls) -> list[str]:
        """Those whose rows have ids."""
        return ["buses", "branches", *KINDS, "constraints", "scenarios", "outages"]

    @classmethod
    def _is_checked(cls, name: str, value: Any) -> bool:
        wanted = str if name in ("notes", "assumptions") else Record
        entries = value if isinstance(value, list) else [value]
        return name in cls.model_fields and all(isinstance(entry, wanted) for entry in entries)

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
        validate(self, self.devices(), self.constraints)
        self.scenarios[:] = checked_scenarios(self)
        check_outages(self)
        stated = [*self.assumptions, *(note for note in self.notes if note not in self.assumptions)]
        notes = current_notes(self, self.devices(), stated)
        assumed = {*self.assumptions, *marked_assumptions(notes)}
        self.assumptions[:] = dict.fromkeys(note for note in notes if note in assumed)
        others = [note for note in notes if note not in assumed]
        self.notes[:] = [*(part.note() for part in self.unserved), *map(str, self.assumptions), *others]
        return self
