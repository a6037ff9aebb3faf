"""Smaller networks with the same hosting capacity. A map makes them once, and all its searches share them."""

from collections import defaultdict
from typing import Any

import numpy as np

from instances.arrays import Complexes, per_period
from instances.model.instance import Generator, Id, Instance, Limit, Load, Series, Storage
from instances.schema.islands import islands
from instances.schema.setting import with_branch_ids
from sbb.planning.questions import grid_links, has_only, has_rules


def condensed(network: Instance) -> Instance:
    """Each bus gets one load in place of all its devices that cannot move, which are most of a feeder's."""
    if not has_only(network, "storage", "shunts", "dc_lines", "outages"):  # anything else may name a device
        return network
    periods = network.periods
    demand: dict[Id, Complexes] = defaultdict(lambda: np.zeros(periods, dtype=complex))
    named = {unit.id for unit in grid_links(network)} | {key for own in network.outages for key in own.generators}
    kept: dict[str, list[Any]] = {"generators": [], "storage": [], "loads": []}
    for unit in network.generators:
        if unit.id in named or not _is_fixed(unit, periods):
            kept["generators"].append(unit)
        else:
            demand[unit.bus] -= _power(unit.pmax_mw, unit.qmax_mvar, periods)
    for store in network.storage:
        if _is_idle(store):
            demand[store.bus] -= _power(0.0, store.qmax_mvar, periods)
        else:
            kept["storage"].append(store)
    for load in network.loads:
        if load.flexibility or load.block:
            kept["loads"].append(load)
        else:
            demand[load.bus] += _power(load.p_mw, load.q_mvar, periods)
    prefix = "_" * (1 + max((len(str(load.id)) for load in kept["loads"]), default=0))  # longer than any id
    for k, (bus, power) in enumerate(demand.items()):
        kept["loads"].append(Load(id=f"{prefix}{k}", bus=bus, p_mw=power.real.tolist(), q_mvar=power.imag.tolist()))
    return network.model_copy(update=kept)


def _power(p_mw: Limit | Series, q_mvar: Limit | Series, periods: int) -> Complexes:
    return per_period(p_mw, periods) + 1j * per_period(q_mvar, periods)


def _is_fixed(unit: Generator, periods: int) -> bool:
    if has_rules(unit):
        return False
    ranges = ((unit.pmin_mw, unit.pmax_mw), (unit.qmin_mvar, unit.qmax_mvar))
    return all((per_period(low, periods, -np.inf) == per_period(high, periods, np.inf)).all() for low, high in ranges)


def _is_idle(store: Storage) -> bool:
    may_rest = store.is_plain and (store.final_mwh is None or store.final_mwh <= store.initial_mwh)
    holds_q = store.qmin_mvar is not None and store.qmin_mvar == store.qmax_mvar
    return store.charge_mw == store.discharge_mw == 0 and may_rest and holds_q


def by_island(network: Instance) -> dict[Id, Instance]:
    """For each bus, its island alone. The other islands cannot limit a site, provided that they are feasible."""
    parts = islands(network.buses, network.branches)
    shares_taps = any(branch.tap_changer and branch.tap_changer.group is not None for branch in network.branches)
    if len(parts) == 1 or shares_taps or not has_only(network, "storage", "shunts"):
        return {bus.id: network for bus in network.buses}
    branches = with_branch_ids(network)
    found: dict[Id, Instance] = {}
    for buses in parts:
        keys = {key for bus in buses for key in (bus.id, *bus.merged)}
        tables = {kind.table: [row for row in rows if row.bus in keys] for kind, rows in network.devices().items()}
        tables |= {"buses": buses, "branches": [branch for branch in branches if branch.from_bus in keys]}
        found |= dict.fromkeys(keys, network.model_copy(update=tables))
    return found
