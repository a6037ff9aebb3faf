"""The instance file: JSON in the `sbb-instance` format."""

import json
from typing import Any

from instances.model import Instance

FORMAT = "sbb-instance"
VERSION = 1


def from_document(document: dict[str, Any]) -> Instance:
    return Instance.model_validate({key: value for key, value in document.items() if key not in ("format", "version")})


def to_document(instance: Instance) -> dict[str, Any]:
    fields = instance.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    head = {"format": FORMAT, "version": VERSION, "name": instance.name, "base_mva": instance.base_mva}
    head |= {"periods": instance.periods, "period_hours": instance.period_hours}
    head["objective"] = {"kind": instance.objective.kind, **fields.pop("objective", {})}
    return head | fields


def dumps(instance: Instance) -> str:
    """The file's text, with one line for each bus, branch, device and note."""

    def compact(value: object) -> str:
        return json.dumps(value, ensure_ascii=False, allow_nan=False)

    entries = []
    for key, value in to_document(instance).items():
        if isinstance(value, list) and value and key != "period_labels":
            rows = ",\n".join(f"  {compact(row)}" for row in value)
            entries.append(f' "{key}": [\n{rows}\n ]')
        else:
            entries.append(f' "{key}": {compact(value)}')
    return "{\n" + ",\n".join(entries) + "\n}\n"
