"""Clarabel, an interior-point solver for every cone that we use.

Each program is centred on its box and scaled here, because Clarabel's own equilibration is computed once, and goes
stale when a solver is reused with new numbers.
"""

import time
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import clarabel
import numpy as np
from scipy import sparse

from instances.arrays import Floats
from instances.deadline import Deadline
from relaxations.conic.backend import Backend
from relaxations.conic.backends.embedding import real_embedding
from relaxations.conic.backends.panics import is_panic, muted_if_it_fails
from relaxations.conic.program import Answer, ConicProgram, Shape, sum_by

HAS_POINT = {"Solved", "AlmostSolved", "MaxIterations", "InsufficientProgress", "NumericalError", "CallbackTerminated"}
HAS_RAY = {"PrimalInfeasible", "AlmostPrimalInfeasible"}
SMALLEST_SCALE = 0.1  # stretching a thin box further harms the cones more than it helps the limits
FIXED = 1e-9  # a variable with a smaller half-width
FEASIBILITY_SHARE = 1e-4  # of the gap's tolerance: the certificate charges each residual to a whole box
REFINED_BELOW = 1e-6  # iterative refinement takes a third of the time, and pays only at tolerances under this
SUPERNODAL_FROM = 17  # the order of a block; Clarabel's own rule switches earlier, and can take twice as long
WATCHED_FROM = 2000  # entries; smaller programs end within moments
KEPT_ENTRIES = 200_000  # in the solvers kept for reuse, whose factors take about 700 bytes for each
SET_UP_SECONDS = 3e-6  # for each entry of a large program; no other thread can run meanwhile
MUTED_UP_TO = 30_000  # entries; the log would be held back for too long during larger programs


class ClarabelBackend(Backend):
    def __init__(self, deadline: Deadline) -> None:
        super().__init__(deadline)
        self._layouts: WeakKeyDictionary[Shape, _Layout] = WeakKeyDictionary()  # the latest used last

    def solve(self, program: ConicProgram, accuracy: float) -> Answer:
        if not self.deadline.allows():
            return Answer()
        if not program.shape.hermitian:
            return self._solve_real(program, accuracy)
        embedding = real_embedding(program.shape)
        return embedding.answer(self._solve_real(embedding.program(program), accuracy))

    def _solve_real(self, program: ConicProgram, accuracy: float) -> Answer:
        layout = self._layouts.pop(program.shape, None) or _Layout(program.shape)
        self._layouts[program.shape] = layout
        with np.errstate(all="ignore"):
            data = layout.scaled(program)
            if not np.isfinite(data.a.sum() + data.b.sum() + data.q.sum() + data.p.sum()):
                return Answer()
        if not layout.solvers:
            if not self.deadline.affords(SET_UP_SECONDS * len(layout.indices)):
                self.deadline.restart(0.0)  # the time limit is the cause, and no numerical failure
                return Answer()
            self._make_room(len(layout.indices))
        started = time.perf_counter()
        try:
            with muted_if_it_fails() if layout.may_panic else nullcontext():
                settings = _settings(accuracy / data.cost_unit, layout.factorisation)
                solution = self._solver(layout, data, settings).solve()
        except BaseException as error:
            layout.solvers.clear()
            if not is_panic(error):
                raise
            return Answer()
        finally:
            self.solves, self.seconds = self.solves + 1, self.seconds + time.perf_counter() - started
        with np.errstate(all="ignore"):
            return layout.answer(solution, data)

    def _make_room(self, entries: int) -> None:
        """Each subnetwork has a solver of its own, and on a large network they would fill gigabytes."""
        for layout in reversed([layout for layout in self._layouts.values() if layout.solvers]):
            entries += len(layout.indices)
            if entries > KEPT_ENTRIES:
                layout.solvers.clear()

    def _solver(self, layout: "_Layout", data: "_Scaled", settings: Any) -> Any:
        curved = np.flatnonzero(data.p)
        if solver := layout.solvers.get(curved.tobytes()):
            # Lists cross into Rust several times faster than arrays do.
            lists = {"P": data.p[curved].tolist(), "q": data.q.tolist(), "A": data.a.tolist(), "b": data.b.tolist()}
            solver.update(**lists, settings=settings)
            return solver
        size = len(data.q)
        p = sparse.csc_matrix((data.p[curved], (curved, curved)), shape=(size, size))
        a = sparse.csc_matrix((data.a, layout.indices, layout.indptr), shape=(len(data.b), size))
        solver = layout.solvers[curved.tobytes()] = clarabel.DefaultSolver(p, data.q, a, data.b, layout.cones, settings)
        if len(data.a) >= WATCHED_FROM:
            deadline = self.deadline
            solver.set_termination_callback(lambda _: deadline.expired())
        return solver


def _settings(accuracy: float, factorisation: str) -> Any:
    settings, tolerance = clarabel.DefaultSettings(), min(max(accuracy, 1e-9), 1e-2)
    settings.verbose, settings.max_threads, settings.max_iter = False, 1, 80
    settings.direct_solve_method = factorisation
    settings.presolve_enable = settings.chordal_decomposition_enable = settings.equilibrate_enable = False
    settings.iterative_refinement_enable = tolerance < REFINED_BELOW
    settings.iterative_refinement_reltol = settings.iterative_refinement_abstol = 1e-10
    settings.tol_gap_abs, settings.tol_gap_rel = tolerance, 1e-10
    settings.tol_feas = max(FEASIBILITY_SHARE * tolerance, 1e-10)
    return settings


@dataclass(frozen=True, eq=False)
class _Scaled:
    """min ½·Σ p·y² + q·y with b − a·y in the cones, where x = centre + scale·y."""

    p: Floats
    q: Floats
    a: Floats
    b: Floats
    centre: Floats
    scale: Floats
    row_scale: Floats
    cost_unit: float


class _Layout:
    """A shape in Clarabel's terms: unused variables are left out, and enforced limits become rows."""

    def __init__(self, shape: Shape) -> None:
        self._enforced = np.flatnonzero(shape.enforced)
        self._used = np.union1d(shape.column, self._enforced)
        self._linear_rows, limits = shape.zero + shape.nonnegative, 2 * len(self._enforced)
        moved = shape.row + limits * (shape.row >= self._linear_rows)
        row = np.concatenate([moved, self._linear_rows + np.arange(limits)])
        column = np.searchsorted(self._used, np.concatenate([shape.column, self._enforced, self._enforced]))
        self._limit_entries = np.repeat([1.0, -1.0], len(self._enforced))
        self._order = np.lexsort((row, column))
        self.indices = row[self._order]
        self.indptr = np.searchsorted(column[self._order], np.arange(len(self._used) + 1))
        self.cones = [clarabel.ZeroConeT(shape.zero), clarabel.NonnegativeConeT(shape.nonnegative + limits)]
        self.cones += [clarabel.SecondOrderConeT(size) for size in shape.second_order]
        self.cones += [clarabel.PSDTriangleConeT(order) for order in shape.semidefinite]
        self.may_panic = bool(shape.semidefinite) and len(row) <= MUTED_UP_TO
        self.factorisation = "faer" if max(shape.semidefinite, default=0) >= SUPERNODAL_FROM else "qdldl"
        self.solvers: dict[bytes, Any] = {}  # by the pattern of the quadratic costs

    def scaled(self, program: ConicProgram) -> _Scaled:
        shape, lower, upper, rows = program.shape, program.lower, program.upper, self._linear_rows
        half = (upper - lower) / 2
        centre = np.where(half < 1, lower + half, np.minimum(np.maximum(lower, 0.0), upper))
        scale, enforced = np.ones(len(half)), self._enforced
        fixed, stretch = half[enforced] < FIXED, np.minimum(np.maximum(half[enforced], SMALLEST_SCALE), 1.0)
        scale[enforced] = np.where(fixed, half[enforced], stretch)
        limits = [np.where(fixed, 1.0, room[enforced] / stretch) for room in (upper - centre, centre - lower)]
        entries, offset = program.entries * scale[shape.column], program.offset + program.times(centre)
        norms = np.sqrt(sum_by(shape.row, entries**2, shape.rows)[:rows])
        row_scale = np.ones(shape.rows)
        row_scale[:rows] = 1 / np.maximum(np.maximum(norms, 1e-4), np.abs(offset[:rows]) / 100)
        offset *= row_scale
        linear = ((program.linear + 2 * program.quadratic * centre) * scale)[self._used]
        quadratic = (2 * program.quadratic * scale**2)[self._used]
        unit = max(np.abs(linear).max(initial=0.0), quadratic.max(initial=0.0), 1e-12)
        a = np.concatenate([-entries * row_scale[shape.row], self._limit_entries])[self._order]
        b = np.concatenate([offset[:rows], *limits, offset[rows:]])
        return _Scaled(quadratic / unit, linear / unit, a, b, centre, scale, row_scale, unit)

    def answer(self, solution: Any, data: _Scaled) -> Answer:
        status, z, rows = str(solution.status), np.array(solution.z), self._linear_rows
        dual = np.concatenate([z[:rows], z[rows + 2 * len(self._enforced) :]]) * data.row_scale * data.cost_unit
        if status in HAS_RAY:
            return Answer(dual=dual, infeasible=True)
        x = data.centre.copy()
        x[self._used] += data.scale[self._used] * np.array(solution.x)
        return Answer(x if status in HAS_POINT and solution.r_prim < 1e-3 else None, dual)
