"""MOSEK, an interior-point solver for every cone that we use."""

import time
from typing import Any

import numpy as np

from instances.arrays import Floats, Indices
from instances.deadline import Deadline
from instances.errors import InputError
from relaxations.conic.backend import Backend
from relaxations.conic.backends.embedding import real_embedding
from relaxations.conic.program import Answer, ConicProgram, Shape


class MosekBackend(Backend):
    def __init__(self, deadline: Deadline) -> None:
        super().__init__(deadline)
        try:
            import mosek
        except ImportError:
            raise InputError("The mosek back end needs the package mosek; run: pip install mosek") from None
        try:
            self._environment = mosek.Env()
            self._environment.checkoutlicense(mosek.feature.pts)
        except mosek.Error as error:
            raise InputError(
                f"MOSEK has no usable licence ({error.errno}); put one at ~/mosek/mosek.lic or choose another back end."
            ) from None

    def solve(self, program: ConicProgram, accuracy: float) -> Answer:
        if not self.deadline.allows():
            return Answer()
        if not program.shape.hermitian:
            return self._solve_real(program, accuracy)
        embedding = real_embedding(program.shape)
        return embedding.answer(self._solve_real(embedding.program(program), accuracy))

    def _solve_real(self, program: ConicProgram, accuracy: float) -> Answer:
        import mosek

        started = time.perf_counter()
        with self._environment.Task() as task:
            try:
                write_task(task, program)
                task.putdouparam(mosek.dparam.optimizer_max_time, min(self.deadline.remaining, 1e9))
                task.optimize()
                answer = read_answer(task, program)
            except mosek.Error:
                answer = Answer()
        self.solves, self.seconds = self.solves + 1, self.seconds + time.perf_counter() - started
        return answer


def write_task(task: Any, program: ConicProgram) -> None:
    """Every row is an affine expression in a cone.

    MOSEK takes no quadratic cost beside cones, so each square gets a variable t with 2·t·½ ≥ x², after the others.
    """
    import mosek

    shape, curved = program.shape, np.flatnonzero(program.quadratic)
    variables, squares = shape.variables, np.arange(len(curved))
    task.putintparam(mosek.iparam.num_threads, 1)
    task.putintparam(mosek.iparam.intpnt_basis, mosek.basindtype.never)
    task.appendvars(variables + len(curved))
    keys = [mosek.boundkey.fx if fixed else mosek.boundkey.ra for fixed in program.lower == program.upper]
    keys = [mosek.boundkey.fr if free else key for key, free in zip(keys, np.isinf(program.lower), strict=True)]
    task.putvarboundslice(0, variables, keys, program.lower, program.upper)
    task.putvarboundsliceconst(variables, variables + len(curved), mosek.boundkey.fr, -np.inf, np.inf)
    costs = np.concatenate([program.linear, program.quadratic[curved]])
    task.putcslice(0, len(costs), costs / _unit(program))

    place, epigraphs = _places(shape), shape.rows + 3 * squares
    offset = np.concatenate([np.zeros(shape.rows), np.tile([0.0, 0.5, 0.0], len(curved))])
    offset[place] = program.offset
    task.appendafes(len(offset))
    task.putafefentrylist(
        np.concatenate([place[shape.row], epigraphs, epigraphs + 2]).astype(np.int64),
        np.concatenate([shape.column, variables + squares, curved]).astype(np.int32),
        np.concatenate([program.entries, np.ones(2 * len(curved))]),
    )
    task.putafegslice(0, len(offset), offset)
    domains = [task.appendrzerodomain(shape.zero)] if shape.zero else []
    domains += [task.appendrplusdomain(shape.nonnegative)] if shape.nonnegative else []
    domains += [task.appendquadraticconedomain(size) for size in shape.second_order]
    domains += [task.appendsvecpsdconedomain(order * (order + 1) // 2) for order in shape.semidefinite]
    domains += [task.appendrquadraticconedomain(3) for _ in curved]
    if domains:
        task.appendaccsseq(domains, len(offset), 0, None)


def read_answer(task: Any, program: ConicProgram) -> Answer:
    import mosek

    interior, shape = mosek.soltype.itr, program.shape
    status = task.getsolsta(interior)
    dual: Floats = np.array(task.getaccdotys(interior), dtype=float)[_places(shape)] * _unit(program)
    if status == mosek.solsta.prim_infeas_cer:
        return Answer(dual=dual, infeasible=True)
    # A stalled solve ends as "unknown", often close to the optimum; its multipliers are checked like any others.
    usable = status == mosek.solsta.optimal or (status == mosek.solsta.unknown and _nearly_feasible(task))
    return Answer(np.array(task.getxx(interior))[: shape.variables] if usable else None, dual)


def _nearly_feasible(task: Any) -> bool:
    import mosek

    return max(task.getpviolacc(mosek.soltype.itr, list(range(task.getnumacc()))), default=0.0) < 1e-4


def _unit(program: ConicProgram) -> float:
    return float(max(np.abs(program.linear).max(initial=0.0), program.quadratic.max(initial=0.0))) or 1.0


def _places(shape: Shape) -> Indices:
    """Where each row goes: MOSEK lists a semidefinite block's lower triangle by columns, and we its upper."""
    place = np.arange(shape.rows)
    for start, order in zip(shape.cone_starts[len(shape.second_order) :], shape.semidefinite, strict=False):
        low, high = np.triu_indices(order)
        place[start + high * (high + 1) // 2 + low] = start + np.arange(len(low))
    return place
