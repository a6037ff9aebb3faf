"""Keeps a short record of every node that is worked on, for the tree's file and its picture.

Nodes know each other by random keys, so a worker needs no numbers from anyone. It sends its records with its report.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

from instances.formulated.tags import Label
from sbb.outcome import HORIZON, OUTER, NodeRecord
from sbb.search.inferences import Bound, Inference, Narrowing, Pruning, Split
from sbb.search.tree import Node, Search

Change = tuple[bool, NodeRecord]  # and whether the node was first visited there


class TreeLog:
    def __init__(self, label: Callable[[int | None, int], Label]) -> None:
        """`label` is given the scope of a tree and a coordinate."""
        self._label = label
        self.records: dict[int, NodeRecord] = {}  # by key; a parent comes before its children
        self._begun_elsewhere: dict[int, NodeRecord] = {}  # on another worker, or never counted as a node
        self._outer: int | None = None  # the key of the outer node that is being worked on

    def __call__(self, search: Search, node: Node, inference: Inference) -> None:
        record = self._record(search, node)
        record.bound = node.bound
        match inference:
            case Narrowing(step=step, target=target):
                record.closed_by = None  # a node that waited for a higher target is open again
                if inference.empties and step != "Reduced costs":
                    record.closed_by = "propagation" if step == "Propagation" else "tightening"
                    record.bound = target
            case Bound(relaxed):
                record.bound = max(node.bound, relaxed.bound)
            case Pruning():
                record.closed_by = "relaxation"
            case Split(boxes=[]):
                record.closed_by = "exhaustion"
            case Split(boxes):
                coordinate = int((node.box.width - boxes[0].width).argmax())
                record.branched_on = self._label(search.scope, coordinate)
                record.children = len(boxes)

    def _record(self, search: Search, node: Node) -> NodeRecord:
        is_outer = search.scope is None and len(node.box.lower) == len(search.linear)
        if is_outer:
            self._outer = node.key
        if record := self.records.get(node.key) or self._begun_elsewhere.get(node.key):
            return record
        tree = search.scope if search.scope is not None else OUTER if is_outer else HORIZON
        record = NodeRecord(node.key, node.parent, tree, None if tree < 0 else self._outer)
        (self.records if node.visits == 1 else self._begun_elsewhere)[node.key] = record
        return record

    def take(self) -> list[Change]:
        """A worker's records since the last call."""
        changes = [(True, record) for record in self.records.values()]
        changes += [(False, record) for record in self._begun_elsewhere.values()]
        self.records, self._begun_elsewhere = {}, {}
        return changes

    def merge(self, changes: Iterable[Change]) -> None:
        for is_new, record in changes:
            if known := self.records.get(record.key):
                self.records[record.key] = replace(record, outer=known.outer)
            elif is_new:
                self.records[record.key] = replace(record, outer=None if record.tree < 0 else self._outer)

    def finished(self, search: Search) -> list[NodeRecord]:
        """All records. Open nodes of the search may have been overtaken by its target since their last visit."""
        records = dict(self.records)
        for node in search.open:
            if node.key in records and node.bound >= search.target:
                records[node.key] = replace(records[node.key], bound=node.bound, closed_by="incumbent")
        return list(records.values())
