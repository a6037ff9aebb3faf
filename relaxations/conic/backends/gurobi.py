"""Gurobi, for linear and second-order cone programs with quadratic costs."""

import time
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from instances.deadline import Deadline
from instances.errors import InputError
from relaxations.conic.backend import Backend
from relaxations.conic.program import Answer, ConicProgram

SETTINGS = {
    "Threads": 1,
    "QCPDual": 1,
    "DualReductions": 0,  # so that "infeasible" is told from "unbounded"
    "FeasibilityTol": 1e-9,
    "OptimalityTol": 1e-9,
    "BarConvTol": 1e-10,
    "BarQCPConvTol": 1e-9,  # the multipliers of cones are recovered from the point, so it must be precise
}


class GurobiBackend(Backend):
    def __init__(self, deadline: Deadline) -> None:
        super().__init__(deadline)
        try:
            import gurobipy
        except ImportError:
            raise InputError("The gurobi back end needs the package gurobipy; run: pip install gurobipy") from None
        try:
            self._environment = gurobipy.Env(params={"OutputFlag": 0})
        except gurobipy.GurobiError as error:
            reason = " ".join(str(error).split())
            raise InputError(f"Gurobi has no usable licence ({reason}); renew it or choose another back end.") from None

    def solve(self, program: ConicProgram, accuracy: float) -> Answer:
        if program.shape.semidefinite or program.shape.hermitian:
            raise ValueError("Gurobi has no semidefinite cones")
        if not self.deadline.allows():
            return Answer()
        started = time.perf_counter()
        answer = self._optimise(program, elastic=False)
        if answer.dual is None and not self.deadline.expired():
            # Gurobi has rays for linear programs only. The multipliers of the least violation serve for all.
            nothing = np.zeros_like(program.linear)
            least = self._optimise(replace(program, linear=nothing, quadratic=nothing), elastic=True)
            answer = answer if least.dual is None or answer.x is not None else Answer(dual=least.dual, infeasible=True)
        self.solves, self.seconds = self.solves + 1, self.seconds + time.perf_counter() - started
        return answer

    def _optimise(self, program: ConicProgram, elastic: bool) -> Answer:
        """Columns: the variables in use, one for each row of a cone, and if `elastic` the violation of every row."""
        import gurobipy

        shape, linear_rows = program.shape, program.shape.zero + program.shape.nonnegative
        used = np.union1d(shape.column, np.flatnonzero((program.linear != 0) | (program.quadratic != 0)))
        members, heads = shape.rows - linear_rows, shape.cone_starts - linear_rows + len(used)
        own = sparse.csr_array((program.entries, (shape.row, shape.column)), (shape.rows, shape.variables))[:, used]
        matrix = sparse.hstack([own, -sparse.eye_array(shape.rows, format="csr")[:, linear_rows:]], format="csr")
        lower, upper = np.full((2, matrix.shape[1]), [[-np.inf], [np.inf]])
        lower[: len(used)], upper[: len(used)], lower[heads[:-1]] = program.lower[used], program.upper[used], 0.0
        unit = max(np.abs(program.linear).max(initial=0.0), program.quadratic.max(initial=0.0)) or 1.0
        linear, quadratic = (np.pad(cost[used] / unit, (0, members)) for cost in (program.linear, program.quadratic))
        senses, right = np.repeat(["=", ">", "="], [shape.zero, shape.nonnegative, members]), -program.offset
        if elastic:  # each equation becomes two inequalities, and the second ones come last
            senses[: shape.zero] = ">"
            senses, right = np.pad(senses, (0, shape.zero), constant_values=">"), np.append(right, -right[: shape.zero])
            eased = (senses == ">").astype(float)
            eased[shape.cone_starts[:-1]] = 1.0
            matrix = sparse.hstack([sparse.vstack([matrix, -matrix[: shape.zero]]), eased[:, None]], format="csr")
            lower, upper, linear = np.append(lower, 0.0), np.append(upper, np.inf), np.append(linear, 1.0)

        with gurobipy.Model(env=self._environment) as model:
            for name, value in (SETTINGS | {"TimeLimit": self.deadline.remaining}).items():
                model.setParam(name, value)
            x = model.addMVar(len(lower), lower, upper)
            rows = model.addMConstr(matrix, x, senses, right)
            model.setMObjective(
                sparse.diags_array(quadratic).tocsr() if quadratic.any() else None, linear, 0.0, x, x, x
            )
            variables = x.tolist()
            for head, end in pairwise(heads.tolist()):
                cone = gurobipy.QuadExpr()
                cone.addTerms([-1.0] + [1.0] * (end - head - 1), variables[head:end], variables[head:end])
                model.addQConstr(cone <= 0)
            point = None
            try:
                model.optimize()
                if model.Status not in (gurobipy.GRB.OPTIMAL, gurobipy.GRB.SUBOPTIMAL):
                    return Answer()
                point = (program.lower + program.upper) / 2
                point[used] = x.X[: len(used)]
                dual = unit * np.array(rows.Pi, dtype=float)
            except gurobipy.GurobiError as error:
                if error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
                    raise InputError(
                        f"A program of {len(lower)} variables and {len(right)} rows is too large for this Gurobi"
                        " licence; install a full licence or choose another back end."
                    ) from None
                return Answer(point)
        dual[: len(dual) - shape.rows] -= dual[shape.rows :]
        return Answer(point, dual[: shape.rows])
