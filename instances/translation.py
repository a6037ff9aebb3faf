"""Between the search's points and the user's solutions."""

from typing import Any

import numpy as np

from instances.arrays import Complexes, Floats
from instances.check.feasibility import match_rows, operation_of, voltages
from instances.check.operation import Operation
from instances.formulated.problem import Point
from instances.formulation import Formulation
from instances.model.solution import BranchState, BusState, Solution
from instances.physics.network import Network
from instances.schema.setting import branch_ids


def to_solution(formulation: Formulation, point: Point) -> Solution:
    instance = formulation.instance
    point = formulation.to_stated(point)
    operation = _operation(formulation, point.x)
    network = Network.of(instance).with_closed(operation.closed)
    voltage = network.rotated(point.voltage.reshape(instance.periods, -1))
    angles = np.degrees(network.plain_angles(voltage))
    buses = [
        BusState(id=name, vm=np.abs(v).tolist(), va_deg=va.tolist())
        for bus, v, va in zip(instance.buses, voltage.T, angles.T, strict=True)
        for name in (bus.id, *bus.merged)
    ]
    tables: dict[str, Any] = {"generators": [], "loads": []}  # a solution has these even if they are empty
    tables |= {table: [device.state(point.x) for device in own] for table, own in formulation.tables.items()}
    return Solution(buses=buses, branches=_branch_states(operation, voltage), **tables)


def _operation(formulation: Formulation, x: Floats) -> Operation:
    closed = np.ones(len(formulation.instance.branches), dtype=bool)
    if formulation.problem.controls is None:
        return Operation(formulation.instance, {}, closed, [])
    [controls] = formulation.problem.controls.sets
    if controls.switching:
        closed[controls.switching.topology.branches] = controls.switching.state(x)
    taps = {branch: group.positions(x) for group in controls.tap_groups for branch in group.branches.tolist()}
    return Operation(formulation.instance, taps, closed, [bank.positions(x) for bank in controls.shunt_banks])


def _branch_states(operation: Operation, voltage: Complexes) -> list[BranchState]:
    instance = operation.instance
    network = operation.grid()
    flows, currents = network.flows(voltage.ravel()), network.currents(voltage.ravel())
    limits = (network.rate, network.rate, network.current_rate_fr, network.current_rate_to)
    shares = [np.abs(used) / np.maximum(limit, 1e-12) for used, limit in zip((*flows, *currents), limits, strict=True)]
    loading = np.max(shares, axis=0).reshape(instance.periods, -1)
    rated = np.max(np.isfinite(limits), axis=0)
    s_fr, s_to = (flow.reshape(instance.periods, -1).T * instance.base_mva + 0.0 for flow in flows)
    return [
        BranchState(
            id=name,
            position=operation.taps[k].tolist() if branch.tap_changer else None,
            closed=bool(operation.closed[k]) if branch.switch else None,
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
    x = formulation.problem.lower[: formulation.stated_size].copy()
    for table, devices in formulation.tables.items():
        for device, state in zip(devices, match_rows(formulation.instance, solution, table), strict=True):
            device.place(state, x)
    if controls := formulation.problem.controls:
        operation = operation_of(formulation.instance, solution)
        for group in controls.sets[0].tap_groups:
            group.place(operation.taps[group.branches[0]], x)
        if controls.switching:
            controls.switching.place(operation.closed[controls.switching.topology.branches], x)
    return formulation.from_stated(Point(x, voltages(formulation.instance, solution).ravel()))
