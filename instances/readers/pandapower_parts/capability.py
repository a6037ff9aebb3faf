"""The reactive capability curves of a pandapower network."""

from typing import Any

import numpy as np

from instances.errors import InputError
from instances.model.instance import Generator, Instance
from instances.readers.capability import Curve, within_curve
from instances.readers.pandapower_parts.elements import Element, elements

TABLE = "q_capability_curve_table"


def curve_of(net: Any, unit: Element) -> Curve | None:
    if unit.table not in ("gen", "sgen") or not unit.flag("reactive_capability_curve", False):
        return None
    key = unit.whole("id_q_capability_characteristic") if unit.get("id_q_capability_characteristic") is not None else -1
    rows = [row for row in (elements(net, TABLE) if TABLE in net else ()) if row.get("id_q_capability_curve") == key]
    if not rows:
        raise unit.error(
            f"its id_q_capability_characteristic names no rows of {TABLE}; add them, or switch "
            "reactive_capability_curve off"
        )
    points = sorted({(row.number("p_mw"), row.number("q_min_mvar"), row.number("q_max_mvar")) for row in rows})
    curve = Curve(*np.transpose(points))
    if (np.diff(curve.p) == 0).any() or (curve.least > curve.most).any():
        raise unit.error(f"its rows of {TABLE} repeat a p_mw, or have q_min_mvar above q_max_mvar; correct them")
    return curve


def with_capability_curves(instance: Instance, net: Any) -> Instance:
    """Holds each unit that chooses its Q to its curve. This follows the profiles, which change the range of P."""
    choosing = [*elements(net, "gen"), *(unit for unit in elements(net, "sgen") if unit.flag("controllable", False))]
    present = {unit.id for unit in instance.generators}
    curves = {unit.id: curve for unit in choosing if unit.id in present and (curve := curve_of(net, unit))}
    if not curves:
        return instance
    generators = [
        _within(unit, curves[str(unit.id)], instance.periods) if unit.id in curves else unit
        for unit in instance.generators
    ]
    return instance.model_copy(update={"generators": generators})


def _within(unit: Generator, curve: Curve, periods: int) -> Generator:
    held, dented = within_curve(unit, curve, periods)
    if dented:
        raise InputError(
            f"{unit.id}: its capability curve is not convex between {dented[0]:g} and {dented[1]:g} MW; narrow "
            f"min_p_mw and max_p_mw to a convex part, or remove the points that dent it from {TABLE}"
        )
    return held
