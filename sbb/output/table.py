"""A plain table, and its forms: CSV, a DataFrame and aligned text."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sbb.output.phrases import printable

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class Table:
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def to_frame(self) -> "DataFrame":
        from pandas import DataFrame

        return DataFrame(list(self.rows), columns=list(self.columns))

    def to_csv(self) -> bytes:
        buffer = io.StringIO()
        csv.writer(buffer).writerows([self.columns, *([inert(cell) for cell in row] for row in self.rows)])
        text = buffer.getvalue()
        return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel takes UTF-8 only with the mark

    def to_text(self, text_columns: int) -> str:
        """The first columns are aligned as text, and the rest as numbers."""
        lines = [[printable(str(cell)) for cell in row] for row in (self.columns, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        layout = "  ".join(f"{{:{'<' if k < text_columns else '>'}{width}}}" for k, width in enumerate(widths))
        return "\n".join(layout.format(*line).rstrip() for line in lines)


def inert(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    risky = isinstance(cell, str) and (cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@")))
    return f"'{cell}" if risky else cell
