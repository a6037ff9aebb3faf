"""The switches that PowerModels adds to a MATPOWER case, as branches with the ids `switch<row>`."""

from typing import Any

import numpy as np

from instances.model.instance import Assumption
from instances.readers.matpower_branches import UNLIMITED_RATE
from instances.readers.matpower_case import Case
from instances.readers.matpower_table import Column

# Per unit. Merging the two buses would lose the switch's rating, and which load stands on which side.
REACTANCE = 1e-6


def switch_rows(case: Case, connected: Column, may_move: bool, notes: list[str]) -> list[dict[str, Any]]:
    """`connected` holds the numbers of the buses that are not isolated."""
    every = case.optional_table("switch", min_width=7)
    every.refuse(~np.isin(every["STATE"], (0, 1)), "use 1 (closed) or 0 (open)", "STATE")
    every.refuse(~np.isin(every["STATUS"], (0, 1)), "use 1 (in service) or 0", "STATUS")
    live = (every["STATUS"] == 1) & ((every["STATE"] == 1) | may_move)
    for end in ("F_BUS", "T_BUS"):
        every.refuse(~np.isin(every[end], case.bus["BUS_I"]), "mpc.bus has no such bus, so correct it", end)
        live &= np.isin(every[end], connected)
    if not live.all():
        notes.append(f"Open or out of service, and left out: {every.cite(~live)}.")
    if not live.any():
        return []
    switches = every.where(live)
    ratings = switches["THERMAL_RATING"]
    switches.refuse(~(ratings >= 0), "give a positive rating, or 0 for none", "THERMAL_RATING")
    notes.append(Assumption(f"A closed switch is a branch with a reactance of {REACTANCE:g} p.u.: {every.cite(live)}."))
    columns: dict[str, list[Any]] = {
        "id": [f"switch{row}" for row in switches.rows.tolist()],
        "from": switches.integers("F_BUS"),
        "to": switches.integers("T_BUS"),
        "rate_mva": [rating if 0 < rating < UNLIMITED_RATE else None for rating in ratings.tolist()],
        "switch": [{"closed": state == 1} if may_move else None for state in switches["STATE"].tolist()],
    }
    return [dict(zip(columns, row, strict=True), r=0.0, x=REACTANCE) for row in zip(*columns.values(), strict=True)]
