"""Prices and binding limits, from the multipliers of the reported point with its binaries fixed."""

import numpy as np

from heuristics.ipopt import Ipopt
from instances.arrays import per_period
from instances.deadline import Deadline
from instances.formulation import Formulation
from instances.problem import Multipliers, Point, Problem
from sbb.analysis.binding import binding_limits
from sbb.analysis.records import BusPrices, Sensitivities
from sbb.analysis.stationarity import is_stationary, marginal_cost_scale
from sbb.runtime.watch import Watch

SAME_VOLTAGE = 1e-3  # per unit
SAME_COST = 1e-5  # as a share of the cost, or of the cost of one per unit of power where that is larger
NOTE = (
    "Prices and savings are local sensitivities of the reported point, with all discrete decisions, such as flexible "
    "loads and storage's direction, held fixed. They hold for small changes, and the global proof does not cover them."
)


def find_sensitivities(formulation: Formulation, point: Point, seconds: float | None = None) -> Sensitivities:
    problem, box = formulation.problem, formulation.decided_box(point.x)
    if not is_stationary(problem, point, box):
        with Watch(Deadline(seconds)) as watch:
            solved = Ipopt(watch.deadline).solve(problem, point, box)
        if solved is None or not is_stationary(problem, solved, box):
            cause = "the local solver did not converge at the reported point"
            if watch.deadline.expired():
                cause = watch.cause
            return Sensitivities(note=f"No prices: {cause}.", interrupted=watch.interrupted)
        if _moved(problem, point, solved):
            return Sensitivities(note="No prices: the local solver moved away from the reported point.")
        point = solved
    assert point.multipliers
    prices = _bus_prices(formulation, point.multipliers)
    return Sensitivities(prices=prices, binding_limits=binding_limits(formulation, point), note=NOTE)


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
