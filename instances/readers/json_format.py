"""The instance file: JSON in the `sbb-instance` format."""

import json
import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from instances.errors import InputError
from instances.model.document import FORMAT, VERSION, dumps, to_document
from instances.model.instance import Instance
from instances.model.validation import check_bus_count
from instances.schema.fields import show
from instances.schema.limits import MAX_NESTING
from instances.schema.wording import suggestion

__all__ = ["FORMAT", "VERSION", "dumps", "from_document", "parse", "to_document"]

Row = dict[str, Any]

# Left out, these limits follow another field. By table: the field, and the number that stands for its null.
_OPEN_LIMITS = {"storage": ("final_mwh", -math.inf), "branches": ("current_rate_to_mva", math.inf)}


def parse(text: str) -> dict[str, Any]:
    """Any JSON object, refusing the duplicate keys that would silently replace each other."""
    too_deep = InputError(f"is nested deeper than the limit of {MAX_NESTING} levels, so it is no network file")
    try:
        document = json.loads(text, object_pairs_hook=_object)
    except json.JSONDecodeError as error:
        raise InputError(_syntax_message(error)) from None
    except RecursionError:
        raise too_deep from None
    except InputError:
        raise
    except ValueError:
        raise InputError("holds an integer with thousands of digits; correct it") from None
    if _exceeds_nesting(document):
        raise too_deep
    if not isinstance(document, dict):
        raise InputError(f'holds {show(document)}; an instance is one object, {{"format": "{FORMAT}", ...}}')
    return document


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        owner = f"with id {show(fields['id'])}" if "id" in fields else f"that starts with {show(pairs[0][0])}"
        raise InputError(f"duplicate key {show(key)} in the object {owner}; keep one of the values")
    return fields


def _syntax_message(error: json.JSONDecodeError) -> str:
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos :]
    if not after.strip():
        remedy = "the file ends too early, so copy or save it again"
    elif after.startswith(("//", "/*", "#")):
        remedy = 'JSON has no comments, so move this one into a top-level list "notes"'
    elif (before.endswith(",") and after[0] in "]}") or "trailing comma" in error.msg:
        remedy = "remove the comma before the closing bracket"
    else:
        remedy = f"correct the text near {show(after[:30].splitlines()[0])}"
    return f"line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}); {remedy}"


def _exceeds_nesting(document: object) -> bool:
    level = [document] if isinstance(document, dict | list) else []
    for _ in range(MAX_NESTING):
        children = (child for parent in level for child in (parent.values() if isinstance(parent, dict) else parent))
        level = [child for child in children if type(child) in (dict, list)]
    return bool(level)


def from_document(document: Mapping[str, Any]) -> Instance:
    _check_header(document)
    fields = {str(key): value for key, value in document.items() if key not in ("format", "version")}
    if isinstance(fields.get("buses"), list):
        check_bus_count(len(fields["buses"]))
    instance = Instance(**_with_open_limits(fields if document["version"] == VERSION else _migrated(fields)))
    if "period_hours" not in fields:
        instance.notes.append("period_hours is absent, so a period lasts 1 hour.")
    if "kind" not in instance.objective.model_fields_set:
        instance.notes.append("No kind of objective is given, so the objective is the generation cost.")
    return instance


def _migrated(fields: dict[str, Any]) -> dict[str, Any]:
    """Up to version 2, losses in storage were free by default, and a null in `_OPEN_LIMITS` stood for the default."""
    objective = fields.get("objective", {})
    if isinstance(objective, dict) and objective.get("storage_loss_price") is None:
        fields = fields | {"objective": objective | {"storage_loss_price": 0.0}}
    return _replacing_nulls(fields, lambda row, name, _: {key: row[key] for key in row if key != name})


def _with_open_limits(fields: dict[str, Any]) -> dict[str, Any]:
    return _replacing_nulls(fields, lambda row, name, unlimited: row | {name: unlimited})


def _replacing_nulls(fields: dict[str, Any], replace: Callable[[Row, str, float], Row]) -> dict[str, Any]:
    """Anything that is not a list of objects is left for validation to refuse."""
    for table, (name, unlimited) in _OPEN_LIMITS.items():
        if isinstance(rows := fields.get(table), list):
            is_null = [isinstance(row, dict) and row.get(name, 0) is None for row in rows]
            rows = [replace(row, name, unlimited) if null else row for row, null in zip(rows, is_null, strict=True)]
            fields = fields | {table: rows}
    return fields


def _check_header(document: Mapping[str, Any]) -> None:
    for key, value in (("format", FORMAT), ("version", VERSION)):
        if key not in document:
            nearest = suggestion(key, map(str, document))
            spelling = f" (is {show(nearest)} a misspelling?)" if nearest else ""
            raise InputError(f'"{key}" is missing{spelling}; an instance file has "{key}": {json.dumps(value)}')
        if key == "format" and document[key] == "sbb-result":
            raise InputError("is a result, not an instance; give the network file that was solved")
    if document["format"] != FORMAT:
        raise InputError(f'format is {show(document["format"])}; an instance file has "format": "{FORMAT}"')
    version = document["version"]
    if type(version) in (int, float) and version > VERSION:
        raise InputError(
            f"format version {show(version)} is newer than this release reads ({VERSION}); upgrade sbb-opf"
        )
    if isinstance(version, bool) or version not in range(1, VERSION + 1):
        raise InputError(f'version is {show(version)}; write "version": {VERSION}')
