"""Between a search and the records of a checkpoint."""

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from instances.formulated.problem import Point
from sbb.decomposition.cuts import Cut
from sbb.decomposition.lagrangian import LagrangianDecomposition
from sbb.decomposition.node import OuterNode
from sbb.runtime.checkpoint import records
from sbb.search.tree import Node, Search


def tree_record(search: Search) -> records.Tree:
    return records.Tree(
        floor=search.floor,
        bounds=np.array([node.bound for node in search.open]),
        depths=[node.depth for node in search.open],
        lower=np.array([node.box.lower for node in search.open]),
        upper=np.array([node.box.upper for node in search.open]),
        enclosures={k: sorted(node.state) for k, node in enumerate(search.open) if isinstance(node.state, frozenset)},
        keys=[(node.key, node.parent) for node in search.open],
    )


def restore_tree(search: Search, tree: records.Tree, size: int, uses_sdp: bool) -> list[Node]:
    """Replaces the search's nodes, and returns them in the record's order. Boxes must have `size` coordinates."""
    sides = (side.reshape(len(tree.depths), size) for side in (tree.lower, tree.upper))
    rows = zip(*sides, tree.bounds.tolist(), tree.depths, strict=True)
    nodes = [Node(Box(lower, upper), bound, depth, own_bound=bound) for lower, upper, bound, depth in rows]
    for node, (key, parent) in zip(nodes, tree.keys, strict=False):  # an old file has none
        node.key, node.parent = key, parent
    for k, buses in tree.enclosures.items() if uses_sdp else ():
        nodes[k].state = frozenset(buses)
    search.floor, search.open = tree.floor, sorted(nodes)
    return nodes


def split_record(relaxation: LagrangianDecomposition, outer: Search) -> records.Split:
    periods = [
        records.Period(
            cuts=np.array([[cut.charges, cut.box.lower, cut.box.upper] for cut in cuts]),
            cut_values=np.array([cut.value for cut in cuts]),
            samples=np.array([_flattened(sample.point) for sample in pool.columns]),
        )
        for cuts, pool in zip(relaxation.cut_master.cuts, relaxation.master.pools, strict=True)
    ]
    evaluations = [
        records.Evaluation(node=k, prices=own.prices, trees=[tree_record(search) for search in own.searches])
        for k, node in enumerate(outer.open)
        if (own := node.state and node.state.evaluation)
    ]
    return records.Split(periods=periods, proofs=evaluations)


def _flattened(point: Point) -> Floats:
    return np.concatenate([point.x, point.voltage.real, point.voltage.imag])


def restore_states(relaxation: LagrangianDecomposition, split: records.Split) -> None:
    """Cuts and samples, which hold whatever becomes of the outer tree."""
    for state, (saved, own) in enumerate(zip(split.periods, relaxation.links.variables, strict=True)):
        for (charges, lower, upper), value in zip(saved.cuts, saved.cut_values.tolist(), strict=True):
            relaxation.cut_master.add(state, Cut(charges, value, Box(lower, upper)))
        for sample in saved.samples:
            e, f = np.split(sample[len(own) :], 2)
            relaxation.master.add(state, Point(sample[: len(own)], e + 1j * f))


def restore_evaluations(
    relaxation: LagrangianDecomposition, split: records.Split, nodes: list[Node], sizes: list[int], uses_sdp: bool
) -> None:
    """`sizes` are those of the states' spaces."""
    for saved in split.proofs:
        evaluation = relaxation.trees.unplanted(nodes[saved.node].box, saved.prices)
        for search, tree, size in zip(evaluation.searches, saved.trees, sizes, strict=True):
            restore_tree(search, tree, size, uses_sdp)
        nodes[saved.node].state = OuterNode(saved.prices, evaluation=evaluation)
