"""The branches of a MATPOWER case, with the meaning that makeYbus, makeAang and opf_setup give their columns."""

import math
from typing import Any

import numpy as np

from instances.readers.matpower_table import Column, Table

UNLIMITED_RATE = 1e10  # opf_setup skips ratings from here on


def branch_rows(branch: Table, conductances: Column, notes: list[str]) -> list[dict[str, Any]]:
    branch.refuse(~(branch["RATE_A"] >= 0), "give a positive rating, or 0 for none", "RATE_A")
    branch.refuse(branch["TAP"] < 0, "give a positive ratio, or 0 for a line", "TAP")
    unrated = (branch["RATE_A"] == 0) | (branch["RATE_A"] >= UNLIMITED_RATE)
    if unrated.any():
        notes.append(f"A RATE_A of 0 or Inf means no rating: {branch.cite(unrated)}.")
    if np.any((branch["RATE_B"] != 0) & (branch["RATE_B"] != branch["RATE_A"])):
        notes.append("The short-term ratings RATE_B are not used.")
    lows, highs = _angle_limits(branch, notes)
    columns: dict[str, list[Any]] = {
        "id": branch.rows.tolist(),
        "from": branch.integers("F_BUS"),
        "to": branch.integers("T_BUS"),
        "r": branch.numbers("BR_R"),
        "x": branch.numbers("BR_X"),
        "b": branch.numbers("BR_B"),
        "g": conductances.tolist(),
        "tap": [tap or 1.0 for tap in branch.numbers("TAP")],
        "shift_deg": branch.numbers("SHIFT"),
        "rate_mva": np.where(unrated, math.inf, branch["RATE_A"]).tolist(),
        "emergency_factor": _emergency_factors(branch, unrated, notes),
        "angmin_deg": lows,
        "angmax_deg": highs,
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _emergency_factors(branch: Table, unrated: Column, notes: list[str]) -> list[float]:
    """RATE_C as a multiple of RATE_A. Cases that have no emergency ratings fill the column with 0."""
    emergency = np.minimum(branch["RATE_C"], UNLIMITED_RATE)
    usable = (emergency > 0) & ~unrated
    if (unused := ~usable & (emergency != 0) & (emergency != UNLIMITED_RATE)).any():
        notes.append(f"RATE_C is not used where it is not positive, or has no RATE_A beside it: {branch.cite(unused)}.")
    factors: list[float] = np.divide(emergency, branch["RATE_A"], out=np.ones(len(branch)), where=usable).tolist()
    return factors


def _angle_limits(branch: Table, notes: list[str]) -> tuple[list[float], list[float]]:
    """Limits on the plain difference of the angles, infinite where there is none."""
    branch.refuse(np.full(len(branch), branch.width == 12), "ANGMIN has no ANGMAX beside it; add column 13")
    branch.limits("ANGMIN", -math.inf)
    branch.limits("ANGMAX", math.inf)
    low, high = branch["ANGMIN"], branch["ANGMAX"]
    branch.refuse(low > high, "it exceeds ANGMAX, and a single 0 is a limit; write ±360 for none", "ANGMIN")
    both_zero = (low == 0) & (high == 0)
    if both_zero.any() and branch.width > 11:
        notes.append(f"ANGMIN = ANGMAX = 0 means no angle limit: {branch.cite(both_zero)}.")
    if (one_zero := (low == 0) != (high == 0)).any():
        notes.append(f"A single 0 in ANGMIN or ANGMAX is a limit of 0°, as in MATPOWER: {branch.cite(one_zero)}.")
    low, high = np.where(both_zero, -360, low), np.where(both_zero, 360, high)
    has_low, has_high = low > -180, high < 180
    # MATPOWER does not wrap angles, so [170, 190] allows -175°. No pair of our limits says that.
    crosses = (has_low & (high > 180) & (high < 360)) | (has_high & (low < -180) & (low > -360))
    branch.refuse(
        crosses | (low > 180) | (high < -180),
        "the range from ANGMIN to ANGMAX passes ±180°, which sbb does not model; keep it within ±180°, or write ±360",
    )
    if (one_sided := has_low != has_high).any():
        notes.append(f"An angle limit on one side only leaves the other side at 180°: {branch.cite(one_sided)}.")
    # A limit of ±180° or wider still bars angles from winding round a loop.
    limited = (low > -360) | (high < 360)
    low, high = np.where(limited & (low >= -360), low, -math.inf), np.where(limited & (high <= 360), high, math.inf)
    return low.tolist(), high.tolist()
