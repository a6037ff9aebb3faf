"""Makes sure that pandapower's own power flow reproduces an exported period."""

import copy
import warnings
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from instances.check.feasibility import match_rows
from instances.errors import InputError
from instances.model.instance import Instance
from instances.model.solution import Solution
from instances.readers.pandapower_parts.elements import elements, modelling_options
from instances.readers.pandapower_parts.marks import TRANSFORMERS
from instances.readers.pandapower_parts.tap_changers import set_columns, tap_repairs
from instances.readers.remarks import Remarks

# Both lie far above what the tolerance of the feasibility check leaves, and far below one step of a tap.
VOLTAGE_TOLERANCE = 1e-4  # per unit, between complex voltages
POWER_TOLERANCE = 1e-3  # of the slacks' power, as a share of all generation


def restate(net: Any) -> None:
    """Rewrites what pandapower would read otherwise than the solver did."""
    for table in TRANSFORMERS:
        for trafo in [own for own in elements(net, table) if own.flag("in_service")]:
            set_columns(net[table], trafo.index, tap_repairs(net, trafo, Remarks()))
    _unshare_tap_tables(net)
    for name in modelling_options(net):
        del net.user_pf_options[name]


def _unshare_tap_tables(net: Any) -> None:
    """pandapower gives all transformers that share a characteristic the position of the last one."""
    used: set[float | None] = set()
    for table in TRANSFORMERS:
        for trafo in [own for own in elements(net, table) if own.flag("tap_dependency_table", False)]:
            if (key := trafo.optional("id_characteristic_table")) in used:
                rows = net.trafo_characteristic_table
                fresh = int(rows.id_characteristic.max()) + 1
                own_rows = rows[rows.id_characteristic == key].assign(id_characteristic=fresh)
                net["trafo_characteristic_table"] = pd.concat([rows, own_rows], ignore_index=True)
                net[table].at[trafo.index, "id_characteristic_table"] = fresh
            used.add(key)


def confirm(net: Any, instance: Instance, solution: Solution, period: int) -> None:
    """Raises `InputError` unless `runpp` gives the solution in `period`, which counts from 0.

    A power flow can have several solutions. Where pandapower's usual start misses this one, `net` is told to start
    from it.
    """
    by_id = {row.id: row.vm[period] * np.exp(1j * np.radians(row.va_deg[period])) for row in solution.buses}
    voltages = pd.Series(
        {key: by_id[bus.id] for bus in instance.buses for key in (bus.id, *bus.merged) if isinstance(key, int)}
    )
    units = zip(instance.generators, match_rows(instance, solution, "generators"), strict=True)
    powers = {str(unit.id): row.p_mw[period] for unit, row in units}
    known = voltages.reindex(net.bus.index, fill_value=1.0).to_numpy()
    own_start = {"init": "auto", "init_vm_pu": np.abs(known), "init_va_degree": np.angle(known, deg=True)}
    faults = []
    for start in ({}, own_start):
        trial = copy.copy(net)
        trial.update({name: table.copy() for name, table in net.items() if isinstance(table, pd.DataFrame)})
        faults.append(_run(trial, start) or _difference(trial, voltages, powers))
        if faults[-1] is None:
            if start:
                net.update({name: table for name, table in trial.items() if name.startswith("res_")})
                net["user_pf_options"] = net.get("user_pf_options", {}) | {"init": "results"}
            return
    remedy = "give the network that was solved"
    if any(branch.tap_changer for branch in instance.branches):
        remedy += ". If a table gave positions that are not those of the network's tap changer, state them there"
    raise InputError(f"pandapower's power flow does not reproduce period {period + 1}: {faults[-1]}; {remedy}")


def _run(net: Any, start: dict[str, Any]) -> str | None:
    """What stopped the power flow, if anything did."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            pandapower.runpp(net, numba=False, **start)  # compiling would take longer than this one run
    except Exception as error:  # pandapower reports bad tables through many types, UserWarning among them
        return f"{type(error).__name__}: {error}"
    return None


def _difference(net: Any, voltages: pd.Series, powers: dict[str, float]) -> str | None:
    found = net.res_bus.loc[voltages.index]
    errors = (found.vm_pu * np.exp(1j * np.radians(found.va_degree)) - voltages).abs()
    if errors.isna().any():
        return f"bus {errors.isna().idxmax()} is not supplied"
    if errors.max() > VOLTAGE_TOLERANCE:
        return f"the voltage of bus {errors.idxmax()} differs by {errors.max():.2g} p.u."
    surplus = sum(
        mw - powers.get(f"{table} {index}", 0.0)
        for table in ("ext_grid", "gen")
        for index, mw in net[f"res_{table}"].p_mw.dropna().items()
    )
    generation = sum(map(abs, powers.values())) + net.res_bus.p_mw.abs().max()
    if abs(surplus) > POWER_TOLERANCE * generation + 1e-6 * net.sn_mva:
        return f"the slacks' power differs by {surplus:.3g} MW"
    return None
