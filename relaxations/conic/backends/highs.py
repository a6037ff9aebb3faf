"""HiGHS's dual simplex method, re-solved from the last basis.

It is given linear programs only. Quadratic costs and second-order cones, such as ratings, are met by tangent planes
that are added until the solution keeps them; HiGHS's own QP solver gives no rays and starts cold.
"""

import time
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from instances.arrays import Floats, Indices
from instances.deadline import Deadline
from relaxations.conic.backend import Backend
from relaxations.conic.program import Answer, ConicProgram, Shape, sum_by

SETTINGS = {
    "output_flag": False,
    "parallel": "off",
    "threads": 1,  # or it would start a pool in every worker
    "presolve": "off",  # it would discard the basis and the ray
    "solver": "simplex",
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
ROUNDS = 40  # of tangent planes in one solve
CONE_TOLERANCE = 1e-7
SPARE_PLANES = 4  # per square or cone; beyond that many, the slack ones are dropped


class HighsBackend(Backend):
    def __init__(self, deadline: Deadline) -> None:
        super().__init__(deadline)
        self._models: WeakKeyDictionary[Shape, dict[bytes, _WarmModel]] = WeakKeyDictionary()

    def solve(self, program: ConicProgram, accuracy: float) -> Answer:
        if program.shape.semidefinite or program.shape.hermitian:
            raise ValueError("HiGHS has no semidefinite cones")
        if not self.deadline.allows():
            return Answer()
        started, curved = time.perf_counter(), np.flatnonzero(program.quadratic)
        models, key = self._models.setdefault(program.shape, {}), curved.tobytes()
        answer = models[key].solve(program, accuracy, self.deadline) if key in models else Answer()
        if answer.dual is None:  # an old basis can be too ill-conditioned for the new numbers
            models[key] = _WarmModel(program, curved)
            answer = models[key].solve(program, accuracy, self.deadline)
        self.solves, self.seconds = self.solves + 1, self.seconds + time.perf_counter() - started
        return answer


class _WarmModel:
    """Columns: the program's, one for each square in the cost, one for each row of a cone. Rows: its own, then planes.

    A plane involves no number of the program, so it serves every later one.
    """

    def __init__(self, program: ConicProgram, curved: Indices) -> None:
        import highspy

        shape = program.shape
        self._highs, self._curved, self._entries = highspy.Highs(), curved, program.entries
        self._variables, self._rows, self._zero = shape.variables, shape.rows, shape.zero
        self._linear_rows = shape.zero + shape.nonnegative
        self._heads = shape.cone_starts[:-1] - self._linear_rows
        self._cone = np.repeat(np.arange(len(self._heads)), shape.second_order)
        self._squares = shape.variables + np.arange(len(curved))
        self._members = shape.variables + len(curved) + np.arange(len(self._cone))
        for name, value in SETTINGS.items():
            self._highs.setOptionValue(name, value)
        columns = shape.variables + len(curved) + len(self._cone)
        lower = np.full(columns, -np.inf)
        lower[self._squares] = lower[self._members[self._heads]] = 0.0
        self._highs.addVars(columns, lower, np.full(columns, np.inf))
        rows = np.concatenate([shape.row, np.arange(self._linear_rows, shape.rows)])
        entries = np.concatenate([program.entries, -np.ones(len(self._cone))])
        by_row = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[by_row], np.arange(shape.rows))
        places = np.concatenate([shape.column, self._members])
        self._add_rows(np.zeros(shape.rows), starts, places[by_row], entries[by_row])
        self._row_limits = np.full(shape.rows, np.nan)

    def solve(self, program: ConicProgram, accuracy: float, deadline: Deadline) -> Answer:
        from highspy import HighsModelStatus as Status

        highs, answer, unit = self._highs, Answer(), self._load(program)
        for _ in range(ROUNDS):
            highs.setOptionValue("time_limit", highs.getRunTime() + deadline.remaining)  # its clock never restarts
            highs.setOptionValue("simplex_iteration_limit", 1000 + 20 * highs.getNumRow())
            _run(highs)
            status = highs.getModelStatus()
            if status == Status.kInfeasible:
                _, found, ray = highs.getDualRay()
                return Answer(dual=np.array(ray[: self._rows]), infeasible=True) if found else answer
            if status != Status.kOptimal:
                break
            solution = highs.getSolution()
            values = np.array(solution.col_value)
            answer = Answer(values[: self._variables], unit * np.array(solution.row_dual[: self._rows]))
            harmless = max(accuracy, 1e-8 * unit)
            if not self._add_tangents(values, program.quadratic, harmless) | self._add_cone_planes(values):
                break
        return answer

    def _load(self, program: ConicProgram) -> float:
        """Passes the numbers that changed, and returns the unit in which HiGHS sees the cost."""
        highs, shape = self._highs, program.shape
        self._drop_slack_planes()
        changed = np.flatnonzero(program.entries != self._entries)
        for entry in zip(*(part[changed].tolist() for part in (shape.row, shape.column, program.entries)), strict=True):
            highs.changeCoeff(*entry)
        self._entries, lower = program.entries, -program.offset
        changed = np.flatnonzero(lower != self._row_limits)
        upper = np.where((changed >= self._zero) & (changed < self._linear_rows), np.inf, lower[changed])
        for limits in zip(changed.tolist(), lower[changed].tolist(), upper.tolist(), strict=True):
            highs.changeRowBounds(*limits)
        self._row_limits = lower
        costs = np.concatenate([program.linear, program.quadratic[self._curved]])
        unit, columns = float(np.abs(costs).max(initial=0.0)) or 1.0, np.arange(len(costs), dtype=np.int32)
        highs.changeColsCost(len(costs), columns, costs / unit)
        highs.changeColsBounds(self._variables, columns[: self._variables], program.lower, program.upper)
        return unit

    def _add_tangents(self, values: Floats, quadratic: Floats, harmless: float) -> bool:
        at = values[self._curved]
        errors = quadratic[self._curved] * np.where(
            at**2 - values[self._squares] > 2e-9, at**2 - values[self._squares], 0
        )
        if errors.sum() <= harmless:
            return False
        loose = np.flatnonzero(errors > harmless / len(errors))
        columns = np.column_stack([self._curved[loose], self._squares[loose]])
        weights = np.column_stack([-2 * at[loose], np.ones(len(loose))])
        self._add_rows(-(at[loose] ** 2), 2 * np.arange(len(loose)), columns.ravel(), weights.ravel())
        return True

    def _add_cone_planes(self, values: Floats) -> bool:
        if not len(self._heads):
            return False
        tails = values[self._members]
        radius, tails[self._heads] = tails[self._heads], 0.0
        length = np.sqrt(sum_by(self._cone, tails**2, len(radius)))
        outside = length > radius + CONE_TOLERANCE * (1 + np.abs(radius))
        if not outside.any():
            return False
        weights, members = -tails / np.maximum(length, 1e-300)[self._cone], np.flatnonzero(outside[self._cone])
        weights[self._heads] = 1.0
        starts = np.searchsorted(members, self._heads[outside])
        self._add_rows(np.zeros(len(starts)), starts, self._members[members], weights[members])
        return True

    def _add_rows(self, lower: Floats, starts: Any, columns: Any, weights: Floats) -> None:
        pattern = starts.astype(np.int32), columns.astype(np.int32)
        self._highs.addRows(len(lower), lower, np.full(len(lower), np.inf), len(weights), *pattern, weights)

    def _drop_slack_planes(self) -> None:
        from highspy import HighsBasisStatus

        if self._highs.getNumRow() - self._rows > 20 + SPARE_PLANES * (len(self._curved) + len(self._heads)):
            statuses = self._highs.getBasis().row_status[self._rows :]
            slack = np.flatnonzero([status == HighsBasisStatus.kBasic for status in statuses]) + self._rows
            self._highs.deleteRows(len(slack), slack.astype(np.int32))


def _run(highs: Any) -> None:
    """HiGHS has one pool of threads in a process. If the user's own program has sized it, no other size is accepted."""
    from highspy import HighsModelStatus, HighsStatus

    if highs.run() == HighsStatus.kError and highs.getModelStatus() == HighsModelStatus.kNotset:
        highs.setOptionValue("threads", 0)
        highs.run()
