"""Between the search's points and the user's solutions."""

from typing import Any

import numpy as np

from instances.arrays import Complexes, Floats
from instances.check.feasibility import match_outages, match_rows, match_scenarios, operation_of, voltages
from instances.check.operation import Operation
from instances.formulated.controls.decisions import ControlSet
from instances.formulated.problem import Point
from instances.formulation import Formulation, OutagePart, ScenarioPart
from instances.model.instance import Bus, Instance
from instances.model.outages import Outage, in_outage
from instances.model.solution import BranchState, BusState, OutageState, Solution, joined_solutions
from instances.physics.network import Network
from instances.schema.setting import branch_ids


def to_solution(formulation: Formulation, point: Point, flows: bool = True) -> Solution:
    """Without `flows`, which no check reads and which are a third of the numbers, the branches' lists are empty."""
    point = formulation.to_stated(point)
    solutions = [_solution(formulation, part, point, flows) for part in formulation.scenarios]
    return joined_solutions([own.id for own in formulation.instance.scenarios], solutions)


def _solution(formulation: Formulation, part: ScenarioPart, point: Point, flows: bool) -> Solution:
    operation, buses = _network_state(formulation, part, point)
    tables: dict[str, Any] = {"generators": [], "loads": []}  # a solution has these even if they are empty
    tables |= {table: [device.state(point.x) for device in own] for table, own in part.tables.items()}
    outages = [outage_state(formulation, own, point) for own in part.outages]
    solution = Solution(buses=buses, outages=outages, **tables)
    # From the voltages as they are reported, so that a large result's file can leave the flows out.
    branches = branch_states(operation, voltages(part.instance, solution)) if flows else _branch_settings(operation)
    return solution.model_copy(update={"branches": branches})


def outage_state(formulation: Formulation, part: OutagePart, point: Point) -> OutageState:
    units = [unit.state(point.x) for unit in part.units]
    return OutageState(id=part.id, buses=_network_state(formulation, part, point)[1], generators=units)


def after_outage(case: Instance, solution: Solution, outage: Outage) -> tuple[Instance, Solution]:
    """What is left of an instance without scenarios, and its whole operating point then, with the new flows."""
    left = in_outage(case, outage)
    moved = solution.after(next(row for row in solution.outages if row.id == outage.id), left, case)
    return left, moved.model_copy(update={"branches": branch_states(operation_of(left, moved), voltages(left, moved))})


def _network_state(
    formulation: Formulation, part: ScenarioPart | OutagePart, point: Point
) -> tuple[Operation, list[BusState]]:
    instance, buses = part.instance, formulation.problem.states.among("buses", part.states.start, part.states.stop)
    operation = _operation(instance, formulation.problem.controls_in(part.states.start), point.x)
    network = Network.of(instance).with_closed(operation.closed)
    voltage = network.rotated(point.voltage[buses].reshape(instance.periods, -1))
    return operation, bus_states(instance.buses, network, voltage)


def bus_states(buses: list[Bus], network: Network, voltage: Complexes) -> list[BusState]:
    """`voltage` is by period and bus, and `rotated` for the network as it is switched."""
    angles = np.degrees(network.plain_angles(voltage))
    return [
        BusState(id=name, vm=np.abs(v).tolist(), va_deg=va.tolist())
        for bus, v, va in zip(buses, voltage.T, angles.T, strict=True)
        for name in (bus.id, *bus.merged)
    ]


def _operation(instance: Instance, controls: ControlSet, x: Floats) -> Operation:
    closed = np.ones(len(instance.branches), dtype=bool)
    if controls.switching:
        closed[controls.switching.topology.branches] = controls.switching.state(x)
    taps = {branch: group.positions(x) for group in controls.tap_groups for branch in group.branches.tolist()}
    return Operation(instance, taps, closed, [bank.positions(x) for bank in controls.shunt_banks])


def branch_states(operation: Operation, voltage: Complexes) -> list[BranchState]:
    instance = operation.instance
    network = operation.grid()
    flows, currents = network.flows(voltage.ravel()), network.currents(voltage.ravel())
    limits = (network.rate, network.rate, network.current_rate_fr, network.current_rate_to)
    shares = [np.abs(used) / np.maximum(limit, 1e-12) for used, limit in zip((*flows, *currents), limits, strict=True)]
    loading = np.max(shares, axis=0).reshape(instance.periods, -1)
    rated = np.max(np.isfinite(limits), axis=0)
    s_fr, s_to = (flow.reshape(instance.periods, -1).T * instance.base_mva + 0.0 for flow in flows)
    return [
        row.model_copy(
            update={
                "p_from_mw": s_fr[k].real.tolist(),
                "q_from_mvar": s_fr[k].imag.tolist(),
                "p_to_mw": s_to[k].real.tolist(),
                "q_to_mvar": s_to[k].imag.tolist(),
                "loading": loading[:, k].tolist() if rated[k] else None,
            }
        )
        for k, row in enumerate(_branch_settings(operation))
    ]


def _branch_settings(operation: Operation) -> list[BranchState]:
    instance = operation.instance
    return [
        BranchState(
            id=name,
            position=operation.taps[k].tolist() if branch.tap_changer else None,
            closed=bool(operation.closed[k]) if branch.switch else None,
            from_bus=branch.from_bus,
            to_bus=branch.to_bus,
            p_from_mw=[],
            q_from_mvar=[],
            p_to_mw=[],
            q_to_mvar=[],
        )
        for k, (name, branch) in enumerate(zip(branch_ids(instance), instance.branches, strict=True))
    ]


def to_point(formulation: Formulation, solution: Solution) -> Point:
    x = formulation.problem.lower[: formulation.stated_size].copy()
    voltage, after_outages = [], []
    for part, own in zip(formulation.scenarios, match_scenarios(formulation.instance, solution), strict=True):
        for table, devices in part.tables.items():
            for device, state in zip(devices, match_rows(part.instance, own, table), strict=True):
                device.place(state, x)
        if formulation.problem.controls:
            controls, operation = formulation.problem.controls_in(part.states.start), operation_of(part.instance, own)
            for group in controls.tap_groups:
                group.place(operation.taps[group.branches[0]], x)
            if controls.switching:
                controls.switching.place(operation.closed[controls.switching.topology.branches], x)
        voltage.append(voltages(part.instance, own).ravel())
        for outage, state in zip(part.outages, match_outages(part.instance, own), strict=True):
            moved = own.after(state, outage.instance, part.instance)
            for copies, originals in outage.copies:
                x[copies.index] = x[originals]
            for unit, row in zip(outage.units, match_rows(outage.instance, moved, "generators"), strict=True):
                unit.place(row, x)
            after_outages.append(voltages(outage.instance, moved).ravel())
    return formulation.from_stated(Point(x, np.concatenate(voltage + after_outages)))
