"""What a hosting map and a range of exchange have in common: each is a table with one row for each search."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

from instances.atomic import write_atomically
from instances.model.instance import Instance, Unserved
from sbb.output.table import Table

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, repr=False)
class Findings(ABC):
    instance: Instance  # as the user gave it
    notes: list[str]
    assumptions: list[str]  # those of the notes that can change the answer
    interrupted: bool

    @property
    def unserved(self) -> list[Unserved]:
        return self.instance.unserved

    def table(self) -> "DataFrame":
        return self._table().to_frame()

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        write_atomically(path, self._table().to_csv())

    def write_report(self, path: str | os.PathLike[str]) -> None:
        """Writes one offline HTML page."""
        write_atomically(path, self._page().encode())

    @abstractmethod
    def _page(self) -> str: ...

    @abstractmethod
    def _table(self) -> Table: ...
