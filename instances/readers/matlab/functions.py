"""The functions and constants that a case file may use."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from instances.errors import InputError
from instances.readers.matlab.matrices import Budget, Matrix, Value, as_matrix, as_number, real, scalar

CONSTANTS = {"Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan, "pi": math.pi}
CONSTANTS |= {"eps": math.ulp(1.0), "true": True, "false": False}

_BY_ELEMENT: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    "ceil": np.ceil,
    "cos": np.cos,
    "exp": np.exp,
    "floor": np.floor,
    "isfinite": np.isfinite,
    "isinf": np.isinf,
    "isnan": np.isnan,
    "log": np.log,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "tan": np.tan,
}
FUNCTIONS = {*_BY_ELEMENT, "find", "isempty", "length", "numel", "ones", "size", "struct", "zeros"}


def call(name: str, arguments: Sequence[Value], budget: Budget) -> Value:
    matrices = [as_matrix(argument) for argument in arguments]
    budget.spend(0 if name in ("size", "numel", "length", "isempty") else sum(matrix.size for matrix in matrices))
    match name, matrices:
        case _, [matrix] if name in _BY_ELEMENT:
            return real(_BY_ELEMENT[name], matrix)
        case "find", [matrix]:
            found = np.flatnonzero(matrix.flatten(order="F"))[np.newaxis] + 1.0
            return found if matrix.shape[0] == 1 else found.T
        case "isempty", [matrix]:
            return scalar(matrix.size == 0)
        case "length", [matrix]:
            return scalar(max(matrix.shape) if matrix.size else 0)
        case "numel", [matrix]:
            return scalar(matrix.size)
        case "size", [matrix]:
            return np.array([matrix.shape], dtype=float)
        case "size", [matrix, axis] if as_number(axis) in (1, 2):
            return scalar(matrix.shape[int(as_number(axis)) - 1])
        case "ones" | "zeros", [_] | [_, _]:
            return np.full(_shape(matrices, budget), float(name == "ones"))
        case "struct", []:
            return {}
    raise InputError(f"{name} is not supported with these arguments")


def _shape(arguments: Sequence[Matrix], budget: Budget) -> tuple[int, int]:
    sizes = [float(size) for argument in arguments for size in argument.flat[:3]]
    if len(sizes) not in (1, 2) or not all(0 <= size < 2**31 and size.is_integer() for size in sizes):
        raise InputError("a matrix size is one or two whole numbers")
    budget.spend(sizes[0] * sizes[-1])
    return int(sizes[0]), int(sizes[-1])
