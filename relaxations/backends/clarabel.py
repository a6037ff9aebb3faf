"""Clarabel, an interior-point solver for every cone that we use."""

import os
import time
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from instances.deadline import Deadline
from relaxations.conic import Answer, ConicProgram, Shape, sum_by

E = lambda k, d: float(os.environ.get(k, d))
HAS_POINT = {"Solved", "AlmostSolved", "MaxIterations", "InsufficientProgress", "NumericalError", "CallbackTerminated"}
HAS_RAY = {"PrimalInfeasible", "AlmostPrimalInfeasible"}


class ClarabelBackend:
    def __init__(self, deadline: Deadline) -> None:
        self.deadline, self.solves, self.seconds = deadline, 0, 0.0
        self._layouts: WeakKeyDictionary[Shape, _Layout] = WeakKeyDictionary()
        self.iterations = 0

    def solve(self, program: ConicProgram, accuracy: float) -> Answer:
        import clarabel

        if program.shape not in self._layouts:
            self._layouts[program.shape] = _Layout(program.shape)
        layout, shape = self._layouts[program.shape], program.shape
        lower, upper = program.lower, program.upper
        half = (upper - lower) / 2
        mode = E("SCALE", 1)
        centre = np.where(half < 1, lower + half, np.clip(0.0, lower, upper))
        if mode == 0: scale = np.where(half < 1e-9, half, 1.0)
        else: scale = np.where(shape.enforced, np.where(half < 1e-9, half, np.clip(half, E("MINS", 1e-2), 1.0)), 1.0)
        entries = program.entries * scale[shape.column]
        offset = program.offset + program.times(centre)
        norm = np.ones(shape.rows)
        lin = shape.zero + shape.nonnegative
        if E("ROWN", 1):
            norm[:lin] = 1 / np.maximum(np.sqrt(sum_by(shape.row, entries**2, shape.rows)[:lin]) , 1e-4)
            norm[:lin] = np.minimum(norm[:lin], 100 / np.maximum(np.abs(offset[:lin]), 1e-9))
        linear = (program.linear + 2 * program.quadratic * centre) * scale
        quadratic = 2 * program.quadratic * scale**2
        unit = max(np.abs(linear).max(), quadratic.max(), 1e-12) / E("OBJ", 1)
        enforced, used = layout.enforced, layout.used
        safe = np.where(half < 1e-9, 1.0, scale)[enforced]
        fixed = half[enforced] < 1e-9
        b = np.concatenate([(offset * norm)[:lin], np.where(fixed, 1.0, (upper - centre)[enforced] / safe), np.where(fixed, 1.0, (centre - lower)[enforced] / safe), offset[lin:]])
        a = np.concatenate([-entries * norm[shape.row], layout.limit_entries])[layout.order]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.max_iter = False, 1, 80
        settings.presolve_enable = settings.chordal_decomposition_enable = False
        settings.static_regularization_constant = E("REG", 1e-8)
        settings.equilibrate_enable = bool(E("EQ", 0))
        settings.iterative_refinement_enable = bool(E("IR", 1))
        settings.iterative_refinement_reltol = settings.iterative_refinement_abstol = E("IRT", 1e-10)
        settings.direct_solve_method = os.environ.get("LDL", "auto")
        tol = float(np.clip(accuracy / unit, 1e-9, 1e-2))
        settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = tol, 1e-10, max(tol * E("FEAS", 0.01), 1e-10)
        curved = np.flatnonzero(program.quadratic[used])
        started = time.perf_counter()
        key = curved.tobytes()
        if E("UPD", 1) and key in layout.solvers:
            solver = layout.solvers[key]
            solver.update(P=(quadratic[used][curved] / unit).tolist(), q=(linear[used] / unit).tolist(), A=a.tolist(), b=b.tolist(), settings=settings)
        else:
            P = sparse.csc_matrix((quadratic[used][curved] / unit, (curved, curved)), shape=(len(used),) * 2)
            A = sparse.csc_matrix((a, layout.indices, layout.indptr), shape=(len(b), len(used)))
            solver = layout.solvers[key] = clarabel.DefaultSolver(P, linear[used] / unit, A, b, layout.cones, settings)
        solution = solver.solve()
        self.seconds += time.perf_counter() - started
        self.solves += 1
        self.iterations += solution.iterations
        self.status = status = str(solution.status)
        z = np.array(solution.z)
        dual = np.concatenate([z[:lin], z[lin + 2 * len(enforced) :]]) * norm * unit
        if status in HAS_RAY:
            return Answer(dual=dual, infeasible=True)
        x = centre.copy()
        x[used] += scale[used] * np.array(solution.x)
        return Answer(x if status in HAS_POINT and solution.r_prim < 1e-3 else None, dual)


class _Layout:
    """A shape in Clarabel's terms: unused variables are left out, and enforced limits become rows."""

    def __init__(self, shape: Shape) -> None:
        import clarabel

        self.enforced = np.flatnonzero(shape.enforced)
        self.used = np.union1d(shape.column, self.enforced)
        linear_rows, limits = shape.zero + shape.nonnegative, 2 * len(self.enforced)
        row = np.concatenate([shape.row + limits * (shape.row >= linear_rows), linear_rows + np.arange(limits)])
        column = np.searchsorted(self.used, np.concatenate([shape.column, self.enforced, self.enforced]))
        self.limit_entries = np.repeat([1.0, -1.0], len(self.enforced))
        self.order = np.lexsort((row, column))
        self.indices, self.indptr = row[self.order], np.searchsorted(column[self.order], np.arange(len(self.used) + 1))
        self.cones = [clarabel.ZeroConeT(shape.zero), clarabel.NonnegativeConeT(shape.nonnegative + limits)]
        self.cones += [clarabel.SecondOrderConeT(size) for size in shape.second_order]
        self.cones += [clarabel.PSDTriangleConeT(order) for order in shape.semidefinite]
        self.solvers: dict[bytes, Any] = {}
