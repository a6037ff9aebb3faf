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
JOB_ARRAYS = ("entries", "offset", "lower", "upper", "interior", "linear", "quadratic")  # in the order of `Job`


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


class Workspace:
    """The memory for one thread's work on a plan. Raises `MemoryError` if it does not fit."""

    def __init__(self, plan: Plan, lanes: int) -> None:
        self.plan = plan
        self.lanes = lanes
        self.work = WorkFigures()  # of the last call
        self._handle = plan.library.sbb_batch_new(plan.handle, lanes)
        if not self._handle:
            raise MemoryError
        weakref.finalize(self, plan.library.sbb_batch_delete, self._handle).atexit = False

    def solve(
        self,
        programs: Sequence[ConicProgram],
        accuracies: Sequence[float],
        must_stop: Callable[[], bool],
        has_begun: Callable[[], object] = lambda: None,
    ) -> list[Solved]:
        """The kernel returns here now and then, so that `must_stop` is asked and signals are handled.

        Other threads can `help` once `has_begun` has been called.
        """
        library, shape = self.plan.library, self.plan.shape
        points = np.zeros((len(programs), shape.variables))
        duals = np.zeros((len(programs), shape.rows))
        numbers, addresses = _packed(programs, shape)  # `numbers` must live for as long as the kernel reads it
        answers = map(_row_addresses, (points, duals))
        jobs = (Job * len(programs))(*starmap(Job, zip(*addresses, *answers, accuracies, strict=True)))
        iterations = 1 + int(SLICE_WORK / (1 + self.plan.multiplications + self.plan.bytes_per_lane))
        try:
            library.sbb_batch_begin(self._handle, jobs, len(programs))
            has_begun()
            while not (finished := library.sbb_batch_advance(self._handle, iterations)) and not must_stop():
                pass
        finally:
            library.sbb_batch_end(self._handle, self.work)
            del numbers
        if finished < 0:
            raise MemoryError
        return [
            Solved(STATUSES[job.status], x, z, job.iterations) for job, x, z in zip(jobs, points, duals, strict=True)
        ]

    def help(self) -> None:
        """Shares the iterations of another thread's `solve`, until that ends or the machine proves too busy."""
        while self.plan.library.sbb_batch_help(self._handle):
            pass


def _packed(programs: Sequence[ConicProgram], shape: Shape) -> tuple[Floats, list[list[int | None]]]:
    """All the programs' arrays in one, and by field and program their addresses. A shared array has one address.

    The copy costs less than asking each array where it lies.
    """
    sizes = {"entries": len(shape.row), "offset": shape.rows}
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
