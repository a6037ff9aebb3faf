"""Between the search's points and the user's solutions."""

from typing import Any

import numpy as np

from instances.angles import unwrapped_angles
from instances.arrays import Complexes
from instances.feasibility import match_rows, voltages
from instances.formulation import Formulation
from instances.model import Instance
from instances.network import Network
from instances.problem import Point
from instances.setting import branch_ids
from instances.solution import BranchState, BusState, Solution


def to_solution(formulation: Formulation, point: Point) -> Solution:
    instance = formulation.instance
    network = Network.of(instance)
    voltage = network.rotated(point.voltage.reshape(instance.periods, -1))
    angles = np.degrees(unwrapped_angles(network, voltage))
    buses = [
        BusState(id=name, vm=np.abs(v).tolist(), va_deg=va.tolist())
        for bus, v, va in zip(instance.buses, voltage.T, angles.T, strict=True)
        for name in (bus.id, *bus.merged)
    ]
    tables: dict[str, Any] = {"generators": [], "loads": []}  # a solution has these even if they are empty
    tables |= {table: [device.state(point.x) for device in own] for table, own in formulation.tables.items()}
    return Solution(buses=buses, branches=_branch_states(instance, network, voltage), **tables)


def _branch_states(instance: Instance, network: Network, voltage: Complexes) -> list[BranchState]:
    flows, currents = network.flows(voltage), network.currents(voltage)
    limits = (network.rate, network.rate, network.current_rate_fr, network.current_rate_to)
    shares = [np.abs(used) / np.maximum(limit, 1e-12) for used, limit in zip((*flows, *currents), limits, strict=True)]
    loading, rated = np.max(shares, axis=0), np.max(np.isfinite(limits), axis=0)
    s_fr, s_to = (flow.T * instance.base_mva for flow in flows)
    return [
        BranchState(
            id=name,
            from_bus=branch.from_bus,
            to_bus=branch.to_bus,
            p_from_mw=s_fr[k].real.tolist(),
            q_from_mvar=s_fr[k].imag.tolist(),
            p_to_mw=s_to[k].real.tolist(),
            q_to_mvar=s_to[k].imag.tolist(),
            loading=loading[:, k].tolist() if rated[k] else None,
        )
        for k, (name, branch) in enumerate(zip(branch_ids(instance), instance.branches, strict=True))
    ]


def to_point(formulation: Formulation, solution: Solution) -> Point:
    x = formulation.problem.lower.copy()
    for table, devices in formulation.tables.items():
        for device, state in zip(devices, match_rows(formulation.instance, solution, table), strict=True):
            device.place(state, x)
    return Point(x, voltages(formulation.instance, solution).ravel())
