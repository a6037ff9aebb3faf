"""The branch terms that pandapower's `to_mpc` stores beside mpc.branch, because MATPOWER has no column for them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from instances.errors import InputError
from instances.readers.matpower_table import Column, Table
from instances.schema.limits import LARGEST_NUMBER, ROUNDING_ASYMMETRY

# branch_g is the shunt conductance, such as iron losses. The others say how the to end differs from the from end.
EXTRA_FIELDS = ("branch_g", "branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym")


def shunt_conductances(fields: Mapping[str, Any], branch: Table, used: Column, notes: list[str]) -> Column:
    """By row of mpc.branch. A branch that is `used`, and whose two ends differ by more than rounding, is refused."""
    g, r_asym, x_asym, g_asym, b_asym = (_by_row(fields, name, len(branch)) for name in EXTRA_FIELDS)
    impedance = np.hypot(branch["BR_R"], branch["BR_X"])
    for names, difference, size in (
        ("branch_r_asym or mpc.branch_x_asym", np.hypot(r_asym, x_asym), impedance),
        ("branch_g_asym or mpc.branch_b_asym", np.hypot(g_asym, b_asym), np.hypot(g, branch["BR_B"])),
    ):
        branch.refuse(
            (difference > ROUNDING_ASYMMETRY * size) & used,
            f"mpc.{names} makes its two ends differ, which is not modelled in a MATPOWER case; "
            "give sbb the file from pandapower.to_json instead",
        )
    if g.any():
        notes.append(f"mpc.branch_g is read as shunt conductance, as in pandapower: {branch.cite(g != 0)}.")
    return g


def _by_row(fields: Mapping[str, Any], name: str, rows: int) -> Column:
    value = fields.get(name, np.zeros(0))
    if not isinstance(value, np.ndarray) or not (abs(value) <= LARGEST_NUMBER).all():
        raise InputError(f"mpc.{name} must hold finite numbers, one for each branch")
    if not value.any():
        return np.zeros(rows)
    values = value.ravel()
    # pandapower leaves disconnected branches out of mpc.branch, but not out of these fields.
    internal = fields.get("internal")
    kept = internal.get("branch_is") if isinstance(internal, dict) else None
    if len(values) != rows and isinstance(kept, np.ndarray) and kept.size == len(values):
        values = values[kept.ravel() != 0]
    if len(values) != rows:
        raise InputError(f"mpc.{name} has {len(values)} values, but mpc.branch has {rows} rows; give one for each")
    return values
