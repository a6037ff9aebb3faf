"""Finds prices that are worth an evaluation. It uses columns and local solves only, which cost far less."""

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from sbb.decomposition.dantzig_wolfe import MasterSolution, RestrictedMaster
from sbb.decomposition.links import Links
from sbb.decomposition.responses import Responses
from sbb.search.toolkit import Toolkit

STRIDE_GROWTH = 6
LONGEST_STRIDE = 1e4  # in typical prices per unit of power


class Pricing:
    def __init__(self, toolkit: Toolkit, links: Links, master: RestrictedMaster) -> None:
        self._kit = toolkit
        self._links = links
        self._master = master
        self._responses = [
            Responses(toolkit, state, links.coupling_in_state[state], pool) for state, pool in enumerate(master.pools)
        ]

    def improve(self, prices: Floats, box: Box, ceiling: float, target: float, allowance: float) -> Floats:
        """Proximal steps on the columns, each tested by local solves. No prices prove more than `ceiling`."""
        master, settings = self._master, self._kit.settings
        stride = 0.03 * self._links.unit
        for _ in range(settings.most_price_steps):
            enough = target + settings.good_price_share * (ceiling - target)
            if ceiling < target + settings.least_slack * allowance or master.estimate(prices, box) >= enough:
                break
            trial, stride = self._step(prices, stride, box, (enough + ceiling) / 2, 0.003 * allowance)
            if trial is prices:
                break
            self._respond(trial, box)
            prices = max(prices, trial, key=lambda candidate: master.estimate(candidate, box))
            if self._kit.deadline.expired():
                break
            if solution := master.solve(box):
                ceiling = solution.cost
        return prices

    def concavity(self, solution: MasterSolution, box: Box) -> Floats:
        """By linking power, how much cheaper a state's mixture is than a real point with the same powers."""
        links = self._links
        scores = np.zeros(links.problem.size)
        for state, parts in enumerate(solution.parts):
            powers = links.coupling[state]
            problem = self._kit.tree(state).problem
            spread = np.sum([weight * (column.coupling - solution.x[powers]) ** 2 for weight, column in parts], axis=0)
            if len(parts) == 1 or spread.sum() < 1e-14:
                continue
            pinned = box.narrowed(powers, solution.x[powers], solution.x[powers]).part(links.variables[state])
            if point := self._kit.ipopt.solve(problem, parts[0][1].point, pinned):
                self._master.add(state, point)
            mixed = sum(weight * column.cost for weight, column in parts) / sum(weight for weight, _ in parts)
            real = problem.cost(point.x) if point else mixed + links.unit
            scores[powers] = (max(real - mixed, 0.0) / links.unit + 1e-4 * spread.sum()) * spread / spread.sum()
        return scores

    def _step(self, prices: Floats, stride: float, box: Box, aim: float, accuracy: float) -> tuple[Floats, float]:
        """The nearest prices whose estimate reaches the aim, or the best that were met; and the next stride."""
        best = prices
        estimate = self._master.estimate(prices, box)
        while estimate < aim and stride < LONGEST_STRIDE * self._links.unit and not self._kit.deadline.expired():
            trial = self._master.proximal_prices(prices, stride, box, accuracy)
            if (promised := self._master.estimate(trial, box)) > estimate + accuracy:
                best = trial
                estimate = promised
            stride *= STRIDE_GROWTH
        return best, stride / STRIDE_GROWTH**2

    def _respond(self, prices: Floats, box: Box) -> None:
        """Adds each state's local optimum at the prices."""
        charges = self._links.charges(prices)
        for state, own in enumerate(self._links.variables):
            self._responses[state].respond(charges[own], self._links.region(state, box))
