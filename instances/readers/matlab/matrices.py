"""MATLAB's rules for arithmetic, indexing and concatenation, on two-dimensional numpy arrays."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from instances.deadline import end_if_abandoned
from instances.errors import InputError
from instances.schema.limits import MAX_NESTING

Matrix = NDArray[Any]  # floats, or booleans for a logical matrix
Value = Matrix | str | list["Value"] | dict[str, "Value"]  # a cell array is a list, and a struct a dict
Subscript = Matrix | None  # None is the colon

_OPERATORS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
}


class Budget:
    """Counts the numbers that a file computes, so that reading stays linear in the file's size."""

    def __init__(self, numbers: int) -> None:
        self._left = numbers

    def spend(self, numbers: float) -> None:
        end_if_abandoned()
        if not numbers <= self._left:
            raise InputError("the statements compute far more numbers than the file holds, which exceeds our limit")
        self._left -= int(numbers)


def scalar(number: float | bool) -> Matrix:
    return np.array([[number]], dtype=bool if isinstance(number, bool) else float)


def cell_array(rows: list[list[Value]]) -> list[Value]:
    """A single row or column is a flat list, and any other shape a list of rows."""
    if len(rows) > 1 and any(len(row) > 1 for row in rows):
        return [*rows]
    return [cell for row in rows for cell in row]


def as_matrix(value: Value) -> Matrix:
    if not isinstance(value, np.ndarray):
        raise InputError("only numbers are supported here, not text, cell arrays or structs")
    return value


def as_number(value: Value) -> float:
    matrix = as_matrix(value)
    if matrix.size != 1:
        raise InputError(f"one number is needed, not a {shape_of(matrix)} matrix")
    return float(matrix.item())


def as_logical(value: Value) -> Matrix:
    matrix = as_matrix(value)
    if np.isnan(matrix).any():
        raise InputError("NaN is neither true nor false")
    return matrix != 0


def shape_of(matrix: Matrix) -> str:
    return "×".join(map(str, matrix.shape))


def copied(value: Value, budget: Budget, depth: int = 0) -> Value:
    """Assignment copies in MATLAB. Doing so too lets indexed assignment work in place."""
    budget.spend(value.size if isinstance(value, np.ndarray) else 10 * len(value) + 10)
    if isinstance(value, dict):
        if depth > MAX_NESTING:
            raise InputError(f"structs are nested deeper than the limit of {MAX_NESTING} levels")
        return {name: copied(field, budget, depth + 1) for name, field in value.items()}
    return value if isinstance(value, str) else value.copy()


def real(function: Callable[..., Matrix], *operands: Matrix) -> Matrix:
    """Applies a function whose result MATLAB would make complex where numpy's is NaN."""
    with np.errstate(all="ignore"):
        result = function(*(operand.astype(float) for operand in operands))
    if np.isnan(result).any() and all(np.isfinite(operand).all() for operand in operands):
        raise InputError("the result is complex or undefined")
    return result


def combine(operator: str, left: Matrix, right: Matrix, budget: Budget) -> Matrix:
    is_matrix_operation = {"*": left.size != 1 != right.size, "/": right.size != 1, "^": left.size * right.size != 1}
    if is_matrix_operation.get(operator):
        raise InputError(f"{operator} is a matrix operation here, which is not supported; .{operator} works by element")
    if any(m != n and 1 not in (m, n) for m, n in zip(left.shape, right.shape, strict=True)):
        raise InputError(f"{operator} cannot combine sizes {shape_of(left)} and {shape_of(right)}")
    budget.spend(math.prod(map(max, left.shape, right.shape)))
    function = _OPERATORS[operator.removeprefix(".")]
    if function is np.power:
        return real(function, left, right)
    if operator in ("&", "|"):
        return function(as_logical(left), as_logical(right))
    with np.errstate(all="ignore"):
        return function(left.astype(float), right.astype(float))


def colon(first: float, step: float, last: float, budget: Budget) -> Matrix:
    if not all(map(math.isfinite, (first, step, last))):
        raise InputError("a range needs finite ends")
    steps = max((last - first) / step, -1.0) if step else -1.0
    budget.spend(steps + 1)
    return first + step * np.arange(math.floor(steps + 1e-10) + 1, dtype=float).reshape(1, -1)


def concatenate(parts: Sequence[Matrix], axis: int, budget: Budget) -> Matrix:
    filled = [part for part in parts if part.size]
    if not filled:
        return np.zeros((0, 0))
    budget.spend(sum(part.size for part in filled))
    if len({part.shape[1 - axis] for part in filled}) > 1:
        raise InputError("the parts of this matrix differ in size")
    return np.concatenate(filled, axis=axis)


def select(matrix: Matrix, subscripts: Sequence[Subscript], budget: Budget) -> Matrix:
    if len(subscripts) == 2:
        rows, columns = (_positions(subscripts[axis], matrix.shape[axis], budget) for axis in (0, 1))
        budget.spend(len(rows) * len(columns))
        return matrix[np.ix_(rows, columns)]
    [subscript] = subscripts
    values = matrix.T.flat[_positions(subscript, matrix.size, budget)]
    if subscript is None:
        return values.reshape(-1, 1)
    if matrix.shape.count(1) == 1 and 1 in subscript.shape:  # a vector keeps its own orientation
        return values.reshape((1, len(values)) if matrix.shape[0] == 1 else (len(values), 1))
    if subscript.dtype == bool:
        return values.reshape((1, len(values)) if subscript.shape[0] == 1 else (len(values), 1))
    return values.reshape(subscript.shape, order="F")


def assign(matrix: Matrix, subscripts: Sequence[Subscript], value: Matrix, budget: Budget) -> Matrix:
    """`matrix(subscripts) = value`, in place unless the matrix must grow."""
    if matrix.dtype == bool and value.dtype != bool:
        matrix = matrix.astype(float)
    if len(subscripts) == 1:
        positions = _positions(subscripts[0], matrix.size, budget)
        if value.size not in (1, len(positions)):
            raise InputError(f"{value.size} values do not fit {len(positions)} places")
        matrix.T.flat[positions] = value.flatten(order="F")
        return matrix
    extents = matrix.shape if matrix.shape != (0, 0) else value.shape
    rows, columns = (_positions(subscripts[axis], extents[axis], budget, may_grow=True) for axis in (0, 1))
    place = (len(rows), len(columns))
    if value.size != 1 and [n for n in value.shape if n != 1] != [n for n in place if n != 1]:
        raise InputError(f"a {shape_of(value)} value does not fit a {place[0]}×{place[1]} part of the matrix")
    budget.spend(math.prod(place))
    if 0 in place:
        return matrix
    extra = [max(int(used.max()) + 1 - size, 0) for used, size in zip((rows, columns), matrix.shape, strict=True)]
    if any(extra):
        budget.spend((matrix.shape[0] + extra[0]) * (matrix.shape[1] + extra[1]))
        matrix = np.pad(matrix, [(0, extra[0]), (0, extra[1])])
    matrix[np.ix_(rows, columns)] = value.item() if value.size == 1 else value.reshape(place).copy()
    return matrix


def delete(matrix: Matrix, subscripts: Sequence[Subscript], budget: Budget) -> Matrix:
    """`matrix(subscripts) = []`."""
    if len(subscripts) != 2 or all(subscript is not None for subscript in subscripts):
        raise InputError("only whole rows or columns can be deleted")
    axis = 0 if subscripts[1] is None else 1
    budget.spend(matrix.size)
    return np.delete(matrix, _positions(subscripts[axis], matrix.shape[axis], budget), axis=axis)


def _positions(subscript: Subscript, extent: int, budget: Budget, may_grow: bool = False) -> NDArray[np.intp]:
    budget.spend(extent if subscript is None else subscript.size)
    if subscript is None:
        return np.arange(extent)
    numbers = subscript.flatten(order="F")
    if subscript.dtype == bool:
        numbers = np.flatnonzero(numbers) + 1
    if (wrong := ~((numbers >= 1) & (numbers < 2**31) & (numbers == np.floor(numbers)))).any():
        raise InputError(f"{numbers[wrong][0]:g} is no valid index; indices are whole numbers from 1")
    if not may_grow and numbers.max(initial=0) > extent:
        raise InputError(f"index {numbers.max():g} exceeds the size {extent}")
    return numbers.astype(np.intp) - 1
