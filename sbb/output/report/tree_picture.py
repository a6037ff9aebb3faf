"""A search's tree as an icicle plot: each node lies under its parent, and is as wide as its subtree has nodes."""

from collections.abc import Iterator
from typing import NamedTuple

from sbb.output.phrases import amount, counted
from sbb.output.record import TreeCell, TreeSummary

WIDTH = 1020  # pixels, as are all lengths here
LEFT, TOP = 46, 24
SPACE = 6  # between two trees
NARROWEST = 4  # of a tree
TALLEST, ROW = 340, 26  # of all levels together, and the most for one
LETTER = 6.3

FATES = {  # each with its style and its words
    "split": ("main", "split on a voltage or a flow"),
    "split on a device": ("series-4", "split on a device's variable"),
    "relaxation": ("series-2", "closed by the relaxation"),
    "tightening": ("series-3", "closed by tightening"),
    "propagation": ("second", "closed by propagation"),
    "incumbent": ("series-5", "closed by a better point"),
    "exhaustion": ("loss", "could not be split"),
    "open": ("series-6", "left open, or no longer needed"),
}


class Shape(NamedTuple):
    x: float
    y: float
    width: float
    height: float
    style: str
    text: str


class Bar(NamedTuple):
    text: str
    nodes: int
    percent: float  # of the longest
    style: str


class TreePicture:
    def __init__(self, tree: TreeSummary) -> None:
        self._tree = tree
        self.nodes = sum(part.nodes for part in tree.parts)
        self._levels = max((cell.depth + cell.levels for part in tree.parts for cell in part.cells), default=1)
        self._row = min(ROW, TALLEST / self._levels)
        self._scale = (WIDTH - LEFT - (SPACE + NARROWEST) * len(tree.parts) + SPACE) / max(self.nodes, 1)
        self.size = WIDTH, round(TOP + self._levels * self._row + 4)
        self.has_bundles = any(cell.fate == "bundle" for part in tree.parts for cell in part.cells)

    def headings(self) -> Iterator[tuple[Shape, str]]:
        """Over each tree, with as much of its name as fits."""
        left = float(LEFT)
        for part in self._tree.parts:
            width = NARROWEST + part.nodes * self._scale
            names = f"{part.name}: {part.nodes:,}", part.name, *part.name.split()[1:2]
            text = f"{part.name}: {counted(part.nodes, 'node')} from {counted(part.roots, 'root')}"
            fitting = next((name for name in names if LETTER * len(name) <= width + SPACE), "")
            yield Shape(round(left, 1), 0, round(width, 1), TOP, "", text), fitting
            left += width + SPACE

    def shapes(self) -> Iterator[Shape]:
        for part, (heading, _) in zip(self._tree.parts, self.headings(), strict=True):
            scale = heading.width / max(part.nodes, 1)
            for cell in part.cells:
                place = (
                    heading.x + (cell.start + cell.depth / 2) * scale,  # which centres the children
                    TOP + cell.depth * self._row,
                )
                lengths = (*place, cell.size * scale, cell.levels * self._row)
                x, y, width, height = (round(length, 1) for length in lengths)
                yield Shape(x, y, width, height, FATES.get(cell.fate, ("bundle",))[0], _about(cell))

    def depths(self) -> list[tuple[float, int]]:
        steps = (digit * 10**power for power in range(9) for digit in (1, 2, 5))
        step = next(step for step in steps if step * self._row >= 18)
        return [(round(TOP + (depth + 0.5) * self._row, 1), depth) for depth in range(0, self._levels, step)]

    def fates(self) -> list[Bar]:
        counts = self._tree.fates
        most = max(counts.values(), default=1)
        return [Bar(text, n, 100 * n / most, style) for fate, (style, text) in FATES.items() if (n := counts.get(fate))]

    def variables(self) -> list[Bar]:
        counts = dict(self._tree.branched_on)
        splits = self._tree.fates.get("split", 0) + self._tree.fates.get("split on a device", 0)
        if others := splits - sum(counts.values()):
            counts["all others"] = others
        most = max(counts.values(), default=1)
        return [Bar(name, count, 100 * count / most, "baseline") for name, count in counts.items()]


def _about(cell: TreeCell) -> str:
    if cell.fate not in FATES:
        return f"{counted(cell.size, 'node')} in small subtrees, down to depth {cell.depth + cell.levels - 1}"
    fate = f"split on {cell.branched_on}" if cell.branched_on else FATES[cell.fate][1]
    bound = "" if cell.bound is None else f"; bound {amount(cell.bound)}"
    return fate + bound + (f"; {cell.size:,} nodes" if cell.size > 1 else "")
