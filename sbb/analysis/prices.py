"""Prices and binding limits, from the multipliers of the reported point with its binaries fixed."""

import numpy as np

from heuristics.ipopt import HUGE_FROM, Ipopt
from instances.arrays import per_period
from instances.deadline import Deadline
from instances.formulated.problem import Multipliers, Point, Problem
from instances.formulation import Formulation
from sbb.analysis.binding import binding_limits
from sbb.analysis.device_multipliers import with_schedules_held, with_stated_limits
from sbb.analysis.records import BusPrices, Sensitivities
from sbb.analysis.shadow_prices import shadow_prices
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
TIME_SHARE = 0.5  # for a local solve, if there are prices to fall back on, which take time to list


def find_sensitivities(
    formulation: Formulation, point: Point, seconds: float | None = None, local_solver: str = Options.local_solver
) -> Sensitivities:
    problem = formulation.problem
    box = formulation.decided_box(point.x)
    if is_stationary(problem, point, box):
        return _sensitivities(formulation, point)
    if problem.local_size >= QUICK_UP_TO and (completed := with_stated_limits(problem, point, box)):
        return _sensitivities(formulation, completed)
    held = with_schedules_held(problem, point, box)
    with Watch(Deadline(seconds)) as watch, watch.deadline.share(TIME_SHARE if held else 1.0):
        affordable = held is None or problem.local_size < HUGE_FROM
        ipopt = Ipopt(watch.deadline, solver=SHIPPED.local_solver(local_solver))
        solved = ipopt.solve(problem, point, box) if affordable else None
        cause = watch.cause if watch.deadline.expired() else "the local solver did not converge at the reported point"
    if solved and is_stationary(problem, solved, box):
        if not _moved(problem, point, solved):
            return _sensitivities(formulation, solved)
        cause = "the local solver moved away from the reported point"
    if held and not watch.interrupted:
        return _sensitivities(formulation, held, schedules_held=True)
    return Sensitivities(note=f"No prices: {cause}.", interrupted=watch.interrupted)


def _sensitivities(formulation: Formulation, point: Point, schedules_held: bool = False) -> Sensitivities:
    assert point.multipliers
    held = formulation.problem.scheduled if schedules_held else np.zeros(formulation.problem.size, dtype=bool)
    of_constraints, limits = shadow_prices(formulation, point, held)
    return Sensitivities(
        prices=_bus_prices(formulation, point.multipliers),
        binding_limits=sorted(limits + binding_limits(formulation, point), key=lambda limit: limit.period),
        shadow_prices=of_constraints,
        note=f"{NOTE} {HELD_NOTE}" if schedules_held else NOTE,
    )


def _moved(problem: Problem, point: Point, solved: Point) -> bool:
    cost = problem.cost(point.x)
    allowed = SAME_COST * max(abs(cost), marginal_cost_scale(problem, point))
    return abs(problem.cost(solved.x) - cost) > allowed or np.abs(solved.voltage - point.voltage).max() > SAME_VOLTAGE


def _bus_prices(formulation: Formulation, multipliers: Multipliers) -> list[BusPrices]:
    instance = formulation.instance
    prices = multipliers.balance.reshape(instance.periods, -1).T / (formulation.base * instance.period_hours)
    # Losses are generation less load. The multiplier charges all the extra generation as losses, so take the load off.
    prices = prices - per_period(instance.objective.loss_price, instance.periods, 0.0)
    return [
        BusPrices(id=name, p_per_mwh=row.real.tolist(), q_per_mvarh=row.imag.tolist())
        for bus, row in zip(instance.buses, prices, strict=True)
        for name in (bus.id, *bus.merged)
    ]
