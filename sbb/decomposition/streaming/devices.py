"""The devices of a long horizon without the network, a few at a time: their schedules at rest, and prices on links."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from heuristics.nearest_schedule import NearestSchedule
from heuristics.period_by_period import resting
from instances.arrays import Complexes, Floats, Indices
from instances.deadline import Deadline, end_if_abandoned
from instances.formulated.blocks import independent_blocks
from instances.formulated.box import Box
from instances.formulated.problem import NO_BUS, NO_STATE, Problem
from relaxations.conic.assembly import Assembly, between
from relaxations.conic.backend import Backend
from relaxations.conic.certificate import certify, rounding_share
from relaxations.conic.program import Answer, ConicProgram

BATCH = 4  # blocks that are solved together; each takes tens of megabytes for a year
TRACE = 1e-12  # by which a schedule at rest may miss a row


@dataclass(frozen=True, eq=False)
class Prices:
    rows: Floats  # multipliers, signed as in `Multipliers`; zero on all but the links
    charges: Floats  # by variable, what they add to its cost
    remainder: float  # the part of the Lagrangian bound that belongs to no state


@dataclass(frozen=True, eq=False)
class Block:
    """Whole devices. Only the variables and the rows of its problem mean anything."""

    variables: Indices
    rows: Indices
    problem: Problem


class Devices:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        chosen = problem.state_of == NO_STATE
        chosen[problem.rows.indices] = True
        self._blocks: list[tuple[Indices, Indices]] = [
            (variables.astype(np.int32), rows.astype(np.int32))  # half the memory
            for variables, rows in independent_blocks(problem, chosen)
        ]

    def blocks(self) -> Iterator[Block]:
        """They are cut out anew each time, since together they are as large as the problem."""
        for variables, rows in self._blocks:
            end_if_abandoned()
            yield Block(variables, rows, self._problem.restricted(variables, rows))

    def _linked_blocks(self) -> Iterator[Block]:
        for block in self.blocks():
            if (block.problem.row_state == NO_STATE).any() or (block.problem.state_of == NO_STATE).any():
                yield block

    def at_rest(self, x: Floats, box: Box, deadline: Deadline) -> Floats | None:
        """`x` with schedules that keep the links, and leave storage as idle as they can. None if none were found."""
        x = x.copy()
        for block in self._linked_blocks():
            problem, own = block.problem, box.part(block.variables)
            wanted = np.clip(np.where(resting(problem), 0.0, x[block.variables]), own.lower, own.upper)
            values = problem.rows @ wanted
            fits = Box(problem.row_lower, problem.row_upper).contains(values, TRACE)
            is_integral = (wanted[problem.binary] % 1 == 0).all()
            schedule = wanted if fits and is_integral else NearestSchedule(problem, deadline)(wanted, own)
            if schedule is None:
                return None
            x[block.variables] = schedule
        return x

    def no_prices(self) -> Prices:
        problem = self._problem
        shared = np.flatnonzero(problem.state_of == NO_STATE)
        least = np.minimum(*(problem.linear[shared] * side[shared] for side in (problem.lower, problem.upper)))
        return Prices(np.zeros(len(problem.row_lower)), np.zeros(problem.size), sum_from_below(least))

    def prices_at(self, x: Floats, bus_prices: Complexes, backend: Backend) -> Prices:
        """The multipliers with which each device does its best at these bus prices, over the whole horizon.

        A window's own multipliers would not do. While a battery idles, the price of its energy may lie anywhere in a
        range, and each jump from one window's choice to the next would cost the bound a whole filling at that price.
        """
        multipliers, charges, remainders = np.zeros(len(self._problem.row_lower)), np.zeros(self._problem.size), []
        blocks = self._linked_blocks()
        while batch := [_Schedules(block, x[block.variables], bus_prices) for block in islice(blocks, BATCH)]:
            answers = backend.solve_many([own.program for own in batch], [0.0] * len(batch))
            for own, answer in zip(batch, answers, strict=True):
                block = own.block
                multipliers[block.rows], remainder = own.on_links(answer)
                charges[block.variables] = block.problem.rows.T @ multipliers[block.rows]
                remainders.append(remainder)
        return Prices(multipliers, charges, sum_from_below(np.array(remainders)))


class _Schedules:
    """The linear program of a block whose injections are paid the bus prices."""

    def __init__(self, block: Block, x: Floats, bus_prices: Complexes) -> None:
        self.block = block
        problem = block.problem
        income = np.where(problem.bus == NO_BUS, 0.0, (problem.gain * bus_prices[problem.bus].conj()).real)
        self._sides = between(problem.rows, problem.row_lower, problem.row_upper)
        self._assembly = Assembly(self._sides, np.ones(problem.size, dtype=bool))
        costs = problem.linear + 2 * problem.quadratic * x - income
        self.program: ConicProgram = self._assembly.program(Box(problem.lower, problem.upper), costs)

    def on_links(self, answer: Answer) -> tuple[Floats, float]:
        """Multipliers by row, and the remainder that they prove. Both hold whatever the answer is."""
        problem = self.block.problem
        dual = np.zeros(self.program.shape.rows)
        given = None if answer.infeasible else answer.dual
        if given is not None and given.shape == dual.shape and np.abs(given).max(initial=0.0) < 1e30:
            dual = given.copy()
        dual[self.program.shape.zero :] = np.maximum(dual[self.program.shape.zero :], 0.0)
        signed = [(own.family[1]["rows"], self._assembly.rows_of(own)) for own in self._sides if own.family]
        multipliers = np.zeros(len(problem.row_lower))
        for sign, (rows, places) in zip((-1, -1, 1), signed, strict=True):
            multipliers[rows] += sign * dual[places] * (problem.row_state[rows] == NO_STATE)
        # A row with two sides now has one multiplier, and the remainder must be that of the very same.
        for sign, (rows, places) in zip((-1, -1, 1), signed, strict=True):
            dual[places] = sign * multipliers[rows]
        shared = problem.state_of == NO_STATE
        box = Box(np.where(shared, problem.lower, 0.0), np.where(shared, problem.upper, 0.0))
        return multipliers, certify(self._assembly.program(box, problem.linear), Answer(box.lower, dual)).bound


def sum_from_below(terms: Floats) -> float:
    """No more than the exact sum. One term of +inf decides it, since that stands for a proof that no point exists."""
    if (terms == math.inf).any():
        return math.inf
    return float(terms.sum() - rounding_share(len(terms)) * np.abs(terms).sum())
