"""Between the search's points and the user's solutions."""

import numpy as np

from instances.angles import unwrapped_angles
from instances.arrays import Complexes, Floats, per_period
from instances.feasibility import match_rows, stored_energy, voltages
from instances.formulation import Formulation
from instances.model import Id, Instance
from instances.network import Network
from instances.problem import Point
from instances.solution import BranchState, BusState, DeviceState, LoadState, Solution, StorageState


def branch_ids(instance: Instance) -> list[Id]:
    return [number if branch.id is None else branch.id for number, branch in enumerate(instance.branches, 1)]


def to_solution(formulation: Formulation, point: Point) -> Solution:
    instance, network = formulation.instance, formulation.problem.network
    power, voltage = point.x * formulation.base, point.voltage.reshape(instance.periods, -1)
    voltage = network.rotated(voltage)
    angles = np.degrees(unwrapped_angles(network, voltage))
    loads = []
    for load, flexible in zip(instance.loads, formulation.loads, strict=True):
        p, q = per_period(load.p_mw, instance.periods), per_period(load.q_mvar, instance.periods)
        activated = None if flexible is None else bool(point.x[flexible.activated] > 0.5)
        if flexible and activated:
            p, q = power[flexible.p], q * np.divide(power[flexible.p], p, out=np.ones_like(p), where=p != 0)
        loads.append(LoadState(id=load.id, p_mw=p.tolist(), q_mvar=q.tolist(), activated=activated))
    return Solution(
        buses=[
            BusState(id=name, vm=np.abs(v).tolist(), va_deg=va.tolist())
            for bus, v, va in zip(instance.buses, voltage.T, angles.T, strict=True)
            for name in (bus.id, *bus.merged)
        ],
        generators=[
            DeviceState(id=unit.id, p_mw=power[own.p].tolist(), q_mvar=power[own.q].tolist())
            for unit, own in zip(instance.generators, formulation.generators, strict=True)
        ],
        loads=loads,
        storage=[
            StorageState(
                id=store.id,
                p_mw=power[own.p].tolist(),
                q_mvar=power[own.q].tolist(),
                energy_mwh=stored_energy(store, power[own.p], instance.period_hours).tolist(),
            )
            for store, own in zip(instance.storage, formulation.stores, strict=True)
        ],
        branches=_branch_states(instance, Network.of(instance), voltage),
    )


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
    instance, base = formulation.instance, formulation.base
    x: Floats = formulation.problem.lower.copy()
    for own, row in zip(formulation.generators, match_rows(instance, solution, "generators"), strict=True):
        x[own.p], x[own.q] = np.divide(row.p_mw, base), np.divide(row.q_mvar, base)
    for flexible, row in zip(formulation.loads, match_rows(instance, solution, "loads"), strict=True):
        if flexible:
            x[flexible.p], x[flexible.activated] = np.divide(row.p_mw, base), bool(row.activated)
    rows = match_rows(instance, solution, "storage")
    for store, variables, row in zip(instance.storage, formulation.stores, rows, strict=True):
        p = np.divide(row.p_mw, base)
        x[variables.p], x[variables.q] = p, np.divide(row.q_mvar, base)
        x[variables.charge], x[variables.discharge] = np.maximum(-p, 0.0), np.maximum(p, 0.0)
        x[variables.energy] = stored_energy(store, p * base, instance.period_hours) / base
        if variables.charging:
            x[variables.charging] = p < 0
    for epigraph in formulation.epigraphs:
        x[epigraph.variable] = np.max(epigraph.slopes * x[epigraph.argument] + epigraph.offsets)
    return Point(x, voltages(instance, solution).ravel())
