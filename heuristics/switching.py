"""Better states of the switches, by estimates that need no power flow."""

from collections.abc import Iterator

import numpy as np

from instances.arrays import Complexes, Floats, Indices, Mask
from instances.formulated.controls.topology import NO_LINK, Switching, Tree
from instances.formulated.problem import Point, Problem

LEAST_GAIN = 1e-9  # of the estimated cost; a smaller gain is rounding


class BranchExchange:
    """Closes one link of a radial network, and opens another on the loop that this makes (Civanlar et al., 1988).

    The estimate holds each node's current fixed, and counts the losses in the links and the switches' costs. An
    exchange then adds one current to every link of the loop, so the change in losses has a closed form.
    """

    def __init__(self, problem: Problem, switching: Switching, point: Point, linear: Floats) -> None:
        topology = switching.topology
        self._topology = topology
        self._graph = topology.graph
        taken = -problem.injections(point.x) / np.maximum(np.abs(point.voltage), 0.5)
        buses = _firsts(problem, switching, "buses") + np.arange(len(topology.node))
        self._demand = np.zeros((self._graph.size, len(buses)), dtype=complex)
        np.add.at(self._demand, topology.node, taken[buses].T)
        self._demand *= np.sqrt(_prices_of_losses(problem, point, linear, buses))
        # Each link is closed by its switch of least resistance.
        resistance = problem.grid.z.real[_firsts(problem, switching, "branches")[0] + topology.branches]
        order = np.lexsort((resistance, topology.link))
        order = order[topology.link[order] != NO_LINK]
        self._switch = order[np.unique(topology.link[order], return_index=True)[1]]
        self._resistance = resistance[self._switch]
        self._fee = linear[switching.closed].sum(axis=0)[self._switch]

    def estimate(self, closed: Mask) -> float:
        tree = self._topology.tree(closed)
        nodes = tree.order[1:]
        losses = self._resistance[tree.link[nodes]] @ (np.abs(self._currents(tree)[nodes]) ** 2).sum(axis=1)
        return float(losses + self._fee[tree.link[nodes]].sum())

    def descend(self, closed: Mask) -> Mask:
        """Takes the best exchange until none gains."""
        least_gain = LEAST_GAIN * abs(self.estimate(closed)) + 1e-300
        for _ in range(10 * self._topology.links):
            change, closing, opening = min(self._exchanges(closed), default=(0.0, 0, 0))
            if change > -least_gain:
                break
            closed = self._exchanged(closed, closing, opening)
        return closed

    def neighbours(self, closed: Mask) -> Iterator[Mask]:
        """The states one exchange away, the most promising first."""
        for _, closing, opening in sorted(self._exchanges(closed)):
            yield self._exchanged(closed, closing, opening)

    def _exchanged(self, closed: Mask, closing: int, opening: int) -> Mask:
        changed = closed & (self._topology.link != opening)
        changed[self._switch[closing]] = True
        return changed

    def _currents(self, tree: Tree) -> Complexes:
        """By node and state, from its parent."""
        currents = self._demand.copy()
        for node in reversed(tree.order[1:]):
            currents[tree.parent[node]] += currents[node]
        return currents

    def _exchanges(self, closed: Mask) -> Iterator[tuple[float, int, int]]:
        """The change in cost, the link to close and the link to open."""
        tree = self._topology.tree(closed)
        currents = self._currents(tree)
        for closing in np.setdiff1d(np.arange(self._topology.links), tree.link).tolist():
            one, other = tree.paths(*self._graph.ends[:, closing].tolist())
            links = tree.link[one + other]
            round_the_loop = np.concatenate([currents[one], -currents[other]])
            resistance = self._resistance[links]
            total = resistance.sum() + self._resistance[closing]
            drop = resistance @ round_the_loop
            changes = (total * np.abs(round_the_loop) ** 2 - 2 * (round_the_loop * drop.conj()).real).sum(axis=1)
            changes += self._fee[closing] - self._fee[links]
            yield from zip(changes.tolist(), [closing] * len(links), links.tolist(), strict=True)


def flip_estimates(problem: Problem, switching: Switching, point: Point, linear: Floats) -> Floats:
    """By switch, the change in cost if it is flipped, to first order.

    A branch is worth what it delivers less what it takes, at the prices of its buses (Fuller et al., 2012). For an
    open one, that is the flow which the present voltages would drive.
    """
    assert problem.controls
    switchings, by_branch = problem.controls.switchings, np.zeros(len(problem.grid.fr))
    if point.multipliers:
        all_closed = point.x.copy()
        all_closed[np.concatenate([own.closed.ravel() for own in switchings])] = 1.0
        grid = problem.grid_at(all_closed)
        for bus, flow in zip((grid.fr, grid.to), grid.flows(point.voltage), strict=True):
            by_branch += (point.multipliers.balance[bus].conj() * flow).real
    by_leader = np.zeros(problem.size)
    for own in switchings:
        worth = by_branch[_firsts(problem, own, "branches") + own.topology.branches].sum(axis=0)
        by_leader[own.leaders] += linear[own.closed].sum(axis=0) + worth
    closing = by_leader[switching.leaders]
    return np.where(switching.state(point.x), -closing, closing)


def single_flips(problem: Problem, switching: Switching, point: Point, linear: Floats) -> Iterator[Mask]:
    """The allowed states that differ in one switch, the most promising first."""
    topology = switching.topology
    closed = switching.state(point.x)
    change = flip_estimates(problem, switching, point, linear)
    only_way = topology.only_ways(closed)
    for switch in np.argsort(change, kind="stable"):
        if only_way[switch]:
            continue
        flipped = closed.copy()
        flipped[switch] ^= True
        link = topology.link[switch]
        makes_a_loop = topology.radial and link != NO_LINK and not closed[topology.link == link].any()
        if topology.may_open[switch] and topology.may_close[switch] and not makes_a_loop and topology.connects(flipped):
            yield flipped


def _firsts(problem: Problem, switching: Switching, kind: str) -> Indices:
    """A column with the first of the grid's buses or branches in each state that has these switches."""
    return problem.states.starts[kind][problem.state_of[switching.closed[:, :1]]]


def _prices_of_losses(problem: Problem, point: Point, linear: Floats, buses: Indices) -> Floats:
    """For each row of `buses`, about what one more per unit of power costs."""
    if point.multipliers:
        return np.abs(point.multipliers.balance.real[buses]).mean(axis=1)
    marginal = np.abs(linear + 2 * problem.quadratic * point.x)[problem.gain.real != 0]
    return np.full(len(buses), marginal.mean() if marginal.any() else 1.0)
