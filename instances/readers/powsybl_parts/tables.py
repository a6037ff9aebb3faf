"""A pypowsybl network's tables as plain rows, in kV, ohms, siemens, MW and Mvar."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple

BASE_MVA = 100.0  # these networks have no base of their own
NO_LIMIT = 1e10  # importers write the largest double where a file has no limit

Row = SimpleNamespace


class End(NamedTuple):
    """A terminal. Its bus is one of pypowsybl's bus-breaker view, where closed switches still part the buses."""

    bus: str
    connected: bool = True

    @classmethod
    def of(cls, row: Row, side: int | str = "") -> "End":
        return cls(getattr(row, f"bus_breaker_bus{side}_id"), getattr(row, f"connected{side}"))


def limit(value: float) -> float | None:
    return value if abs(value) < NO_LIMIT else None


def or_zero(value: float) -> float:
    return 0.0 if math.isnan(value) else value + 0.0  # which also drops the sign of -0.0


def name_of(row: Row) -> str | None:
    name = row.name.strip()
    return name if name and name != row.id.strip() else None


@contextmanager
def in_physical_units(network: Any) -> Iterator[None]:
    was, network.per_unit = network.per_unit, False
    try:
        yield
    finally:
        network.per_unit = was


class Tables:
    """Each table is fetched on first use. Its name is that of pypowsybl's method, without `get_`."""

    def __init__(self, network: Any) -> None:
        self.network = network
        self._rows: dict[str, list[Row]] = {}
        self.levels = self.by_id("voltage_levels")
        self.buses = self.by_id("bus_breaker_view_buses")

    def __getitem__(self, table: str) -> list[Row]:
        if table not in self._rows:
            with in_physical_units(self.network), warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)  # about columns that come along, and are not used
                self._rows[table] = _rows_of(getattr(self.network, f"get_{table}")(all_attributes=True))
        return self._rows[table]

    def by_id(self, table: str) -> dict[str, Row]:
        return {row.id: row for row in self[table]}

    def grouped(self, table: str, *columns: str) -> dict[tuple[Any, ...], list[Row]]:
        groups = defaultdict(list)
        for row in self[table]:
            groups[tuple(getattr(row, column) for column in columns)].append(row)
        return dict(groups)

    def extension(self, name: str) -> list[Row]:
        with in_physical_units(self.network):
            return _rows_of(self.network.get_extensions(name))

    def level(self, bus: str) -> Row:
        return self.levels[self.buses[bus].voltage_level_id]

    def kv(self, bus: str) -> float:
        return float(self.level(bus).nominal_v)


def _rows_of(frame: Any) -> list[Row]:
    return [Row(**fields) for fields in frame.reset_index().to_dict("records")]
