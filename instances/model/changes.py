"""Merges a user's changes into the fields of an instance. Building the new instance then checks all of it."""

from collections.abc import Mapping
from typing import Any

from instances.errors import InputError
from instances.model.expressions import Comparison
from instances.schema.fields import show
from instances.schema.record import Id, Stated
from instances.schema.wording import known_id


def merged(old: Any, change: Any) -> Any:
    """A mapping changes only the fields that it names, at any depth. Anything else replaces the old value."""
    if not (isinstance(change, Mapping) and isinstance(old, Stated)):
        return change
    fields = dict(old)
    return fields | {name: merged(fields.get(name), value) for name, value in old.by_name(change).items()}


def changed_rows(table: str, rows: Mapping[Id, Any], changes: Mapping[Any, Any]) -> list[Any]:
    """By id, a change is a mapping of fields, None to remove the row, or a whole record to replace or add it."""
    result = dict(rows)
    if any(change is None for change in changes.values()):  # a branch that goes by its position keeps that name
        result = {key: row.model_copy(update={"id": key}) if row.id is None else row for key, row in rows.items()}
    by_text = {str(key): key for key in rows}
    for given, change in changes.items():
        key = by_text.get(str(given), given)
        if isinstance(change, Comparison):
            change = change.named(key)
        if isinstance(change, Stated):
            if str(own := getattr(change, "id", None)) not in (str(key), "None"):
                raise InputError(f"{table}: the record given for {show(key)} has the id {show(own)}; make them agree")
            result[key] = change.model_copy(update={"id": key})
        elif change is None:
            del result[known_id(key, result, table)]
        elif isinstance(change, Mapping):
            result[key] = merged(result[known_id(key, result, table)], change)
        else:
            raise InputError(f"{table}: the change for {show(key)} is {show(change)}; give its fields as a dict")
    return list(result.values())
