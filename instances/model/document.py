"""An instance as the content of its file. `instances.readers.json_format` reads it back."""

import json
import math
from typing import Any

from instances.schema.setting import Setting

FORMAT = "sbb-instance"
VERSION = 3


def to_document(instance: Setting) -> dict[str, Any]:
    fields = instance.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    for branch in fields["branches"]:
        if branch.get("current_rate_to_mva") == math.inf:
            branch["current_rate_to_mva"] = None
    head = {"format": FORMAT, "version": VERSION, "name": instance.name, "base_mva": instance.base_mva}
    head |= {"periods": instance.periods, "period_hours": instance.period_hours}
    head["objective"] = {"kind": instance.objective.kind, **fields.pop("objective", {})}
    return head | fields


def dumps(instance: Setting) -> str:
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
