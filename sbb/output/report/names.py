"""Elements, limits and figures, as someone who must act would say them."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from instances.model.instance import Id, Instance
from instances.schema.wording import named
from sbb.analysis.fields import tables
from sbb.analysis.sentences import LIMIT_NAMES
from sbb.output.phrases import device_name


class Names:
    def __init__(self, instance: Instance) -> None:
        self._rows = cache(instance.rows)

    def of(self, element: str, key: Id) -> str:
        """Such as "bus 7 (Mill Lane)"."""
        record = self._rows(tables()[element]).get(key)
        if element == "branch":
            return branch_name(key, record and record.name)
        return named(element, device_name(record) if record and hasattr(record, "name") else key)


def branch_name(key: Id, name: str | None) -> str:
    """A bare number would not say what it counts."""
    text = f"branch {key}" if isinstance(key, int) else key
    return f"{text} ({name})" if name and name.lower() != text.lower() else text


def limit_name(field: str) -> str:
    return LIMIT_NAMES.get(field, field)


def joined(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def figure(value: float) -> str:
    """With as many digits as someone acts on."""
    if abs(value) >= 1000:
        return f"{value:,.0f}"
    return np.format_float_positional(round(value, 6) + 0.0, precision=4, unique=False, fractional=False, trim="-")


def figure_range(low: float, high: float) -> str:
    """Such as "2 to 3.5", or one figure if both read the same."""
    return " to ".join(dict.fromkeys(figure(float(end)) for end in (low, high)))
