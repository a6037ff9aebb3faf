"""Which taps and shunts a network marks as moving, by a column or by a controller, and so which become decisions."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from instances.readers.controls import MARKED, Controls
from instances.readers.pandapower_parts.characteristics import unwrapped
from instances.readers.pandapower_parts.elements import Element, elements
from instances.readers.remarks import Remarks

TRANSFORMERS = ("trafo", "trafo3w")

_TABLES = {"taps": TRANSFORMERS, "shunts": ("shunt",)}
_MARKING_COLUMNS = ("controllable", "oltc", "autoTap")  # the last is SimBench's


def moving(net: Any, kind: str, candidates: list[Element], controls: Controls, remarks: Remarks) -> list[Element]:
    """Of the `candidates`, which have several positions, those that become decisions. `kind` is taps or shunts.

    Marking some elements keeps the others fixed. Without any mark, all move if `controls` names their kind.
    """
    marked = _marked(net, kind)
    able = {element.id for element in candidates}
    if kind in controls and not marked:
        kept = [element for element in candidates if element.flag("controllable", True)]
        for element in kept:
            remarks.add(f"No {kind} are marked as moving, so all may move", element.id)
    elif kind in controls or MARKED in controls:
        kept = [element for element in candidates if element.id in marked]
        for key, element in marked.items():
            if key not in able and element.flag("in_service"):
                remarks.assume(f"These {kind} are marked as moving, but stay fixed for lack of a range or a step", key)
    else:
        kept = []
        for key in (key for key in marked if key in able):
            remarks.assume(f"These {kind} are marked as moving, but stay fixed unless --controls has marked", key)
    kept_ids = {element.id for element in kept}
    for element in candidates:
        if element.id not in kept_ids and element.id not in marked:
            remarks.add(f"These {kind} stay fixed, since they are not marked as moving", element.id)
    return kept


def note_controllers(net: Any, remarks: Remarks) -> None:
    for controller in _controllers(net):
        if _moved_by(controller):
            remarks.add("These mark a tap or a shunt as moving; their setpoints are not applied", controller.id)
        else:
            remarks.assume("These controllers are not run, so what they would set stays as stated", controller.id)


def _marked(net: Any, kind: str) -> dict[str, Element]:
    """By id. A `controllable` that is false outranks every mark."""
    controlled = {key for controller in _controllers(net) for key in _moved_by(controller)}
    return {
        element.id: element
        for table in _TABLES[kind]
        for element in elements(net, table)
        if element.flag("controllable", True)
        and (element.id in controlled or any(element.get(column) in (True, "1") for column in _MARKING_COLUMNS))
    }


def _controllers(net: Any) -> Iterator[Element]:
    if "controller" in net:
        yield from (controller for controller in elements(net, "controller") if controller.flag("in_service", True))


def _moved_by(controller: Element) -> list[str]:
    """The ids of the transformers or shunts whose positions it chooses. Its attributes tell what kind it is."""
    try:
        fields = _attributes(controller.get("object"))
        if "shunt_index" in fields:
            table, indices = "shunt", fields["shunt_index"]
        elif fields.get("output_element") == "shunt":  # a station controller
            table, indices = "shunt", fields["output_element_index"]
        elif "tid" in fields:  # a tap controller of pandapower 2
            table, indices = "trafo3w" if fields.get("trafotype") == "3W" else "trafo", fields["tid"]
        elif "side" in fields and fields.get("element") in TRANSFORMERS:
            table, indices = fields["element"], fields["element_index"]
        else:
            return []
        return [f"{table} {int(index)}" for index in np.ravel(unwrapped(indices))]
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
        raise controller.error("it is damaged; create it again, or take it out of service") from None


def _attributes(controller: Any) -> dict[str, Any]:
    """A file's controller stays plain data, since its class is never imported."""
    if not isinstance(controller, dict):
        return vars(controller)
    content = controller["_object"]
    return dict(json.loads(content) if isinstance(content, str) else content)
