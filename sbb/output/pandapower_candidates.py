"""Adds to a pandapower network what a solution builds: candidate branches, and the new buses that they lead to."""

import math
from typing import Any

import pandapower

from instances.devices.catalog import KINDS
from instances.model.instance import Branch, Id, Instance
from instances.model.solution import Solution

UNRATED_KA = 1e5  # pandapower needs some rating


def with_new_buses(net: Any, instance: Instance, solution: Solution) -> tuple[Instance, Solution]:
    """Adds them to `net`. The instance and the solution come back with pandapower's indices for their names."""
    candidates = [own for own in instance.branches if own.switch and own.switch.candidate]
    old = {end for own in instance.branches if own not in candidates for end in (own.from_bus, own.to_bus)}
    new = [bus.id for bus in instance.buses if isinstance(bus.id, str) and bus.id not in old]
    index: dict[Id, int] = {}
    for _ in new:  # one may lie behind another
        for near, far in (
            ends[::way] for own in candidates for ends in [(own.from_bus, own.to_bus)] for way in (1, -1)
        ):
            if far in new and far not in index and (known := index.get(near, near)) in net.bus.index:
                # Its own nominal voltage is not stated, and changes nothing in per unit.
                index[far] = int(pandapower.create_bus(net, net.bus.vn_kv.at[known], name=far))
    if not index:
        return instance, solution

    def renamed(rows: list[Any], *fields: str) -> list[Any]:
        moves = ({name: index[key] for name in fields if (key := getattr(row, name, None)) in index} for row in rows)
        return [row.model_copy(update=own) if own else row for row, own in zip(rows, moves, strict=True)]

    tables = {table: renamed(instance.table(table), "bus", "from_bus", "to_bus") for table in ("branches", *KINDS)}
    instance = instance.model_copy(update=tables | {"buses": renamed(instance.buses, "id")})
    return instance, solution.model_copy(update={"buses": renamed(solution.buses, "id")})


def build(net: Any, branch: Branch, base_mva: float) -> None:
    """As a line if it can be one, and otherwise as a transformer with a fixed ratio."""
    near, far = (float(net.bus.vn_kv.at[end]) for end in (branch.from_bus, branch.to_bus))
    rating = branch.rate_mva or branch.current_rate_mva
    ends, name = (branch.from_bus, branch.to_bus), branch.name or str(branch.id)
    if near == far and branch.tap == 1 and not branch.shift_deg:
        ohms = near**2 / base_mva
        pandapower.create_line_from_parameters(
            net,
            *ends,
            name=name,
            length_km=1.0,
            r_ohm_per_km=branch.r * ohms,
            x_ohm_per_km=branch.x * ohms,
            c_nf_per_km=1e9 * branch.b / ohms / (2 * math.pi * net.f_hz),
            g_us_per_km=1e6 * branch.g / ohms,
            max_i_ka=rating / (math.sqrt(3) * near) if rating else UNRATED_KA,
        )
        return
    size = rating or base_mva
    pandapower.create_transformer_from_parameters(
        net,
        *ends,
        name=name,
        sn_mva=size,
        vn_hv_kv=near * branch.tap,
        vn_lv_kv=far,
        vk_percent=100 * math.hypot(branch.r, branch.x) * size / base_mva,
        vkr_percent=100 * branch.r * size / base_mva,
        pfe_kw=1000 * branch.g * base_mva,
        i0_percent=100 * math.hypot(branch.g, branch.b) * base_mva / size,
        shift_degree=branch.shift_deg,
    )
