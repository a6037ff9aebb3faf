"""Restates transformers' tap data in a form that pandapower converts correctly."""

from typing import Any

import numpy as np
import pandas as pd

from instances.readers.pandapower_parts.elements import Element, elements
from instances.readers.remarks import Remarks

_SHORT_CIRCUIT_VOLTAGES = {
    "trafo": ("vk_percent", "vkr_percent"),
    "trafo3w": tuple(f"{name}_{side}_percent" for side in ("hv", "mv", "lv") for name in ("vk", "vkr")),
}
_CHANGER_TYPES = ("Ratio", "Symmetrical", "Ideal", "Tabular")


def settle_taps(net: Any, apart: Any, remarks: Remarks) -> None:
    """Changes the transformers of `apart`, which are copies of those in `net`."""
    table_rows: list[pd.DataFrame] = []
    for table in _SHORT_CIRCUIT_VOLTAGES:
        for trafo in list(elements(apart, table)):
            changes = tap_repairs(net, trafo, remarks)
            if trafo.flag("tap_dependency_table", False):
                # pandapower gives all transformers that share a characteristic the position of the last one.
                changes["id_characteristic_table"] = len(table_rows)
                table_rows.append(_table_row(net, trafo).assign(id_characteristic=len(table_rows)))
            set_columns(apart[table], trafo.index, changes)
        flags = [trafo.flag("tap_dependency_table", False) for trafo in elements(apart, table)]
        apart[table]["tap_dependency_table"] = np.array(flags, dtype=bool)  # with this column, splines are not applied
    if table_rows:
        apart["trafo_characteristic_table"] = pd.concat(table_rows, ignore_index=True)


def tap_repairs(net: Any, trafo: Element, remarks: Remarks) -> dict[str, Any]:
    """The columns to change, so that pandapower gives the tap the effect that is meant."""
    changes = _simbench_repair(trafo, remarks)
    trafo = Element(trafo.table, trafo.index, trafo.values | changes)
    _note_position(trafo, remarks)
    if trafo.flag("tap_dependency_table", False):
        return changes
    return changes | _spline_values(net, trafo, remarks) | _star_point_repair(trafo, remarks)


def set_columns(frame: pd.DataFrame, index: int, values: dict[str, Any]) -> None:
    for column, value in values.items():
        if isinstance(value, float) and column in frame:
            frame[column] = pd.to_numeric(frame[column], errors="coerce").astype(float)
        elif isinstance(value, str):
            frame[column] = frame[column].astype(object)
        frame.loc[index, column] = value


def _is_off_neutral(trafo: Element) -> bool:
    position = trafo.optional("tap_pos")
    return position is not None and position != trafo.optional("tap_neutral")


def lacks_changer_type(trafo: Element) -> bool:
    """pandapower 3 ignores such a tap."""
    has_type = "tap_changer_type" not in trafo.values or trafo.get("tap_changer_type") in _CHANGER_TYPES
    return not has_type and not trafo.flag("tap_dependency_table", False)


def missing_tap_column(trafo: Element) -> str | None:
    """The column for lack of which pandapower ignores tap_pos, and which cannot be guessed."""
    if trafo.get("tap_side") not in ("hv", "mv", "lv"):
        return "tap_side"
    if trafo.optional("tap_neutral") is None and not trafo.flag("tap_dependency_table", False):
        return "tap_neutral"
    return None


def has_steps(trafo: Element) -> bool:
    has_size = trafo.optional("tap_step_percent") or trafo.optional("tap_step_degree")
    return bool(has_size or trafo.flag("tap_dependency_table", False))


def _simbench_repair(trafo: Element, remarks: Remarks) -> dict[str, Any]:
    """SimBench's taps all change the ratio, but its converter leaves out the type that pandapower 3 asks for."""
    if trafo.get("autoTap") is None or not lacks_changer_type(trafo) or not _is_off_neutral(trafo):
        return {}
    remarks.add("SimBench's tap_pos applies, though runpp ignores it without a tap_changer_type, in", trafo.id)
    return {"tap_changer_type": "Ratio"}


def _note_position(trafo: Element, remarks: Remarks) -> None:
    missing = missing_tap_column(trafo) or ("tap_changer_type" if lacks_changer_type(trafo) else None)
    if missing and has_steps(trafo) and _is_off_neutral(trafo):
        remarks.assume(f"As in runpp, tap_pos has no effect without a {missing}, in", trafo.id)


def _table_row(net: Any, trafo: Element) -> pd.DataFrame:
    table = net.get("trafo_characteristic_table")
    key = trafo.number("id_characteristic_table")
    position = trafo.number("tap_pos")
    if isinstance(table, pd.DataFrame) and {"id_characteristic", "step"} <= set(table.columns):
        rows = table[(table.id_characteristic == key) & (table.step == position)]
        if len(rows) == 1:
            return rows
    raise trafo.error(f"trafo_characteristic_table needs one row with id_characteristic {key:g} and step {position:g}")


def _spline_values(net: Any, trafo: Element, remarks: Remarks) -> dict[str, float]:
    """The short-circuit voltages at tap_pos, where they are curves in net.characteristic, as in pandapower 2."""
    if not trafo.flag("tap_dependent_impedance", False):
        return {}
    position = trafo.number("tap_pos")
    values = {}
    for column in _SHORT_CIRCUIT_VOLTAGES[trafo.table]:
        if (key := trafo.optional(f"{column}_characteristic")) is None:
            continue
        try:
            values[column] = float(net["characteristic"]["object"].loc[int(key)](position))
        except (LookupError, TypeError, ValueError, ArithmeticError, NotImplementedError):
            raise trafo.error(
                f"characteristic {key:g} is missing, or is no curve that gives {column} at tap_pos; correct it"
            ) from None
    if not values:
        raise trafo.error("tap_dependent_impedance is set, but no characteristic is named; name one, or unset it")
    remarks.add("The impedance is that of its characteristic at tap_pos, in", trafo.id)
    return values


def _star_point_repair(trafo: Element, remarks: Remarks) -> dict[str, Any]:
    """pandapower moves a tap to the star point by inverting its complex ratio, which needs both kinds of step."""
    if not trafo.flag("tap_at_star_point", False) or not _is_off_neutral(trafo):
        return {}
    if trafo.get("tap_changer_type") == "Ideal" or trafo.flag("tap_phase_shifter", False):
        text = "A phase shifter at the star point turns by its stated step, though runpp misreads it, in"
        remarks.add(text, trafo.id)
        return {"tap_at_star_point": False}  # a pure rotation acts the same at either end of the winding
    acts = "tap_changer_type" not in trafo.values or trafo.get("tap_changer_type") in ("Ratio", "Symmetrical")
    if acts and trafo.optional("tap_step_percent") and trafo.optional("tap_step_degree") is None:
        text = "A tap at the star point acts with a tap_step_degree of 0, though runpp ignores it without one, in"
        remarks.assume(text, trafo.id)
        return {"tap_step_degree": 0.0}
    return {}
