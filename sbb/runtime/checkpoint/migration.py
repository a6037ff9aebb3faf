"""Restates a checkpoint on the MVA base that the search now works on. Version 1 always used the instance's own.

Every continuous variable and every row is a power or an energy, so it scales inversely with the base, and a price on it
scales with the base. Costs, binaries, voltages and angles stay.
"""

from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box, Space
from instances.formulated.problem import Problem
from instances.formulation import Formulation
from sbb.runtime.checkpoint import records

ROUNDING = 1e-14  # relative; covers the conversion, and the difference between two ways of working out a limit


def rebased(saved: records.Checkpoint, formulation: Formulation) -> records.Checkpoint:
    ratio = (saved.base_mva or formulation.instance.base_mva) / formulation.base
    if ratio == 1:
        return saved
    problem = formulation.problem
    if saved.split is None:
        changes = {"tree": _Conversion.of_space(problem, ratio).tree(saved.tree)}
        return saved.model_copy(update=changes | {"base_mva": formulation.base})
    states = [problem.alone(state) for state in range(len(problem.states))]
    in_trees = [_Conversion.of_space(state, ratio) for state in states]
    whole = _Conversion.of_variables(problem, ratio)
    split = records.Split(
        periods=[_state(own, problem, state, whole) for state, own in enumerate(saved.split.periods)],
        proofs=[
            records.Evaluation(
                node=proof.node,
                prices=proof.prices / ratio,
                trees=[conversion.tree(tree) for conversion, tree in zip(in_trees, proof.trees, strict=True)],
            )
            for proof in saved.split.proofs
        ],
    )
    tree = whole.tree(saved.tree)
    return saved.model_copy(update={"tree": tree, "split": split, "base_mva": formulation.base})


@dataclass(frozen=True)
class _Conversion:
    """By coordinate, the factor from the old base to the new one, and the root's limits on the new one."""

    factors: Floats
    root: Box

    @classmethod
    def of_variables(cls, problem: Problem, ratio: float) -> "_Conversion":
        return cls(np.where(problem.binary, 1.0, ratio), Box(problem.lower, problem.upper))

    @classmethod
    def of_space(cls, problem: Problem, ratio: float) -> "_Conversion":
        space = Space(problem)
        factors = np.ones(space.size)
        factors[space.x] = np.where(problem.binary, 1.0, ratio)
        factors[np.concatenate([space.p_fr, space.q_fr, space.p_to, space.q_to])] = ratio
        factors[space.current] = ratio**2
        return cls(factors, space.whole())

    def limits(self, old: Floats) -> Floats:
        """Equal limits stay equal, so siblings still meet and cuts still cover their nodes. So do the root's."""
        new = old.reshape(len(old), len(self.factors)) * self.factors
        for limit in (self.root.lower, self.root.upper):
            new = np.where(np.abs(new - limit) <= ROUNDING * np.abs(limit), limit, new)
        return new

    def tree(self, tree: records.Tree) -> records.Tree:
        return tree.model_copy(update={"lower": self.limits(tree.lower), "upper": self.limits(tree.upper)})


def _state(saved: records.Period, problem: Problem, state: int, whole: _Conversion) -> records.Period:
    own = problem.variables_in(state)
    linking = own[problem.linking[own] | problem.binary[own]]
    conversion = _Conversion(whole.factors[linking], whole.root.part(linking))
    cuts = saved.cuts.copy()
    if cuts.size:
        cuts[:, 0] /= conversion.factors
        cuts[:, 1] = conversion.limits(cuts[:, 1])
        cuts[:, 2] = conversion.limits(cuts[:, 2])
    samples = saved.samples.copy()
    if samples.size:
        samples[:, : len(own)] *= whole.factors[own]
    return saved.model_copy(update={"cuts": cuts, "samples": samples})
