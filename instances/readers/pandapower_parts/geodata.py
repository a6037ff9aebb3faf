"""Where a network's buses stand. That only serves drawings, so a damaged entry never stops a study."""

import json
import math
from typing import Any

from instances.readers.pandapower_parts.elements import Element
from instances.readers.remarks import Remarks
from instances.schema.limits import LARGEST_NUMBER


def coordinates(bus: Element, remarks: Remarks) -> tuple[float, float] | None:
    """From the column `geo`, which holds a GeoJSON point, or the line of a busbar."""
    if (geo := bus.get("geo")) is None:
        return None
    try:
        place = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"]
        x, y = map(float, (place[0] if isinstance(place[0], list | tuple) else place)[:2])
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
        x = y = math.nan
    if math.hypot(x, y) <= LARGEST_NUMBER:
        return x, y
    remarks.add("The geodata is no point, so drawings place these by their neighbours", bus.id)
    return None


def from_old_table(table: Any) -> dict[Any, dict[str, Any]]:
    """The entries of `geo`, by bus, from the table `bus_geodata` of pandapower 2."""
    if "x" not in table or "y" not in table:
        return {}
    return {index: {"coordinates": [x, y]} for index, x, y in zip(table.index, table["x"], table["y"], strict=True)}
