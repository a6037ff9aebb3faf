"""Between the records of a search's nodes and their place in a checkpoint, so that a resumed run has its whole tree."""

from collections.abc import Iterable
from dataclasses import astuple
from typing import get_args

import numpy as np

from instances.formulated.tags import Label
from sbb.outcome import ClosedBy, NodeRecord
from sbb.runtime.checkpoint import records

CAUSES = (None, *get_args(ClosedBy))
NO_KEY = -1


def history_record(nodes: Iterable[NodeRecord]) -> records.History:
    labels: dict[Label | None, int] = {None: 0}
    rows = [
        (
            *(NO_KEY if key is None else key for key in (node.key, node.parent, node.outer)),
            node.tree,
            labels.setdefault(node.branched_on, len(labels)),
            node.children,
            CAUSES.index(node.closed_by),
            node.bound,
        )
        for node in nodes
    ]
    columns = np.array(rows, dtype=float).reshape(-1, 8).T  # which compress better than rows
    return records.History(columns=columns, labels=[astuple(label) for label in labels if label])


def restored_history(history: records.History) -> dict[int, NodeRecord]:
    labels = [None, *(Label(*fields) for fields in history.labels)]
    nodes = {}
    for row, bound in zip(history.columns[:-1].T.astype(np.int64).tolist(), history.columns[-1].tolist(), strict=True):
        key, parent, outer, tree, label, children, cause = row
        parent, outer = (None if own == NO_KEY else own for own in (parent, outer))
        nodes[key] = NodeRecord(key, parent, tree, outer, bound, labels[label], children, CAUSES[cause])
    return nodes
