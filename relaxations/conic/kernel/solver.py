"""The kernel's objects for one shape, and the passing of programs to them."""

import ctypes
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, starmap
from operator import attrgetter

import numpy as np

from instances.arrays import Floats
from relaxations.conic.kernel.library import Job, PlanFigures, ShapeRecord, Status, WorkFigures
from relaxations.conic.program import ConicProgram, Shape

SLICE_WORK = 2e7  # multiplications and bytes between two looks at the clock, which is some hundredths of a second
STATUSES = {status.value: status for status in Status}  # far quicker than calling the class
JOB_ARRAYS = ("entries", "offset", "lower", "upper", "interior", "linear", "quadratic", "dual_guess")  # as in `Job`


@dataclass(frozen=True, eq=False)
class Solved:
    status: Status
    x: Floats
    dual: Floats
    iterations: int


class Plan:
    """The ordering and the symbolic factorisation of one shape. Raises `MemoryError` if they do not fit."""

    def __init__(self, library: ctypes.CDLL, shape: Shape) -> None:
        cones = (shape.second_order, shape.semidefinite, shape.hermitian)
        kinds = np.repeat(np.arange(len(cones)), [len(own) for own in cones])
        orders = [order for own in cones for order in own]
        arrays = [np.ascontiguousarray(own, dtype=np.int64) for own in (shape.row, shape.column, kinds, orders)]
        enforced = np.ascontiguousarray(shape.enforced, dtype=bool)
        _require_valid(shape)
        counts = (shape.variables, shape.rows, len(shape.row), shape.zero, shape.nonnegative, len(orders))
        record = ShapeRecord(*counts, *(array.ctypes.data for array in arrays), enforced.ctypes.data)
        figures = PlanFigures()
        self.library = library
        self.shape = shape
        self.handle = library.sbb_plan_new(record, figures)
        if not self.handle:
            raise MemoryError
        weakref.finalize(self, library.sbb_plan_delete, self.handle).atexit = False
        self.bytes_per_lane: float = figures.bytes_per_lane
        self.multiplications: float = figures.multiplications


class Backlog:
    """The programs of one call, for that many workspaces to share. Raises `MemoryError` if it does not fit."""

    def __init__(self, plan: Plan, programs: Sequence[ConicProgram], accuracies: Sequence[float], sharers: int) -> None:
        self._library = plan.library
        self._points = np.zeros((len(programs), plan.shape.variables))
        self._duals = np.zeros((len(programs), plan.shape.rows))
        self._numbers, addresses = _packed(programs, plan.shape)  # kept for as long as the kernel may read it
        answers = map(_row_addresses, (self._points, self._duals))
        self._jobs = (Job * len(programs))(*starmap(Job, zip(*addresses, *answers, accuracies, strict=True)))
        self.handle = self._library.sbb_backlog_new(self._jobs, len(programs), sharers)
        if not self.handle:
            raise MemoryError
        weakref.finalize(self, self._library.sbb_backlog_delete, self.handle).atexit = False

    def is_finished(self) -> bool:
        return not self._library.sbb_backlog_unfinished(self.handle)

    def leave(self) -> None:
        """One of the workspaces will take no more programs, so the others should not put any aside for it."""
        self._library.sbb_backlog_leave(self.handle)

    def answers(self) -> list[Solved]:
        """Only once no workspace works on it any more."""
        self._library.sbb_backlog_stop(self.handle)
        found = zip(self._jobs, self._points, self._duals, strict=True)
        return [Solved(STATUSES[job.status], x, z, job.iterations) for job, x, z in found]


class Workspace:
    """The memory for one thread's work on a plan, in up to that many lanes. It is taken when it is first needed."""

    def __init__(self, plan: Plan, lanes: int) -> None:
        self.plan = plan
        self.lanes = lanes
        self.work = WorkFigures()  # of the last call
        self._handle = plan.library.sbb_workspace_new(plan.handle, lanes)
        if not self._handle:
            raise MemoryError
        weakref.finalize(self, plan.library.sbb_workspace_delete, self._handle).atexit = False

    def solve(
        self, programs: Sequence[ConicProgram], accuracies: Sequence[float], must_stop: Callable[[], bool]
    ) -> list[Solved]:
        backlog = Backlog(self.plan, programs, accuracies, 1)
        self.work_on(backlog, must_stop)
        return backlog.answers()

    def work_on(self, backlog: Backlog, must_stop: Callable[[], bool]) -> None:
        """Solves programs until none is left to take. Raises `MemoryError` if the lanes do not fit.

        The kernel returns here now and then, so that `must_stop` is asked and signals are handled.
        """
        library, handles = self.plan.library, (self._handle, backlog.handle)
        iterations = 1 + int(SLICE_WORK / (1 + self.plan.multiplications + self.plan.bytes_per_lane))
        try:
            while not (finished := library.sbb_workspace_advance(*handles, iterations)) and not must_stop():
                pass
        finally:
            library.sbb_workspace_stop(*handles, self.work)
        if finished < 0:
            raise MemoryError

    def help(self) -> bool:
        """Shares another thread's iterations here for a while, if there are any. False if the machine is too busy."""
        return bool(self.plan.library.sbb_workspace_help(self._handle))


def _packed(programs: Sequence[ConicProgram], shape: Shape) -> tuple[Floats, list[list[int | None]]]:
    """All the programs' arrays in one, and by field and program their addresses. A shared array has one address.

    The copy costs less than asking each array where it lies.
    """
    sizes = {"entries": len(shape.row), "offset": shape.rows, "dual_guess": shape.rows}
    by_field = [list(map(attrgetter(field), programs)) for field in JOB_ARRAYS]
    distinct: dict[int, Floats] = {}
    for field, arrays in zip(JOB_ARRAYS, by_field, strict=True):
        own = {id(array): array for array in arrays if array is not None}
        size = sizes.get(field, shape.variables)
        if wrong := [array.shape for array in own.values() if array.shape != (size,)]:
            raise ValueError(f"an array of the program has the shape {wrong[0]}, and not ({size},)")
        distinct |= own
    numbers = np.concatenate(list(distinct.values()), dtype=np.float64)
    starts = accumulate((numbers.itemsize * len(own) for own in distinct.values()), initial=numbers.ctypes.data)
    addresses = dict(zip(distinct, starts, strict=False))
    return numbers, [list(map(addresses.get, map(id, arrays))) for arrays in by_field]


def _row_addresses(table: Floats) -> list[int]:
    first, step = table.ctypes.data, table.itemsize * table.shape[1]
    return [first + step * k for k in range(len(table))]


def _require_valid(shape: Shape) -> None:
    """The kernel trusts its indices, so a faulty shape must not reach it."""
    row, column = shape.row, shape.column
    sizes = (*shape.second_order, *shape.semidefinite, *shape.hermitian)
    if row.shape != column.shape or min(shape.zero, shape.nonnegative) < 0 or min(sizes, default=1) < 1:
        raise ValueError("the sizes of the shape do not fit each other")
    if len(row) and not (0 <= row.min() <= row.max() < shape.rows and 0 <= column[0] <= column[-1] < shape.variables):
        raise ValueError("an entry of the shape lies outside its matrix")
    if (np.diff(column * shape.rows + row) <= 0).any():
        raise ValueError("the entries of the shape are not sorted by column and then by row")
