"""Schedules for the devices that link periods, from linear programs that leave the network out.

Without the network the rows fall apart into one small group for each battery, flexible load or ramped unit, so the
time taken grows only in proportion to the number of devices.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from instances.arrays import Floats, Indices
from instances.deadline import Deadline
from instances.formulated.binaries import Binaries
from instances.formulated.blocks import independent_blocks
from instances.formulated.box import Box
from instances.formulated.problem import NO_BUS, Problem

TRACE = 1e-9
FEE_WEIGHT = 1e3  # of a binary with a fee, against one per unit of injection


class NearestSchedule:
    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        self._problem = problem
        self._deadline = deadline
        self._binaries = Binaries(problem)
        self._blocks = independent_blocks(problem, problem.scheduled)

    def __call__(self, x: Floats, box: Box) -> Floats | None:
        """`x` with the scheduled variables moved to keep their rows, with integral binaries and similar injections."""
        binaries = self._binaries
        relaxed = self._solve(x, box)
        if relaxed is None:
            return None
        if not binaries.fractionality(relaxed, box)[self._problem.scheduled[binaries.index]].any():
            return self._snapped(binaries.rounded(relaxed, box))
        choices = binaries.roundings(relaxed, box)
        repaired = (self._solve(x, box.narrowed(binaries.index, choice, choice)) for choice in choices)
        return next((self._snapped(schedule) for schedule in repaired if schedule is not None), None)

    def _snapped(self, x: Floats) -> Floats:
        """The simplex method leaves traces, such as a discharge of 1e-11 while charging, that propagation rejects."""
        return np.where(np.abs(x) < TRACE, 0.0, x)

    def _solve(self, wanted: Floats, box: Box) -> Floats | None:
        x = np.clip(wanted, box.lower, box.upper)
        for variables, rows in self._blocks:
            values = self._solve_block(variables, rows, x[variables], box.part(variables))
            if values is None:
                return None
            x[variables] = values
        return np.clip(x, box.lower, box.upper)

    def _solve_block(self, variables: Indices, rows: Indices, wanted: Floats, box: Box) -> Floats | None:
        """Each injection is split into a part above its wanted value and a part below it, and both cost 1."""
        problem = self._problem
        injections = np.flatnonzero(problem.bus[variables] != NO_BUS)
        matrix = problem.rows[rows][:, variables]
        matrix = sparse.hstack([matrix, matrix[:, injections]], format="csr")
        costs = np.where(problem.binary[variables], FEE_WEIGHT, 1e-3) * np.sign(problem.linear[variables])
        costs = np.append(costs, -np.ones(len(injections)))
        lower = np.append(box.lower, (box.lower - wanted)[injections])
        upper = np.append(box.upper, np.zeros(len(injections)))
        costs[injections] = 1.0
        lower[injections] = wanted[injections]
        answer = milp(
            costs,
            bounds=Bounds(lower, upper),
            constraints=LinearConstraint(matrix, problem.row_lower[rows], problem.row_upper[rows]),
            options={"time_limit": self._deadline.remaining},
        )
        if answer.x is None:
            return None
        values, below = np.split(answer.x, [len(variables)])
        values[injections] += below
        return values
