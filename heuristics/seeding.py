"""Seeds for IPOPT that need no relaxation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import spsolve

from instances.arrays import Complexes, Floats
from instances.formulated.problem import NETWORK_MULTIPLIERS, Multipliers, Point, Problem
from instances.physics.angles import TURN
from instances.physics.network import Network

WILD_CURRENT = 10.0  # per unit
PULL_TO_ONE = 30.0  # on each |V|, against a branch's admittance in per unit
MOST_ADMITTANCE = 1e6  # more would drown the other terms of a fit
FITS = 3  # of the magnitudes; each holds those that the last one left at a limit


def flat_start(problem: Problem) -> Point:
    """Voltages near 1, turned by the phase shifts met on the way from each reference bus."""
    voltages = {network: _flat_voltages(network) for network in problem.states.networks}
    x = np.where(problem.upper - problem.lower < 100, (problem.lower + problem.upper) / 2, 0.0)
    voltage = np.concatenate([voltages[state.network] for state in problem.states])
    return Point(np.clip(x, problem.lower, problem.upper), voltage)


def _flat_voltages(network: Network) -> Complexes:
    edges = network.edges
    va, shift = np.zeros(network.size), np.angle(edges.tap)
    if shift.any():
        step = dict(zip(zip(edges.fr, edges.to, strict=True), -shift, strict=True))
        step |= dict(zip(zip(edges.to, edges.fr, strict=True), shift, strict=True))
        links = coo_array((np.ones(len(edges)), (edges.fr, edges.to)), shape=(network.size, network.size)).tocsr()
        for reference in network.references:
            order, parent = breadth_first_order(links, reference, directed=False)
            for bus in order[1:]:
                va[bus] = va[parent[bus]] + step[parent[bus], bus]
    voltage = np.clip(1.0, network.vmin, network.vmax) * np.exp(1j * va)
    return _calmed(network, voltage) if np.abs(network.currents(voltage)).max(initial=0.0) > WILD_CURRENT else voltage


def _calmed(network: Network, voltage: Complexes) -> Complexes:
    """Fits the voltages to the ratios of the transformers, by least squares in their logarithms.

    Equal voltages drive hundreds of per unit through a stiff transformer, and a local solve then jams at once.
    """
    count = len(network.fr)
    places = np.tile(np.arange(count), 2), np.append(network.fr, network.to)
    incidence = coo_array((np.repeat([1.0, -1.0], count), places), shape=(count, network.size)).tocsr()
    weighted = incidence.T @ diags_array(np.minimum(1 / np.abs(network.z), MOST_ADMITTANCE))

    def fitted(misfits: Floats, pulls: Floats) -> Floats:
        return np.asarray(spsolve((weighted @ incidence + diags_array(pulls)).tocsc(), weighted @ misfits))

    across = np.angle(network.tap * voltage[network.to] / voltage[network.fr])
    va = np.angle(voltage) + fitted(across, np.isin(np.arange(network.size), network.references).astype(float))
    vm, pulls = np.abs(voltage), np.full(network.size, PULL_TO_ONE)
    for _ in range(FITS):
        wanted = vm * np.exp(fitted(np.log(np.abs(network.tap) * vm[network.to] / vm[network.fr]), pulls))
        vm = np.clip(wanted, network.vmin, network.vmax)
        if (vm == wanted).all():
            break
        pulls[vm != wanted] = 1e3 * MOST_ADMITTANCE
    return np.asarray(vm * np.exp(1j * va))


class StartingAngles(NamedTuple):
    """The angles from which a local solve starts, by bus."""

    va: Floats
    reach: Floats  # how far each may move: not at all at a reference or a held bus
    keeps_turns: bool

    def turns(self, across: Floats, angmin: Floats, angmax: Floats) -> Floats:
        """What to add to some angle limits, which hold up to whole turns, so that they lie nearest to `across`."""
        return TURN * np.round((across - (angmin + angmax) / 2) / TURN) * self.keeps_turns


def starting_angles(problem: Problem, grid: Network, seed: Point) -> StartingAngles:
    """The seed's, with the held buses in place. `grid` is the problem's, with its controls set.

    A local solve keeps its start's number of turns round each loop. So where that is forbidden, it starts flat.
    """
    reference, held, degrees = grid.holds
    va, reach = np.angle(seed.voltage), np.full(grid.size, np.inf)
    reach[grid.references] = reach[held] = 0.0
    va[held] = va[reference] - np.radians(degrees)
    winds = len(grid.winding(va)) > 0
    if winds:
        va = np.angle(flat_start(problem).voltage)
        va[held] = va[reference] - np.radians(degrees)
    return StartingAngles(va, reach, keeps_turns=not winds)


def joined(problem: Problem, x: Floats, states: Sequence[Point]) -> Point:
    """One point per state as a point of the horizon; `x` supplies the variables that belong to no state."""
    x = x.copy()
    for state, point in enumerate(states):
        x[problem.variables_in(state)] = point.x
    return Point(x, np.concatenate([point.voltage for point in states]))


def joined_multipliers(problem: Problem, states: Sequence[Point]) -> Multipliers:
    """Those of one local optimum per state. The rows and variables that belong to no state get zeros."""
    parts = [point.multipliers for point in states if point.multipliers]
    on_x = np.zeros(problem.size)
    on_rows = np.zeros(len(problem.row_lower))
    for state, own in enumerate(parts):
        on_x[problem.variables_in(state)] = own.x
        on_rows[problem.rows_in(state)] = own.rows
    network = {name: np.concatenate([getattr(own, name) for own in parts], axis=-1) for name in NETWORK_MULTIPLIERS}
    return Multipliers(**network, x=on_x, rows=on_rows)
