"""How bounds add up: over the leaves of a tree, and over the states of a horizon."""

import heapq
import math
from collections import defaultdict

import numpy as np

from .balls import Array, Ball, joined
from .facts import Bound, Charges, Node
from .forms import THE_ONE, Box
from .lagrangian import Minimum
from .problem import SHARED, Problem
from .reading import Refusal, require


def least_over_leaves(leaves: list[tuple[Node, Bound | None]], charges: Charges, region: Box) -> float:
    """A point of the region goes down from its root, until a narrowing removes it or it reaches a leaf."""
    require(len(leaves) > 0, "it has no leaves")
    value = math.inf
    for leaf, reason in leaves:
        if x := leaf.within(region):
            value = min(value, _leaf_bound(leaf, x, reason, charges))
    nodes = {leaf.number: leaf for leaf, _ in leaves}
    covered = set(nodes)
    parts: defaultdict[int, list[Node]] = defaultdict(list)
    waiting = sorted(-number for number in nodes)  # a heap, so that children come before their parents
    while waiting:
        node = nodes[-heapq.heappop(waiting)]
        if node.number not in covered and not _is_covered(node, region, parts[node.number]):
            raise Refusal(f"its leaves do not cover the node of step {node.number}")
        if (parent := node.parent) is None:
            continue
        if parent.number not in nodes:
            nodes[parent.number] = parent
            heapq.heappush(waiting, -parent.number)
        if node.cut:
            parts[parent.number].append(node)
        else:
            covered.add(parent.number)
            if node.removed and (x := parent.within(region)):
                value = min(value, node.removed.repriced(charges, x))
    return value


def _leaf_bound(leaf: Node, x: Box, reason: Bound | None, charges: Charges) -> float:
    """By a bound on the leaf or above it, by a lemma whose region holds it, or without a reason by its box."""
    if reason is None:
        return float(Minimum(*charges.cost(len(x.lower) + 1), x.followed_by(THE_ONE)).value)
    applies = leaf.descends_from(reason.node) if reason.node else reason.region and reason.region.holds(x)
    require(applies, f"its reason does not hold for the node of step {leaf.number}")
    return reason.repriced(charges, x)


def _is_covered(node: Node, region: Box, parts: list[Node]) -> bool:
    """Whether the parts differ from the node along one coordinate alone, and leave no gap along that."""
    space = node.space
    if (x := node.within(region)) is None:
        return True
    whole = x.followed_by(Box.everything(space.size - len(space.x)))
    boxes = [whole.intersection(whole.changed(part.cut)) for part in parts if part.cut]
    differences = [np.flatnonzero((box.lower > whole.lower) | (box.upper < whole.upper)) for box in boxes]
    if any(len(own) == 0 for own in differences):
        return True
    if len(coordinates := np.unique(np.concatenate(differences))) > 1:
        return False
    k = coordinates[0]
    is_integer = k in space.binary
    needed = np.ceil(whole.lower[k]) if is_integer else whole.lower[k]  # all below it is covered
    for low, high in sorted((box.lower[k], box.upper[k]) for box in boxes):
        if low <= needed <= high:
            needed = np.floor(high) + 1 if is_integer else high
            if needed > whole.upper[k] or high >= whole.upper[k]:
                return True
    return False


def require_regions_hold(lemmas: list[Bound], box: Box) -> None:
    """`box` limits all the problem's variables."""
    for lemma in lemmas:
        space = lemma.charges.space
        if space.state is None or lemma.region is None or not lemma.region.holds(box.part(space.variables)):
            raise Refusal("it uses a lemma that is not about one period, in a region that holds its box")


def cost_by_lemmas(problem: Problem, lemmas: list[Bound], shares: Array, weight: float, box: Box, width: int) -> Ball:
    """A linear function under weight·cost. A lemma says that its state's cost is at least value − charges·x.

    Each stands for its share of that cost. What the shares leave over is taken at its worst in the box.
    """
    states = np.array([lemma.charges.space.state for lemma in lemmas], dtype=np.intp)
    rest = (weight - Ball.of(shares).sum_by(states, problem.states)) * problem.state_cost_ranges(box)
    values = Ball.of(shares) * np.array([lemma.value for lemma in lemmas])
    shared = np.flatnonzero(problem.state_of == SHARED)
    places = [lemma.charges.space.variables for lemma in lemmas]
    charges = joined([lemma.charges.values for lemma in lemmas]) * -np.repeat(shares, list(map(len, places)))
    terms = joined([problem.linear[shared] * weight, charges, joined([rest, values]).sum()[None]])
    return terms.sum_by(np.concatenate([shared, *places, [width - 1]]), width)


def dearest(problem: Problem) -> float:
    """No conceivable point costs more. Only injections have a quadratic cost, and those belong to a state."""
    shared = (problem.linear * problem.limits.ball())[problem.state_of == SHARED]
    return float(joined([problem.state_cost_ranges(problem.limits), shared]).sum().upper)
