"""Prices and binding limits, from the multipliers of the reported point with its binaries fixed."""

from dataclasses import replace
from typing import Any

import numpy as np

from heuristics.ipopt import Ipopt
from instances.arrays import Complexes, per_period
from instances.deadline import Deadline
from instances.formulated.problem import NETWORK_MULTIPLIERS, Multipliers, Point, Problem
from instances.formulation import Formulation, OutagePart, ScenarioPart
from instances.physics.network import bus_positions
from relaxations.conic.kernel.indefinite import kernel_algebra
from sbb.analysis.binding import NEGLIGIBLE, binding_limits
from sbb.analysis.device_multipliers import with_schedules_held, with_stated_limits
from sbb.analysis.records import BindingLimit, BindingOutage, BusPrices, ScenarioSensitivities, Sensitivities
from sbb.analysis.shadow_prices import priced_rows, shadow_prices
from sbb.analysis.stationarity import is_stationary, marginal_cost_scale
from sbb.options import Options
from sbb.registry import SHIPPED
from sbb.runtime.watch import Watch

SAME_VOLTAGE = 1e-3  # per unit
SAME_COST = 1e-5  # as a share of the cost, or of the cost of one per unit of power where that is larger
NOTE = (
    "Prices and savings are local sensitivities of the reported point, with all discrete decisions, such as flexible "
    "loads and storage's direction, held fixed. They hold for small changes, and the global proof does not cover them."
)
HELD_NOTE = (
    "The search ended before the schedules had settled, so the powers of storage and of all else that links periods "
    "are held fixed too, and their limits are not listed."
)
QUICK_UP_TO = 3000  # of `Problem.local_size`; IPOPT is preferred, as it splits ambiguous multipliers evenly
COMPLETED_UP_TO = 1_500_000  # beyond, the devices' linear programs take minutes, and the schedules are held at once
PIECED_SOLVED_UP_TO = 100_000
TIME_SHARE = 0.5  # for a local solve, if there are prices to fall back on, which take time to list


def find_sensitivities(
    formulation: Formulation, point: Point, seconds: float | None = None, local_solver: str = Options.local_solver
) -> Sensitivities:
    problem = formulation.problem
    box = formulation.decided_box(point.x)
    if is_stationary(problem, point, box):
        return _sensitivities(formulation, point)
    if QUICK_UP_TO <= problem.local_size <= COMPLETED_UP_TO and (completed := with_stated_limits(problem, point, box)):
        return _sensitivities(formulation, completed)
    held = with_schedules_held(problem, point, box)
    with Watch(Deadline(seconds)) as watch, watch.deadline.share(TIME_SHARE if held else 1.0):
        ipopt = Ipopt(watch.deadline, solver=SHIPPED.local_solver(local_solver), algebra=kernel_algebra())
        # A point that was put together from windows has no multipliers on rows, and is seldom a local optimum.
        is_pieced = point.multipliers is not None and not point.multipliers.rows.any()
        is_in_vain = held is not None and is_pieced and problem.local_size > PIECED_SOLVED_UP_TO
        affordable = not is_in_vain and (ipopt.has_room_for(problem) or len(problem.states) == 1)
        solved = ipopt.solve(problem, point, box) if affordable else None
        cause = watch.cause if watch.deadline.expired() else "the local solver did not converge at the reported point"
        cause = cause if affordable else "the horizon is too long to solve again at the reported point"
    if solved and is_stationary(problem, solved, box):
        if not _moved(problem, point, solved):
            return _sensitivities(formulation, solved)
        cause = "the local solver moved away from the reported point"
    if held and not watch.interrupted:
        return _sensitivities(formulation, held, schedules_held=True)
    return Sensitivities(note=f"No prices: {cause}.", interrupted=watch.interrupted)


def _sensitivities(formulation: Formulation, point: Point, schedules_held: bool = False) -> Sensitivities:
    problem = formulation.problem
    least, closed = NEGLIGIBLE * marginal_cost_scale(problem, point), problem.grid_at(point.x).closed
    held = problem.scheduled if schedules_held else np.zeros(problem.size, dtype=bool)
    is_priced = priced_rows(formulation, point, held)
    found: list[dict[str, Any]] = []
    point = _with_copies_folded(formulation, point)

    def binding_in(part: ScenarioPart | OutagePart, on: Multipliers, weight: float) -> list[BindingLimit]:
        network = problem.states[part.states.start].network
        network = network.with_closed(closed[problem.states.among("branches", part.states.start)])
        return binding_limits(formulation, part, network, point.x, on, least / weight)

    for part in formulation.scenarios:
        on = _multipliers_of(part.states, part.weight, problem, point)
        of_constraints, limits = shadow_prices(part, is_priced, on.rows, least / part.weight)
        limits += binding_in(part, on, part.weight)
        limits.sort(key=lambda limit: limit.period)
        balance, outages = on.balance.reshape(len(part.states), -1), []
        position = bus_positions(part.instance)
        for outage in part.outages:
            after = _multipliers_of(outage.states, part.weight, problem, point)
            # More load is there after each outage too, unless that cuts it off.
            balance[:, [position[bus.id] for bus in outage.instance.buses]] += after.balance.reshape(len(balance), -1)
            if own := binding_in(outage, after, part.weight):
                outages.append(BindingOutage(id=outage.id, limits=own))
        row = {"prices": _bus_prices(formulation, part, balance), "binding_limits": limits}
        found.append(row | {"shadow_prices": of_constraints, "binding_outages": outages})
    note = f"{NOTE} {HELD_NOTE}" if schedules_held else NOTE
    pairs = zip(formulation.instance.scenarios, found, strict=False)
    return Sensitivities(
        **found[0], note=note, scenarios=[ScenarioSensitivities(id=own.id, **row) for own, row in pairs]
    )


def _with_copies_folded(formulation: Formulation, point: Point) -> Point:
    """A power that stays after an outage meets its limits in each state, and the multiplier spreads over them all."""
    assert point.multipliers
    on_x = point.multipliers.x.copy()
    for copies, originals in (pair for outage in formulation.outages for pair in outage.copies):
        on_x[originals] += on_x[copies.index]
        on_x[copies.index] = 0.0
    return replace(point, multipliers=replace(point.multipliers, x=on_x))


def _multipliers_of(states: range, weight: float, problem: Problem, point: Point) -> Multipliers:
    """Without a scenario's weight. Those of the grid cover only these states."""
    on = point.multipliers
    assert on
    network = {
        name: getattr(on, name)[..., problem.states.among(kind, states.start, states.stop)] / weight
        for name, kind in NETWORK_MULTIPLIERS.items()
    }
    return Multipliers(**network, x=on.x / weight, rows=on.rows / weight)


def _moved(problem: Problem, point: Point, solved: Point) -> bool:
    cost = problem.cost(point.x)
    allowed = SAME_COST * max(abs(cost), marginal_cost_scale(problem, point))
    return abs(problem.cost(solved.x) - cost) > allowed or np.abs(solved.voltage - point.voltage).max() > SAME_VOLTAGE


def _bus_prices(formulation: Formulation, part: ScenarioPart, balance: Complexes) -> list[BusPrices]:
    """From the multipliers by period and bus."""
    instance = part.instance
    prices = balance.T / (formulation.base * instance.period_hours)
    # Losses are generation less load. The multiplier charges all the extra generation as losses, so take the load off.
    prices = prices - per_period(instance.objective.loss_price, instance.periods, 0.0)
    return [
        BusPrices(id=name, p_per_mwh=row.real.tolist(), q_per_mvarh=row.imag.tolist())
        for bus, row in zip(instance.buses, prices, strict=True)
        for name in (bus.id, *bus.merged)
    ]
