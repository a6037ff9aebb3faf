"""What a search has proved about each state, for a later search on a changed instance, as in a sweep over fees.

A cut is a statement about one state's own problem: its network, its limits, its rows and its cost. It knows nothing of
the fees, of the links or of the other states. So it holds for any later state whose problem is the same. A state whose
cost has changed starts anew: its cuts could be lowered by the most that the change can be, but would then be far too
weak for any usual gap. Nothing of the outer tree is kept, since all of it rests on the fees.
"""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from instances.arrays import Indices
from instances.formulated.problem import Point, Problem
from sbb.decomposition.cuts import Cut
from sbb.decomposition.lagrangian import LagrangianDecomposition
from sbb.search.toolkit import Toolkit
from sbb.search.tree import Search

LARGEST = 350_000  # of `Problem.local_size`; a result would keep gigabytes alive for a larger problem
GAP_SHARE = 0.7
"""Of the gap, what a search uses if it has taken over every state's cuts and must still prove more. The gap is a share
of the cost, so cuts that used all of it would fall short at the next step whose cost is lower."""


@dataclass(frozen=True, eq=False)
class _State:
    problem: Problem
    coupling: Indices  # the variables that its cuts speak of
    columns: list[Point]
    cuts: list[Cut]


class Memory:
    """A search takes what it holds, and leaves its own findings in it."""

    def __init__(self, earlier: "Memory | None" = None) -> None:
        self._states: list[_State] = earlier._states if earlier else []

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memory, ()  # a result that goes to another process, or into a pickle, leaves it behind

    def recall(self, split: LagrangianDecomposition, outer: Search, kit: Toolkit) -> None:
        """A proof can rest only on the journal of its own run, so a run that keeps one gets nothing."""
        recalled = 0
        for state, (known, coupling) in enumerate(zip(self._states, split.links.coupling_in_state, strict=False)):
            problem = kit.tree(state).problem
            if kit.job.journaled or not _same([known.problem, known.coupling], [problem, coupling]):
                continue
            recalled += 1
            for point in known.columns:
                split.master.add(state, point)
            for cut in known.cuts:
                split.cut_master.add(state, cut)
        if recalled == len(kit.problem.states) and outer.incumbent:
            split.has_earlier_cuts = split.past_root = True
            outer.gap_share = GAP_SHARE

    def keep(self, split: LagrangianDecomposition | None, kit: Toolkit) -> None:
        """In place of what it held."""
        self._states = []
        if split is None or kit.problem.local_size > LARGEST:
            return
        for state, coupling in enumerate(split.links.coupling_in_state):
            columns = [Point(own.point.x, own.point.voltage) for own in split.master.pools[state].columns]
            problem = replace(kit.tree(state).problem)  # without all that it has cached
            self._states.append(_State(problem, coupling, columns, list(split.cut_master.cuts[state])))


def _same(one: Any, other: Any) -> bool:
    """Field by field and to the last bit, so that whatever a problem gains later is compared too."""
    if type(one) is not type(other):
        return False
    if is_dataclass(one):
        return all(_same(getattr(one, field.name), getattr(other, field.name)) for field in fields(one))
    if isinstance(one, list | tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    if sparse.issparse(one):
        return bool(one.shape == other.shape and not (one != other).nnz)
    if isinstance(one, np.ndarray):
        return np.array_equal(one, other, equal_nan=True)
    return bool(one == other)
