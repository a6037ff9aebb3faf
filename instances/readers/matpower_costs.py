"""The costs of a MATPOWER case. Rows 1 to ng of gencost price P, and a second set of ng rows prices Q."""

from typing import Any

import numpy as np

from instances.errors import InputError
from instances.readers.matpower_columns import POLYNOMIAL, PW_LINEAR
from instances.readers.matpower_table import Column, Table
from instances.schema.limits import LARGEST_NUMBER

_FIRST_PARAMETER = 4
_TERMS = ("constant", "linear", "quadratic")


def cost_fields(gencost: Table, in_service: Column, switchable: Column, notes: list[str]) -> list[dict[str, Any]]:
    """The `cost` and `q_cost` of each unit in service, and its `commitment` costs if it is switchable.

    The masks are by row of mpc.gen."""
    count = len(in_service)
    if len(gencost) not in (count, 2 * count):
        raise InputError(
            f"mpc.gencost has {len(gencost)} rows for {count} generators; "
            f"give {count}, or {2 * count} to price reactive power too"
        )
    fields = ("cost", "q_cost")[: len(gencost) // count]
    kept = np.tile(in_service, len(fields))
    gencost = gencost.where(kept)
    switchable = np.tile(switchable, len(fields))[kept]
    if (unused := ((gencost["STARTUP"] != 0) | (gencost["SHUTDOWN"] != 0)) & ~switchable).any():
        remedy = "" if switchable.any() else " without --controls commitment"
        notes.append(
            f"Start-up and shutdown costs are not used, as every unit stays on{remedy}: {gencost.cite(unused)}."
        )
    running = int(in_service.sum())
    curves = cost_curves(gencost, notes)
    costs: list[dict[str, Any]] = [dict(zip(fields, curves[unit::running], strict=True)) for unit in range(running)]
    priced = gencost.where(switchable & (gencost.rows <= count))
    fees = zip(priced.numbers("STARTUP"), priced.numbers("SHUTDOWN"), strict=True)
    for unit, (startup, shutdown) in zip(np.flatnonzero(switchable[:running]), fees, strict=True):
        costs[unit]["commitment"] = {"startup_cost": startup, "shutdown_cost": shutdown}
    return costs


def fuelled_rows(gencost: Table, count: int) -> set[int]:
    """The rows of mpc.gen, of which there are `count`, whose cost rises with their power. Nothing is checked."""
    parameters = gencost.cells[:count, _FIRST_PARAMETER:]
    terms = gencost["NCOST"][:count, np.newaxis]
    column = np.arange(parameters.shape[1])
    is_piecewise = gencost["MODEL"][:count, np.newaxis] == PW_LINEAR
    rises = np.where(
        is_piecewise,
        (column % 2 == 1) & (column < 2 * terms) & (parameters > parameters[:, 1:2].sum(axis=1, keepdims=True)),
        (column < terms - 1) & (parameters > 0),
    )
    return set(gencost.rows[:count][rises.any(axis=1)].tolist())


def cost_curves(gencost: Table, notes: list[str]) -> list[dict[str, Any]]:
    gencost.refuse(~np.isin(gencost["MODEL"], (PW_LINEAR, POLYNOMIAL)), "use 1 (piecewise linear) or 2", "MODEL")
    counts = np.array(gencost.integers("NCOST"), dtype=np.int64)
    is_piecewise, parameters = gencost["MODEL"] == PW_LINEAR, gencost.cells[:, _FIRST_PARAMETER:]
    lengths = np.where(is_piecewise, 2 * counts, counts)
    gencost.refuse(
        counts < 2 * is_piecewise, "count the coefficients, or the points, which must be two or more", "NCOST"
    )
    gencost.refuse(lengths > parameters.shape[1], "the row has too few columns for that many parameters", "NCOST")
    powers = lengths[:, np.newaxis] - 1 - np.arange(parameters.shape[1])  # negative in the padding
    unusable = (powers >= 0) & ~(abs(parameters) <= LARGEST_NUMBER)
    gencost.refuse(unusable.any(axis=1), "a cost parameter is NaN or infinite; give a finite number")
    gencost.refuse(
        ~is_piecewise & ((powers > 2) & (parameters != 0)).any(axis=1),
        "the cost has a cubic or higher term, which sbb does not model; give a quadratic or piecewise-linear cost",
    )
    if (surplus := ((powers < 0) & (abs(parameters) > 0)).any(axis=1)).any():
        notes.append(f"As in MATPOWER, numbers beyond those that NCOST counts are not used: {gencost.cite(surplus)}.")
    curves: list[dict[str, Any]] = []
    for row, length, piecewise in zip(parameters.tolist(), lengths.tolist(), is_piecewise.tolist(), strict=True):
        if piecewise:
            curves.append({"points": list(zip(row[0:length:2], row[1:length:2], strict=True))})
        else:
            curves.append(dict(zip(_TERMS, reversed(row[:length]), strict=False)))
    return curves
