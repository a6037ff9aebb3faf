"""Tests whether multipliers belong to a point. A feasible point need not be one at which IPOPT converged."""

import numpy as np

from instances.arrays import Complexes, Floats
from instances.formulated.box import Box
from instances.formulated.problem import Multipliers, Point, Problem

ACCURACY = 1e-6  # as a share of the largest marginal cost
STEP = 1e-6  # of the central differences, per unit and in radians


def marginal_cost_scale(problem: Problem, point: Point) -> float:
    gradient = np.abs(problem.linear) + np.abs(2 * problem.quadratic * point.x)
    return float(gradient[~problem.binary].max(initial=0.0)) or 1.0


def is_stationary(problem: Problem, point: Point, box: Box) -> bool:
    """Whether the point and its multipliers meet the Karush-Kuhn-Tucker conditions within the box on x."""
    if (on := point.multipliers) is None:
        return False
    scale = max(marginal_cost_scale(problem, point), np.abs(on.balance).max())
    # Differences lose digits in proportion to the admittances.
    rounding = 1e-14 / STEP / np.abs(problem.grid.z).min(initial=1.0)
    slope_in_x = np.abs(gradient_in_x(problem, point, on)[~problem.binary]).max(initial=0.0)
    return bool(
        max(slope_in_x, _idle_limits(problem, point, on, box)) <= ACCURACY * scale
        and _slope_in_voltages(problem, point, on) <= (ACCURACY + rounding) * scale
    )


def gradient_in_x(problem: Problem, point: Point, on: Multipliers) -> Floats:
    """Of the Lagrangian."""
    gradient = problem.linear + 2 * problem.quadratic * point.x + on.x + problem.rows.T @ on.rows
    gradient -= (problem.injection_matrix.T @ on.balance.conj()).real
    return gradient


def _slope_in_voltages(problem: Problem, point: Point, on: Multipliers) -> float:
    """The Lagrangian's steepest slope along a few random directions, which miss a nonzero gradient almost never."""
    grid = problem.grid_at(point.x)
    edges = grid.edges

    def lagrangian(change: Complexes) -> float:
        voltage = point.voltage * np.exp(change)
        value = (on.balance.conj() @ grid.withdrawals(voltage)).real + on.vm @ np.abs(voltage)
        value += np.sum(on.rating * np.abs(grid.flows(voltage))) + np.sum(on.current * np.abs(grid.currents(voltage)))
        return float(value + on.angle @ (change.imag[edges.fr] - change.imag[edges.to]))

    directions = np.random.default_rng(0).normal(size=(3, grid.size, 2)) @ [1, 1j] / np.sqrt(grid.size)
    directions.imag[:, np.append(grid.holds.reference, grid.holds.bus)] = 0.0  # held angles cannot move
    return max(abs(lagrangian(STEP * way) - lagrangian(-STEP * way)) for way in directions) / (2 * STEP)


def _idle_limits(problem: Problem, point: Point, on: Multipliers, box: Box) -> float:
    """The largest product of a multiplier and the room that is left at its limit."""
    grid = problem.grid_at(point.x)
    edges, voltage = grid.edges, point.voltage

    def product(multiplier: Floats, value: Floats, lower: Floats | float, upper: Floats) -> float:
        room = np.minimum(np.abs(np.where(multiplier > 0, upper, lower) - value), 1.0)
        return float(np.abs(multiplier * room).max(initial=0.0))

    return max(
        product(on.x, point.x, box.lower, box.upper),
        product(on.rows, problem.rows @ point.x, problem.row_lower, problem.row_upper),
        product(on.vm, np.abs(voltage), grid.vmin, grid.vmax),
        product(on.rating, np.abs(grid.flows(voltage)), -np.inf, grid.rate),
        product(
            on.current, np.abs(grid.currents(voltage)), -np.inf, np.array([grid.current_rate_fr, grid.current_rate_to])
        ),
        product(on.angle, np.angle(voltage[edges.fr] * voltage[edges.to].conj()), edges.angmin, edges.angmax),
    )
