"""The DC lines of a MATPOWER case, with the meaning that toggle_dcline gives them. Their ids are `dcline<row>`."""

import math
from typing import Any

import numpy as np

from instances.errors import InputError
from instances.model.instance import Assumption
from instances.readers.matpower_case import Case
from instances.readers.matpower_costs import cost_curves
from instances.readers.matpower_table import Column, Table

_INPUT_COLUMNS = 17


def dc_line_id(row: int) -> str:
    return f"dcline{row}"


def dc_line_rows(case: Case, connected: Column, with_costs: bool, notes: list[str]) -> list[dict[str, Any]]:
    """`connected` holds the numbers of the buses that are not isolated."""
    if not len(every := case.optional_table("dcline", min_width=3)):
        return []
    every.refuse(np.isnan(every["BR_STATUS"]), "use 1 (in service) or 0", "BR_STATUS")
    live = every["BR_STATUS"] > 0
    for end in ("F_BUS", "T_BUS"):
        every.refuse(live & ~np.isin(every[end], case.bus["BUS_I"]), "mpc.bus has no such bus, so correct it", end)
        live &= np.isin(every[end], connected)
    if not live.all():
        notes.append(f"Out of service and left out: {every.cite(~live)}.")
    if not live.any():
        return []
    lines = case.optional_table("dcline", min_width=_INPUT_COLUMNS).where(live)
    dispatched = "DC lines are dispatched within their limits, as after toggle_dcline, whatever their PF, VF and VT"
    notes.append(Assumption(f"{dispatched}: {every.cite(live)}."))
    lines.refuse(lines["LOSS1"] >= 1, "nothing would arrive; give a share under 1, such as 0.02", "LOSS1")
    if (gaining := (lines["PMIN"] < -lines["LOSS0"]) & (lines["LOSS1"] != 0)).any():
        notes.append(Assumption(f"As in MATPOWER, LOSS1 is a gain while the flow is reversed: {lines.cite(gaining)}."))
    columns: dict[str, list[Any]] = {
        "id": [dc_line_id(row) for row in lines.rows.tolist()],
        "from": lines.integers("F_BUS"),
        "to": lines.integers("T_BUS"),
        "pmin_mw": _at_from_end(lines, "PMIN", -math.inf),
        "pmax_mw": _at_from_end(lines, "PMAX", math.inf),
        "qmin_from_mvar": lines.limits("QMINF", -math.inf),
        "qmax_from_mvar": lines.limits("QMAXF", math.inf),
        "qmin_to_mvar": lines.limits("QMINT", -math.inf),
        "qmax_to_mvar": lines.limits("QMAXT", math.inf),
        "loss_mw": lines.numbers("LOSS0"),
        "loss_share": lines.numbers("LOSS1"),
    }
    if len(costs := case.optional_table("dclinecost", min_width=4)):
        if with_costs:
            columns["linear_cost"] = _linear_costs(costs, live, notes)
            if (earning := (lines["PMIN"] < -lines["LOSS0"]) & (np.array(columns["linear_cost"]) != 0)).any():
                reversal = "As in MATPOWER, a DC line's cost changes its sign with the flow"
                notes.append(Assumption(f"{reversal}: {lines.cite(earning)}."))
        else:
            notes.append("mpc.dclinecost is not used: the objective prices only curtailment and losses.")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _at_from_end(lines: Table, column: str, unlimited: float) -> list[float | None]:
    """A limit on the power that leaves the from bus. MATPOWER puts a negative one on what arrives at the to bus."""
    terms = zip(lines.limits(column, unlimited), lines.numbers("LOSS0"), lines.numbers("LOSS1"), strict=True)
    return [limit if limit is None or limit >= 0 else (limit + loss) / (1 - share) for limit, loss, share in terms]


def _linear_costs(costs: Table, live: Column, notes: list[str]) -> list[float]:
    if len(costs) != len(live):
        raise InputError(f"mpc.dclinecost has {len(costs)} rows for {len(live)} DC lines; give one for each")
    costs = costs.where(live)
    curves = cost_curves(costs, notes)
    others = np.array([any(value for term, value in curve.items() if term != "linear") for curve in curves])
    costs.refuse(others, "a DC line's cost can only be in proportion to its flow; give MODEL 2 with c1 alone")
    return [curve.get("linear", 0.0) for curve in curves]
