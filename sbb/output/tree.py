"""The tree of a search: every node for its file, and a summary of bounded size for the result."""

import heapq
import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from sbb.outcome import HORIZON, OUTER, NodeRecord
from sbb.output.record import TreeCell, TreePart, TreeSummary, finite

FORMAT = "sbb-tree"
VERSION = 1

MOST_CELLS = 300  # nodes that a summary shows singly; about as many cells again stand for all the others
MOST_PARTS = 24  # runs of states
MOST_VARIABLES = 10
FINEST_SHARE = 1 / 500  # of all nodes; a smaller subtree would be too narrow to see


class Tree:
    def __init__(self, records: Sequence[NodeRecord], states: Sequence[str]) -> None:
        """A parent comes before its children. `states` are the names of their trees."""
        self._records = records
        self._states = states
        self._ids = {record.key: number for number, record in enumerate(records)}
        self._parents = [self._id(record.parent) for record in records]
        self._depths: list[int] = []
        for parent in self._parents:
            self._depths.append(0 if parent is None else self._depths[parent] + 1)

    def nodes(self) -> Iterator[dict[str, Any]]:
        for number, record in enumerate(self._records):
            yield {
                "id": number,
                "parent": self._parents[number],
                "tree": self._name(record.tree, record.tree),
                "depth": self._depths[number],
                "bound": finite(record.bound),
                "branched_on": record.branched_on and str(record.branched_on),
                "closed_by": record.closed_by,
                "children": record.children,
                "outer": self._id(record.outer),
            }

    def file(self) -> Iterator[bytes]:
        """JSON, with one line for each node."""
        yield f'{{"format": "{FORMAT}", "version": {VERSION}, "nodes": ['.encode()
        for node in self.nodes():
            yield (",\n" if node["id"] else "\n").encode() + json.dumps(node, separators=(",", ":")).encode()
        yield b"\n]}\n"

    def summary(self) -> TreeSummary | None:
        if not self._records:
            return None
        labels = Counter(record.branched_on for record in self._records if record.branched_on)
        variables: Counter[str] = Counter()
        for label, count in labels.items():
            variables[str(replace(label, period=None, scenario=None))] += count
        return TreeSummary(
            fates=dict(Counter(map(_fate, self._records)).most_common()),
            branched_on=dict(variables.most_common(MOST_VARIABLES)),
            parts=self._parts(),
        )

    def _parts(self) -> list[TreePart]:
        """The largest subtrees are shown node by node. The others are bundled with their siblings."""
        count = len(self._records)
        sizes, deepest = [1] * count, list(self._depths)
        children: dict[int | None, list[int]] = defaultdict(list)
        for node in reversed(range(count)):
            children[parent := self._parents[node]].append(node)
            if parent is not None:
                sizes[parent] += sizes[node]
                deepest[parent] = max(deepest[parent], deepest[node])
        # A parent's subtree is larger than its child's, so every node that is shown has its ancestors shown too.
        largest = heapq.nlargest(MOST_CELLS, range(count), key=sizes.__getitem__)
        shown = {node for node in largest if sizes[node] >= FINEST_SHARE * count}

        def cells(roots: list[int]) -> Iterator[TreeCell]:
            waiting = [(0, roots)]
            while waiting:
                start, siblings = waiting.pop()
                for node in sorted(shown.intersection(siblings)):
                    yield self._cell(node, start, sizes[node])
                    waiting.append((start, children[node]))
                    start += sizes[node]
                if rest := [node for node in siblings if node not in shown]:
                    depth, size = self._depths[rest[0]], sum(sizes[node] for node in rest)
                    levels = max(deepest[node] for node in rest) - depth + 1
                    yield TreeCell(start=start, size=size, depth=depth, levels=levels, fate="bundle")

        return [
            TreePart(name=name, nodes=sum(sizes[root] for root in roots), roots=len(roots), cells=list(cells(roots)))
            for name, roots in self._grouped(children[None]).items()
        ]

    def _grouped(self, roots: list[int]) -> dict[str, list[int]]:
        """By tree, or on a long horizon by run of states."""
        length = -(-len(self._states) // MOST_PARTS)
        groups = defaultdict(list)
        for root in sorted(roots, key=lambda root: self._records[root].tree):
            tree = self._records[root].tree
            first = tree if tree < 0 else tree - tree % length
            groups[self._name(first, min(first + length, len(self._states)) - 1)].append(root)
        return groups

    def _cell(self, node: int, start: int, size: int) -> TreeCell:
        record = self._records[node]
        label = str(record.branched_on) if record.branched_on else None
        place = {"start": start, "size": size, "depth": self._depths[node]}
        return TreeCell(**place, fate=_fate(record), bound=finite(record.bound), branched_on=label)

    def _id(self, key: int | None) -> int | None:
        return None if key is None else self._ids.get(key)

    def _name(self, first: int, last: int) -> str:
        if first < 0:
            return {OUTER: "outer", HORIZON: "horizon"}[first]
        start, end = self._states[first], self._states[last]
        return start if first == last else f"{start} to {end.removeprefix('period ')}"


def _fate(record: NodeRecord) -> str:
    if record.branched_on:
        return "split" if record.branched_on.element in ("bus", "branch") else "split on a device"
    return record.closed_by or "open"
