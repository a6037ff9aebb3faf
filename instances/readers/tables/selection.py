"""Rows that select many devices, and how the rows that select one device combine.

They combine cell by cell, whatever their order. A row *outranks* another if it selects only some of the other's
devices, and then its cells count. Two rows of which neither outranks the other must agree.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from fnmatch import translate
from functools import cached_property

from instances.errors import InputError
from instances.readers.tables.draft import Draft, Kind, Target
from instances.readers.tables.headings import fold, spaced
from instances.readers.tables.table import Record
from instances.schema.wording import listed


class Reach(IntEnum):
    """How a row names its devices. Of two rows that select the same ones, the lower outranks the higher."""

    NAMED = 0
    PATTERN = 1
    TYPE = 2
    ALL = 3


@dataclass(frozen=True, eq=False)
class Selection:
    record: Record
    targets: list[Target]
    reach: Reach = Reach.NAMED

    @cached_property
    def _members(self) -> frozenset[Target]:
        return frozenset(self.targets)

    def outranks(self, other: "Selection") -> bool:
        if len(self.targets) == len(other.targets):
            return self.reach < other.reach and self._members == other._members
        return self._members < other._members


def reach_of(draft: Draft, record: Record, field: str, *kinds: Kind, types: Iterable[str] = ()) -> Reach:
    """What a cell is. A device that really has this id or name is meant, even if it looks like a selector."""
    text = record.text(field)
    if fold(text) == "all" or set(text) == {"*"}:
        reach = Reach.ALL
    elif "*" in text or "?" in text:
        reach = Reach.PATTERN
    elif type_word(text) in types:
        reach = Reach.TYPE
    else:
        return Reach.NAMED
    if namesake := draft.find_in(record, field, *kinds):
        record.assume(f"{text!r} is the id or name of {draft.describe(namesake)}, so it selects no others")
        return Reach.NAMED
    return reach


def type_word(text: str) -> str:
    """Such as "battery" for "Batteries", and "line" for "all lines"."""
    return re.sub("ies$", "y", fold(text).removeprefix("all")).removesuffix("s")


def matching(draft: Draft, pattern: str, targets: Iterable[Target]) -> list[Target]:
    """Those whose whole id or name fits, where * stands for any text and ? for one character."""
    fits = re.compile(translate(spaced(pattern))).match
    return [target for target in targets if any(map(fits, draft.spellings(target)))]


def buses_of(draft: Draft, record: Record, field: str = "bus") -> Selection:
    """The buses that a cell names: one, all, or those that fit a pattern."""
    if (reach := reach_of(draft, record, field, "bus")) == Reach.NAMED:
        return Selection(record, [draft.require(record, field, "bus")])
    buses = draft.every("bus")
    if reach == Reach.PATTERN and not (buses := matching(draft, record.text(field), buses)):
        raise nothing_selected(draft, record, field, "bus", "bus")
    return Selection(record, buses, reach)


def narrowed(draft: Draft, record: Record, field: str, reach: Reach, targets: list[Target]) -> Selection:
    """Those of `targets` that fit the row's pattern, if it has one, and stand at its buses, if it names any."""
    if reach == Reach.PATTERN:
        targets = matching(draft, record.text(field), targets)
    if "bus" in record and (buses := buses_of(draft, record)).reach != Reach.ALL:
        keys = {draft[bus].id for bus in buses.targets}
        targets = [target for target in targets if draft.bus_of(target) in keys]
        reach = Reach.PATTERN
    return Selection(record, targets, reach)


def nothing_selected(draft: Draft, record: Record, field: str, noun: str, *kinds: Kind) -> InputError:
    place = f" at bus {record.text('bus')!r}" * ("bus" in record and field != "bus")
    choices = draft.choices(record.text(field), *kinds)
    return record.error(f"{record.text(field)!r} selects no {noun}{place} of the network; {choices}", field)


_Remarks = dict[tuple[Record, str], list[str]]  # the devices' names, by the row and the text


class Terms(Record):
    """What all the rows say of one device, as if it had one row."""

    def __init__(self, name: str, rows: list[Selection], remarks: _Remarks) -> None:
        self.rows = sorted(rows, key=lambda row: (len(row.targets), row.reach))
        self._name = name
        self._remarks = remarks
        self._sources: dict[str, Selection] = {}
        for row in self.rows:
            for field in row.record.unread:
                self._take(field, row)
        cells = {field: row.record.cells[field] for field, row in self._sources.items()}
        super().__init__(self.rows[0].record.line, cells)

    def _take(self, field: str, row: Selection) -> None:
        first = self._sources.setdefault(field, row)
        own, other = row.record.cells[field], first.record.cells[field]
        if not first.outranks(row) and not own.says_the_same_as(other):
            raise row.record.error(
                f"row {other.line.row.number} gives {self._name} another value, and neither row selects only a part "
                "of what the other does; make them agree, or give what they share a row of its own",
                field,
            )

    def outranks(self, field: str, other: str) -> bool:
        """Whether both cells are filled, and the first by a row that outranks the other's."""
        return field in self and other in self and self._sources[field].outranks(self._sources[other])

    def give_way(self, fields: Iterable[str], to: Iterable[str]) -> None:
        """Drops those of `fields` that a cell of `to` outranks, where both state one thing in different ways."""
        rivals = list(to)
        for field in [field for field in fields if any(self.outranks(rival, field) for rival in rivals)]:
            self.drop(field)

    def is_named(self, field: str) -> bool:
        """Whether the cell comes from a row that names this very device."""
        return self._sources[field].reach == Reach.NAMED

    def error(self, text: str, name: str | None = None) -> InputError:
        row = self._sources.get(name or "", self.rows[0])
        return super().error(text if row.reach == Reach.NAMED else f"for {self._name}, {text}", name)

    def remark(self, text: str) -> None:
        """A note with {} for the device. The devices of one row share it."""
        self._remarks[self.rows[0].record, text].append(self._name)


def combined(draft: Draft, rows: list[Selection]) -> Iterator[tuple[Target, Terms]]:
    """Each selected device with its terms. The notes are written once all have been taken."""
    by_target: dict[Target, list[Selection]] = defaultdict(list)
    for row in rows:
        for target in row.targets:
            by_target[target].append(row)
    for row in rows:
        if row.reach != Reach.NAMED:
            shared = sum(any(other.outranks(row) for other in by_target[target]) for target in row.targets)
            count = f"{len(row.targets):,} ({listed(map(draft.describe, row.targets))})"
            row.record.note(f"selects {count}" + f"; a narrower row outranks it for {shared:,}" * bool(shared))
    remarks: _Remarks = defaultdict(list)
    for target, own in by_target.items():
        yield target, Terms(draft.describe(target), own, remarks)
    for (record, text), names in remarks.items():
        record.note(text.replace("{}", listed(names)))
