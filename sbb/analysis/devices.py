"""Finds the devices' constraints in a formulation."""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from instances.arrays import Floats, per_period
from instances.box import Box
from instances.formulation import Formulation
from instances.problem import Problem


class RowFinder:
    def __init__(self, problem: Problem) -> None:
        self._by_variables = defaultdict(list)
        columns = problem.rows.indices.tolist()
        for row, (start, end) in enumerate(pairwise(problem.rows.indptr)):
            self._by_variables[frozenset(columns[start:end])].append(row)
        self.partners = defaultdict(list)  # of a variable, in rows on two variables
        for first, second in (variables for variables in self._by_variables if len(variables) == 2):
            self.partners[first].append(second)
            self.partners[second].append(first)

    def __call__(self, *variables: int) -> list[int]:
        """The rows on exactly these variables, in the order in which they were stated."""
        return self._by_variables.get(frozenset(variables), [])


def decided_box(formulation: Formulation, x: Floats) -> Box:
    """Fixes the binaries as in x and states their effect as limits, since rows with no interior trouble IPOPT."""
    instance, problem = formulation.instance, formulation.problem
    lower, upper = problem.lower.copy(), problem.upper.copy()
    lower[problem.binary] = upper[problem.binary] = x[problem.binary] > 0.5
    for load, own in zip(instance.loads, formulation.loads, strict=True):
        if own and load.flexibility:
            band = load.flexibility
            low, high = (band.pmin_mw, band.pmax_mw) if upper[own.activated] else (load.p_mw, load.p_mw)
            lower[own.p] = np.fmax(lower[own.p], per_period(low, instance.periods) / formulation.base)
            upper[own.p] = np.fmin(upper[own.p], per_period(high, instance.periods) / formulation.base)
    for store in formulation.stores:
        if store.charging:
            upper[np.where(upper[store.charging], store.discharge, store.charge)] = 0.0
    return Box(lower, upper)
