"""The generators of a MATPOWER case, with capability curves (makeApq) and dispatchable loads (makeAvl)."""

import math
from typing import Any, Literal

import numpy as np

from instances.model.instance import Assumption
from instances.readers.matpower_table import Table

DispatchableLoads = Literal["auto", "fixed-power-factor", "free"]
Row = tuple[float, float, float]  # (a, b, c): a·P + b·Q ≤ c

_CURVE = ("PC1", "PC2", "QC1MIN", "QC1MAX", "QC2MIN", "QC2MAX")
_UNUSED = ("RAMP_AGC", "RAMP_10", "RAMP_30", "RAMP_Q", "APF")


def generator_id(row: int) -> str:
    return f"gen{row}"


def generator_rows(gen: Table, choice: DispatchableLoads, from_pglib: bool, notes: list[str]) -> list[dict[str, Any]]:
    columns: dict[str, list[Any]] = {
        "id": [generator_id(row) for row in gen.rows.tolist()],
        "bus": gen.integers("GEN_BUS"),
        "pmin_mw": gen.limits("PMIN", -math.inf),
        "pmax_mw": gen.limits("PMAX", math.inf),
        "qmin_mvar": gen.limits("QMIN", -math.inf),
        "qmax_mvar": gen.limits("QMAX", math.inf),
    }
    curves, ties = _capability_curves(gen, notes), _power_factors(gen, choice, from_pglib, notes)
    columns["pq"] = [curves.get(row, []) + ties.get(row, []) for row in gen.rows.tolist()]
    if unused := [column for column in _UNUSED if gen[column].any()]:
        notes.append(f"As in MATPOWER's OPF, these columns of mpc.gen are not used: {', '.join(unused)}.")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _capability_curves(gen: Table, notes: list[str]) -> dict[int, list[Row]]:
    has_curve = (gen["PC1"] != 0) | (gen["PC2"] != 0)
    if (lacks_p := ~has_curve & np.any([gen[column] != 0 for column in _CURVE[2:]], axis=0)).any():
        notes.append(f"QC1MIN to QC2MAX are not used where PC1 = PC2 = 0: {gen.cite(lacks_p)}.")
    is_pinned = np.all([gen[column] == gen["QMIN"] for column in ("QMAX", *_CURVE[2:])], axis=0)
    gen = gen.where(has_curve & ~is_pinned)
    gen.refuse(np.full(len(gen), gen.width < 16), "the capability curve is cut short; give columns 11 to 16")
    curves = list(zip(*(gen.numbers(column) for column in _CURVE), strict=True))
    gen.refuse(gen["PC1"] >= gen["PC2"], "a capability curve needs PC1 < PC2", "PC1")
    gen.refuse(
        (gen["QC1MAX"] <= gen["QC1MIN"]) & (gen["QC2MAX"] <= gen["QC2MIN"]),
        "the capability curve leaves no room; QC1MAX must exceed QC1MIN, or QC2MAX must exceed QC2MIN",
    )
    if curves:
        notes.append(f"Capability curves became two `pq` rows each: {gen.cite(gen.rows > 0)}.")
    rows: dict[int, list[Row]] = {}
    for row, (p1, p2, low1, high1, low2, high2) in zip(gen.rows.tolist(), curves, strict=True):
        upper, lower = (high2 - high1) / (p2 - p1), (low2 - low1) / (p2 - p1)
        rows[row] = [(-upper, 1.0, high1 - upper * p1), (lower, -1.0, lower * p1 - low1)]
    return rows


def _power_factors(gen: Table, choice: DispatchableLoads, from_pglib: bool, notes: list[str]) -> dict[int, list[Row]]:
    """MATPOWER ties Q to P in a unit with Pmin < 0 = Pmax, while PGLib leaves it free."""
    loads = gen.where((gen["PMIN"] < 0) & (gen["PMAX"] == 0) & ((gen["QMIN"] != 0) | (gen["QMAX"] != 0)))
    if not len(loads):
        return {}
    two_sided = (loads["QMIN"] != 0) & (loads["QMAX"] != 0)
    if choice != "auto":
        is_free, reason = choice == "free", "as requested"
    elif from_pglib:
        is_free, reason = True, "as in PGLib, which this case comes from"
    elif two_sided.any():
        is_free, reason = True, f"as in PGLib, since MATPOWER rejects the two Q limits of {loads.cite(two_sided)}"
    else:
        is_free, reason = False, "as in MATPOWER"
    meaning = "choose Q freely within their limits" if is_free else "are loads with a fixed power factor"
    other = "fixed-power-factor" if is_free else "free"
    note = (
        f"Units with Pmin < 0 = Pmax ({loads.cite(loads.rows > 0)}) {meaning}, {reason}. "
        f"The other reading is --dispatchable-loads {other}."
    )
    notes.append(Assumption(note) if choice == "auto" else note)
    if is_free:
        return {}
    loads.refuse(
        two_sided, "a fixed power factor needs QMIN = 0 or QMAX = 0; set one, or use --dispatchable-loads free"
    )
    limits = zip(loads.numbers("PMIN"), loads.numbers("QMIN"), loads.numbers("QMAX"), strict=True)
    ratios = [(qmin + qmax) / pmin for pmin, qmin, qmax in limits]
    return {row: [(-k, 1.0, 0.0), (k, -1.0, 0.0)] for row, k in zip(loads.rows.tolist(), ratios, strict=True)}
