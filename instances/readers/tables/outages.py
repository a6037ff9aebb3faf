"""The outages table. Rows with one name are lost together, and each device of a row without a name is lost alone."""

import re

from instances.model.instance import Outage
from instances.readers.tables import branches
from instances.readers.tables.draft import TECHNOLOGIES, Draft, Kind, Target
from instances.readers.tables.headings import fold
from instances.readers.tables.selection import Reach, matching, nothing_selected, reach_of, type_word
from instances.readers.tables.table import Field, Record, Table, records
from instances.readers.two_ports import second_half
from instances.schema.wording import listed, unknown

FIELDS = {
    "outage": Field("outage outageid contingency contingencyid"),
    "id": Field("id name"),  # of the outage; of the device, if no other cell names one
    "branch": Field("branch branches branchid line lines transformer transformers trafo"),
    "generator": Field("generator generators generatorid gen unit units"),
    "device": Field("device element"),
    "type": Field("type kind"),
    "bus": Field("frombus from fromnode"),
    "to_bus": branches.FIELDS["to_bus"],
}
_KINDS: dict[str, Kind] = dict.fromkeys(("branch", type_word("branches"), *branches.TYPES), "branch")
_KINDS |= dict.fromkeys(("generator", "gen", "unit", *TECHNOLOGIES), "generator")


def read_outages(draft: Draft, tables: list[Table], known: list[Outage]) -> list[Outage]:
    """The `known` ones with those of the tables, which replace any of the same name."""
    outages = {fold(own.id): own for own in known}
    groups: dict[str, tuple[str, dict[Target, None]]] = {}
    names = {own.id for own in draft.branches}
    halves = names & set(map(second_half, names))
    for record in (record for table in tables for record in records(table, FIELDS)):
        targets = _targets(draft, record)
        targets = [own for own in targets if draft[own].id not in halves] or targets
        name = record.text("outage") or record.text("id")
        name = name.rstrip(".,;:") or name  # a stray mark would make two milder outages of one
        record.finish("this outage")
        for target in targets:
            key = name or _own_name(draft, target)
            lost = groups.setdefault(fold(key), (key, {}))[1]
            if target in lost:
                record.note(f"{draft.describe(target)} is listed again, and counts once")
            elif not lost and fold(key) in outages:
                record.note(f"outage {key} replaces the network's of that name")
            lost[target] = None
        if name and len(targets) > 1:
            record.note(f"outage {name} takes out {listed(map(draft.describe, targets))} together")
    for key, (name, lost) in groups.items():
        ids = {kind: [draft[own].id for own in lost if own.kind == kind] for kind in ("branch", "generator")}
        ids["branch"] += [half for half in map(second_half, ids["branch"]) if half in halves - {*ids["branch"]}]
        outages[key] = Outage(id=name, branches=ids["branch"], generators=ids["generator"])
    return list(outages.values())


def _own_name(draft: Draft, target: Target) -> str:
    """The id, unless that is a bare number, or a branch and a generator both have it."""
    name = str(draft[target].id)
    other: Kind = "generator" if target.kind == "branch" else "branch"
    is_clear = not name.isdigit() and all(str(draft[own].id) != name for own in draft.every(other))
    return name if is_clear else f"{target.kind} {name}"


def _targets(draft: Draft, record: Record) -> list[Target]:
    if not any(field in record for field in ("branch", "generator", "device", "bus", "to_bus")):
        record.read_as("id" if "id" in record else "outage", "device")
    targets = _between_buses(draft, record) if "bus" in record or "to_bus" in record else []
    for kind in ("branch", "generator"):
        targets += _selected(draft, record, kind, [_KINDS[kind]]) if kind in record else []
    word = type_word(record.text("type"))
    if word and word not in _KINDS:
        raise record.error(unknown("type", record.text("type"), ["branch", "line", "transformer", "generator"]), "type")
    if "device" in record:
        targets += _selected(draft, record, "device", [_KINDS[word]] if word else ["branch", "generator"], word)
    if not targets:
        raise record.error("nothing is lost; enter a branch in a column 'branch', or a unit in 'generator'")
    if word and any(own.kind != _KINDS[word] for own in targets):
        raise record.error("the row names a device of another type; correct one of the two", "type")
    return list(dict.fromkeys(targets))


def _between_buses(draft: Draft, record: Record) -> list[Target]:
    """Beside a branch, its ends only have to fit."""
    found = branches.joining(draft, record)
    if "branch" in record and draft.require(record, "branch", "branch") not in found:
        raise record.error("this branch does not join the row's two buses; correct one or the other", "branch")
    return [] if "branch" in record else found


def _selected(draft: Draft, record: Record, field: str, kinds: list[Kind], word: str = "") -> list[Target]:
    """`word` is the row's type, which narrows `all` and a pattern."""
    text = record.text(field)
    reach = reach_of(draft, record, field, *kinds, types=[name for name in _KINDS if _KINDS[name] in kinds])
    if reach == Reach.NAMED:
        return _named(draft, record, field, kinds, word)
    targets = [target for kind in kinds for target in draft.every(kind)]
    targets = matching(draft, text, targets) if reach == Reach.PATTERN else targets
    for wanted in filter(None, (word, type_word(text) * (reach == Reach.TYPE))):
        targets = [target for target in targets if _is_of_type(draft, target, wanted)]
    if not targets:
        raise nothing_selected(draft, record, field, " or ".join(kinds), *kinds)
    record.note(f"selects {len(targets):,} ({listed(map(draft.describe, targets))})")
    return targets


def _is_of_type(draft: Draft, target: Target, word: str) -> bool:
    if target.kind != _KINDS[word]:
        return False
    if word in branches.TYPES:
        return branches.type_of(draft, target) == branches.TYPES[word]
    return word not in TECHNOLOGIES or draft.technology_of(target) == TECHNOLOGIES[word]


def _named(draft: Draft, record: Record, field: str, kinds: list[Kind], word: str) -> list[Target]:
    """One device, or several with semicolons, commas, bars or plus signs between them."""
    if whole := draft.find_in(record, field, *kinds):
        return [whole]
    line, column = record.cells[field]
    targets = []
    for part in filter(None, re.split(r"\s*[;,|+]\s*", record.text(field))):
        # pandapower's line 3 may stand as 3, under the heading or beside the type "line".
        spellings = [part, *(f"{prefix} {part}" for prefix in (word, line.table.headings[column].key) if prefix)]
        try:
            found = next(filter(None, (draft.find(name, *kinds) for name in spellings)), None)
        except ValueError as error:
            raise record.error(str(error), field) from None
        if found is None:
            raise record.error(
                f"the network has no {' or '.join(kinds)} {part!r}; {draft.choices(part, *kinds)}", field
            )
        targets.append(found)
    return targets
