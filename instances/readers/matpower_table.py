"""One of a MATPOWER case's matrices, with columns by name and messages that name the row."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from instances.errors import InputError
from instances.readers.matpower_columns import COLUMNS
from instances.schema.limits import LARGEST_NUMBER
from instances.schema.wording import listed

Column = NDArray[Any]


@dataclass(frozen=True)
class Table:
    name: str
    cells: NDArray[np.float64]
    rows: NDArray[np.intp]  # each row's number in the file, counted from 1

    @classmethod
    def of(cls, name: str, value: object, min_width: int) -> "Table":
        if not isinstance(value, np.ndarray) or value.ndim != 2:
            raise InputError(f"mpc.{name} must be a full matrix of real numbers")
        if value.size and value.shape[1] < min_width:
            raise InputError(
                f"mpc.{name} has {value.shape[1]} columns, but needs at least {min_width}; "
                f"add {', '.join(COLUMNS[name][value.shape[1] : min_width])}"
            )
        cells = value.astype(float) if value.size else np.zeros((0, min_width))
        return cls(name, cells, np.arange(1, len(cells) + 1))

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, column: str) -> Column:
        """A column that the table lacks is all zeros, which to MATPOWER means unused."""
        position = COLUMNS[self.name].index(column)
        return self.cells[:, position] if position < self.width else np.zeros(len(self))

    @property
    def width(self) -> int:
        return int(self.cells.shape[1])

    def where(self, keep: Column) -> "Table":
        return Table(self.name, self.cells[keep], self.rows[keep])

    def cite(self, chosen: Column) -> str:
        """The chosen rows, as in "mpc.gen rows 2, 5"."""
        rows = self.rows[chosen]
        return f"mpc.{self.name} row{'s' * (len(rows) != 1)} {listed(rows)}"

    def refuse(self, wrong: Column, complaint: str, column: str | None = None) -> None:
        """Raises for the first wrong row, quoting its value in `column` before the complaint."""
        if not wrong.any():
            return
        first = int(wrong.argmax())
        if column is not None:
            value = f"{self[column][first]:.12g}".replace("nan", "NaN").replace("inf", "Inf")
            complaint = f"{column} (column {COLUMNS[self.name].index(column) + 1}) is {value}; {complaint}"
        raise InputError(f"mpc.{self.name} row {self.rows[first]}: {complaint}")

    def numbers(self, column: str) -> list[float]:
        self.refuse(~(abs(self[column]) <= LARGEST_NUMBER), "give a finite number of ordinary size", column)
        return list(self[column].tolist())

    def integers(self, column: str) -> list[int]:
        values = self[column]
        self.refuse(~((abs(values) < 2**53) & (values == np.floor(values))), "give a whole number", column)
        return list(values.astype(np.int64).tolist())

    def limits(self, column: str, unlimited: float) -> list[float | None]:
        """A column of limits, with None for the infinity that means no limit."""
        usable = (abs(self[column]) <= LARGEST_NUMBER) | (self[column] == unlimited)
        self.refuse(~usable, f"give a number, or {'Inf' if unlimited > 0 else '-Inf'} for no limit", column)
        return [None if math.isinf(value) else value for value in self[column].tolist()]
